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
from decpomdp.reporting.plots import GREY, Looks, looks_of, plain, title_of
from decpomdp.reporting.rows import Row, Setting, settings_of

LINES: dict[str, dict[str, Any]] = {  # the first two often coincide, and then both show
    "best known": {"color": "#b6bcc6", "linewidth": 3},
    "upper bound": {"color": "black", "linewidth": 1, "linestyle": "--"},
    "random": {"color": GREY, "linewidth": 1, "linestyle": ":"},
}
REACH = 1.5  # a line may lie so many times the methods' range away; a farther one is only named
MARGIN = 0.07  # of an axis, on either side
WARM_UP = 0.25  # the share of a curve that may lie below the axis, since it begins near random
OVERHANG = 0.02  # runs of one length end an episode or a batch apart
ACROSS, WIDTH, CURVES_HEIGHT = 3, 3.3, 2.4  # panels; and inches
LETTER = 0.075  # inches of a method's name
BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}


def figure_of(rows: Sequence[Row]) -> Figure:
    if not (settings := settings_of(rows)):
        raise DecPomdpError("a comparison without rows has no figure")
    names = [row.label for setting in settings for row in setting.methods]
    looks = looks_of(row.name for row in rows)
    learners = dict.fromkeys(row.name for row in rows if row.curves)
    heights = [1.2 + 0.28 * max(len(own.methods) for own in settings)]
    heights += [CURVES_HEIGHT] * bool(learners)
    across = min(len(settings), max(ACROSS, math.isqrt(len(settings))))
    down = math.ceil(len(settings) / across)
    width = WIDTH + LETTER * max((len(plain(name)) for name in names), default=0)
    figure = Figure((max(width * across, 6), sum(heights) * down + 0.5), layout="constrained")
    grid = figure.add_gridspec(down * len(heights), across, height_ratios=heights * down)
    for index, setting in enumerate(settings):
        line, column = index // across * len(heights), index % across
        _dots(figure.add_subplot(grid[line, column]), setting, looks)
        if any(row.curves for row in setting.methods):
            _curves(figure.add_subplot(grid[line + 1, column]), setting, looks)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    _legend(figure, settings, {name: looks[name] for name in learners})
    return figure


def _dots(axes: Axes, setting: Setting, looks: Looks) -> None:
    """A dot for each seed, on a bar for the 95% interval. It is hollow unless it is exact."""
    values = [own for row in setting.methods for own in row.values or [row.value]]
    lone = (row for row in setting.methods if row.seeds == 1 or row.estimated)  # no dots span these
    values += [end for row in lone for end in _interval(row, setting.upper_bound) or ()]
    _frame(axes, setting, values, upright=True)
    for place, row in enumerate(setting.methods):
        (marker, colour), each = looks[row.name], row.values or [row.value]
        if interval := _interval(row, setting.upper_bound):
            axes.hlines(place, *interval, colors=colour, alpha=0.25, linewidth=9)
        if len(each) > 1:
            axes.vlines(row.value, place - 0.3, place + 0.3, colors=colour)
        lanes = place + np.linspace(-0.2, 0.2, len(each) + 2)[1:-1]  # equal seeds stay apart
        face = colour if row.kind == "exact" else "white"
        axes.plot(each, lanes, marker, markersize=5, color=colour, markerfacecolor=face)
    axes.set_yticks(range(len(setting.methods)), [plain(row.label) for row in setting.methods])
    axes.set_ylim(max(len(setting.methods), 1) - 0.4, -0.9)
    axes.set_xlabel("value")
    axes.set_title(title_of(setting.random), fontsize=11)


def _interval(row: Row, bound: float) -> tuple[float, float] | None:
    """Over seeds, or else over episodes. It is cut to where the value can be."""
    low, high = (row.seed_low, row.seed_high) if row.seeds > 1 else (row.low, row.high)
    if low is None or high is None or (row.seeds == 1 and row.kind == "exact"):
        return None
    if row.estimated and row.low is not None and row.high is not None:
        return min(low, row.low), max(high, row.high)  # all seeds share the error of the trials
    return min(low, bound), min(high, bound)


def _curves(axes: Axes, setting: Setting, looks: Looks) -> None:
    """A thin line for each seed, and a thick one for their mean where all are known."""
    late = list[float]()
    for row in (row for row in setting.methods if row.curves):
        (marker, colour), curves = looks[row.name], [np.array(own).T for own in row.curves]
        for steps, values, _ in curves:
            axes.plot(steps, values, ".-", color=colour, alpha=0.35, linewidth=0.8, markersize=2)
            late += [*values[steps >= WARM_UP * steps[-1]], *values[-2:]]
        shared = max(curves, key=lambda own: own.shape[1])[0]
        ends = [(own[0, 0], own[0, -1] * (1 + OVERHANG)) for own in curves]
        shared = shared[
            np.all([(first <= shared) & (shared <= last) for first, last in ends], axis=0)
        ]
        mean = np.mean([np.interp(shared, own[0], own[1]) for own in curves], axis=0)
        face = colour if all(own[2].all() for own in curves) else "white"
        often = len(shared) // 12 + 1
        axes.plot(
            shared, mean, color=colour, marker=marker, markersize=4, mfc=face, markevery=often
        )
    _frame(axes, setting, late, upright=False)
    axes.set(xlabel="steps of training", ylabel="value")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _landmarks(setting: Setting) -> dict[str, float]:
    values = (setting.best_known, setting.upper_bound, setting.random.value)
    pairs = zip(LINES, values, strict=True)
    return {name: own for name, own in pairs if own is not None and math.isfinite(own)}


def _frame(axes: Axes, setting: Setting, values: Iterable[float], upright: bool) -> None:
    """Fit the axis of values to the methods, and draw the lines that are within its reach."""
    marks = _landmarks(setting)
    core = [*values, *([] if setting.best_known is None else [setting.best_known])]
    low, high = min(core, default=0), max(core, default=0)
    reach = math.inf if math.isclose(low, high, rel_tol=1e-6) else REACH * (high - low)
    near = {name: own for name, own in marks.items() if low - reach <= own <= high + reach}
    low, high = min([*core, *near.values()]), max([*core, *near.values()])
    margin = MARGIN * (high - low if high - low > 1e-6 * abs(high) else abs(high) or 1)
    (axes.set_xlim if upright else axes.set_ylim)(low - margin, high + margin)
    for name, value in marks.items():
        if name in near:
            (axes.axvline if upright else axes.axhline)(value, zorder=1, **LINES[name])
            continue
        text, above = f"{name}: {value:.4g}".replace("-", "\N{MINUS SIGN}"), value > high
        if upright:
            text, place = (f"{text} →", (0.99, 1.0)) if above else (f"← {text}", (0.01, 1.0))
        else:
            text, place = (f"{text} ↑", (0.99, 1.0)) if above else (f"{text} ↓", (0.99, 0.01))
        sides = {
            "ha": "right" if place[0] > 0.5 else "left",
            "va": "top" if place[1] > 0.5 else "bottom",
        }
        axes.text(
            *place, text, sides, transform=axes.transAxes, fontsize=8, color=GREY, bbox=BACKING
        )


def _legend(figure: Figure, settings: Sequence[Setting], curves: Looks) -> None:
    rows = [row for own in settings for row in own.methods]
    keys = [
        (plain(name), Line2D([], [], color=colour, marker=marker, markersize=4))
        for name, (marker, colour) in curves.items()
    ]
    for name in (name for name in LINES if any(name in _landmarks(own) for own in settings)):
        keys.append((name, Line2D([], [], **LINES[name])))
    if any(_interval(row, math.inf) for row in rows):
        keys.append(("95% interval", Line2D([], [], color=GREY, alpha=0.3, linewidth=7)))
    points = (point for row in rows for curve in row.curves for point in curve)
    if any(row.kind != "exact" for row in rows) or not all(point.exact for point in points):
        hollow = Line2D([], [], color=GREY, marker="o", mfc="white", linestyle="")
        keys.append(("not exact", hollow))
    names, handles = zip(*keys, strict=True)
    columns = int(figure.get_figwidth() / (0.7 + LETTER * max(map(len, names)))) or 1
    figure.legend(
        handles, names, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
