"""Figures of comparisons. They use no pyplot, so they need no display and change no settings."""

import io
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from decpomdp.core.text import printable
from decpomdp.envs.rendering.sprites import AGENT_COLOURS as COLOURS
from decpomdp.evaluation.adapters import RANDOM
from decpomdp.evaluation.experiments.comparison import Row

GREY, MARKERS = "#6b7280", "osD^v"

Points = Sequence[tuple[float, float]]


def encoded(figure: Figure, suffix: str) -> bytes:
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=suffix.lstrip("."), dpi=130)
    return data.getvalue()


def standings(rows: Sequence[Row]) -> Figure:
    """For each problem and horizon, every row on the way from random to the upper bound."""
    tallest = max(map(len, _groups(rows)))
    figure, panels = _panels(rows, height=1.3 + 0.3 * tallest)
    for axes, group in panels:
        floor = next(row.value for row in group if row.name == RANDOM)
        for place, row in enumerate(group):
            high = (
                row.seed_high
                if row.seed_high is not None
                else row.high
                if row.exact is None
                else row.value
            )
            colour = GREY if row.name == RANDOM else COLOURS[0]
            axes.hlines(place, floor, row.value, colors=colour, alpha=0.25, linewidth=6)
            axes.errorbar(
                row.value,
                place,
                xerr=max(high - row.value, 0) or None,
                fmt="o",
                color=colour,
                capsize=3,
            )
        axes.axvline(group[0].upper_bound, color=COLOURS[1], linestyle="--")
        axes.set_yticks(range(len(group)), [_plain(row.name) for row in group])
        axes.set(
            ylim=(len(group) - 0.4, -0.6), xlabel="value (bars: 95% interval; dashed: upper bound)"
        )
    return figure


def trade_offs(rows: Sequence[Row]) -> Figure:
    """For each problem and horizon, each method's value against the time that it took."""
    figure, panels = _panels(
        rows, height=max(3.8, 1.2 + 0.2 * max(map(len, _groups(rows)))), width=8
    )
    for axes, group in panels:
        timed = {_plain(row.name): [(row.seconds, row.value)] for row in group if row.seconds}
        _draw(axes, timed, "default", group[0].upper_bound)
        axes.set(xscale="log", xlabel="seconds", ylabel="value")
    return figure


def against_time(histories: Mapping[str, Points], upper_bound: float) -> Figure:
    figure = Figure((7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    _draw(
        axes,
        {_plain(name): points for name, points in histories.items()},
        "steps-post",
        upper_bound,
    )
    axes.set(xscale="log", xlabel="seconds", ylabel="best value so far")
    return figure


def against_horizon(rows: Sequence[Row]) -> Figure:
    figure = Figure((7.5, 3.6), layout="constrained")
    axes, curves = figure.subplots(), dict[str, list[tuple[float, float]]]()
    for row in sorted(rows, key=lambda row: row.horizon):
        curves.setdefault(_plain(row.name), []).append((row.horizon, row.value))
    _draw(axes, curves, "default", sorted({(row.horizon, row.upper_bound) for row in rows}))
    axes.set(xlabel="horizon", ylabel="value")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _draw(axes: Axes, curves: Mapping[str, Points], style: str, bound: float | Points) -> None:
    looks = itertools.cycle(itertools.product(MARKERS, COLOURS))
    lines = [
        axes.plot(
            *zip(*points, strict=True), marker=marker, markersize=5, color=colour, drawstyle=style
        )[0]
        for points, (marker, colour) in zip(curves.values(), looks, strict=False)
    ]
    if isinstance(bound, Sequence):
        lines += axes.plot(*zip(*bound, strict=True), color=GREY, linestyle="--")
    else:
        lines.append(axes.axhline(bound, color=GREY, linestyle="--"))
    axes.legend(
        lines,
        [*curves, "upper bound"],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
    )
    axes.spines[["top", "right"]].set_visible(False)


def _groups(rows: Sequence[Row]) -> list[list[Row]]:
    groups: dict[tuple[str, int, float], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.problem, row.horizon, row.discount), []).append(row)
    return list(groups.values())


def _panels(
    rows: Sequence[Row], height: float, width: float = 5.6
) -> tuple[Figure, Iterator[tuple[Axes, list[Row]]]]:
    groups = _groups(rows)
    across = min(len(groups), max(2, math.isqrt(len(groups))))
    down = math.ceil(len(groups) / across)
    figure = Figure((width * across, height * down), layout="constrained")
    panels = [figure.add_subplot(down, across, index + 1) for index in range(len(groups))]
    for axes, (row, *_) in zip(panels, groups, strict=True):
        axes.set_title(f"{_plain(row.problem)}, horizon {row.horizon}", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, zip(panels, groups, strict=True)


def _plain(name: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    text = printable(name)
    return (text if len(text) <= 48 else f"{text[:22]}...{text[-23:]}").replace("$", r"\$")
