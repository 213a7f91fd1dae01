"""A POMDP as the point-based solver takes it, and its two halves of a step.

The state has a seen and a hidden part. The seen part is its *region*: the agent always knows which
region it is in, so a belief or an alpha vector covers just one. In RockSample a region is a place
of the rover. If a model changes from step to step, the step is part of its state, and so of the
region. States that are never left and pay nothing are not listed: the probability of reaching one
is simply missing.

A *move* is an action in a region. It first leads to an *arrival*, a next state together with its
probabilities of observations. Where those depend on nothing else, a step so costs the sum of the
two halves, and not their product. A *branch* is an observation that can follow a move.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Matrix

Indices = NDArray[np.uint32]

# What one entry costs, as measured.
SPARSE_WORK = 2.5
DENSE_WORK = 0.3
RUN_WORK = 10


class Runs(NamedTuple):
    """The emissions again, by branch and in dense pieces, on which vector instructions work.

    A run covers consecutive arrivals whose states are consecutive too.
    """

    first: Ints  # [branch + 1]
    arrival: Indices  # [run] its first, counted within the move
    state: Indices  # [run] its first, counted within the next region
    begin: Ints  # [run + 1] where its likelihoods begin
    likelihood: Floats


@by_reference
class Pomdp(NamedTuple):
    """Move number region * actions + action. The start lies in region 0."""

    first_state: Ints  # [region + 1]
    region: Ints  # [state]
    original: Ints  # [state] its number in the table that this was made from
    start: Floats  # [state of region 0]
    reward: Floats  # [action, state]
    transitions: Matrix  # from the row action * states + state to arrivals within the move
    first_arrival: Ints  # [move + 1]
    arrival_state: Indices  # [arrival]
    emissions: Matrix  # from an arrival to branches within its move
    first_branch: Ints  # [move + 1]
    observation: Ints  # [branch]
    next_region: Ints  # [branch]
    runs: Runs
    discount: float
    can_end: bool  # whether any probability is missing


@by_reference
class Stages(NamedTuple):
    """A *stage* is a region at a step. At an infinite horizon, all steps count as step 0."""

    first_step: Ints  # [region] the earliest at which it can occur
    last_step: Ints  # [region] the latest; it is below the first if the horizon ends before that
    first: Ints  # [region + 1] where its stages begin
    region: Ints  # [stage]
    horizon: int  # or NONE


class Belief(NamedTuple):
    """A sparse belief within one region. It need not add up to 1."""

    state: Ints
    mass: Floats


@by_reference
class Successors(NamedTuple):
    """The beliefs that follow a belief and an action, as P(next state, observation)."""

    used: Ints  # [1] the branches that can occur
    branch: Ints  # [successor]
    first: Ints  # [successor + 1]
    state: Ints  # [entry]
    mass: Floats  # [entry]
    # Working memory. All but `reached` are zeros between calls.
    by_arrival: Floats  # [arrival within the move]
    reached: Ints
    by_branch: Ints  # [branch within the move]
    by_state: Ints  # [state]


def blank_successors(pomdp: Pomdp) -> Successors:
    arrivals = int(np.diff(pomdp.first_arrival).max()) + 1
    branches = int(np.diff(pomdp.first_branch).max()) + 1
    entries = int(np.diff(pomdp.emissions.first[pomdp.first_arrival]).max())
    return Successors(
        used=np.zeros(1, np.int64),
        branch=np.zeros(branches, np.int64),
        first=np.zeros(branches, np.int64),
        state=np.zeros(entries, np.int64),
        mass=np.zeros(entries),
        by_arrival=np.zeros(arrivals),
        reached=np.zeros(arrivals, np.int64),
        by_branch=np.zeros(branches, np.int64),
        by_state=np.zeros(len(pomdp.region), np.int64),
    )


def largest_region(pomdp: Pomdp) -> int:
    return int(np.diff(pomdp.first_state).max())


@inlined
def span(first: Ints, row: int) -> range:
    """Return the entries of one row of a ragged array."""
    return range(unsigned(first[unsigned(row)]), unsigned(first[unsigned(row + 1)]))


@inlined
def size_of(pomdp: Pomdp, region: int) -> int:
    return int(pomdp.first_state[region + 1] - pomdp.first_state[region])


@inlined
def move_of(pomdp: Pomdp, region: int, action: int) -> int:
    return region * len(pomdp.reward) + action


@leaf
def next_stage(pomdp: Pomdp, stages: Stages, stage: int, branch: int) -> int:
    """Return the stage to which a branch leads, or NONE at the horizon."""
    region, arrival = stages.region[stage], pomdp.next_region[branch]
    if stages.horizon == NONE:
        return int(arrival)
    step = stages.first_step[region] + stage - stages.first[region] + 1
    if step == stages.horizon:
        return NONE
    return int(stages.first[arrival] + step - stages.first_step[arrival])


@inlined
def successor(successors: Successors, index: int) -> Belief:
    begin, end = successors.first[index], successors.first[index + 1]
    return Belief(successors.state[begin:end], successors.mass[begin:end])


@leaf
def expectation(belief: Belief, values: Floats, first_state: int) -> float:
    """Return the belief's product with values[state - first_state]."""
    total = 0.0
    for entry in range(len(belief.state)):
        total += belief.mass[entry] * values[unsigned(belief.state[entry] - first_state)]
    return total


@leaf
def predict(pomdp: Pomdp, belief: Belief, action: int, successors: Successors) -> float:
    """Fill in the successors of a belief, by Bayes' rule. Returns the work."""
    move = move_of(pomdp, pomdp.region[belief.state[0]], action)
    transitions, emissions = pomdp.transitions, pomdp.emissions
    by_arrival, by_branch, reached = successors.by_arrival, successors.by_branch, 0
    steps = 0
    for index in range(len(belief.state)):
        for entry in span(transitions.first, action * len(pomdp.region) + belief.state[index]):
            arrival = transitions.column[entry]
            mass = belief.mass[index] * transitions.probability[entry]
            successors.reached[unsigned(reached)] = arrival
            reached += by_arrival[arrival] == 0 and mass > 0
            by_arrival[arrival] += mass
            steps += 1

    # A counting sort by branch.
    count, arrivals = 0, pomdp.first_arrival[move]
    for arrival in successors.reached[:reached]:
        for entry in span(emissions.first, arrivals + arrival):
            branch = emissions.column[entry]
            if not by_branch[branch]:
                successors.branch[count], count = branch, count + 1
            by_branch[branch] += 1
    for index in range(count):
        branch = successors.branch[index]
        successors.first[index + 1] = successors.first[index] + by_branch[branch]
        by_branch[branch] = successors.first[index]
    for arrival in successors.reached[:reached]:
        state, mass = pomdp.arrival_state[arrivals + arrival], by_arrival[arrival]
        by_arrival[arrival] = 0.0
        for entry in span(emissions.first, arrivals + arrival):
            place = unsigned(by_branch[emissions.column[entry]])
            by_branch[emissions.column[entry]] += 1
            successors.state[place] = state
            successors.mass[place] = mass * emissions.probability[entry]
    for index in range(count):
        by_branch[successors.branch[index]] = 0
        successors.branch[index] += pomdp.first_branch[move]
    successors.used[0] = count
    return float(RUN_WORK * 4 + SPARSE_WORK * (steps + 2 * reached + successors.first[count]))


@leaf
def without_repeats(belief: Belief, successors: Successors) -> int:
    """Add up a successor's entries for the same state, and return how many entries are left.

    A state is listed twice if two of its arrivals can emit the observation.
    """
    place, count = successors.by_state, 0
    for entry in range(len(belief.state)):
        state, mass = belief.state[entry], belief.mass[entry]
        if place[state]:
            belief.mass[place[state] - 1] += mass
        else:
            belief.state[count], belief.mass[count] = state, mass
            place[state] = count = count + 1
    for state in belief.state[:count]:
        place[state] = 0
    return count


@leaf
def blank_arrivals(pomdp: Pomdp, move: int, by_arrival: Floats) -> None:
    for arrival in range(pomdp.first_arrival[move + 1] - pomdp.first_arrival[move]):
        by_arrival[arrival] = 0.0


@leaf
def add_branch_values(pomdp: Pomdp, branch: int, vector: Floats, by_arrival: Floats) -> None:
    """Add to each arrival the branch's probability times its state's value in the next vector."""
    runs = pomdp.runs
    for run in span(runs.first, branch):
        likelihood = runs.likelihood[runs.begin[run] : runs.begin[run + unsigned(1)]]
        _add_products(by_arrival[runs.arrival[run] :], likelihood, vector[runs.state[run] :])


@leaf
def add_branch_mass(pomdp: Pomdp, branch: int, by_arrival: Floats, mass: Floats) -> None:
    """The transpose of add_branch_values: add what takes a branch to mass[state of its region]."""
    runs = pomdp.runs
    for run in span(runs.first, branch):
        likelihood = runs.likelihood[runs.begin[run] : runs.begin[run + unsigned(1)]]
        _add_products(mass[runs.state[run] :], likelihood, by_arrival[runs.arrival[run] :])


@inlined
def _add_products(sums: Floats, left: Floats, right: Floats) -> None:
    for index in range(len(left)):
        sums[index] += left[index] * right[index]


@leaf
def values_before(
    pomdp: Pomdp, region: int, action: int, by_arrival: Floats, reward: Floats, values: Floats
) -> None:
    """Write reward + discount * the expected value of the arrival, for each state of a region."""
    first, arrival, probability = pomdp.transitions
    rows = action * len(pomdp.region) + pomdp.first_state[region]
    for state in range(len(values)):
        onward = 0.0
        for entry in span(first, rows + state):
            onward += probability[entry] * by_arrival[arrival[entry]]
        values[state] = reward[state] + pomdp.discount * onward


@leaf
def mass_after(pomdp: Pomdp, region: int, action: int, mass: Floats, by_arrival: Floats) -> None:
    """The transpose of values_before: write the discounted mass that gets to each arrival."""
    first, arrival, probability = pomdp.transitions
    rows = action * len(pomdp.region) + pomdp.first_state[region]
    blank_arrivals(pomdp, move_of(pomdp, region, action), by_arrival)
    for state in range(len(mass)):
        if mass[state] != 0:
            onward = pomdp.discount * mass[state]
            for entry in span(first, rows + state):
                by_arrival[arrival[entry]] += probability[entry] * onward


@leaf
def dense_work(pomdp: Pomdp, region: int, action: int) -> float:
    """Return the work of one dense step through a move, in either direction."""
    move, runs = move_of(pomdp, region, action), pomdp.runs
    rows = action * len(pomdp.region) + pomdp.first_state[region]
    first, size = pomdp.transitions.first, size_of(pomdp, region)
    begin, end = runs.first[pomdp.first_branch[move]], runs.first[pomdp.first_branch[move + 1]]
    emitting = RUN_WORK * (end - begin + 3) + DENSE_WORK * (runs.begin[end] - runs.begin[begin])
    return float(emitting + first[rows + size] - first[rows] + size)
