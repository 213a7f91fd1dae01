"""What the exact search holds while it chooses one step's decision rule."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import best_index, descending
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.rounding import beats
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Occupancies
from decpomdp.planners.search.context import Context, payoffs_from
from decpomdp.planners.search.dominance import needless_actions
from decpomdp.planners.search.problems import Problem, belief_of, by_case

CASE_WORK, PAYOFF_WORK = 500, 5  # of looking up a belief, and of copying a payoff


class Stage(NamedTuple):
    game: Game  # a payoff bounds what a joint action earns, if everyone is then told the case
    searched: Floats  # [case, joint action] the patience with which no search lowers the payoff
    cases: Occupancies  # the occupancy's parts
    order: Ints  # of the cases, from the likeliest


class Path(NamedTuple):
    """A depth-first walk through the decisions that a rule leaves open."""

    agent: Ints  # [depth]
    type: Ints  # [depth]
    waiting: Floats  # [depth, action] the bounds of those not yet tried, and otherwise -inf
    bound: Floats  # [depth] of the node at which the decision is made


class GroupBounds(NamedTuple):
    """What each group can earn by itself, under the decisions so far."""

    upper: Floats  # [depth + 1, group] row 0 is infinite
    lower: Floats  # [group]
    rule: Ints  # [group, agent, type] which earns that; NONE for the types that are not in it


@kernel
def open_stage(
    context: Context, problem: Problem, case: Ints, types: Ints, scratch: Scratch
) -> Stage:
    (cases, mass), count = by_case(problem.occupancy, case, len(types), scratch), len(context.parts)
    payoff, searched = floats(scratch, len(types), count), floats(scratch, len(types), count)
    needless = needless_actions(context.substitutes, problem.occupancy, problem.rule, scratch)
    for own in range(len(types)):
        free = spare(scratch)
        belief = belief_of(occupancy_at(cases, own), free)
        notes = payoffs_from(context, problem.to_go, belief, False, free)
        for joint_action in range(count):
            useful = not _any_needless(needless, types[own], context.parts[joint_action])
            payoff[own, joint_action] = mass[own] * notes[joint_action] if useful else -np.inf
            searched[own, joint_action] = notes[count + joint_action]
    context.meter.spent[0] += len(types) * CASE_WORK + PAYOFF_WORK * payoff.size + len(case) * count
    game = Game(context.tables.actions, types, mass, payoff)
    return Stage(game, searched, cases, descending(mass, scratch))


@leaf
def _any_needless(needless: Ints, types: Ints, actions: Ints) -> bool:
    found = 0
    for agent in range(len(types)):
        found |= needless[agent, types[agent], actions[agent]]
    return found != 0


@kernel
def new_path(game: Game, rule: Ints, choices: int, scratch: Scratch) -> Path:
    """The likeliest types decide first, whichever agent's they are."""
    (agents, types), depths = rule.shape, 0
    mass = floats(scratch, agents * types)
    for case in range(len(game.mass)):
        for agent in range(agents):
            own = game.types[case, agent]
            mass[agent * types + own] += game.mass[case] * (rule[agent, own] == NONE)
    agent_at, type_at = ints(scratch, len(mass)), ints(scratch, len(mass))
    for index in descending(mass, scratch):
        if mass[index] > 0:
            agent_at[depths], type_at[depths], depths = index // types, index % types, depths + 1
    waiting, bound = floats(scratch, depths, choices), floats(scratch, depths)
    return Path(agent_at[:depths], type_at[:depths], waiting, bound)


@leaf
def next_node(path: Path, game: Game, depth: int, rule: Ints) -> tuple[int, float]:
    """Take the most promising action that waits at this depth, or else at the nearest one above.

    Returns the depth below it, and its bound. At the walk's end the depth is NONE.
    """
    while depth >= 0:
        action = _most_telling(path.waiting[depth], game, rule, path.agent[depth], path.type[depth])
        bound, path.waiting[depth, action] = path.waiting[depth, action], -np.inf
        rule[path.agent[depth], path.type[depth]] = action if bound > -np.inf else NONE
        if bound > -np.inf:
            return depth + 1, min(bound, path.bound[depth])
        depth -= 1
    return NONE, 0.0


@leaf
def _most_telling(bounds: Floats, game: Game, rule: Ints, agent: int, own: int) -> int:
    """Of the actions with the best bound, the first that best sets a type apart from its like.

    The bounds tell the team everything soon, so they cannot see what an action would give away.
    """
    best = first = best_index(bounds)
    fewest = NONE
    for action in range(len(bounds) if bounds[first] > -np.inf else 0):
        if fewest and action != first and not beats(bounds[first], bounds[action]):
            fewest = _confusions(game, rule, agent, own, first) if fewest == NONE else fewest
            confusions = _confusions(game, rule, agent, own, action) if fewest else 0
            if confusions < fewest:
                best, fewest = action, confusions
    return best


@leaf
def _confusions(game: Game, rule: Ints, agent: int, own: int, action: int) -> int:
    """How often a teammate, as it is in this type's first case, meets another with that action."""
    example, count = 0, 0
    while game.types[example, agent] != own:
        example += 1
    for types in game.types:
        if types[agent] != own and rule[agent, types[agent]] == action:
            for other in range(len(types)):
                count += types[other] == game.types[example, other]
    return count


@kernel
def new_group_bounds(rule: Ints, groups: int, depths: int, scratch: Scratch) -> GroupBounds:
    upper, lower = floats(scratch, depths + 2, groups), floats(scratch, groups)
    for group in range(groups):
        upper[0, group], lower[group] = np.inf, -np.inf
    return GroupBounds(upper, lower, ints(scratch, groups, *rule.shape))


@leaf
def agrees(plan: Ints, rule: Ints) -> bool:
    for agent in range(len(rule)):
        for own in range(rule.shape[1]):
            planned, chosen = plan[agent, own], rule[agent, own]
            if planned != chosen and planned != NONE and chosen != NONE:
                return False
    return True
