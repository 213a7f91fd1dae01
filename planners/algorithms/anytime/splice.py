"""Splices: the first layers of one policy, a layer that joins them, and the last of another.

Sweeps cannot shift a policy in time, so at long horizons they stall in the wrong rhythm. A splice
can, and the two policies may be for any horizons.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms.anytime.sweep import rewire
from decpomdp.planners.graphs import follow, steps_of, with_room
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.types import Graph, Layer
from decpomdp.planners.kernels.values import terminal_values, values_through
from decpomdp.planners.task import Task


class Splice(NamedTuple):
    value: float
    step: int  # of the joint
    graph: Graph


def joints(horizon: int, head: Graph, tail: Graph) -> range:
    """The steps at which the two can be joined into a policy for the horizon."""
    return range(max(horizon - 1 - len(tail.width), 0), min(len(head.width), horizon))


def best_splice(
    task: Task, horizon: int, head: Graph, tail: Graph, steps: Iterable[int], most: int
) -> Splice:
    """Try a joint at each step, for one layer's work each. Returns the best."""
    tables, room = task.tables, max(head.width.max(), tail.width.max())
    head, tail, steps = with_room(head, room), with_room(tail, room), sorted(steps, reverse=True)
    course = follow(tables, head, most, task.stop)
    shift = horizon - len(tail.width)  # the tail's layer i comes at step i + shift
    future, known = terminal_values(tables), horizon
    best, best_step, best_joint = -math.inf, steps[0], Layer(*(part[0] for part in head))
    for step in steps:
        between = steps_of(tail, step + 1 - shift, known - shift)
        future, known = values_through(tables, between, future, step + 1, task.stop), step + 1
        task.check()
        joint = Layer(*(part[step].copy() for part in head))
        onward, _ = rewire(tables, joint, occupancy_at(course.occupancies, step), future)
        value = course.earned[step] + tables.discount**step * onward
        if value > best:
            best, best_step, best_joint = value, step, joint
    parts = zip(head, best_joint, tail, strict=True)
    rest = best_step + 1 - shift
    spliced = (
        np.concatenate([first[:best_step], [middle], last[rest:]]) for first, middle, last in parts
    )
    return Splice(best, best_step, Graph(*spliced))


def tiled(longer: Splice, period: int, horizon: int) -> Graph:
    """Given a policy spliced with itself to be `period` steps longer, repeat those steps until it
    is at least as long as the horizon."""
    steps, end = np.arange(len(longer.graph.width)), longer.step + 1
    repeats = math.ceil((horizon - len(steps)) / period)
    order = np.concatenate([steps[:end], np.tile(steps[end - period : end], repeats), steps[end:]])
    return Graph(*(part[order] for part in longer.graph))
