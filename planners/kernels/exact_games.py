"""Solving a Bayesian game exactly, by branch and bound.

All agents but the last decide for one type at a time, and the last responds. The bound lets a type
that has not decided yet know everything, but keeps the last agent to one choice for each type.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import best_index, descending, exhausted, largest, strides
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Meter

SET_UP_WORK, BRANCH_WORK = 1000, 20  # what each costs beside its loops, roughly


class Decisions(NamedTuple):
    """What is decided at each depth of the search."""

    agent: Ints  # [depth]
    type: Ints  # [depth]
    first: Ints  # [depth + 1] where its cases begin
    cases: Ints  # those in which the agent has the type


class Branch(NamedTuple):
    """The way from the root to where the search is."""

    choice: Ints  # [depth] NONE until one is tried
    joint: Ints  # [agent, case] the earlier agents' part of the joint choice
    earns: Floats  # [depth, type, choice] at most, for the last agent, after the decisions above


@kernel
def best_rule(game: Game, rule: Ints, floor: float, meter: Meter, scratch: Scratch = HEAP) -> float:
    """The best value above the floor, with its choices written into the rule; else the floor.

    If the meter is exhausted afterwards, that is only the best so far.
    """
    (agents, types), stride = rule.shape, strides(game.choices, scratch)
    bounds = _optimistic_payoffs(game, stride, scratch)
    decisions = _decisions(game, types, scratch)
    depths = len(decisions.agent) + 1
    earns = floats(scratch, depths, types, game.choices[-1])
    for case in range(len(game.mass)):
        for choice in range(game.choices[-1]):
            earns[0, game.types[case, -1], choice] += bounds[0, case, choice]
    branch = Branch(ints(scratch, depths), ints(scratch, agents, len(game.mass)), earns)
    meter.spent[0] += SET_UP_WORK + bounds.size

    depth, branch.choice[0] = 0, NONE
    while depth >= 0 and not exhausted(meter):
        meter.spent[0] += BRANCH_WORK + 2 * types * game.choices[-1]
        bound = _bound(branch, depth) if branch.choice[depth] == NONE else np.inf
        if bound > floor and depth == depths - 1:
            floor = bound
            _write_rule(game, decisions, branch, rule)
        if bound <= floor or branch.choice[depth] + 1 == game.choices[decisions.agent[depth]]:
            depth -= 1
        else:
            _try_next_choice(game, decisions, branch, depth, bounds, stride)
            depth += 1
    return floor


@leaf
def _bound(branch: Branch, depth: int) -> float:
    total = 0.0
    for own in range(branch.earns.shape[1]):
        total += largest(branch.earns[depth, own])
    return total


@leaf
def _try_next_choice(
    game: Game, decisions: Decisions, branch: Branch, depth: int, bounds: Floats, stride: Ints
) -> None:
    """Fill in the branch one level down: in each case that it touches, the choice loses some."""
    agent, earns, next_earns = decisions.agent[depth], branch.earns[depth], branch.earns[depth + 1]
    branch.choice[depth], branch.choice[depth + 1] = branch.choice[depth] + 1, NONE
    for own in range(len(earns)):
        for choice in range(earns.shape[1]):
            next_earns[own, choice] = earns[own, choice]
    for case in decisions.cases[decisions.first[depth] : decisions.first[depth + 1]]:
        joint, own = branch.joint[agent, case], next_earns[game.types[case, -1]]
        branch.joint[agent + 1, case] = joint + branch.choice[depth] * stride[agent]
        before = bounds[agent, case, joint:]
        after = bounds[agent + 1, case, branch.joint[agent + 1, case] :]
        for choice in range(len(own)):
            own[choice] -= before[choice] - after[choice]


@leaf
def _write_rule(game: Game, decisions: Decisions, branch: Branch, rule: Ints) -> None:
    for depth in range(len(decisions.agent)):
        rule[decisions.agent[depth], decisions.type[depth]] = branch.choice[depth]
    for case in range(len(game.mass)):
        own = game.types[case, -1]
        rule[-1, own] = best_index(branch.earns[-1, own])


@kernel
def _optimistic_payoffs(game: Game, stride: Ints, scratch: Scratch) -> Floats:
    """[agent, case, joint choice]: the best payoff if that agent and those after it, but for the
    last, are still free. Their part of the joint choice is 0."""
    (cases, joint_choices), last = game.payoff.shape, len(game.choices) - 1
    bounds = floats(scratch, last + 1, cases, joint_choices)
    for case in range(cases):
        for joint in range(joint_choices):
            bounds[last, case, joint] = game.payoff[case, joint]
        for agent in range(last - 1, -1, -1):
            for earlier in range(0, joint_choices, stride[agent] * game.choices[agent]):
                for joint in range(earlier, earlier + game.choices[last]):
                    most = -np.inf
                    for choice in range(game.choices[agent]):
                        most = max(most, bounds[agent + 1, case, joint + choice * stride[agent]])
                    bounds[agent, case, joint] = most
    return bounds


@kernel
def _decisions(game: Game, types: int, scratch: Scratch) -> Decisions:
    """Agent by agent, the likeliest types first."""
    deciding, count, depth = len(game.choices) - 1, len(game.mass), 0
    agent_at, type_at = ints(scratch, deciding * types), ints(scratch, deciding * types)
    first, cases = ints(scratch, deciding * types + 1), ints(scratch, deciding * count)
    for agent in range(deciding):
        own_scratch = spare(scratch)
        mass = floats(own_scratch, types)
        for case in range(count):
            mass[game.types[case, agent]] += game.mass[case]
        for own in descending(mass, own_scratch):
            if mass[own] > 0:
                agent_at[depth], type_at[depth], end = agent, own, first[depth]
                for case in range(count):
                    if game.types[case, agent] == own:
                        cases[end], end = case, end + 1
                first[depth + 1], depth = end, depth + 1
    return Decisions(agent_at[:depth], type_at[:depth], first, cases)
