"""Figures of comparisons. They use no pyplot, so they need no display and change no settings."""

import io
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from decpomdp.core.text import printable
from decpomdp.envs.rendering.sprites import AGENT_COLOURS as COLOURS
from decpomdp.reporting.rows import Row, groups_of

GREY, MARKERS = "#6b7280", "osD^v"
DPI = 130  # small print stays sharp in a paper
LONGEST = 48  # letters in a name, past which it would crowd out its panel
LABEL_WIDTH = 0.13  # of a value beside its point, as a share of the axis
TRUE_TYPE: Any = {"pdf.fonttype": 42}  # publishers refuse the Type 3 fonts of the default

Points = Sequence[tuple[float, float]]
Looks = Mapping[str, tuple[str, str]]  # a marker and a colour, by the name of a method


def looks_of(names: Iterable[str]) -> Looks:
    """Figures that stand together take theirs from one list, so that a method looks the same in
    all."""
    methods = dict.fromkeys(name for name in names if name != "random")
    styles = itertools.cycle(itertools.product(MARKERS, COLOURS))
    return dict(zip(methods, styles, strict=False)) | {"random": (MARKERS[0], GREY)}


def encoded(figure: Figure, suffix: str) -> bytes:
    data = io.BytesIO()
    with warnings.catch_warnings(), rc_context(TRUE_TYPE):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=suffix.lstrip("."), dpi=DPI)
    return data.getvalue()


def trade_offs(rows: Sequence[Row]) -> Figure:
    """For each problem and horizon, each method's value against the time that it took."""
    groups = groups_of(rows)
    figure = _figure(8, max(3.8, 1.2 + 0.2 * max(map(len, groups))), len(groups))
    for axes, group in zip(figure.axes, groups, strict=True):
        axes.set_title(title_of(group[0]), fontsize=11)
        timed = {row.name: [(row.seconds, row.value)] for row in group if row.seconds}
        _curves(axes, timed, group[0].upper_bound, looks_of(row.name for row in rows))
        axes.set(xscale=_time_scale(timed), xlabel="seconds", ylabel="value")
    return figure


def against_time(histories: Mapping[str, Points], upper_bound: float, looks: Looks) -> Figure:
    figure = _figure(7.5, 3.6)
    _curves(figure.axes[0], histories, upper_bound, looks, "steps-post")
    figure.axes[0].set(xscale=_time_scale(histories), xlabel="seconds", ylabel="best value so far")
    return figure


def _time_scale(curves: Mapping[str, Points]) -> str:
    """Within two powers of ten, the labels of a logarithmic axis run into each other."""
    times = [when for points in curves.values() for when, _ in points]
    return "log" if times and max(times) > 100 * min(times) else "linear"


def against_size(sizes: Mapping[str, Points], upper_bound: float, looks: Looks) -> Figure:
    """Each point is labelled, as the last gains are often too small to see."""
    figure = _figure(7.5, 3.6)
    axes, largest = figure.axes[0], max(points[-1][0] for points in sizes.values())
    _curves(axes, sizes, upper_bound, looks, "steps-post")
    axes.set(xlabel="nodes an agent", ylabel="best value found", xlim=(0, 1.1 * largest + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(y=0.15)
    taken = 0.0
    for size, value in max(sizes.values(), key=lambda points: points[-1][1])[::-1]:
        if not taken or taken - size > LABEL_WIDTH * largest:
            axes.annotate(
                f"{value:.6g}", (size, value), (3, -12), textcoords="offset points", size=8
            )
            taken = size
    return figure


def against_horizon(rows: Sequence[Row], looks: Looks) -> Figure:
    curves: dict[str, list[tuple[float, float]]] = {}
    for row in sorted(rows, key=lambda row: row.horizon):
        curves.setdefault(row.name, []).append((row.horizon, row.value))
    figure = _figure(7.5, 3.6)
    _curves(figure.axes[0], curves, sorted({(row.horizon, row.upper_bound) for row in rows}), looks)
    figure.axes[0].set(xlabel="horizon", ylabel="value")
    figure.axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _curves(
    axes: Axes,
    curves: Mapping[str, Points],
    bound: float | Points,
    looks: Looks,
    style: str = "default",
) -> None:
    for name, points in curves.items():
        (marker, colour), (across, up) = looks[name], zip(*points, strict=True)
        axes.plot(across, up, marker=marker, markersize=5, color=colour, drawstyle=style)
    if isinstance(bound, Sequence):
        axes.plot(*zip(*bound, strict=True), color=GREY, linestyle="--")
    else:
        axes.axhline(bound, color=GREY, linestyle="--")
    names = [*map(plain, curves), "upper bound"]
    axes.legend(axes.lines, names, loc=(1.02, 0), frameon=False, fontsize=8)


def _figure(width: float, height: float, panels: int = 1) -> Figure:
    """Panels of this size in inches, about as many across as down."""
    across = min(panels, max(2, math.isqrt(panels)))
    down = math.ceil(panels / across)
    figure = Figure((width * across, height * down), layout="constrained")
    for index in range(panels):
        figure.add_subplot(down, across, index + 1).spines[["top", "right"]].set_visible(False)
    return figure


def title_of(row: Row) -> str:
    return (
        f"{plain(row.problem)}, {row.terms}" + "\n(estimates; bound of the model)" * row.estimated
    )


def plain(name: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    text, half = printable(name), LONGEST // 2 - 2
    return (text if len(text) <= LONGEST else f"{text[:half]}...{text[-half:]}").replace("$", r"\$")
