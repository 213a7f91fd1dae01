"""A bound on every way to complete a partial decision rule in a Bayesian game.

One agent is held to a single choice for each type, while the others' open types know everything.
That gives a bound for each agent, and we take the least.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import best_index, largest, most_of
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints
from decpomdp.planners.kernels.types import NONE, Game


class Completions(NamedTuple):
    """The best that each case allows. It is worked out anew only where the rule has changed."""

    made: Ints  # [case] a code for the choices that were made there; 0 asks for a new look
    joint: Ints  # [case, agent, choice] the best joint choice with it
    payoff: Floats  # [case, agent, choice] -inf if the rule forbids that choice
    earns: Floats  # [agent, type, choice] their sum
    counted_on: Ints  # [case] the joint choice behind the latest bound


@kernel
def new_completions(game: Game, types: int, scratch: Scratch = HEAP) -> Completions:
    (cases, agents), choices = game.types.shape, most_of(game.choices)
    joint, payoff = ints(scratch, cases, agents, choices), floats(scratch, cases, agents, choices)
    earns = floats(scratch, agents, types, choices)
    return Completions(ints(scratch, cases), joint, payoff, earns, ints(scratch, cases))


@leaf
def partial_bound(game: Game, parts: Ints, rule: Ints, best: Completions) -> tuple[float, int]:
    """The bound, and the work that it took. parts[joint choice, agent] is the agent's choice."""
    work, least, held = best.payoff.size + 2 * best.earns.size, np.inf, 0
    for case in range(len(game.mass)):
        made = 1
        for agent in range(len(rule)):
            made = made * (game.choices[agent] + 1) + rule[agent, unsigned(game.types[case, agent])]
        if made != best.made[case]:
            best.made[case] = made
            work += _complete(game, parts, rule, case, best)
    for agent in range(len(rule)):
        bound = _hold(game, agent, best)
        if bound < least:
            least, held = bound, agent
    for case in range(len(game.mass)):
        choice = best_index(best.earns[held, unsigned(game.types[case, held])])
        best.counted_on[case] = best.joint[case, held, unsigned(choice)]
    return least, 2 * work


@leaf
def bounds_of_choices(best: Completions, agent: int, own: int, bounds: Floats) -> None:
    """What is left of the latest bounds, for each choice of one type."""
    others = 0.0
    for other in range(best.earns.shape[1]):
        others += largest(best.earns[agent, other]) if other != own else 0.0
    for choice in range(len(bounds)):
        bounds[choice] = others + best.earns[agent, own, choice]


@leaf
def _complete(game: Game, parts: Ints, rule: Ints, case: int, best: Completions) -> int:
    payoff, types, joint = best.payoff[case], game.types[case], 0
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
                payoff[agent, choice], best.joint[case, agent, choice] = value, joint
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
def _hold(game: Game, agent: int, best: Completions) -> float:
    earns, total = best.earns[agent], 0.0
    for own in range(len(earns)):
        for choice in range(earns.shape[1]):
            earns[own, choice] = 0.0 if choice < game.choices[agent] else -np.inf
    for case in range(len(game.mass)):
        own = unsigned(game.types[case, agent])
        for choice in range(earns.shape[1]):
            earns[own, choice] += best.payoff[case, agent, choice]
    for own in range(len(earns)):
        total += largest(earns[own])
    return total
