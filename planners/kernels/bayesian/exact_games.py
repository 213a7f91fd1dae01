"""Solving a Bayesian game exactly, by branch and bound.

All agents but the last take turns, in which they decide for one type at a time. The last agent then
plays a best response. The bound lets a type that has not decided yet choose anew in each case, but
holds the last agent to one choice for each type.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import best_index, descending, exhausted, strides
from decpomdp.planners.kernels.basics.rounding import beats
from decpomdp.planners.kernels.jit import inlined, kernel, leaf
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Meter

SET_UP_WORK = 1000  # of starting a search, apart from its loops
BRANCH_WORK = 20  # of one node of the search, apart from its loops


class Decisions(NamedTuple):
    """The agent and type whose choice is made at each depth of the search."""

    agent: Ints  # [depth]
    type: Ints  # [depth]
    starts_turn: Ints  # [depth + 1] 1 where an agent's turn begins, and at the end
    first: Ints  # [depth + 1] where its cases begin
    cases: Ints  # for each depth, the cases in which the agent has that type


class Branch(NamedTuple):
    """The path from the root of the search to its present node.

    The most that a choice of the last agent can earn is `decided` + `rest`. The first covers the
    cases in which the agent whose turn it is has decided, and the second the other cases. So
    nothing is ever subtracted, as rounding.py demands.
    """

    choice: Ints  # [depth] NONE until one is tried
    joint: Ints  # [agent, case] the earlier agents' part of the joint choice
    decided: Floats  # [depth, type, choice] of the last agent
    rest: Floats  # [depth, type, choice] of the last agent


@kernel
def best_rule(game: Game, rule: Ints, floor: float, meter: Meter, scratch: Scratch = HEAP) -> float:
    """Return the game's optimal value and write its rule, if that value is above the floor.

    Otherwise it returns the floor and leaves the rule alone. If the meter is exhausted afterwards,
    the result is only the best so far.
    """
    return best_rule_by(game, rule, floor, meter, np.inf, scratch)


@kernel
def best_rule_by(
    game: Game, rule: Ints, floor: float, meter: Meter, deadline: float, scratch: Scratch
) -> float:
    """Do what `best_rule` does, but also give up once the meter's work passes the deadline."""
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
            if decisions.starts_turn[depth]:
                meter.spent[0] += _begin_turn(game, decisions, branch, depth, bounds)
        if branch.choice[depth] + 1 == game.choices[decisions.agent[depth]]:
            depth -= 1
        else:
            meter.spent[0] += _try_next_choice(game, decisions, branch, depth, bounds, stride)
            depth += 1
    return floor


@leaf
def _bound(branch: Branch, depth: int) -> float:
    """Return the sum over the last agent's types of the most that any of its choices can earn."""
    total, decided, rest = 0.0, branch.decided[depth], branch.rest[depth]
    for agent_type in range(len(decided)):
        most = -np.inf
        for choice in range(decided.shape[1]):
            most = max(most, decided[agent_type, choice] + rest[agent_type, choice])
        total += most
    return total


@leaf
def _begin_turn(
    game: Game, decisions: Decisions, branch: Branch, begin: int, bounds: Floats
) -> int:
    """Fill in branch.rest for each depth of the turn that starts at `begin`. Returns the work."""
    agent, end = decisions.agent[begin], begin + 1
    while not decisions.starts_turn[end]:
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
    """Take the next choice at this depth, and fill in the branch below it. Returns the work."""
    agent, decided = decisions.agent[depth], branch.decided[depth + 1]
    cases = decisions.cases[decisions.first[depth] : decisions.first[depth + 1]]
    branch.choice[depth], branch.choice[depth + 1] = branch.choice[depth] + 1, NONE
    _carry(branch.decided[depth], decided, not decisions.starts_turn[depth])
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
    """Copy source[type, choice] into the target if `carried`, and otherwise clear the target."""
    for agent_type in range(len(source)):
        for choice in range(source.shape[1]):
            target[agent_type, choice] = source[agent_type, choice] if carried else 0.0


@leaf
def _write_rule(game: Game, decisions: Decisions, branch: Branch, rule: Ints) -> None:
    """Write the choices of a complete branch, and the last agent's best response to them."""
    for depth in range(len(decisions.agent)):
        rule[decisions.agent[depth], decisions.type[depth]] = branch.choice[depth]
    for case in range(len(game.mass)):
        agent_type = game.types[case, -1]
        rule[-1, agent_type] = best_index(branch.decided[-1, agent_type])


@kernel
def _optimistic_payoffs(game: Game, stride: Ints, scratch: Scratch) -> Floats:
    """Return bounds[agent, case, joint choice] on the payoffs before that agent has chosen.

    Each is the best payoff over the choices of that agent and the later ones, except the last.
    Their part of the index of the joint choice is 0.
    """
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
    """Order the decisions agent by agent, with each agent's likeliest types first."""
    deciding, count, depth = len(game.choices) - 1, len(game.mass), 0
    agent_at, type_at = ints(scratch, deciding * types), ints(scratch, deciding * types)
    first, cases = ints(scratch, deciding * types + 1), ints(scratch, deciding * count)
    opens = ints(scratch, deciding * types + 1)
    for agent in range(deciding):
        free, opens[depth] = spare(scratch), 1
        mass = floats(free, types)
        for case in range(count):
            mass[game.types[case, agent]] += game.mass[case]
        for agent_type in descending(mass, free):
            if mass[agent_type] > 0:
                agent_at[depth], type_at[depth], end = agent, agent_type, first[depth]
                for case in range(count):
                    if game.types[case, agent] == agent_type:
                        cases[end], end = case, end + 1
                first[depth + 1], depth = end, depth + 1
    opens[depth] = 1
    return Decisions(agent_at[:depth], type_at[:depth], opens, first, cases)
