"""What the exact search holds while it chooses one step's decision rule."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.games import blank_rule, cases_of
from decpomdp.planners.kernels.indices import best_index, descending, exhausted
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import (
    NONE,
    Game,
    Meter,
    Occupancies,
    Occupancy,
    Tables,
    Values,
)
from decpomdp.planners.search.dominance import needless_actions
from decpomdp.planners.search.memo import Key, Memo, recall, remember
from decpomdp.planners.search.problems import Problem, belief_of, by_case

CASE_WORK, ENTRY_WORK = 300, 100  # of looking up a belief; of all that is done with an entry

# A problem's notes are the best value found, a bound, and the first rule behind that value.
LOWER, UPPER, WORK, STEP, RULE = range(5)
# What has ended a search, apart from its budget.
MEMO_FULL, NO_ROOM = 1, 2


@by_reference
class Context(NamedTuple):
    """What all problems of one search share."""

    tables: Tables
    parts: Ints  # [joint action, agent]
    stand_ins: Ints  # [agent, state, action]
    action_bounds: Floats  # [steps to go - 1, state, joint action]
    last_steps: int  # with so many to go, the rest is one game, whose choices are trees
    last_values: Values
    memo: Memo
    meter: Meter
    deadline: Floats  # [1] the work spent at which the present attempt is given up
    free: Floats  # [1] the words of memory that open problems may still take
    trouble: Ints  # [1]
    scratch: Scratch
    knob: Floats


class Stage(NamedTuple):
    game: Game  # a payoff bounds what follows a joint action, if everyone is told the case
    exact: Floats  # [case, joint action] 1 where no search would lower the payoff
    cases: Occupancies  # the occupancy's parts
    order: Ints  # of the cases, from the likeliest


class Path(NamedTuple):
    """A depth-first walk through the decisions that a rule leaves open."""

    agent: Ints  # [depth]
    type: Ints  # [depth]
    waiting: Floats  # [depth, action] the bounds of those not yet tried, and otherwise -inf
    bound: Floats  # [depth] of the node at which the decision is made


class GroupBounds(NamedTuple):
    """What each group can earn if it is told apart, under the decisions so far."""

    upper: Floats  # [depth + 1, group] row 0 is infinite
    lower: Floats  # [group]
    rule: Ints  # [group, agent, type] which earns that; NONE for the types that are not in it


@leaf
def halted(context: Context) -> bool:
    return ended(context) or bool(context.meter.spent[0] > context.deadline[0])


@leaf
def ended(context: Context) -> bool:
    return bool(context.trouble[0]) or exhausted(context.meter)


@leaf
def take_room(context: Context, words: float) -> bool:
    """Whoever takes room gives it back, by taking its negative."""
    context.free[0] -= words
    if context.free[0] < 0:
        context.trouble[0] = NO_ROOM
    return bool(context.free[0] >= 0)


@kernel
def notes_on(context: Context, problem: Problem, scratch: Scratch) -> Floats:
    labels = ints(scratch, 1 + problem.rule.size)
    labels[0] = problem.to_go
    for index, action in enumerate(problem.rule.ravel()):
        labels[1 + index] = action
    key = Key(labels, problem.occupancy)
    notes = recall(context.memo, key, scratch)
    if len(notes):
        return notes
    notes = floats(scratch, RULE + problem.rule.size)
    notes[LOWER], notes[UPPER], notes[WORK], notes[STEP] = -np.inf, np.inf, context.knob[5], np.inf
    return _kept(context, key, notes)


@leaf
def note_rule(notes: Floats, value: float, rule: Ints) -> None:
    notes[LOWER] = value
    for agent in range(len(rule)):
        for own in range(rule.shape[1]):
            notes[RULE + agent * rule.shape[1] + own] = rule[agent, own]


@leaf
def read_rule(notes: Floats, cluster: Ints, given: Problem) -> None:
    """Overwrite the given problem's rule, with NONE for the types that do not occur."""
    rule, node, types = given.rule, given.occupancy.node, (len(notes) - RULE) // len(cluster)
    for agent in range(len(rule)):
        for own in range(rule.shape[1]):
            rule[agent, own] = NONE
        for own in node[:, agent]:
            rule[agent, own] = notes[RULE + agent * types + cluster[agent, own]]


@kernel
def open_stage(context: Context, problem: Problem, case: Ints, types: Ints, scratch: Scratch) -> Stage:
    cases, mass = by_case(problem.occupancy, case, len(types), scratch)
    payoff = floats(scratch, len(types), len(context.parts))
    exact = floats(scratch, len(types), len(context.parts))
    needless = needless_actions(context.stand_ins, problem.occupancy, problem.rule, scratch)
    for own in range(len(types)):
        free = spare(scratch)
        belief = belief_of(occupancy_at(cases, own), free)
        known = payoffs_from(context, problem.to_go, belief, False, free)
        for joint_action in range(len(context.parts)):
            payoff[own, joint_action] = mass[own] * known[joint_action]
            exact[own, joint_action] = known[len(context.parts) + joint_action]
            for agent in range(len(needless)):
                if needless[agent, types[own, agent], context.parts[joint_action, agent]]:
                    payoff[own, joint_action] = -np.inf
    context.meter.spent[0] += len(types) * CASE_WORK + len(case) * len(context.parts)
    game = Game(context.tables.actions, types, mass, payoff)
    return Stage(game, exact, cases, descending(mass, scratch))


@kernel
def payoffs_from(
    context: Context, to_go: int, belief: Occupancy, keep: bool, scratch: Scratch
) -> Floats:
    """A common belief's notes: a bound for each joint action, and then whether each is exact."""
    key = Key(ints(scratch, 1), belief)
    key.labels[0] = to_go
    notes = recall(context.memo, key, scratch)
    if len(notes):
        return notes
    notes, bounds = floats(scratch, 2 * len(context.parts)), context.action_bounds[to_go - 1]
    for entry, state in enumerate(belief.state):
        for joint_action in range(len(context.parts)):
            notes[joint_action] += belief.mass[entry] * bounds[state, joint_action]
    return _kept(context, key, notes) if keep else notes


@kernel
def _kept(context: Context, key: Key, notes: Floats) -> Floats:
    kept = remember(context.memo, key, notes)
    if len(kept):
        return kept
    context.trouble[0] = context.trouble[0] or MEMO_FULL
    return notes


@kernel
def new_path(game: Game, rule: Ints, choices: int, scratch: Scratch) -> Path:
    """The likeliest types decide first, whichever agent's they are."""
    (agents, types), depths = rule.shape, 0
    mass = floats(scratch, agents * types)
    for case in range(len(game.mass)):
        for agent, own in enumerate(game.types[case]):
            mass[agent * types + own] += game.mass[case] * (rule[agent, own] == NONE)
    agent_at, type_at = ints(scratch, len(mass)), ints(scratch, len(mass))
    for index in descending(mass, scratch):
        if mass[index] > 0:
            agent_at[depths], type_at[depths], depths = index // types, index % types, depths + 1
    waiting, bound = floats(scratch, depths, choices), floats(scratch, depths)
    return Path(agent_at[:depths], type_at[:depths], waiting, bound)


@leaf
def next_node(path: Path, depth: int, rule: Ints) -> tuple[int, float]:
    """Take the most promising action that waits at this depth, or else at the nearest one above.

    Returns the depth below it, and its bound. At the walk's end the depth is NONE.
    """
    while depth >= 0:
        action = best_index(path.waiting[depth])
        bound, path.waiting[depth, action] = path.waiting[depth, action], -np.inf
        rule[path.agent[depth], path.type[depth]] = action if bound > -np.inf else NONE
        if bound > -np.inf:
            return depth + 1, min(bound, path.bound[depth])
        depth -= 1
    return NONE, 0.0


@kernel
def new_group_bounds(problem: Problem, depths: int, scratch: Scratch) -> GroupBounds:
    count = len(problem.groups.first) - 1
    upper, lower = floats(scratch, depths + 2, count), floats(scratch, count)
    for group in range(count):
        upper[0, group], lower[group] = np.inf, -np.inf
    return GroupBounds(upper, lower, ints(scratch, count, *problem.rule.shape))


@leaf
def agrees(plan: Ints, rule: Ints) -> bool:
    for agent in range(len(rule)):
        for own in range(rule.shape[1]):
            planned, chosen = plan[agent, own], rule[agent, own]
            if planned != chosen and planned != NONE and chosen != NONE:
                return False
    return True
