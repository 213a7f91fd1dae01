"""A comparison's figure: for each problem its seeds as dots, and under them its learning curves."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from decpomdp.core.errors import DecPomdpError
from decpomdp.reporting.plots import GREY, MethodStyles, plot_label, styles_of, title_of
from decpomdp.reporting.rows import ProblemRows, Row, problems_of

BASELINE_STYLES: dict[str, dict[str, Any]] = {  # the first two often coincide, and then both show
    "best known": {"color": "#b6bcc6", "linewidth": 3},
    "upper bound": {"color": "black", "linewidth": 1, "linestyle": "--"},
    "random": {"color": GREY, "linewidth": 1, "linestyle": ":"},
}
BASELINE_REACH = 1.5  # times the methods' range; a baseline that lies farther away is only named
AXIS_MARGIN = 0.07  # a share of the range, on either side
WARM_UP_SHARE = 0.25  # so much of a curve may lie below the axis, since it begins near random
RUN_LENGTH_TOLERANCE = 0.02  # runs of one nominal length end an episode or a batch apart
PANELS_ACROSS = 3  # unless a square grid needs more
PANEL_INCHES = 3.3  # the width, without the methods' names
CURVES_INCHES = 2.4  # the height of a panel of learning curves
LETTER_INCHES = 0.075
TEXT_BACKGROUND = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}


def figure_of(rows: Sequence[Row]) -> Figure:
    if not (problems := problems_of(rows)):
        raise DecPomdpError("a comparison without rows has no figure")
    labels = [plot_label(row.label) for problem in problems for row in problem.methods]
    styles = styles_of(row.name for row in rows)
    curve_styles = {row.name: styles[row.name] for row in rows if row.curves}
    heights = [1.2 + 0.28 * max(len(problem.methods) for problem in problems)]
    if curve_styles:
        heights.append(CURVES_INCHES)
    across = min(len(problems), max(PANELS_ACROSS, math.isqrt(len(problems))))
    down = math.ceil(len(problems) / across)
    width = PANEL_INCHES + LETTER_INCHES * max(map(len, labels), default=0)
    figure = Figure((max(width * across, 6), sum(heights) * down + 0.5), layout="constrained")
    grid = figure.add_gridspec(down * len(heights), across, height_ratios=heights * down)
    for index, problem in enumerate(problems):
        line, column = index // across * len(heights), index % across
        _draw_seeds(figure.add_subplot(grid[line, column]), problem, styles)
        if any(row.curves for row in problem.methods):
            _draw_learning_curves(figure.add_subplot(grid[line + 1, column]), problem, styles)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    _draw_legend(figure, problems, curve_styles)
    return figure


def _draw_seeds(axes: Axes, problem: ProblemRows, styles: MethodStyles) -> None:
    """Draw a dot for each seed, hollow unless it is exact, on a bar for the 95% interval."""
    methods = problem.methods
    visible = [value for row in methods for value in row.values or [row.value]]
    for row in methods:
        if row.seeds == 1 or row.estimated:  # its dots do not show its uncertainty
            visible += _interval(row, problem.upper_bound) or ()
    _draw_value_axis(axes, problem, visible, horizontal=True)
    for y, row in enumerate(methods):
        marker, colour = styles[row.name]
        values = row.values or [row.value]
        if interval := _interval(row, problem.upper_bound):
            axes.hlines(y, *interval, colors=colour, alpha=0.25, linewidth=9)
        if len(values) > 1:
            axes.vlines(row.value, y - 0.3, y + 0.3, colors=colour)
        offsets = np.linspace(-0.2, 0.2, len(values) + 2)[1:-1]  # equal seeds stay apart
        face = colour if row.kind == "exact" else "white"
        axes.plot(values, y + offsets, marker, markersize=5, color=colour, markerfacecolor=face)
    axes.set_yticks(range(len(methods)), [plot_label(row.label) for row in methods])
    axes.set_ylim(max(len(methods), 1) - 0.4, -0.9)
    axes.set_xlabel("value")
    axes.set_title(title_of(problem.random), fontsize=11)


def _interval(row: Row, bound: float) -> tuple[float, float] | None:
    """Give a row's 95% interval over seeds, or else over episodes, cut off at the upper bound."""
    low, high = (row.seed_low, row.seed_high) if row.seeds > 1 else (row.low, row.high)
    if low is None or high is None or (row.seeds == 1 and row.kind == "exact"):
        return None
    if row.estimated and row.low is not None and row.high is not None:
        return min(low, row.low), max(high, row.high)  # all seeds share the error of the trials
    return min(low, bound), min(high, bound)


def _draw_learning_curves(axes: Axes, problem: ProblemRows, styles: MethodStyles) -> None:
    """Draw a thin line for each seed, and a thick one for the mean over the steps that all span."""
    visible: list[float] = []
    for row in (row for row in problem.methods if row.curves):
        marker, colour = styles[row.name]
        curves = [np.array(curve).T for curve in row.curves]  # each unpacks as steps, values, exact
        grid = max((steps for steps, _, _ in curves), key=len)
        for steps, values, _ in curves:
            axes.plot(steps, values, ".-", color=colour, alpha=0.35, linewidth=0.8, markersize=2)
            visible += [*values[steps >= WARM_UP_SHARE * steps[-1]], *values[-2:]]
            grid = grid[(steps[0] <= grid) & (grid <= steps[-1] * (1 + RUN_LENGTH_TOLERANCE))]
        mean = np.mean([np.interp(grid, steps, values) for steps, values, _ in curves], axis=0)
        face = colour if all(exact.all() for _, _, exact in curves) else "white"
        every = len(grid) // 12 + 1
        axes.plot(grid, mean, color=colour, marker=marker, markersize=4, mfc=face, markevery=every)
    _draw_value_axis(axes, problem, visible, horizontal=False)
    axes.set(xlabel="steps of training", ylabel="value")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _baselines(problem: ProblemRows) -> dict[str, float]:
    values = (problem.best_known, problem.upper_bound, problem.random.value)
    pairs = zip(BASELINE_STYLES, values, strict=True)
    return {name: value for name, value in pairs if value is not None and math.isfinite(value)}


def _draw_value_axis(
    axes: Axes, problem: ProblemRows, values: Iterable[float], horizontal: bool
) -> None:
    """Fit the axis to the values, draw the baselines that lie near them, and name the others."""
    baselines = _baselines(problem)
    visible = [*values, *([] if problem.best_known is None else [problem.best_known])]
    low, high = min(visible, default=0), max(visible, default=0)
    reach = math.inf if math.isclose(low, high, rel_tol=1e-6) else BASELINE_REACH * (high - low)
    near = {name: at for name, at in baselines.items() if low - reach <= at <= high + reach}
    visible += near.values()
    low, high = min(visible), max(visible)
    margin = AXIS_MARGIN * (high - low if high - low > 1e-6 * abs(high) else abs(high) or 1)
    set_limits = axes.set_xlim if horizontal else axes.set_ylim
    draw_line = axes.axvline if horizontal else axes.axhline
    set_limits(low - margin, high + margin)
    for name, value in baselines.items():
        if name in near:
            draw_line(value, zorder=1, **BASELINE_STYLES[name])
        else:
            text = f"{name}: {value:.4g}".replace("-", "\N{MINUS SIGN}")
            _point_beyond_axis(axes, text, value > high, horizontal)


def _point_beyond_axis(axes: Axes, text: str, above: bool, horizontal: bool) -> None:
    """Put a text into a corner, with an arrow towards the value that it names."""
    if horizontal:
        label, x, y = (f"{text} →", 0.99, 1.0) if above else (f"← {text}", 0.01, 1.0)
    else:
        label, x, y = (f"{text} ↑", 0.99, 1.0) if above else (f"{text} ↓", 0.99, 0.01)
    alignment = {"ha": "right" if x > 0.5 else "left", "va": "top" if y > 0.5 else "bottom"}
    style: dict[str, Any] = {"fontsize": 8, "color": GREY, "bbox": TEXT_BACKGROUND}
    axes.text(x, y, label, alignment, transform=axes.transAxes, **style)


def _draw_legend(
    figure: Figure, problems: Sequence[ProblemRows], curve_styles: MethodStyles
) -> None:
    rows = [row for problem in problems for row in problem.methods]
    entries = [
        (plot_label(name), Line2D([], [], color=colour, marker=marker, markersize=4))
        for name, (marker, colour) in curve_styles.items()
    ]
    for name, style in BASELINE_STYLES.items():
        if any(name in _baselines(problem) for problem in problems):
            entries.append((name, Line2D([], [], **style)))
    if any(_interval(row, math.inf) for row in rows):
        entries.append(("95% interval", Line2D([], [], color=GREY, alpha=0.3, linewidth=7)))
    points = (point for row in rows for curve in row.curves for point in curve)
    if any(row.kind != "exact" for row in rows) or not all(point.exact for point in points):
        hollow = Line2D([], [], color=GREY, marker="o", mfc="white", linestyle="")
        entries.append(("not exact", hollow))
    names, handles = zip(*entries, strict=True)
    columns = int(figure.get_figwidth() / (0.7 + LETTER_INCHES * max(map(len, names)))) or 1
    figure.legend(
        handles, names, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
