"""Finding the seen part of the state, from a table alone.

Regions are the finest partition of the states in which the start lies in one region, and in which a
region, an action and an observation always tell the next region. It is found as a congruence
closure: next states that share these three are joined, and the states of the smaller of two joined
regions are then looked at again.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Ints, offsets, owners
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.indices import HASH_BITS, HASH_MULTIPLIER, outcomes_of
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Meter, Tables
from decpomdp.planners.pomdp.model import Pomdp, Stages, span

OUTCOME_WORK = 6
SLOTS_PER_OUTCOME = 3  # of the hash table. If they do not suffice, there is just one region
STAGE_BYTES = 64


@by_reference
class Closure(NamedTuple):
    """A partition under construction. A region goes by the number of one of its states."""

    region: Ints  # [state] or NONE until it is reached
    size: Ints  # [region]
    next_member: Ints  # [state] a region's states form a ring
    order: Ints  # the states that were reached, in that order
    queue: Ints  # a ring of the states to look at
    queued: Flags  # [state]
    counts: Ints  # [3] of the states that were reached, put into the queue, and taken from it
    key: Ints  # [slot] 1 + the number of a region, action and observation
    example: Ints  # [slot] a state that follows them


def regions_of(tables: Tables, budget: Budget) -> tuple[Ints, Ints]:
    """List the states that matter, region by region, and give each region's first place.

    The regions come in the order in which they are reached. The list holds all states of the start.
    """
    states = len(tables.start)
    slots = min(SLOTS_PER_OUTCOME * len(tables.probability), 2**HASH_BITS - 1)
    closure = Closure(
        region=np.full(states, NONE),
        size=np.ones(states, np.int64),
        next_member=np.arange(states),
        order=np.zeros(states, np.int64),
        queue=np.zeros(states, np.int64),
        queued=np.zeros(states, bool),
        counts=np.zeros(3, np.int64),
        key=np.zeros(slots, np.int64),
        example=np.zeros(slots, np.int32),
    )
    _close(tables, np.zeros(states, bool), closure, budget.meter)
    budget.check()
    reached = closure.order[: closure.counts[0]]
    _, earliest, region = np.unique(closure.region[reached], return_index=True, return_inverse=True)
    region = np.argsort(np.argsort(earliest))[region]
    return reached[np.lexsort((reached, region))], offsets(np.bincount(region))


@leaf
def _close(tables: Tables, over: Flags, closure: Closure, meter: Meter) -> None:
    """Fill in the closure. over[state] is working memory for the states that do not matter."""
    states, counts, keys = len(tables.start), closure.counts, 0
    for state in range(states):
        over[state] = tables.start[state] == 0 and _is_over(tables, state)
        if tables.start[state] > 0:
            _reach(closure, state)
            _join(closure, closure.order[0], state)
    while counts[2] < counts[1] and not meter.stop[0]:
        state = closure.queue[counts[2] % states]
        closure.queued[state] = False
        counts[2] += 1
        for action in range(len(tables.reward)):
            for outcome in outcomes_of(tables, action, state):
                arrival = int(tables.next_state[outcome])
                if over[arrival]:
                    continue
                _reach(closure, arrival)
                move = closure.region[state] * len(tables.reward) + action
                key = 1 + move * len(tables.parts) + tables.observation[outcome]
                slot = _slot(closure.key, key)
                if closure.key[slot]:
                    _join(closure, closure.example[slot], arrival)
                elif 3 * keys < 2 * len(closure.key):
                    closure.key[slot], closure.example[slot], keys = key, arrival, keys + 1
        meter.spent[0] += OUTCOME_WORK * tables.mean_outcomes * len(tables.reward)
    if 3 * keys >= 2 * len(closure.key):
        for state in closure.order[: counts[0]]:
            closure.region[state] = 0


@leaf
def _is_over(tables: Tables, state: int) -> bool:
    """Return whether a state is never left and pays nothing."""
    for action in range(len(tables.reward)):
        for outcome in outcomes_of(tables, action, state):
            if tables.next_state[outcome] != state or tables.outcome_reward[outcome] != 0:
                return False
    return True


@leaf
def _slot(keys: Ints, key: int) -> int:
    mask = 2**HASH_BITS - 1
    mixed = ((key >> HASH_BITS) * HASH_MULTIPLIER & mask) + (key & mask)
    slot = (mixed * HASH_MULTIPLIER & mask) * len(keys) >> HASH_BITS
    while keys[unsigned(slot)] and keys[unsigned(slot)] != key:
        slot = slot + 1 if slot + 1 < len(keys) else 0
    return int(slot)


@leaf
def _reach(closure: Closure, state: int) -> None:
    if closure.region[state] == NONE:
        closure.region[state] = closure.order[closure.counts[0]] = state
        closure.counts[0] += 1
        _enqueue(closure, state)


@leaf
def _enqueue(closure: Closure, state: int) -> None:
    if not closure.queued[state]:
        closure.queued[state] = True
        closure.queue[closure.counts[1] % len(closure.queue)] = state
        closure.counts[1] += 1


@leaf
def _join(closure: Closure, one: int, other: int) -> None:
    larger, smaller, ring = closure.region[one], closure.region[other], closure.next_member
    if larger == smaller:
        return
    if closure.size[larger] < closure.size[smaller]:
        larger, smaller = smaller, larger
    member = smaller
    for _ in range(closure.size[smaller]):
        closure.region[member] = larger
        _enqueue(closure, member)
        member = ring[member]
    ring[larger], ring[smaller] = ring[smaller], ring[larger]
    closure.size[larger] += closure.size[smaller]


def stages_of(pomdp: Pomdp, horizon: float, budget: Budget) -> Stages:
    """List the regions at the steps at which they can occur."""
    first_step: Ints = np.zeros(len(pomdp.first_state) - 1, np.int64)
    last_step = first_step
    steps = NONE if horizon == math.inf else int(horizon)
    if steps != NONE:
        first_step, last_step = steps_of(pomdp, steps)
    counts = np.maximum(last_step + 1 - first_step, 0)
    budget.reserve(STAGE_BYTES * counts.sum(), "the regions of all steps")
    first = offsets(counts)
    return Stages(first_step, last_step, first, owners(first), steps)


def steps_of(pomdp: Pomdp, horizon: int) -> tuple[Ints, Ints]:
    """Return the first and the last step at which each region can occur."""
    first_step, last_step, *_ = steps = np.zeros((4, len(pomdp.first_state) - 1), np.int64)
    _find_steps(pomdp, first_step, last_step, steps[2:])
    return first_step, np.minimum(last_step, horizon - 1)


@leaf
def _find_steps(pomdp: Pomdp, first_step: Ints, last_step: Ints, memory: Ints) -> None:
    """Find the shortest and the longest way to each region. A cycle makes the latter endless."""
    queue, incoming, actions = memory[0], memory[1], len(pomdp.reward)
    branches, reached = pomdp.first_branch[::actions], 1
    for index in range(len(queue)):  # breadth first
        region = queue[index]
        for branch in span(branches, region):
            arrival = pomdp.next_region[branch]
            if arrival and not incoming[arrival]:
                first_step[arrival] = first_step[region] + 1
                queue[reached], reached = arrival, reached + 1
            incoming[arrival] += 1
    done, ready = 0, int(incoming[0] == 0)
    while done < ready:  # in topological order
        region, done = queue[done], done + 1
        for branch in span(branches, region):
            arrival = pomdp.next_region[branch]
            last_step[arrival] = max(last_step[arrival], last_step[region] + 1)
            incoming[arrival] -= 1
            if not incoming[arrival]:
                queue[ready], ready = arrival, ready + 1
    for region in range(len(queue)):
        if incoming[region]:
            last_step[region] = 2**62
