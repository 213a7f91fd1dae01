"""Solving a Bayesian game exactly, by branch and bound.

All agents but the last choose for one type at a time, and the last responds. The bound lets a type
that has not chosen yet know everything, but keeps the last agent to one choice for each type.
"""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import descending, strides
from decpomdp.planners.kernels.types import NONE, Flags, Floats, Game, Ints


@kernel
def best_rule(
    game: Game, rule: Ints, floor: float, allowance: float, stop: Flags
) -> tuple[float, float]:
    """The best value above the floor, with its choices written into the rule; else the floor.

    Also returns what is left of the allowance, in multiply-adds. If that is negative, the search
    ran out of it or was stopped, and the value is only the best so far.
    """
    agents, types = rule.shape
    last, stride = agents - 1, strides(game.choices)
    hope = _hopes(game)
    agent_of, type_of, first, cases = _decisions(game, types)
    depths = len(agent_of)
    # earns[depth, type, choice] is the last agent's prospect once `depth` decisions are made.
    earns = np.zeros((depths + 1, types, game.choices[last]))
    for case in range(len(game.mass)):
        for choice in range(game.choices[last]):
            earns[0, game.types[case, last], choice] += hope[0, case, choice]
    made = np.zeros((agents, len(game.mass)), np.int64)  # the joint choice of the earlier agents
    chosen = np.zeros(depths + 1, np.int64)
    chosen[0], depth = NONE, 0
    allowance -= 1000 + hope.size
    while depth >= 0:
        if allowance < 0 or stop[0]:
            return floor, -1.0
        allowance -= 20 + 2 * types * game.choices[last]
        if chosen[depth] == NONE:  # just arrived
            bound = 0.0
            for own in range(types):
                most = -np.inf
                for choice in range(game.choices[last]):
                    most = max(most, earns[depth, own, choice])
                bound += most
            if bound > floor and depth == depths:
                floor = bound
                for earlier in range(depths):
                    rule[agent_of[earlier], type_of[earlier]] = chosen[earlier]
                _respond(game, earns[depth], rule)
            if bound <= floor:
                depth -= 1
                continue
        agent, chosen[depth] = agent_of[depth], chosen[depth] + 1
        if chosen[depth] == game.choices[agent]:
            depth -= 1
            continue
        for own in range(types):
            for choice in range(game.choices[last]):
                earns[depth + 1, own, choice] = earns[depth, own, choice]
        for index in range(first[depth], first[depth + 1]):
            case = cases[index]
            before, own = made[agent, case], game.types[case, last]
            after = made[agent + 1, case] = before + chosen[depth] * stride[agent]
            for choice in range(game.choices[last]):
                loss = hope[agent, case, before + choice] - hope[agent + 1, case, after + choice]
                earns[depth + 1, own, choice] -= loss
        depth += 1
        chosen[depth] = NONE
    return floor, max(allowance, 0.0)


@kernel
def _hopes(game: Game) -> Floats:
    """[agent, case, joint choice]: the best payoff if that agent and those after it, but for the
    last, are still free. Their part of the joint choice is 0."""
    last, stride = len(game.choices) - 1, strides(game.choices)
    cases, joint_choices = game.payoff.shape
    hope = np.zeros((last + 1, cases, joint_choices))
    for case in range(cases):
        for joint in range(joint_choices):
            hope[last, case, joint] = game.payoff[case, joint]
        for agent in range(last - 1, -1, -1):
            for earlier in range(0, joint_choices, stride[agent] * game.choices[agent]):
                for joint in range(earlier, earlier + game.choices[last]):
                    most = -np.inf
                    for choice in range(game.choices[agent]):
                        most = max(most, hope[agent + 1, case, joint + choice * stride[agent]])
                    hope[agent, case, joint] = most
    return hope


@kernel
def _decisions(game: Game, types: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Each decision's agent and type, likeliest types first, and the cases that it touches."""
    last, count = len(game.choices) - 1, len(game.mass)
    agent_of, type_of = np.zeros(last * types, np.int64), np.zeros(last * types, np.int64)
    first, cases = np.zeros(last * types + 1, np.int64), np.zeros(last * count, np.int64)
    depth = 0
    for agent in range(last):
        mass = np.zeros(types)
        for case in range(count):
            mass[game.types[case, agent]] += game.mass[case]
        for own in descending(mass):
            if mass[own] > 0:
                agent_of[depth], type_of[depth], end = agent, own, first[depth]
                for case in range(count):
                    if game.types[case, agent] == own:
                        cases[end] = case
                        end += 1
                depth += 1
                first[depth] = end
    return agent_of[:depth], type_of[:depth], first, cases


@kernel
def _respond(game: Game, earns: Floats, rule: Ints) -> None:
    last = len(game.choices) - 1
    for case in range(len(game.mass)):
        own, best = game.types[case, last], 0
        for choice in range(game.choices[last]):
            if earns[own, choice] > earns[own, best]:
                best = choice
        rule[last, own] = best
