"""What all problems of one exact search share, and the notes that they keep in its memo.

*Notes* are an array of what is known about a problem or a belief. They are a view of the memo, so a
change to them is remembered.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import exhausted
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import NONE, Meter, Occupancy, Tables, Values
from decpomdp.planners.search.memo import Memo, MemoKey, recall, remember
from decpomdp.planners.search.problems import Problem

FIRST_ATTEMPT_WORK = 2e6  # so much work solves most subproblems outright

# The places in a problem's notes.
LOWER = 0  # the best value found
UPPER = 1  # an upper bound
WORK = 2  # the work that the next attempt may take
DROP = 3  # how far below the upper bound the next attempt aims
RULE = 4  # from here on, the first decision rule of the best policy found

# The failures that can end a search, apart from its budget.
MEMO_FULL = 1
NO_ROOM = 2  # for the open problems


@by_reference
class Context(NamedTuple):
    """The model, heuristic, memory and limits that all problems of one search share."""

    tables: Tables
    parts: Ints  # [joint action, agent] the agent's action in it
    substitutes: Ints  # [agent, state, action] see dominance.py
    action_bounds: Floats  # [steps to go - 1, state, joint action] the heuristic's Q-values
    last_steps: int  # with so many to go, the rest is one game, whose choices are trees
    last_values: Values  # of those trees
    memo: Memo
    scratch: Scratch
    meter: Meter
    allowance: Floats  # [1] the work that the present attempt was given
    deadline: Floats  # [1] the meter's work at which that attempt is given up
    free_words: Floats  # [1] the words of memory that open problems may still take
    failure: Ints  # [1] 0, MEMO_FULL or NO_ROOM


@leaf
def search_over(context: Context) -> bool:
    """Return whether the whole search must end, for lack of memory or budget."""
    return bool(context.failure[0]) or exhausted(context.meter)


@leaf
def attempt_over(context: Context) -> bool:
    """Return whether the present attempt must end, at its deadline or with the whole search."""
    return search_over(context) or bool(context.meter.spent[0] > context.deadline[0])


@leaf
def start_attempt(context: Context, work: float) -> None:
    """Start an attempt that may take so much work."""
    context.allowance[0], context.deadline[0] = work, context.meter.spent[0] + work


@leaf
def take_room(context: Context, words: float) -> bool:
    """Reserve words of memory, and return whether they fit. A negative number gives them back."""
    context.free_words[0] -= words
    if context.free_words[0] < 0:
        context.failure[0] = NO_ROOM
    return bool(context.free_words[0] >= 0)


@kernel
def problem_notes(context: Context, problem: Problem, scratch: Scratch) -> Floats:
    """Return the notes on a problem, which are added to the memo if they are new."""
    (agents, types), labels = problem.rule.shape, ints(scratch, 1 + problem.rule.size)
    labels[0] = problem.to_go
    for index in range(agents * types):
        labels[1 + index] = problem.rule[index // types, index % types]
    key = MemoKey(labels, problem.occupancy)
    notes = recall(context.memo, key, scratch)
    if len(notes):
        return notes
    notes = floats(scratch, RULE + problem.rule.size)
    notes[LOWER], notes[UPPER], notes[WORK], notes[DROP] = (
        -np.inf,
        np.inf,
        FIRST_ATTEMPT_WORK,
        np.inf,
    )
    return _kept(context, key, notes)


@leaf
def note_rule(notes: Floats, value: float, rule: Ints) -> None:
    """Store a value and its rule in a problem's notes, if the value is the best so far."""
    if value > notes[LOWER]:
        notes[LOWER] = value
        for agent in range(len(rule)):
            for agent_type in range(rule.shape[1]):
                notes[RULE + agent * rule.shape[1] + agent_type] = rule[agent, agent_type]


@leaf
def read_rule(notes: Floats, cluster: Ints, node: Ints, rule: Ints) -> None:
    """Write the notes' rule, which is over clusters, into rule[agent, history].

    `cluster` is [agent, history]. Histories that do not occur in node[entry, agent] get NONE.
    """
    types = (len(notes) - RULE) // len(rule)
    for agent in range(len(rule)):
        for history in range(rule.shape[1]):
            rule[agent, history] = NONE
        for entry in range(len(node)):
            history = node[entry, agent]
            rule[agent, history] = notes[RULE + agent * types + cluster[agent, history]]


@kernel
def belief_notes(
    context: Context, to_go: int, belief: Occupancy, keep: bool, scratch: Scratch
) -> Floats:
    """Return the notes on a belief that all agents share. New ones enter the memo only with `keep`.

    They hold an upper bound for each joint action. Then follows, for each joint action, the work
    limit with which a search has failed to lower that bound. It is infinite once the bound is
    exact.
    """
    key = MemoKey(ints(scratch, 1), belief)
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
def _kept(context: Context, key: MemoKey, notes: Floats) -> Floats:
    """Store notes and return the memo's copy. If it is full, record the failure instead."""
    kept = remember(context.memo, key, notes)
    if len(kept):
        return kept
    context.failure[0] = context.failure[0] or MEMO_FULL
    return notes
