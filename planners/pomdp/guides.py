"""What the upper bound suggests to the walks: the MDP's policy, and scripts.

A *script* is a path of the upper bound's greedy policy from the start. Of the points that may come
next, it prefers those with a wide gap, as HSVI does (Smith and Simmons, 2004).
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.indices import exhausted, pick, total_of
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import floats, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Meter
from decpomdp.planners.pomdp.mixtures import Points
from decpomdp.planners.pomdp.model import Belief, Pomdp, Successors, blank_successors, predict, span
from decpomdp.planners.pomdp.point_mdp import PointMdp, Timetable
from decpomdp.planners.pomdp.refinement import belief_at
from decpomdp.planners.pomdp.upper_bound import DEEP_STEPS, UpperBound

MOST_SCRIPTS = 200
CALL_WORK = 1e6
STEP_WORK = 300


@by_reference
class Guide(NamedTuple):
    state_actions: Ints  # [state]
    region_actions: Ints  # [region] the best on average over its states
    first: Ints  # [script + 1]
    script: Ints  # [step of a script, 2] the action, and the branch or NONE


def guide_of(upper: UpperBound, rng: np.random.Generator, budget: Budget) -> Guide:
    """Make a guide from the bound's last round, with as many scripts as the work allows."""
    pomdp, timetable = upper.pomdp, upper.timetable
    # The last steps of a table that is shorter than the horizon are short-sighted.
    steps = timetable.steps if timetable.steps == upper.horizon else DEEP_STEPS // 2
    scripts, lengths = (
        np.zeros((MOST_SCRIPTS, steps, 2), np.int64),
        np.zeros(MOST_SCRIPTS, np.int64),
    )
    arguments = upper.points, upper.mdp, timetable, upper.gaps, upper.start, blank_successors(pomdp)
    count = _write_scripts(pomdp, *arguments, scripts, lengths, rng, budget.meter)
    values = upper.mdp.action_values[: len(pomdp.region)]
    budget.spend(CALL_WORK + 3 * values.size)
    return Guide(
        state_actions=values.argmax(axis=1),
        region_actions=np.add.reduceat(values, pomdp.first_state[:-1]).argmax(axis=1),
        first=offsets(lengths[:count]),
        script=scripts[np.arange(steps) < lengths[:, None]],
    )


@kernel
def _write_scripts(
    pomdp: Pomdp,
    points: Points,
    mdp: PointMdp,
    timetable: Timetable,
    gaps: Floats,
    start: int,
    successors: Successors,
    scripts: Ints,
    lengths: Ints,
    rng: np.random.Generator,
    meter: Meter,
) -> int:
    """Fill in scripts[script, step, 2] and their lengths, and count them. There is at least one."""
    scratch = new_scratch()
    by_state = floats(scratch, len(pomdp.region))
    for script in range(len(scripts)):
        point = start
        for step in range(scripts.shape[1]):
            action = timetable.greedy[timetable.offset[point] + timetable.stride * step]
            scripts[script, step, 0], scripts[script, step, 1] = action, NONE
            lengths[script], free = step + 1, spare(scratch)
            begin, end = mdp.begin[mdp.row[point, action]], mdp.end[mdp.row[point, action]]
            if begin == end:
                break
            odds = floats(free, end - begin)
            for entry in range(begin, end):
                odds[entry - begin] = mdp.weight[entry] * gaps[mdp.point[entry]]
            work = predict(pomdp, belief_at(points, point, free), action, successors)
            point = int(mdp.point[begin + pick(odds, 0, len(odds), rng.random() * total_of(odds))])
            target = belief_at(points, point, free)
            scripts[script, step, 1] = _nearest_branch(successors, target, by_state)
            meter.spent[0] += STEP_WORK + 2 * work + 3 * len(odds)
        if exhausted(meter):
            return script + 1
    return len(scripts)


@leaf
def _nearest_branch(successors: Successors, target: Belief, by_state: Floats) -> int:
    """Return the branch whose belief has most in common with the target. by_state must be zeros."""
    for entry, state in enumerate(target.state):
        by_state[state] = target.mass[entry]
    nearest, most = NONE, 0.0
    for index in range(successors.used[0]):
        total = total_of(successors.mass[successors.first[index] : successors.first[index + 1]])
        common = 0.0
        for entry in span(successors.first, index):
            common += min(successors.mass[entry], total * by_state[successors.state[entry]])
        if common > most * total:
            nearest, most = successors.branch[index], common / total
    for state in target.state:
        by_state[state] = 0.0
    return nearest
