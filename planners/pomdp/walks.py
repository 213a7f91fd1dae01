"""Point-based backups along walks through the beliefs (Pineau, Gordon and Thrun, 2003).

The backup at a belief b takes, for each action a and observation o, the best vector alpha(a, o) for
the belief that follows. The action that does best at b gives the new vector

    alpha(s) = R(s, a) + discount * sum over s' and o of P(s', o | s, a) alpha(a, o)(s').

A walk begins with a guide, goes on by the best vectors' actions, and strays now and then. Its
beliefs are backed up from the last to the first, so that one walk can carry a reward to the start.
The guide (guides.py) is a script, or the MDP's policy in a sampled state, as in FSVI (Shani,
Brafman and Shimony, 2007).
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.planners.kernels.basics.indices import exhausted, largest, pick, total_of
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import kernel, leaf, part_of_caller
from decpomdp.planners.kernels.types import NONE, Meter
from decpomdp.planners.pomdp.guides import Guide
from decpomdp.planners.pomdp.mixtures import SMALLEST_SHARE
from decpomdp.planners.pomdp.model import (
    Belief,
    Pomdp,
    Stages,
    Successors,
    add_branch_values,
    blank_arrivals,
    blank_successors,
    dense_work,
    expectation,
    largest_region,
    move_of,
    next_stage,
    predict,
    size_of,
    span,
    successor,
    values_before,
    without_repeats,
)
from decpomdp.planners.pomdp.vectors import (
    COPY_WORK,
    AlphaVectors,
    Scores,
    add_vector,
    best_scored,
    blank_scores,
    score,
    values_of,
)

# Shares of the walks. The others follow the vectors from the start on.
GUIDED_SHARE = 0.35
SCRIPTED_SHARE = 0.3
MOST_STRAYING = 0.2  # the highest chance of a random action
LONGER = 4  # a walk is so many times as long as usual
LONGER_SHARE = 0.05  # with this chance, and that again and again
WALK_WORK = 500

DROPPED_SHARE = 0.01  # of what is faint for the vectors: a walk's belief drops such states
PATH_ENTRIES = 2**22  # of all beliefs of a walk
SAMPLED_STATES = 16  # choose the vector for an observation that cannot follow the belief
LATER_DIGITS = 997  # shifts a uniform number, so that it can serve twice
GOLDEN_SHARE = 0.6180339887498949  # its multiples spread evenly, whatever pattern the states have


@by_reference
class Walker(NamedTuple):
    """What one thread needs for backups. Vectors of `new` are numbered after those of `known`."""

    chosen: Flags  # [known vector] whether it served in a backup
    scores: Scores
    edges: Ints  # [2, branch within the move] vectors, for the best action and the present one
    by_arrival: Floats
    vector: Floats
    sample: Belief
    stage: Ints  # [step] of the present walk
    first: Ints  # [step + 1] where each of its beliefs begins
    path: Belief
    draws: Floats  # [step, 3] uniform numbers
    least_gain: float  # of a vector that is worth keeping
    dropped: float  # a belief loses the states with less than this share of the likeliest's mass


class Route(NamedTuple):
    """How one walk goes."""

    steps: int
    script: Ints  # [step, 2] its first actions and branches
    guided: int  # until this step, it otherwise follows the MDP's policy
    straying: float  # the chance of a random action


def new_walker(
    pomdp: Pomdp, known: AlphaVectors, new: AlphaVectors, steps: int, least_gain: float
) -> tuple[Walker, Successors]:
    successors, size = blank_successors(pomdp), largest_region(pomdp)
    entries = max(min(PATH_ENTRIES, steps * size), 2 * size)
    walker = Walker(
        chosen=np.zeros(known.used[0], bool),
        scores=blank_scores(max(known.used[0], len(new.stage))),
        edges=np.zeros((2, len(successors.branch)), np.int64),
        by_arrival=np.zeros(len(successors.by_arrival)),
        vector=np.zeros(size),
        sample=Belief(np.zeros(SAMPLED_STATES, np.int64), np.zeros(SAMPLED_STATES)),
        stage=np.zeros(steps + 1, np.int64),
        first=np.zeros(steps + 2, np.int64),
        path=Belief(np.empty(entries, np.int64), np.empty(entries)),
        draws=np.empty((steps, 3)),
        least_gain=least_gain,
        dropped=max(DROPPED_SHARE * known.faint, SMALLEST_SHARE),
    )
    return walker, successors


@kernel
def walk_on(
    pomdp: Pomdp,
    stages: Stages,
    sets: tuple[AlphaVectors, AlphaVectors],
    guide: Guide,
    usual_steps: int,
    walker: Walker,
    successors: Successors,
    rng: np.random.Generator,
    meter: Meter,
) -> None:
    """Walk until the work is spent, and add the vectors of the backups to the second set."""
    longest, walking = len(walker.stage) - 1, True
    while walking:
        steps, kind = usual_steps, rng.random()
        while steps < longest and rng.random() < LONGER_SHARE:
            steps *= LONGER
        guided = int(steps * rng.random() ** 2) if kind < GUIDED_SHARE else 0
        script = int(rng.random() * (len(guide.first) - 1))
        begin, end = guide.first[script], guide.first[script + 1]
        path = guide.script[begin : end if kind > 1 - SCRIPTED_SHARE else begin]
        straying = MOST_STRAYING * rng.random() ** 2
        route = Route(min(steps + len(path), longest), path, guided, straying)
        for step in range(route.steps):
            for draw in range(3):
                walker.draws[step, draw] = rng.random()
        _begin(pomdp, walker)
        _walk(pomdp, stages, sets, guide, route, walker, successors, meter)
        meter.spent[0] += WALK_WORK + 10 * route.steps + len(pomdp.start)
        walking = not exhausted(meter)


@leaf
def back_up_uniform(
    pomdp: Pomdp,
    stages: Stages,
    sets: tuple[AlphaVectors, AlphaVectors],
    order: Ints,
    walker: Walker,
    successors: Successors,
    meter: Meter,
) -> None:
    """Back up the uniform belief of these stages, one after the other."""
    for stage in order:
        region = stages.region[stage]
        walker.first[1] = size = size_of(pomdp, region)
        for state in range(size):
            walker.path.state[state] = pomdp.first_state[region] + state
            walker.path.mass[state] = 1 / size
        if not meter.stop[0]:
            back_up(pomdp, stages, sets, stage, _belief_at(walker, 0), walker, successors, meter)


@leaf
def _begin(pomdp: Pomdp, walker: Walker) -> None:
    """Put the walker at the start."""
    path, count, walker.stage[0] = walker.path, 0, 0
    for state in range(len(pomdp.start)):
        if pomdp.start[state] > 0:
            path.state[count], path.mass[count], count = state, pomdp.start[state], count + 1
    walker.first[1] = count


@leaf
def _walk(
    pomdp: Pomdp,
    stages: Stages,
    sets: tuple[AlphaVectors, AlphaVectors],
    guide: Guide,
    route: Route,
    walker: Walker,
    successors: Successors,
    meter: Meter,
) -> None:
    step, state = 0, NONE
    while step + 1 < route.steps and not meter.stop[0]:
        belief, draws = _belief_at(walker, step), walker.draws[step]
        wanted = NONE
        if step < len(route.script):
            action, wanted = route.script[step, 0], route.script[step, 1]
        elif draws[0] < route.straying:
            action = int(draws[0] / route.straying * len(pomdp.reward))
        elif step < route.guided:
            # The sampled state is drawn anew only when the belief rules it out.
            state = _guiding_state(belief, state, draws[1])
            action = guide.state_actions[state]
            state = _next_state(pomdp, state, action, draws[1])
        else:
            best, _ = _best(pomdp, sets, walker.stage[step], belief, walker, meter)
            action = _action_of(sets, best)
        meter.spent[0] += predict(pomdp, belief, action, successors)
        if step >= route.guided:
            state = NONE
        index = _drawn_successor(successors, wanted, state, draws[2])
        if index == NONE or not _go_on(pomdp, stages, step, index, walker, successors):
            break
        step += 1
    while step >= 0 and not meter.stop[0]:
        belief = _belief_at(walker, step)
        back_up(pomdp, stages, sets, walker.stage[step], belief, walker, successors, meter)
        step -= 1


@leaf
def _belief_at(walker: Walker, step: int) -> Belief:
    begin, end = walker.first[step], walker.first[step + 1]
    return Belief(walker.path.state[begin:end], walker.path.mass[begin:end])


@leaf
def _guiding_state(belief: Belief, state: int, draw: float) -> int:
    for other in belief.state:
        if other == state:
            return state
    return int(belief.state[pick(belief.mass, 0, len(belief.mass), draw)])


@leaf
def _next_state(pomdp: Pomdp, state: int, action: int, draw: float) -> int:
    """Sample the next state, or return NONE if the problem surely ends."""
    first, arrival, probability = pomdp.transitions
    row = action * len(pomdp.region) + state
    if first[row] == first[row + 1]:
        return NONE
    draw = draw * LATER_DIGITS % 1  # its first digits may have chosen the state
    entry = pick(probability, first[row], first[row + 1], draw)
    move = move_of(pomdp, pomdp.region[state], action)
    return int(pomdp.arrival_state[pomdp.first_arrival[move] + arrival[entry]])


@leaf
def _drawn_successor(successors: Successors, branch: int, state: int, draw: float) -> int:
    """Find the successor with this branch, or else draw one, given the state if there is one."""
    count = successors.used[0]
    for index in range(count):
        if successors.branch[index] == branch:
            return index
    if not count:
        return NONE
    entries, mass = successors.first[count], successors.mass
    given = 0.0
    for entry in range(0 if state == NONE else entries):
        given += mass[entry] * (successors.state[entry] == state)
    left = draw * (given if given > 0 else total_of(mass[:entries]))
    for index in range(count):
        for entry in span(successors.first, index):
            left -= mass[entry] * (given == 0 or successors.state[entry] == state)
        if left < 0:
            return index
    return 0


@leaf
def _go_on(
    pomdp: Pomdp, stages: Stages, step: int, index: int, walker: Walker, successors: Successors
) -> bool:
    """Make a successor the walk's next belief, unless the horizon or the room ends."""
    stage = next_stage(pomdp, stages, walker.stage[step], successors.branch[index])
    belief, path, end = successor(successors, index), walker.path, walker.first[step + 1]
    count = without_repeats(belief, successors)
    total, faint = total_of(belief.mass[:count]), walker.dropped * largest(belief.mass[:count])
    if stage == NONE or end + count > len(path.mass) or not total > 0:
        return False
    for entry in range(count):
        if belief.mass[entry] > faint:
            path.state[end], path.mass[end] = belief.state[entry], belief.mass[entry] / total
            end += 1
    walker.stage[step + 1], walker.first[step + 2] = stage, end
    return True


@leaf
def back_up(
    pomdp: Pomdp,
    stages: Stages,
    sets: tuple[AlphaVectors, AlphaVectors],
    stage: int,
    belief: Belief,
    walker: Walker,
    successors: Successors,
    meter: Meter,
) -> None:
    """Add the best vector for a belief to the second set, if it gains enough there."""
    region, best_action, best_value = stages.region[stage], 0, -np.inf
    best_edges, edges = walker.edges[0], walker.edges[1]
    for action in range(len(pomdp.reward)):
        move = move_of(pomdp, region, action)
        for branch in range(pomdp.first_branch[move + 1] - pomdp.first_branch[move]):
            edges[branch] = NONE
        meter.spent[0] += predict(pomdp, belief, action, successors)
        value = expectation(belief, pomdp.reward[action], 0)
        for index in range(successors.used[0]):
            branch = successors.branch[index]
            following = next_stage(pomdp, stages, stage, branch)
            if following != NONE:
                after = successor(successors, index)
                best, onward = _best(pomdp, sets, following, after, walker, meter)
                edges[branch - pomdp.first_branch[move]] = best
                value += pomdp.discount * onward
        if value > best_value:
            best_action, best_value, best_edges, edges = action, value, edges, best_edges

    move = move_of(pomdp, region, best_action)
    for vector in best_edges[: pomdp.first_branch[move + 1] - pomdp.first_branch[move]]:
        _note_use(walker, vector)
    rival, rival_value = _best(pomdp, sets, stage, belief, walker, meter)
    if rival != NONE and best_value - rival_value <= walker.least_gain + ROUNDING * abs(best_value):
        _note_use(walker, rival)
        return
    blank_arrivals(pomdp, move, walker.by_arrival)
    for branch in range(pomdp.first_branch[move], pomdp.first_branch[move + 1]):
        following = next_stage(pomdp, stages, stage, branch)
        if following != NONE:
            best = best_edges[branch - pomdp.first_branch[move]]
            if best == NONE:
                sample = sampled_belief(pomdp, branch, walker.sample)
                best, _ = _best(pomdp, sets, following, sample, walker, meter)
            add_branch_values(pomdp, branch, _values(sets, best), walker.by_arrival)
    vector = walker.vector[: size_of(pomdp, region)]
    reward = pomdp.reward[best_action, pomdp.first_state[region] :]
    values_before(pomdp, region, best_action, walker.by_arrival, reward, vector)
    add_vector(sets[1], stage, best_action, vector)
    meter.spent[0] += dense_work(pomdp, region, best_action) + 2 * COPY_WORK * len(vector)


@leaf
def sampled_belief(pomdp: Pomdp, branch: int, room: Belief) -> Belief:
    """Fill in a belief over some of the states that can emit a branch, by their likelihoods."""
    runs, run = pomdp.runs, pomdp.runs.first[branch]
    begin, end = runs.begin[run], runs.begin[runs.first[branch + 1]]
    count, first_state = (
        min(end - begin, len(room.mass)),
        pomdp.first_state[pomdp.next_region[branch]],
    )
    for index in range(count):
        entry = begin + index
        if count < end - begin:
            entry = begin + int((index + index * GOLDEN_SHARE % 1) * (end - begin) / count)
        while runs.begin[run + 1] <= entry:
            run += 1
        room.state[index] = first_state + runs.state[run] + entry - runs.begin[run]
        room.mass[index] = runs.likelihood[entry]
    return Belief(room.state[:count], room.mass[:count])


@leaf
def _best(
    pomdp: Pomdp,
    sets: tuple[AlphaVectors, AlphaVectors],
    stage: int,
    belief: Belief,
    walker: Walker,
    meter: Meter,
) -> tuple[int, float]:
    """Return the best vector of both sets for a belief, and its value there."""
    first_state = pomdp.first_state[pomdp.region[belief.state[0]]]
    best, best_value, before = NONE, -np.inf, 0
    for vectors in sets:
        if vectors.held[stage]:
            meter.spent[0] += score(vectors, stage, belief, first_state, walker.scores)
            vector = best_scored(vectors, stage, walker.scores)
            value = expectation(belief, values_of(vectors, vector), first_state)
            if value > best_value:
                best, best_value = before + vector, value
        before = vectors.used[0]
    return best, best_value


@leaf
def _note_use(walker: Walker, vector: int) -> None:
    if 0 <= vector < len(walker.chosen):
        walker.chosen[vector] = True


@part_of_caller
def _values(sets: tuple[AlphaVectors, AlphaVectors], vector: int) -> Floats:
    known = sets[0].used[0]
    return values_of(sets[0], vector) if vector < known else values_of(sets[1], vector - known)


@leaf
def _action_of(sets: tuple[AlphaVectors, AlphaVectors], vector: int) -> int:
    known = sets[0].used[0]
    return int(sets[0].action[vector] if vector < known else sets[1].action[vector - known])
