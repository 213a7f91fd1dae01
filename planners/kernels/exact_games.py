"""Solving a Bayesian game exactly, by branch and bound.

All agents but the last decide for one type at a time, and the last responds. The bound lets a type
that has not decided yet know everything, but keeps the last agent to one choice for each type.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import best_index, descending, exhausted, strides
from decpomdp.planners.kernels.jit import inlined, kernel, leaf
from decpomdp.planners.kernels.rounding import beats
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Meter

SET_UP_WORK, BRANCH_WORK = 1000, 20  # what each costs beside its loops, roughly


class Decisions(NamedTuple):
    """What is decided at each depth of the search."""

    agent: Ints  # [depth]
    type: Ints  # [depth]
    opens: Ints  # [depth + 1] 1 where an agent's turn begins, and at the end
    first: Ints  # [depth + 1] where its cases begin
    cases: Ints  # those in which the agent has the type


class Branch(NamedTuple):
    """The way from the root to where the search is.

    What the last agent's choices can earn at most is a sum of two parts: the cases in which the
    agent whose turn it is has decided, and the rest. So nothing is ever subtracted.
    """

    choice: Ints  # [depth] NONE until one is tried
    joint: Ints  # [agent, case] the earlier agents' part of the joint choice
    decided: Floats  # [depth, type, choice]
    rest: Floats  # [depth, type, choice]


@kernel
def best_rule(game: Game, rule: Ints, floor: float, meter: Meter, scratch: Scratch = HEAP) -> float:
    """The best value above the floor, with its choices written into the rule; else the floor.

    If the meter is exhausted afterwards, that is only the best so far.
    """
    return best_rule_by(game, rule, floor, meter, np.inf, scratch)


@kernel
def best_rule_by(
    game: Game, rule: Ints, floor: float, meter: Meter, deadline: float, scratch: Scratch
) -> float:
    """The same, which also gives up once the work that is spent passes the deadline."""
    (agents, types), stride = rule.shape, strides(game.choices, scratch)
    bounds = _optimistic_payoffs(game, stride, scratch)
    decisions = _decisions(game, types, scratch)
    last, choices = len(decisions.agent), game.choices[-1]
    decided = floats(scratch, last + 1, types, choices)
    for case in range(len(game.mass)):
        _add(bounds[0, case], decided[0, game.types[case, -1]])
    joint, rest = ints(scratch, agents, len(game.mass)), floats(scratch, last + 1, types, choices)
    branch = Branch(ints(scratch, last + 1), joint, decided, rest)
    meter.spent[0] += SET_UP_WORK + bounds.size

    depth, branch.choice[0] = 0, NONE
    while depth >= 0 and not exhausted(meter) and meter.spent[0] <= deadline:
        meter.spent[0] += BRANCH_WORK + 2 * types * choices
        if branch.choice[depth] == NONE:
            bound = _bound(branch, depth)
            if depth == last and beats(bound, floor):
                floor = bound
                _write_rule(game, decisions, branch, rule)
            if not beats(bound, floor):
                depth -= 1
                continue
            if decisions.opens[depth]:
                meter.spent[0] += _begin_turn(game, decisions, branch, depth, bounds)
        if branch.choice[depth] + 1 == game.choices[decisions.agent[depth]]:
            depth -= 1
        else:
            meter.spent[0] += _try_next_choice(game, decisions, branch, depth, bounds, stride)
            depth += 1
    return floor


@leaf
def _bound(branch: Branch, depth: int) -> float:
    total, decided, rest = 0.0, branch.decided[depth], branch.rest[depth]
    for own in range(len(decided)):
        most = -np.inf
        for choice in range(decided.shape[1]):
            most = max(most, decided[own, choice] + rest[own, choice])
        total += most
    return total


@leaf
def _begin_turn(
    game: Game, decisions: Decisions, branch: Branch, begin: int, bounds: Floats
) -> int:
    """Sum up the rest for each depth of the agent's turn. Returns the work."""
    agent, end = decisions.agent[begin], begin + 1
    while not decisions.opens[end]:
        end += 1
    for depth in range(end - 1, begin, -1):
        _carry(branch.rest[depth + 1], branch.rest[depth], True)
        for case in decisions.cases[decisions.first[depth] : decisions.first[depth + 1]]:
            payoffs = bounds[agent, case, branch.joint[agent, case] :]
            _add(payoffs, branch.rest[depth, game.types[case, -1]])
    return int((len(game.mass) + (end - begin) * branch.rest.shape[1]) * (game.choices[-1] + 2))


@leaf
def _try_next_choice(
    game: Game, decisions: Decisions, branch: Branch, depth: int, bounds: Floats, stride: Ints
) -> int:
    """Fill in the branch one level down. Returns the work."""
    agent, decided = decisions.agent[depth], branch.decided[depth + 1]
    cases = decisions.cases[decisions.first[depth] : decisions.first[depth + 1]]
    branch.choice[depth], branch.choice[depth + 1] = branch.choice[depth] + 1, NONE
    _carry(branch.decided[depth], decided, not decisions.opens[depth])
    for case in cases:
        joint = branch.joint[agent, case] + branch.choice[depth] * stride[agent]
        branch.joint[agent + 1, case] = joint
        _add(bounds[agent + 1, case, joint:], decided[game.types[case, -1]])
    return int(len(cases) * (game.choices[-1] + 2))


@inlined
def _add(payoffs: Floats, sums: Floats) -> None:
    for choice in range(len(sums)):
        sums[choice] += payoffs[choice]


@inlined
def _carry(source: Floats, target: Floats, carried: bool) -> None:
    for own in range(len(source)):
        for choice in range(source.shape[1]):
            target[own, choice] = source[own, choice] if carried else 0.0


@leaf
def _write_rule(game: Game, decisions: Decisions, branch: Branch, rule: Ints) -> None:
    for depth in range(len(decisions.agent)):
        rule[decisions.agent[depth], decisions.type[depth]] = branch.choice[depth]
    for case in range(len(game.mass)):
        own = game.types[case, -1]
        rule[-1, own] = best_index(branch.decided[-1, own])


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
    opens = ints(scratch, deciding * types + 1)
    for agent in range(deciding):
        own_scratch, opens[depth] = spare(scratch), 1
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
    opens[depth] = 1
    return Decisions(agent_at[:depth], type_at[:depth], opens, first, cases)
