"""Ruling out choices in a hard Bayesian game, by dual decomposition (Sontag and others, 2011).

Each case gets a *transfer*, a Lagrange multiplier, for each agent and choice. Over the cases of one
type the transfers for a choice add up to zero, so every rule earns what it did. But the bound that
lets a type choose anew in each case falls, once the transfers make those cases agree. A choice
whose bound is down to the floor is ruled out.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import (
    best_index,
    copy_rule,
    exhausted,
    most_of,
    strides,
    total_of,
)
from decpomdp.planners.kernels.bayesian.games import alternate, blank_rule
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import Game, Meter

SAFETY_MARGIN = 1e-10  # times the transfers' size is added to a bound: far more than rounding takes
STALLED_GAP_SHARE = 0.98  # a round that leaves this share of the gap is the last


class DualDecomposition(NamedTuple):
    """The transfers, and the working memory for updating one agent's."""

    parts: Ints  # [joint choice of all agents but the last, agent] the agent's choice in it
    transfer: Floats  # [agent, case, choice] -inf once the choice is ruled out
    best: Floats  # [case, choice] the agent's best payoff, with the other agents' transfers
    earns: Floats  # [type, choice] the sum of `best` over the type's cases
    mass: Floats  # [type]
    size: Floats  # [agent] the magnitude of its transfers, for the safety margin


@kernel
def rule_out_choices(
    game: Game, rule: Ints, floor: float, meter: Meter, scratch: Scratch
) -> tuple[float, float]:
    """Set to -inf the payoffs that cannot be part of a rule that beats the floor.

    Local search may meet a better rule on the way, which is then written into `rule` and raises the
    floor. Returns the floor and an upper bound.
    """
    dual, (agents, types) = _new_decomposition(game, rule.shape[1], scratch), rule.shape
    trial, bound, gap = blank_rule(agents, types, scratch), np.inf, np.inf
    while True:
        for agent in range(agents):
            meter.spent[0] += _best_with_transfers(game, agent, dual)
            bound = min(bound, _update_transfers(game, agent, dual, floor, trial))
            if bound <= floor:
                return floor, floor
        value = alternate(game, trial, spare(scratch))
        meter.spent[0] += 10 * dual.transfer.size
        if value > floor:
            floor = value
            copy_rule(trial, rule)
        if bound - floor >= STALLED_GAP_SHARE * gap or exhausted(meter):
            break
        gap = bound - floor
    _erase_payoffs(game, dual)
    return floor, max(bound, floor)


@kernel
def _new_decomposition(game: Game, types: int, scratch: Scratch) -> DualDecomposition:
    (cases, agents), choices = game.types.shape, most_of(game.choices)
    parts = ints(scratch, game.payoff.shape[1] // game.choices[-1], agents - 1)
    for agent, stride in enumerate(strides(game.choices[:-1], scratch)):
        for joint in range(len(parts)):
            parts[joint, agent] = joint // stride % game.choices[agent]
    transfer, best = floats(scratch, agents, cases, choices), floats(scratch, cases, choices)
    earns = floats(scratch, types, choices)
    return DualDecomposition(
        parts, transfer, best, earns, floats(scratch, types), floats(scratch, agents)
    )


@leaf
def _best_with_transfers(game: Game, agent: int, dual: DualDecomposition) -> int:
    """Fill in dual.best for one agent, by maximising over the others' choices. Returns the work."""
    last, count, work = len(game.choices) - 1, game.choices[-1], 0
    for case in range(len(game.mass)):
        best, of_last = dual.best[case], dual.transfer[last, case]
        for choice in range(len(best)):
            best[choice] = -np.inf
        for joint in range(len(dual.parts)):
            choices, paid = dual.parts[joint], 0.0
            for other in range(last):
                transfer = dual.transfer[other, case, unsigned(choices[other])]
                paid += transfer if other != agent or transfer == -np.inf else 0.0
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
def _update_transfers(
    game: Game, agent: int, dual: DualDecomposition, floor: float, rule: Ints
) -> float:
    """Return the bound that holds one agent to one choice for each type, and renew its transfers.

    The choices behind the bound are written into the rule. The new transfers share out what each
    choice of a type earns among its cases, in proportion to their masses.
    """
    transfer, earns, bound = dual.transfer[agent], dual.earns, 0.0
    for agent_type in range(len(earns)):
        dual.mass[agent_type] = 0.0
        for choice in range(earns.shape[1]):
            earns[agent_type, choice] = 0.0
    for case in range(len(game.mass)):
        agent_type = game.types[case, agent]
        dual.mass[agent_type] += game.mass[case]
        for choice in range(earns.shape[1]):
            ruled_out = transfer[case, choice] == -np.inf
            earns[agent_type, choice] += -np.inf if ruled_out else dual.best[case, choice]
    dual.size[agent], size = 0.0, 0.0
    for agent_type in range(len(earns)):
        rule[agent, agent_type] = best_index(earns[agent_type])
        bound, size = (
            bound + earns[agent_type, rule[agent, agent_type]],
            size + abs(earns[agent_type, rule[agent, agent_type]]),
        )
    if bound == -np.inf:
        return bound
    bound += SAFETY_MARGIN * (size + total_of(dual.size))
    for case in range(len(game.mass)):
        agent_type = game.types[case, agent]
        share, most, size = (
            game.mass[case] / dual.mass[agent_type],
            earns[agent_type, rule[agent, agent_type]],
            0.0,
        )
        for choice in range(earns.shape[1]):
            if bound - (1 - SAFETY_MARGIN) * (most - earns[agent_type, choice]) > floor:
                transfer[case, choice] = share * earns[agent_type, choice] - dual.best[case, choice]
                size = max(size, abs(transfer[case, choice]) + abs(dual.best[case, choice]))
            else:
                transfer[case, choice] = -np.inf
        dual.size[agent] += size
    return bound


@leaf
def _erase_payoffs(game: Game, dual: DualDecomposition) -> None:
    """Set to -inf each payoff in which some agent makes a choice that is ruled out."""
    last, count = len(game.choices) - 1, game.choices[-1]
    for case in range(len(game.mass)):
        for joint in range(len(dual.parts)):
            choices, paid = dual.parts[joint], 0.0
            for other in range(last):
                paid += dual.transfer[other, case, choices[other]]
            for choice in range(count):
                if paid + dual.transfer[last, case, choice] == -np.inf:
                    game.payoff[case, joint * count + choice] = -np.inf
