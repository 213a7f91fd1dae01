"""What all problems of one exact search share, and the notes that they keep in its memo."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.indices import exhausted
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import NONE, Meter, Occupancy, Tables, Values
from decpomdp.planners.search.memo import Key, Memo, recall, remember
from decpomdp.planners.search.problems import Problem

FIRST_ATTEMPT = 2e6  # so much work solves most smaller problems outright

# A problem's notes: the best value found and a bound; the work that its next attempt may take, and
# how far below the bound that aims; and the first decision rule behind the value.
LOWER, UPPER, WORK, DROP, RULE = range(5)
MEMO_FULL, NO_ROOM = 1, 2  # what can end a search, apart from its budget


@by_reference
class Context(NamedTuple):
    tables: Tables
    parts: Ints  # [joint action, agent]
    substitutes: Ints  # [agent, state, action] see dominance.py
    action_bounds: Floats  # [steps to go - 1, state, joint action]
    last_steps: int  # with so many to go, the rest is one game, whose choices are trees
    last_values: Values
    memo: Memo
    scratch: Scratch
    meter: Meter
    allowance: Floats  # [1] the work that the present attempt was given
    deadline: Floats  # [1] the work spent, at which it is given up
    free: Floats  # [1] the words of memory that open problems may still take
    trouble: Ints  # [1]


@leaf
def ended(context: Context) -> bool:
    """The whole search."""
    return bool(context.trouble[0]) or exhausted(context.meter)


@leaf
def halted(context: Context) -> bool:
    """The present attempt."""
    return ended(context) or bool(context.meter.spent[0] > context.deadline[0])


@leaf
def allow(context: Context, work: float) -> None:
    """Begin an attempt."""
    context.allowance[0], context.deadline[0] = work, context.meter.spent[0] + work


@leaf
def take_room(context: Context, words: float) -> bool:
    """Whoever takes room gives it back, by taking its negative."""
    context.free[0] -= words
    if context.free[0] < 0:
        context.trouble[0] = NO_ROOM
    return bool(context.free[0] >= 0)


@kernel
def notes_on(context: Context, problem: Problem, scratch: Scratch) -> Floats:
    (agents, types), labels = problem.rule.shape, ints(scratch, 1 + problem.rule.size)
    labels[0] = problem.to_go
    for index in range(agents * types):
        labels[1 + index] = problem.rule[index // types, index % types]
    key = Key(labels, problem.occupancy)
    notes = recall(context.memo, key, scratch)
    if len(notes):
        return notes
    notes = floats(scratch, RULE + problem.rule.size)
    notes[LOWER], notes[UPPER], notes[WORK], notes[DROP] = -np.inf, np.inf, FIRST_ATTEMPT, np.inf
    return _kept(context, key, notes)


@leaf
def note_rule(notes: Floats, value: float, rule: Ints) -> None:
    """If it is the best so far."""
    if value > notes[LOWER]:
        notes[LOWER] = value
        for agent in range(len(rule)):
            for own in range(rule.shape[1]):
                notes[RULE + agent * rule.shape[1] + own] = rule[agent, own]


@leaf
def read_rule(notes: Floats, cluster: Ints, node: Ints, rule: Ints) -> None:
    """Give each history its cluster's action, or NONE if it is no entry's node."""
    types = (len(notes) - RULE) // len(rule)
    for agent in range(len(rule)):
        for own in range(rule.shape[1]):
            rule[agent, own] = NONE
        for entry in range(len(node)):
            own = node[entry, agent]
            rule[agent, own] = notes[RULE + agent * types + cluster[agent, own]]


@kernel
def payoffs_from(
    context: Context, to_go: int, belief: Occupancy, keep: bool, scratch: Scratch
) -> Floats:
    """A common belief's notes: a bound for each joint action, and then for each the patience with
    which a search has failed to lower it. That is infinite once the bound is exact."""
    key = Key(ints(scratch, 1), belief)
    key.labels[0] = to_go
    notes = recall(context.memo, key, scratch)
    if len(notes):
        return notes
    notes, bounds = floats(scratch, 2 * len(context.parts)), context.action_bounds[to_go - 1]
    for entry in range(len(belief.mass)):
        for joint_action in range(len(context.parts)):
            notes[joint_action] += belief.mass[entry] * bounds[belief.state[entry], joint_action]
    return _kept(context, key, notes) if keep else notes


@kernel
def _kept(context: Context, key: Key, notes: Floats) -> Floats:
    kept = remember(context.memo, key, notes)
    if len(kept):
        return kept
    context.trouble[0] = context.trouble[0] or MEMO_FULL
    return notes
