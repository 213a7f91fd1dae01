"""Plots of value against time, controller size and horizon, and what all figures share.

They do not use pyplot, so they need no display and change no global settings.
"""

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

GREY = "#6b7280"
MARKERS = "osD^v"
DPI = 130  # small print stays sharp in a paper
MOST_NAME_LETTERS = 48  # a longer name would crowd out its panel
LABEL_WIDTH = 0.13  # the share of the axis that a point's label takes
TRUE_TYPE: Any = {"pdf.fonttype": 42}  # publishers refuse the Type 3 fonts of the default

XYPairs = Sequence[tuple[float, float]]
MethodStyles = Mapping[str, tuple[str, str]]  # a marker and a colour, by the name of a method


def styles_of(names: Iterable[str]) -> MethodStyles:
    """Give each method a marker and a colour. Figures that stand together share the result."""
    methods = dict.fromkeys(name for name in names if name != "random")
    pairs = itertools.cycle(itertools.product(MARKERS, COLOURS))
    return dict(zip(methods, pairs, strict=False)) | {"random": (MARKERS[0], GREY)}


def encoded(figure: Figure, suffix: str) -> bytes:
    """Render a figure as the content of a file with this suffix."""
    data = io.BytesIO()
    with warnings.catch_warnings(), rc_context(TRUE_TYPE):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=suffix.lstrip("."), dpi=DPI)
    return data.getvalue()


def value_for_time(rows: Sequence[Row]) -> Figure:
    """Plot each method's value against the time that it took, in a panel for each problem."""
    groups = groups_of(rows)
    figure = _figure(8, max(3.8, 1.2 + 0.2 * max(map(len, groups))), len(groups))
    for axes, group in zip(figure.axes, groups, strict=True):
        axes.set_title(title_of(group[0]), fontsize=11)
        timed = {row.name: [(row.seconds, row.value)] for row in group if row.seconds}
        _draw_curves(axes, timed, group[0].upper_bound, styles_of(row.name for row in rows))
        axes.set(xscale=_time_scale(timed), xlabel="seconds", ylabel="value")
    return figure


def against_time(
    histories: Mapping[str, XYPairs], upper_bound: float, styles: MethodStyles
) -> Figure:
    """Plot the value of each planner's incumbent as the planner ran."""
    figure = _figure(7.5, 3.6)
    _draw_curves(figure.axes[0], histories, upper_bound, styles, "steps-post")
    figure.axes[0].set(xscale=_time_scale(histories), xlabel="seconds", ylabel="best value so far")
    return figure


def _time_scale(curves: Mapping[str, XYPairs]) -> str:
    """Choose a logarithmic axis only beyond two powers of ten, or its labels would overlap."""
    times = [seconds for points in curves.values() for seconds, _ in points]
    return "log" if times and max(times) > 100 * min(times) else "linear"


def against_size(sizes: Mapping[str, XYPairs], upper_bound: float, styles: MethodStyles) -> Figure:
    """Plot value against controller size. Points are labelled, as late gains are hard to see."""
    figure = _figure(7.5, 3.6)
    axes = figure.axes[0]
    largest = max(points[-1][0] for points in sizes.values())
    _draw_curves(axes, sizes, upper_bound, styles, "steps-post")
    axes.set(xlabel="nodes an agent", ylabel="best value found", xlim=(0, 1.1 * largest + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(y=0.15)
    last_labelled = 0.0
    best_curve = max(sizes.values(), key=lambda points: points[-1][1])
    for size, value in reversed(best_curve):
        if not last_labelled or last_labelled - size > LABEL_WIDTH * largest:
            axes.annotate(
                f"{value:.6g}", (size, value), (3, -12), textcoords="offset points", size=8
            )
            last_labelled = size
    return figure


def against_horizon(rows: Sequence[Row], styles: MethodStyles) -> Figure:
    curves: dict[str, list[tuple[float, float]]] = {}
    for row in sorted(rows, key=lambda row: row.horizon):
        curves.setdefault(row.name, []).append((row.horizon, row.value))
    figure = _figure(7.5, 3.6)
    bounds = sorted({(row.horizon, row.upper_bound) for row in rows})
    _draw_curves(figure.axes[0], curves, bounds, styles)
    figure.axes[0].set(xlabel="horizon", ylabel="value")
    figure.axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _draw_curves(
    axes: Axes,
    curves: Mapping[str, XYPairs],
    bound: float | XYPairs,
    styles: MethodStyles,
    drawstyle: str = "default",
) -> None:
    for name, points in curves.items():
        marker, colour = styles[name]
        x, y = zip(*points, strict=True)
        axes.plot(x, y, marker=marker, markersize=5, color=colour, drawstyle=drawstyle)
    if isinstance(bound, Sequence):
        axes.plot(*zip(*bound, strict=True), color=GREY, linestyle="--")
    else:
        axes.axhline(bound, color=GREY, linestyle="--")
    names = [*map(plot_label, curves), "upper bound"]
    axes.legend(axes.lines, names, loc=(1.02, 0), frameon=False, fontsize=8)


def _figure(width: float, height: float, panels: int = 1) -> Figure:
    """Make a figure of panels that each have this size in inches, about as many across as down."""
    across = min(panels, max(2, math.isqrt(panels)))
    down = math.ceil(panels / across)
    figure = Figure((width * across, height * down), layout="constrained")
    for index in range(panels):
        figure.add_subplot(down, across, index + 1).spines[["top", "right"]].set_visible(False)
    return figure


def title_of(row: Row) -> str:
    remark = "\n(estimates; bound of the model)" if row.estimated else ""
    return f"{plot_label(row.problem)}, {row.horizon_and_discount}{remark}"


def plot_label(name: str) -> str:
    """Shorten a name, and escape its dollar signs, which Matplotlib would take for a formula."""
    text = printable(name)
    if len(text) > MOST_NAME_LETTERS:
        half = MOST_NAME_LETTERS // 2 - 2
        text = f"{text[:half]}...{text[-half:]}"
    return text.replace("$", r"\$")
