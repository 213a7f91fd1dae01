"""Ruling out choices in a hard Bayesian game, by dual decomposition (Sontag and others, 2011).

Let the cases of one type pay each other for a choice, so that the transfers add up to nothing.
Every rule then earns what it did. But a bound that lets the type choose anew in each case falls,
once the transfers make those cases agree. A choice whose bound is down to the floor is ruled out.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.games import alternate, blank_rule
from decpomdp.planners.kernels.indices import (
    best_index,
    copy_rule,
    exhausted,
    most_of,
    strides,
    total_of,
)
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import Game, Meter

DOUBT = 1e-10  # of the transfers' size is added to a bound: far more than rounding can take from it
PROGRESS = 0.98  # of the gap is left after a round that is the last


class Market(NamedTuple):
    parts: Ints  # [joint choice of all agents but the last, agent]
    transfer: Floats  # [agent, case, choice] -inf once the choice is ruled out
    best: Floats  # [case, choice] with the others' transfers, for the agent whose turn it is
    earns: Floats  # [type, choice] their sum
    mass: Floats  # [type]
    size: Floats  # [agent] of its transfers


@kernel
def narrow(
    game: Game, rule: Ints, floor: float, meter: Meter, scratch: Scratch
) -> tuple[float, float]:
    """Set the payoffs that cannot be part of a better rule to -inf.

    Returns the floor, raised by any better rule that it met and wrote down, and a bound.
    """
    market, (agents, types) = _new_market(game, rule.shape[1], scratch), rule.shape
    trial, bound, gap = blank_rule(agents, types, scratch), np.inf, np.inf
    while True:
        for agent in range(agents):
            meter.spent[0] += _best_with_transfers(game, agent, market)
            bound = min(bound, _settle(game, agent, market, floor, trial))
            if bound <= floor:
                return floor, floor
        value = alternate(game, trial, spare(scratch))
        meter.spent[0] += 10 * market.transfer.size
        if value > floor:
            floor = value
            copy_rule(trial, rule)
        if bound - floor >= PROGRESS * gap or exhausted(meter):
            break
        gap = bound - floor
    _strike_out(game, market)
    return floor, max(bound, floor)


@kernel
def _new_market(game: Game, types: int, scratch: Scratch) -> Market:
    (cases, agents), choices = game.types.shape, most_of(game.choices)
    parts = ints(scratch, game.payoff.shape[1] // game.choices[-1], agents - 1)
    for agent, stride in enumerate(strides(game.choices[:-1], scratch)):
        for joint in range(len(parts)):
            parts[joint, agent] = joint // stride % game.choices[agent]
    transfer, best = floats(scratch, agents, cases, choices), floats(scratch, cases, choices)
    earns = floats(scratch, types, choices)
    return Market(parts, transfer, best, earns, floats(scratch, types), floats(scratch, agents))


@leaf
def _best_with_transfers(game: Game, agent: int, market: Market) -> int:
    """Fill in market.best. Returns the work."""
    last, count, work = len(game.choices) - 1, game.choices[-1], 0
    for case in range(len(game.mass)):
        best, of_last = market.best[case], market.transfer[last, case]
        for choice in range(len(best)):
            best[choice] = -np.inf
        for joint in range(len(market.parts)):
            choices, paid = market.parts[joint], 0.0
            for other in range(last):
                own = market.transfer[other, case, unsigned(choices[other])]
                paid += own if other != agent or own == -np.inf else 0.0
            work += 2 * last + (paid > -np.inf) * (count + 4)
            if paid > -np.inf:
                payoffs, most = game.payoff[case, joint * count :], -np.inf
                if agent == last:
                    for choice in range(count):
                        best[choice] = max(best[choice], paid + payoffs[choice])
                else:
                    for choice in range(count):
                        most = max(most, payoffs[choice] + of_last[choice])
                    best[unsigned(choices[agent])] = max(
                        best[unsigned(choices[agent])], paid + most
                    )
    return int(work)


@leaf
def _settle(game: Game, agent: int, market: Market, floor: float, rule: Ints) -> float:
    """Bound the game with the agent held to one choice a type, and renew the agent's transfers."""
    transfer, earns, bound = market.transfer[agent], market.earns, 0.0
    for own in range(len(earns)):
        market.mass[own] = 0.0
        for choice in range(earns.shape[1]):
            earns[own, choice] = 0.0
    for case in range(len(game.mass)):
        own = game.types[case, agent]
        market.mass[own] += game.mass[case]
        for choice in range(earns.shape[1]):
            ruled_out = transfer[case, choice] == -np.inf
            earns[own, choice] += -np.inf if ruled_out else market.best[case, choice]
    market.size[agent], size = 0.0, 0.0
    for own in range(len(earns)):
        rule[agent, own] = best_index(earns[own])
        bound, size = bound + earns[own, rule[agent, own]], size + abs(earns[own, rule[agent, own]])
    if bound == -np.inf:
        return bound
    bound += DOUBT * (size + total_of(market.size))
    for case in range(len(game.mass)):
        own = game.types[case, agent]
        share, most, size = game.mass[case] / market.mass[own], earns[own, rule[agent, own]], 0.0
        for choice in range(earns.shape[1]):
            if bound - (1 - DOUBT) * (most - earns[own, choice]) > floor:
                transfer[case, choice] = share * earns[own, choice] - market.best[case, choice]
                size = max(size, abs(transfer[case, choice]) + abs(market.best[case, choice]))
            else:
                transfer[case, choice] = -np.inf
        market.size[agent] += size
    return bound


@leaf
def _strike_out(game: Game, market: Market) -> None:
    last, count = len(game.choices) - 1, game.choices[-1]
    for case in range(len(game.mass)):
        for joint in range(len(market.parts)):
            choices, paid = market.parts[joint], 0.0
            for other in range(last):
                paid += market.transfer[other, case, choices[other]]
            for choice in range(count):
                if paid + market.transfer[last, case, choice] == -np.inf:
                    game.payoff[case, joint * count + choice] = -np.inf
