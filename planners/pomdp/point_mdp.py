"""The MDP whose states are belief points, and value iteration on it.

An action's value at a point is bounded by its *row*, the mixture of points that follows it. If it
has no row yet, the point's *parents* bound it: the earlier points of which the point is itself a
mixture. A corner, which is certain of one state, has the model's transitions instead of parents.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import best_index, largest
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.pomdp.model import Indices, Pomdp, move_of, span

DAMPING = 0.9  # the share of a backup that is taken, so that periodic values settle too
PATIENCE = 5  # sweeps, in which the bound must fall
WORTHWHILE_SHARE = 0.03  # by this share of its fall in all sweeps


@by_reference
class PointMdp(NamedTuple):
    """Rows and parents are *mixtures*, numbered from 1. The arrays have room for more."""

    used: Ints  # [3] the points, the mixtures and their entries
    region: Ints  # [point]
    row: NDArray[np.int32]  # [point, action] a mixture, or 0
    parents: Ints  # [point] a mixture, or 0 for a corner
    chain: Ints  # [point] the longest line of its ancestors
    begin: Ints  # [mixture]
    end: Ints  # [mixture]
    reward: Floats  # [mixture]
    leak: Floats  # [mixture]
    point: Indices  # [entry]
    weight: Floats  # [entry]
    values: Floats  # [point] for the choice of mixtures; at a finite horizon, a mean over the steps
    action_values: Floats  # [point, action] likewise


@by_reference
class Timetable(NamedTuple):
    """The values and greedy actions of the points, at the steps at which those can occur."""

    steps: int
    first_step: Ints  # [region]
    last_step: Ints  # [region]
    offset: Ints  # [point] plus the step gives the place in the next two
    values: Floats
    greedy: NDArray[np.int32]
    stride: int  # 0 if all steps share one place, as at an infinite horizon


@inlined
def entries_of(mdp: PointMdp, mixture: int) -> range:
    return range(unsigned(mdp.begin[mixture]), unsigned(mdp.end[mixture]))


@leaf
def row_value(pomdp: Pomdp, mdp: PointMdp, row: int, future: Floats) -> float:
    total = 0.0
    for entry in entries_of(mdp, row):
        total += mdp.weight[entry] * future[mdp.point[entry]]
    return float(mdp.reward[row] + pomdp.discount * total)


@leaf
def back_up(pomdp: Pomdp, mdp: PointMdp, point: int, future: Floats) -> None:
    """Write a point's action values, from future[point] and from its parents' action values."""
    values, states = mdp.action_values[point], len(pomdp.region)
    for action in range(len(values)):
        values[action] = 0.0
    for entry in entries_of(mdp, mdp.parents[point]):
        weight, theirs = mdp.weight[entry], mdp.action_values[mdp.point[entry]]
        for action in range(len(values)):
            values[action] += weight * theirs[action]
    first, arrival, probability = pomdp.transitions
    for action in range(len(values)):
        if mdp.row[point, action]:
            values[action] = row_value(pomdp, mdp, mdp.row[point, action], future)
        elif point < states:
            arrivals = unsigned(pomdp.first_arrival[move_of(pomdp, mdp.region[point], action)])
            total = 0.0
            for entry in span(first, action * states + point):
                total += probability[entry] * future[pomdp.arrival_state[arrivals + arrival[entry]]]
            values[action] = pomdp.reward[action, point] + pomdp.discount * total


@leaf
def back_up_all(pomdp: Pomdp, mdp: PointMdp) -> None:
    for point in range(mdp.used[0]):
        back_up(pomdp, mdp, point, mdp.values)


@leaf
def induct(pomdp: Pomdp, mdp: PointMdp, timetable: Timetable, future: Floats, meter: Meter) -> None:
    """Fill in the timetable by backward induction. future[point] must be zeros."""
    for step in range(timetable.steps - 1, -1, -1):
        for point in range(0 if meter.stop[0] else mdp.used[0]):
            if _occurs(mdp, timetable, point, step):
                back_up(pomdp, mdp, point, future)
                place, action = timetable.offset[point] + step, best_index(mdp.action_values[point])
                timetable.greedy[place] = action
                timetable.values[place] = mdp.action_values[point, action]
        for point in range(0 if meter.stop[0] else mdp.used[0]):
            if _occurs(mdp, timetable, point, step):
                future[point] = timetable.values[timetable.offset[point] + step]


@inlined
def _occurs(mdp: PointMdp, timetable: Timetable, point: int, step: int) -> bool:
    region = mdp.region[point]
    return bool(timetable.first_step[region] <= step <= timetable.last_step[region])


@leaf
def iterate(
    pomdp: Pomdp, mdp: PointMdp, start: int, sweeps: tuple[int, int], bounds: Floats, meter: Meter
) -> int:
    """Go on with value iteration at an infinite horizon, and lower bounds[point].

    With a discount, any values V give the bound TV + discount max(TV - V) / (1 - discount)
    (MacQueen, 1966). Without one they must be a bound already. `sweeps` holds the least and the
    most to make. Returns how many were made.
    """
    points, values, discount = mdp.used[0], mdp.values, pomdp.discount
    (least, most), first, checked = sweeps, np.inf, np.inf
    for sweep in range(most):
        back_up_all(pomdp, mdp)
        rise = 0.0 if pomdp.can_end else -np.inf
        for point in range(points):
            rise = max(rise, largest(mdp.action_values[point]) - values[point])
        rest = rise * discount / (1 - discount) if discount < 1 else 0.0
        for point in range(points):
            value = largest(mdp.action_values[point])
            bounds[point] = min(bounds[point], value + rest)
            values[point] += DAMPING * (value - values[point])
        present = largest(mdp.action_values[start]) + rest
        if not sweep:
            first = min(present, bounds[start])
        elif sweep % PATIENCE == 0:
            idle = abs(checked - present) <= WORTHWHILE_SHARE * (first - present)
            if (idle and sweep >= least) or meter.stop[0]:
                return sweep + 1
            checked = present
    return most


@leaf
def count_visits(
    pomdp: Pomdp,
    mdp: PointMdp,
    timetable: Timetable,
    rivals: Floats,
    faint: float,
    mass: Floats,
    visits: Floats,
    meter: Meter,
) -> None:
    """Add to visits[point, action] how often the greedy policy relies on it, discounted.

    It begins with mass[0, point], and mass[1] must be zeros. The share rivals[point, action] of the
    mass takes that action instead, and masses up to `faint` are dropped. Where an action has no
    row, the policy also relies on that action at the parents. The last step needs no row, and is
    not counted.
    """
    states, actions = len(pomdp.region), len(pomdp.reward)
    first, arrival, probability = pomdp.transitions
    passed_on, flagged = visits[1], mass[2]
    for step in range(timetable.steps - 1):
        present, following, work = mass[step % 2], mass[1 - step % 2], mdp.used[0]
        for point in range(-1 if meter.stop[0] else mdp.used[0] - 1, -1, -1):
            if present[point] > faint:
                greedy = timetable.greedy[timetable.offset[point] + timetable.stride * step]
                left = present[point]
                for action in range(actions):
                    passed_on[point, action] += present[point] * rivals[point, action]
                    left -= present[point] * rivals[point, action]
                passed_on[point, greedy] += left
            elif not flagged[point]:
                present[point] = 0.0
                continue
            present[point] = flagged[point] = 0.0
            for action in range(actions):
                amount, row = passed_on[point, action], mdp.row[point, action]
                if not amount:
                    continue
                visits[0, point, action] += amount
                passed_on[point, action], onward = 0.0, pomdp.discount * amount
                if row:
                    for entry in entries_of(mdp, row):
                        following[mdp.point[entry]] += onward * mdp.weight[entry]
                elif point < states:
                    arrivals = pomdp.first_arrival[move_of(pomdp, mdp.region[point], action)]
                    for entry in span(first, action * states + point):
                        state = pomdp.arrival_state[arrivals + arrival[entry]]
                        following[state] += onward * probability[entry]
                else:
                    row = mdp.parents[point]
                    for entry in entries_of(mdp, row):
                        passed_on[mdp.point[entry], action] += amount * mdp.weight[entry]
                        flagged[mdp.point[entry]] = 1.0
                work += 10 + actions + 2 * (mdp.end[row] - mdp.begin[row])
        meter.spent[0] += work
