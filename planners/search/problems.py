"""The problems that the exact search solves, and the smaller ones that it makes of them."""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.clusters import renamed
from decpomdp.planners.kernels.forward import advance, expected_reward
from decpomdp.planners.kernels.games import blank_rule
from decpomdp.planners.kernels.indices import most_of, total_of
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import branch_out, empty_layer
from decpomdp.planners.kernels.occupancy import (
    copy_entry,
    empty_occupancy,
    occupancy_at,
    widths_of,
)
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import Occupancies, Occupancy, Tables

TOLD_AFTER = 3  # steps, the groups are formed. Earlier ones are tighter, but take as long to solve


class Problem(NamedTuple):
    """Earn the most in so many steps from an occupancy, whose nodes are the agents' types."""

    to_go: int
    occupancy: Occupancy
    rule: Ints  # [agent, type] the first step's actions, as far as they are fixed
    groups: Occupancies  # none, or the occupancy's parts, by the joint history at an earlier step
    age: int  # the steps since then; or without groups, since the agents last knew the same
    patience: float  # the most work for one attempt at it; 0 if it is a later step of another


@kernel
def plain_problem(
    to_go: int, occupancy: Occupancy, rule: Ints, age: int, patience: float, scratch: Scratch
) -> Problem:
    return Problem(to_go, occupancy, rule, Occupancies(ints(scratch, 1), occupancy), age, patience)


@kernel
def clustered(problem: Problem, cluster: Ints, total: float, scratch: Scratch) -> Problem:
    """The problem over the clusters, with a mass of 1. It has no groups."""
    occupancy = renamed(problem.occupancy, cluster, total, scratch)
    types = most_of(widths_of(occupancy, scratch))
    rule, histories = blank_rule(len(cluster), types, scratch), problem.occupancy.node
    for entry in range(len(histories)):
        for agent in range(len(rule)):
            own = histories[entry, agent]
            rule[agent, cluster[agent, own]] = problem.rule[agent, own]
    return plain_problem(problem.to_go, occupancy, rule, problem.age, problem.patience, scratch)


@kernel
def with_groups(
    problem: Problem, groups: Occupancies, cluster: Ints, total: float, scratch: Scratch
) -> Problem:
    """A clustered problem, with its groups clustered likewise."""
    (to_go, occupancy, rule, _, age, patience), many = problem, _room_for(groups, scratch)
    for group in range(len(groups.first) - 1):
        own = renamed(occupancy_at(groups, group), cluster, total, scratch)
        many = _appended(many, group, own, scratch)
    return Problem(to_go, occupancy, rule, many, age, patience)


@kernel
def regrouped(problem: Problem, cases: Occupancies, last_steps: int) -> Problem:
    """The problem as its later steps see it: with the groups that they are to have."""
    to_go, occupancy, rule, groups, age, _ = problem
    if len(cases.first) == 2 or to_go == last_steps + 1:
        groups, age = Occupancies(groups.first[:1], occupancy), 0
    elif len(groups.first) == 1 and age >= TOLD_AFTER:
        groups, age = cases, 0
    return Problem(to_go, occupancy, rule, groups, age, 0.0)


@kernel
def after(tables: Tables, problem: Problem, scratch: Scratch) -> tuple[float, Problem]:
    """The reward of a complete rule, and the problem that it leaves: each history is a type."""
    rule, groups = problem.rule, problem.groups
    layer = empty_layer(tables, rule.shape[1], scratch)
    for agent in range(len(rule)):
        layer.width[agent] = rule.shape[1]
        for own in range(rule.shape[1]):
            layer.action[agent, own] = rule[agent, own]
    histories, many = branch_out(layer, scratch), _room_for(groups, scratch)
    for group in range(len(groups.first) - 1):
        part = advance(tables, layer, occupancy_at(groups, group), histories, scratch)
        many = _appended(many, group, part, scratch)
    occupancy = advance(tables, layer, problem.occupancy, histories, scratch)
    free = blank_rule(len(rule), histories[0], scratch)
    following = Problem(problem.to_go - 1, occupancy, free, many, problem.age + 1, problem.patience)
    return expected_reward(tables, layer, problem.occupancy), following


@kernel
def by_case(
    occupancy: Occupancy, case: Ints, cases: int, scratch: Scratch
) -> tuple[Occupancies, Floats]:
    """The occupancy's parts, one for each case, and their masses."""
    first, mass = ints(scratch, cases + 2), floats(scratch, cases)
    for entry in range(len(case)):
        first[case[entry] + 2] += 1
        mass[case[entry]] += occupancy.mass[entry]
    for own in range(cases):
        first[own + 2] += first[own + 1]
    entries = empty_occupancy(len(case), occupancy.node.shape[1], scratch)
    for entry in range(len(case)):
        copy_entry(occupancy, entry, entries, first[case[entry] + 1])
        first[case[entry] + 1] += 1
    return Occupancies(first[:-1], entries), mass


@kernel
def belief_of(part: Occupancy, scratch: Scratch) -> Occupancy:
    """What everyone would believe if they were told their one joint type."""
    belief, total = (
        empty_occupancy(len(part.mass), part.node.shape[1], scratch),
        total_of(part.mass),
    )
    for entry in range(len(part.mass)):
        belief.state[entry], belief.mass[entry] = part.state[entry], part.mass[entry] / total
    return belief


@kernel
def _room_for(groups: Occupancies, scratch: Scratch) -> Occupancies:
    entries = empty_occupancy(groups.first[-1], groups.entries.node.shape[1], scratch)
    return Occupancies(ints(scratch, len(groups.first)), entries)


@kernel
def _appended(many: Occupancies, index: int, part: Occupancy, scratch: Scratch) -> Occupancies:
    entries, begin = many.entries, many.first[index]
    many.first[index + 1] = begin + len(part.mass)
    if many.first[index + 1] > len(entries.mass):
        entries = empty_occupancy(2 * many.first[index + 1], part.node.shape[1], scratch)
        for entry in range(begin):
            copy_entry(many.entries, entry, entries, entry)
    for entry in range(len(part.mass)):
        copy_entry(part, entry, entries, begin + entry)
    return Occupancies(many.first, entries)
