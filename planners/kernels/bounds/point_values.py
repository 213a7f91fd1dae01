"""Value iteration on belief points, for an upper bound on the centralised POMDP.

A joint action's value at a point is bounded by its *row*, the mixture of points that follows it. If
it has no row yet, the point's *parents* bound it: the earlier points of which the point is itself a
mixture. A corner, which is certain of one state, has the model's transitions instead of parents.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.half_steps import transitions_of
from decpomdp.planners.kernels.basics.indices import best_index
from decpomdp.planners.kernels.evaluation.backward import action_value
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import floats, heap, ints
from decpomdp.planners.kernels.types import NONE, Meter, Tables


class Mixtures(NamedTuple):
    """Several mixtures of points end to end: number i runs from first[i] to first[i + 1]."""

    first: Ints
    point: Ints  # [entry]
    weight: Floats  # [entry]


class PointModel(NamedTuple):
    """The MDP whose states are the belief points. The corners come first."""

    row: Ints  # [point, joint action] the index of its row, or NONE
    reward: Floats  # [row]
    rows: Mixtures  # one for each row
    parents: Mixtures  # one for each point


@kernel
def point_values(
    tables: Tables, model: PointModel, steps: int, meter: Meter
) -> tuple[Floats, Ints]:
    """Return the values and the greedy joint actions, both as [steps to go, point].

    If the meter stops the work, they cover fewer steps.
    """
    points, joint_actions = model.row.shape
    values, greedy = floats(heap(), steps + 1, points), ints(heap(), steps + 1, points)
    by_action = floats(heap(), points, joint_actions)
    for to_go in range(1, steps + 1):
        for point in range(points):
            _action_values(tables, model, point, values[to_go - 1], by_action)
            greedy[to_go, point] = best_index(by_action[point])
            values[to_go, point] = by_action[point, greedy[to_go, point]]
        if meter.stop[0]:
            return values[: to_go + 1], greedy[: to_go + 1]
    return values, greedy


@leaf
def _action_values(
    tables: Tables, model: PointModel, point: int, future: Floats, by_action: Floats
) -> None:
    """Fill in by_action[point, joint action] from future[point], the values one step later.

    The earlier points, which include the parents, must be filled in already.
    """
    values, parents, rows = by_action[point], model.parents, model.rows
    for joint_action in range(len(values)):
        values[joint_action] = 0.0
    for entry in _entries(parents, point):
        weight, theirs = parents.weight[entry], by_action[parents.point[entry]]
        for joint_action in range(len(values)):
            values[joint_action] += weight * theirs[joint_action]
    for joint_action, row in enumerate(model.row[point]):
        if row != NONE:
            total = 0.0
            for entry in _entries(rows, row):
                total += rows.weight[entry] * future[unsigned(rows.point[entry])]
            values[joint_action] = model.reward[row] + tables.discount * total
        elif point < len(tables.start):
            values[joint_action] = action_value(tables, point, joint_action, future)


@kernel
def point_visits(
    tables: Tables, model: PointModel, greedy: Ints, start: Floats, meter: Meter
) -> Floats:
    """Return how often the greedy policy relies on each [point, joint action], discounted.

    It begins with the mass start[point]. Where a joint action has no row, the policy also relies on
    that joint action at the parents. The last step needs no row, and is not counted.
    """
    points, joint_actions = model.row.shape
    visits, passed_on = floats(heap(), points, joint_actions), floats(heap(), points, joint_actions)
    mass = floats(heap(), len(greedy), points)
    for point in range(points):
        mass[-1, point] = start[point]
    for to_go in range(len(greedy) - 1, 1, -1):
        for point in range(-1 if meter.stop[0] else points - 1, -1, -1):
            passed_on[point, greedy[to_go, point]] += mass[to_go, point]
            for joint_action in range(joint_actions):
                if passed_on[point, joint_action] > 0:
                    visits[point, joint_action] += passed_on[point, joint_action]
                    _pass_on(tables, model, point, joint_action, passed_on, mass[to_go - 1])
    return visits


@leaf
def _pass_on(
    tables: Tables, model: PointModel, point: int, action: int, passed_on: Floats, following: Floats
) -> None:
    """Move the mass passed_on[point, action] to the next step's points, or else to the parents."""
    mass, passed_on[point, action] = passed_on[point, action], 0.0
    row, onward = model.row[point, action], tables.discount * mass
    if row != NONE:
        for entry in _entries(model.rows, row):
            following[model.rows.point[entry]] += onward * model.rows.weight[entry]
    elif point < len(tables.start):
        _, next_state, probability = tables.transitions
        for transition in transitions_of(tables, action, point):
            following[next_state[transition]] += onward * probability[transition]
    else:
        for entry in _entries(model.parents, point):
            passed_on[model.parents.point[entry], action] += mass * model.parents.weight[entry]


@leaf
def _entries(mixtures: Mixtures, index: int) -> range:
    return range(unsigned(mixtures.first[index]), unsigned(mixtures.first[index + 1]))
