"""Figures of comparisons. They use no pyplot, so they need no display and change no settings."""

import io
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from decpomdp.core.text import printable
from decpomdp.envs.rendering.sprites import AGENT_COLOURS as COLOURS
from decpomdp.reporting.rows import Row, groups_of

GREY, MARKERS = "#6b7280", "osD^v"
DPI = 130  # small print stays sharp in a paper
LONGEST = 48  # letters in a name, past which it would crowd out its panel

Points = Sequence[tuple[float, float]]


def encoded(figure: Figure, suffix: str) -> bytes:
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=suffix.lstrip("."), dpi=DPI)
    return data.getvalue()


def standings(rows: Sequence[Row]) -> Figure:
    """For each problem and horizon, every row on the way from random to the upper bound."""
    groups = groups_of(rows)
    figure = _panels(groups, 5.6, 1.3 + 0.3 * max(map(len, groups)))
    for axes, group in zip(figure.axes, groups, strict=True):
        for place, row in enumerate(group):
            high = row.high if row.exact is None else row.value
            error = max((high if row.seed_high is None else row.seed_high) - row.value, 0)
            colour = COLOURS[0] if place else GREY
            axes.hlines(place, group[0].value, row.value, colors=colour, alpha=0.25, linewidth=6)
            axes.errorbar(row.value, place, xerr=error or None, fmt="o", color=colour, capsize=3)
        axes.axvline(group[0].upper_bound, color=COLOURS[1], linestyle="--")
        axes.set_yticks(range(len(group)), [_plain(row.name) for row in group])
        axes.set_ylim(len(group) - 0.4, -0.6)
        axes.set_xlabel("value (bars: 95% interval; dashed: upper bound)")
    return figure


def trade_offs(rows: Sequence[Row]) -> Figure:
    """For each problem and horizon, each method's value against the time that it took."""
    groups = groups_of(rows)
    figure = _panels(groups, 8, max(3.8, 1.2 + 0.2 * max(map(len, groups))))
    for axes, group in zip(figure.axes, groups, strict=True):
        timed = {row.name: [(row.seconds, row.value)] for row in group if row.seconds}
        _curves(axes, timed, group[0].upper_bound)
        axes.set(xscale="log", xlabel="seconds", ylabel="value")
    return figure


def against_time(histories: Mapping[str, Points], upper_bound: float) -> Figure:
    figure = _figure(7.5, 3.6)
    _curves(figure.axes[0], histories, upper_bound, "steps-post")
    figure.axes[0].set(xscale="log", xlabel="seconds", ylabel="best value so far")
    return figure


def against_horizon(rows: Sequence[Row]) -> Figure:
    curves: dict[str, list[tuple[float, float]]] = {}
    for row in sorted(rows, key=lambda row: row.horizon):
        curves.setdefault(row.name, []).append((row.horizon, row.value))
    figure = _figure(7.5, 3.6)
    _curves(figure.axes[0], curves, sorted({(row.horizon, row.upper_bound) for row in rows}))
    figure.axes[0].set(xlabel="horizon", ylabel="value")
    figure.axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _curves(
    axes: Axes, curves: Mapping[str, Points], bound: float | Points, style: str = "default"
) -> None:
    looks = itertools.cycle(itertools.product(MARKERS, COLOURS))
    for points, (marker, colour) in zip(curves.values(), looks, strict=False):
        across, up = zip(*points, strict=True)
        axes.plot(across, up, marker=marker, markersize=5, color=colour, drawstyle=style)
    if isinstance(bound, Sequence):
        axes.plot(*zip(*bound, strict=True), color=GREY, linestyle="--")
    else:
        axes.axhline(bound, color=GREY, linestyle="--")
    names = [*map(_plain, curves), "upper bound"]
    axes.legend(axes.lines, names, loc=(1.02, 0), frameon=False, fontsize=8)


def _figure(width: float, height: float, panels: int = 1) -> Figure:
    """Panels of this size in inches, about as many across as down."""
    across = min(panels, max(2, math.isqrt(panels)))
    down = math.ceil(panels / across)
    figure = Figure((width * across, height * down), layout="constrained")
    for index in range(panels):
        figure.add_subplot(down, across, index + 1).spines[["top", "right"]].set_visible(False)
    return figure


def _panels(groups: list[list[Row]], width: float, height: float) -> Figure:
    figure = _figure(width, height, len(groups))
    for axes, (row, *_) in zip(figure.axes, groups, strict=True):
        title = f"{_plain(row.problem)}, horizon {row.horizon}"
        axes.set_title(title + "\n(values in an estimated model)" * row.estimated, fontsize=11)
    return figure


def _plain(name: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    text, half = printable(name), LONGEST // 2 - 2
    return (text if len(text) <= LONGEST else f"{text[:half]}...{text[-half:]}").replace("$", r"\$")
