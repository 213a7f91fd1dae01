"""A splice is the first layers of a *head* policy, a new *joint* layer, and the last of a *tail*.

Ascent cannot shift a policy in time, so at long horizons it stalls in the wrong rhythm. A splice
can, and the two policies may be for any horizons.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from decpomdp.planners.algorithms.ascent.passes import rewire
from decpomdp.planners.graphs import with_room
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.evaluation.backward import terminal_values, values_through
from decpomdp.planners.kernels.types import Layer, Layers
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow


class Splice(NamedTuple):
    value: float
    step: int  # of the joint
    policy: Layers


def joints(horizon: int, head: Layers, tail: Layers) -> range:
    """Return the steps at which the two can be joined into a policy for the horizon."""
    return range(max(horizon - 1 - len(tail.width), 0), min(len(head.width), horizon))


def best_splice(
    task: Task, horizon: int, head: Layers, tail: Layers, steps: Iterable[int], most_entries: int
) -> Splice:
    """Try a joint at each of the steps, for one layer's work each, and return the best splice."""
    tables = task.tables
    meter = task.budget.meter
    room = max(head.width.max(), tail.width.max())
    head, tail, steps = with_room(head, room), with_room(tail, room), sorted(steps, reverse=True)
    forward = follow(tables, head, meter, most_entries)
    shift = horizon - len(tail.width)  # the tail's layer i comes at step i + shift
    future, future_step = terminal_values(tables), horizon
    best_value, best_step, best_joint = -math.inf, steps[0], head.at(0)
    for step in steps:
        between = tail.take(slice(step + 1 - shift, future_step - shift))
        future, future_step = values_through(tables, between, future, step + 1, meter), step + 1
        task.check()
        joint = Layer(*(part[step].copy() for part in head))
        onward, _ = rewire(tables, joint, occupancy_at(forward.occupancies, step), future)
        value = forward.earned[step] + tables.discount**step * onward
        if value > best_value:
            best_value, best_step, best_joint = value, step, joint
    parts, rest = zip(head, best_joint, tail, strict=True), best_step + 1 - shift
    spliced: list[Any] = [
        [first[:best_step], [middle], last[rest:]] for first, middle, last in parts
    ]
    return Splice(best_value, best_step, Layers._make(map(np.concatenate, spliced)))


def tiled(longer: Splice, period: int, horizon: int) -> Layers:
    """Repeat the `period` steps that a policy gained by a splice with itself, to fill the horizon.

    The result may be longer than the horizon.
    """
    steps, end = np.arange(len(longer.policy.width)), longer.step + 1
    repeats = math.ceil((horizon - len(steps)) / period)
    order = np.concatenate([steps[:end], np.tile(steps[end - period : end], repeats), steps[end:]])
    return longer.policy.take(order)
