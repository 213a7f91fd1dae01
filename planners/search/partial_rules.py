"""An upper bound on every completion of a partial decision rule in a Bayesian game.

One agent is held to a single choice for each type, while the other agents' undecided types may
choose anew in each case. That gives a bound for each agent, and the least of them is taken.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import best_index, largest, most_of
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints
from decpomdp.planners.kernels.types import NONE, Game


class Completions(NamedTuple):
    """The best payoffs that each case still allows, updated only where the rule has changed."""

    made: Ints  # [case] a code for the choices that were made there; 0 forces an update
    joint: Ints  # [case, agent, choice] the best joint choice that includes that choice
    payoff: Floats  # [case, agent, choice] its payoff; -inf if the rule forbids that choice
    earns: Floats  # [agent, type, choice] the sum of those payoffs over the type's cases
    maximiser: Ints  # [case] the joint choice behind the latest bound


@kernel
def new_completions(game: Game, types: int, scratch: Scratch = HEAP) -> Completions:
    (cases, agents), choices = game.types.shape, most_of(game.choices)
    joint, payoff = ints(scratch, cases, agents, choices), floats(scratch, cases, agents, choices)
    earns = floats(scratch, agents, types, choices)
    return Completions(ints(scratch, cases), joint, payoff, earns, ints(scratch, cases))


@leaf
def partial_bound(
    game: Game, parts: Ints, rule: Ints, completions: Completions
) -> tuple[float, int]:
    """Return the upper bound for a partial rule, and the work that it took.

    parts[joint choice, agent] is the agent's choice in a joint choice.
    """
    work, least, held = completions.payoff.size + 2 * completions.earns.size, np.inf, 0
    for case in range(len(game.mass)):
        made = 1
        for agent in range(len(rule)):
            made = made * (game.choices[agent] + 1) + rule[agent, unsigned(game.types[case, agent])]
        if made != completions.made[case]:
            completions.made[case] = made
            work += _update_case(game, parts, rule, case, completions)
    for agent in range(len(rule)):
        bound = _bound_holding(game, agent, completions)
        if bound < least:
            least, held = bound, agent
    for case in range(len(game.mass)):
        choice = best_index(completions.earns[held, unsigned(game.types[case, held])])
        completions.maximiser[case] = completions.joint[case, held, unsigned(choice)]
    return least, 2 * work


@leaf
def bounds_of_choices(
    completions: Completions, agent: int, agent_type: int, bounds: Floats
) -> None:
    """Write into bounds[choice] the agent's latest bound, if one of its types made that choice."""
    others = 0.0
    for other in range(completions.earns.shape[1]):
        others += largest(completions.earns[agent, other]) if other != agent_type else 0.0
    for choice in range(len(bounds)):
        bounds[choice] = others + completions.earns[agent, agent_type, choice]


@leaf
def _update_case(game: Game, parts: Ints, rule: Ints, case: int, completions: Completions) -> int:
    """Find one case's best joint choices among those that the rule allows. Returns the work."""
    payoff, types, joint = completions.payoff[case], game.types[case], 0
    for agent in range(len(rule)):
        for choice in range(payoff.shape[1]):
            payoff[agent, choice] = -np.inf
        joint = joint * game.choices[agent] + max(rule[agent, unsigned(types[agent])], 0)
    work = payoff.size
    while joint != NONE:
        value, choices = game.payoff[case, unsigned(joint)], parts[unsigned(joint)]
        for agent in range(len(rule)):
            choice = unsigned(choices[agent])
            if value > payoff[agent, choice]:
                payoff[agent, choice], completions.joint[case, agent, choice] = value, joint
        agent, stride, work = len(rule) - 1, 1, work + 2 * len(rule)
        while agent >= 0:  # count on, over the agents that have not chosen
            if rule[agent, unsigned(types[agent])] == NONE:
                if choices[agent] + 1 < game.choices[agent]:
                    break
                joint -= choices[agent] * stride
            agent, stride = agent - 1, stride * game.choices[agent]
        joint = joint + stride if agent >= 0 else NONE
    return int(work)


@leaf
def _bound_holding(game: Game, agent: int, completions: Completions) -> float:
    """Return the bound in which this agent is held to one choice for each type."""
    earns, total = completions.earns[agent], 0.0
    for agent_type in range(len(earns)):
        for choice in range(earns.shape[1]):
            earns[agent_type, choice] = 0.0 if choice < game.choices[agent] else -np.inf
    for case in range(len(game.mass)):
        agent_type = unsigned(game.types[case, agent])
        for choice in range(earns.shape[1]):
            earns[agent_type, choice] += completions.payoff[case, agent, choice]
    for agent_type in range(len(earns)):
        total += largest(earns[agent_type])
    return total
