"""What the exact search holds while it chooses one step's decision rule."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import best_index, descending
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.basics.rounding import beats
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Occupancies
from decpomdp.planners.search.context import Context, belief_notes
from decpomdp.planners.search.dominance import needless_actions
from decpomdp.planners.search.problems import Problem, belief_of, split_by_case

CASE_WORK = 500  # of looking up one case's belief
PAYOFF_WORK = 5  # of copying one payoff


class StageGame(NamedTuple):
    """One step of a problem, as a Bayesian game whose choices are actions.

    A payoff is an upper bound on what a joint action earns if everyone is then told the case.
    """

    game: Game  # with a payoff of -inf for dominated actions
    searched: Floats  # [case, joint action] the work limit at which a search failed to lower it
    cases: Occupancies  # the occupancy's part in each case
    order: Ints  # the cases, from the likeliest


class DecisionPath(NamedTuple):
    """The stack of a depth-first search through the decisions that a rule leaves open."""

    agent: Ints  # [depth]
    type: Ints  # [depth]
    waiting: Floats  # [depth, action] the bound of an action not yet tried, and otherwise -inf
    bound: Floats  # [depth] the bound of the node at which the decision is made


class GroupBounds(NamedTuple):
    """Bounds on what each group can earn by itself, under the decisions so far."""

    upper: Floats  # [depth + 1, group] row 0 is infinite
    lower: Floats  # [group]
    rule: Ints  # [group, agent, type] the rule that earns `lower`; NONE for types not in the group


@kernel
def open_stage(
    context: Context, problem: Problem, case: Ints, types: Ints, scratch: Scratch
) -> StageGame:
    """Build a problem's stage game from the bounds that the memo or the heuristic has so far.

    case[entry] and types[case, agent] come from `cases_of`.
    """
    (cases, mass), count = (
        split_by_case(problem.occupancy, case, len(types), scratch),
        len(context.parts),
    )
    payoff, searched = floats(scratch, len(types), count), floats(scratch, len(types), count)
    needless = needless_actions(context.substitutes, problem.occupancy, problem.rule, scratch)
    for index in range(len(types)):
        free = spare(scratch)
        belief = belief_of(occupancy_at(cases, index), free)
        notes = belief_notes(context, problem.to_go, belief, False, free)
        for joint_action in range(count):
            useful = not _any_needless(needless, types[index], context.parts[joint_action])
            payoff[index, joint_action] = mass[index] * notes[joint_action] if useful else -np.inf
            searched[index, joint_action] = notes[count + joint_action]
    context.meter.spent[0] += len(types) * CASE_WORK + PAYOFF_WORK * payoff.size + len(case) * count
    game = Game(context.tables.actions, types, mass, payoff)
    return StageGame(game, searched, cases, descending(mass, scratch))


@leaf
def _any_needless(needless: Ints, types: Ints, actions: Ints) -> bool:
    found = 0
    for agent in range(len(types)):
        found |= needless[agent, types[agent], actions[agent]]
    return found != 0


@kernel
def new_path(game: Game, rule: Ints, choices: int, scratch: Scratch) -> DecisionPath:
    """Order the rule's open decisions: the likeliest types first, whichever agent's they are."""
    (agents, types), depths = rule.shape, 0
    mass = floats(scratch, agents * types)
    for case in range(len(game.mass)):
        for agent in range(agents):
            agent_type = game.types[case, agent]
            mass[agent * types + agent_type] += game.mass[case] * (rule[agent, agent_type] == NONE)
    agent_at, type_at = ints(scratch, len(mass)), ints(scratch, len(mass))
    for index in descending(mass, scratch):
        if mass[index] > 0:
            agent_at[depths], type_at[depths], depths = index // types, index % types, depths + 1
    waiting, bound = floats(scratch, depths, choices), floats(scratch, depths)
    return DecisionPath(agent_at[:depths], type_at[:depths], waiting, bound)


@leaf
def next_node(path: DecisionPath, game: Game, depth: int, rule: Ints) -> tuple[int, float]:
    """Put into the rule the best untried action at this depth, or else at the nearest one above.

    Returns the depth below that decision, and its bound. When nothing is left, the depth is NONE.
    """
    while depth >= 0:
        action = _most_informative(
            path.waiting[depth], game, rule, path.agent[depth], path.type[depth]
        )
        bound, path.waiting[depth, action] = path.waiting[depth, action], -np.inf
        rule[path.agent[depth], path.type[depth]] = action if bound > -np.inf else NONE
        if bound > -np.inf:
            return depth + 1, min(bound, path.bound[depth])
        depth -= 1
    return NONE, 0.0


@leaf
def _most_informative(bounds: Floats, game: Game, rule: Ints, agent: int, agent_type: int) -> int:
    """Return the first of the actions with the best bound that best signals a type to teammates.

    The bounds reveal everything to the team soon, so they cannot see what an action would signal.
    """
    best = first = best_index(bounds)
    fewest = NONE
    for action in range(len(bounds) if bounds[first] > -np.inf else 0):
        if fewest and action != first and not beats(bounds[first], bounds[action]):
            fewest = _confusions(game, rule, agent, agent_type, first) if fewest == NONE else fewest
            confusions = _confusions(game, rule, agent, agent_type, action) if fewest else 0
            if confusions < fewest:
                best, fewest = action, confusions
    return best


@leaf
def _confusions(game: Game, rule: Ints, agent: int, agent_type: int, action: int) -> int:
    """Count how often a teammate could take this type for another that already has this action.

    Only the teammates' types in the first case of this type are considered.
    """
    example, count = 0, 0
    while game.types[example, agent] != agent_type:
        example += 1
    for types in game.types:
        if types[agent] != agent_type and rule[agent, types[agent]] == action:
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
    """Return whether two rules choose alike wherever both have chosen."""
    for agent in range(len(rule)):
        for agent_type in range(rule.shape[1]):
            planned, chosen = plan[agent, agent_type], rule[agent, agent_type]
            if planned != chosen and planned != NONE and chosen != NONE:
                return False
    return True
