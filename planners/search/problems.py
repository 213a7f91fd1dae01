"""The problems that the exact search solves, and the subproblems that it makes of them.

A *group* is the part of an occupancy that follows one joint history of an earlier step. Solving
each group alone, as if that history had been revealed, gives an upper bound.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import most_of, total_of
from decpomdp.planners.kernels.basics.layers import branch_out, empty_layer
from decpomdp.planners.kernels.basics.occupancy import (
    copy_entry,
    empty_occupancy,
    occupancy_at,
    widths_of,
)
from decpomdp.planners.kernels.bayesian.games import blank_rule
from decpomdp.planners.kernels.evaluation.clusters import over_clusters
from decpomdp.planners.kernels.evaluation.forward import advance, expected_reward
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import Occupancies, Occupancy, Tables

STEPS_BEFORE_GROUPS = 3  # groups formed earlier give tighter bounds, but take as long to solve


class Problem(NamedTuple):
    """The task of earning the most in so many steps from an occupancy, whose nodes are types."""

    to_go: int  # the number of steps
    occupancy: Occupancy
    rule: Ints  # [agent, type] the first step's actions, or NONE where they are not fixed
    groups: Occupancies  # none, or parts that add up to the occupancy
    age: int  # the steps since the groups were formed, or else since all agents knew the same
    work_limit: float  # for one attempt; 0 if the problem is a later step of another


@kernel
def plain_problem(
    to_go: int, occupancy: Occupancy, rule: Ints, age: int, work_limit: float, scratch: Scratch
) -> Problem:
    """Make a problem without groups."""
    return Problem(
        to_go, occupancy, rule, Occupancies(ints(scratch, 1), occupancy), age, work_limit
    )


@kernel
def clustered(problem: Problem, cluster: Ints, total: float, scratch: Scratch) -> Problem:
    """Return the problem over cluster[agent, history], without its groups.

    `total` is the occupancy's mass, which is scaled to 1.
    """
    occupancy = over_clusters(problem.occupancy, cluster, total, scratch)
    types = most_of(widths_of(occupancy, scratch))
    rule, histories = blank_rule(len(cluster), types, scratch), problem.occupancy.node
    for entry in range(len(histories)):
        for agent in range(len(rule)):
            history = histories[entry, agent]
            rule[agent, cluster[agent, history]] = problem.rule[agent, history]
    return plain_problem(problem.to_go, occupancy, rule, problem.age, problem.work_limit, scratch)


@kernel
def with_groups(
    problem: Problem, groups: Occupancies, cluster: Ints, total: float, scratch: Scratch
) -> Problem:
    """Return a clustered problem with these groups, which are clustered and scaled as it was."""
    (to_go, occupancy, rule, _, age, work_limit), many = problem, _room_for(groups, scratch)
    for group in range(len(groups.first) - 1):
        part = over_clusters(occupancy_at(groups, group), cluster, total, scratch)
        many = _appended(many, group, part, scratch)
    return Problem(to_go, occupancy, rule, many, age, work_limit)


@kernel
def regrouped(problem: Problem, cases: Occupancies, last_steps: int) -> Problem:
    """Return the problem with the groups that its later steps are to have.

    They have none if there is only one case, or if the last game comes next. If there are none yet
    and enough steps have passed, each case becomes a group.
    """
    to_go, occupancy, rule, groups, age, _ = problem
    if len(cases.first) == 2 or to_go == last_steps + 1:
        groups, age = Occupancies(groups.first[:1], occupancy), 0
    elif len(groups.first) == 1 and age >= STEPS_BEFORE_GROUPS:
        groups, age = cases, 0
    return Problem(to_go, occupancy, rule, groups, age, 0.0)


@kernel
def next_problem(tables: Tables, problem: Problem, scratch: Scratch) -> tuple[float, Problem]:
    """Return the expected reward of a problem's complete rule, and the problem of the next step.

    In that problem each type and observation is a new type, not yet clustered.
    """
    rule, groups = problem.rule, problem.groups
    layer = empty_layer(tables, rule.shape[1], scratch)
    for agent in range(len(rule)):
        layer.width[agent] = rule.shape[1]
        for agent_type in range(rule.shape[1]):
            layer.action[agent, agent_type] = rule[agent, agent_type]
    histories, many = branch_out(layer, scratch), _room_for(groups, scratch)
    for group in range(len(groups.first) - 1):
        part = advance(tables, layer, occupancy_at(groups, group), histories, scratch)
        many = _appended(many, group, part, scratch)
    occupancy = advance(tables, layer, problem.occupancy, histories, scratch)
    free = blank_rule(len(rule), histories[0], scratch)
    following = Problem(
        problem.to_go - 1, occupancy, free, many, problem.age + 1, problem.work_limit
    )
    return expected_reward(tables, layer, problem.occupancy), following


@kernel
def split_by_case(
    occupancy: Occupancy, case: Ints, cases: int, scratch: Scratch
) -> tuple[Occupancies, Floats]:
    """Split an occupancy by case[entry]. Returns one part for each case, and the parts' masses."""
    first, mass = ints(scratch, cases + 2), floats(scratch, cases)
    for entry in range(len(case)):
        first[case[entry] + 2] += 1
        mass[case[entry]] += occupancy.mass[entry]
    for index in range(cases):
        first[index + 2] += first[index + 1]
    entries = empty_occupancy(len(case), occupancy.node.shape[1], scratch)
    for entry in range(len(case)):
        copy_entry(occupancy, entry, entries, first[case[entry] + 1])
        first[case[entry] + 1] += 1
    return Occupancies(first[:-1], entries), mass


@kernel
def belief_of(part: Occupancy, scratch: Scratch) -> Occupancy:
    """Return the belief over states that all agents would share if they were told this case."""
    belief, total = (
        empty_occupancy(len(part.mass), part.node.shape[1], scratch),
        total_of(part.mass),
    )
    for entry in range(len(part.mass)):
        belief.state[entry], belief.mass[entry] = part.state[entry], part.mass[entry] / total
    return belief


@kernel
def _room_for(groups: Occupancies, scratch: Scratch) -> Occupancies:
    """Make empty occupancies with room for as many groups and entries as these have."""
    entries = empty_occupancy(groups.first[-1], groups.entries.node.shape[1], scratch)
    return Occupancies(ints(scratch, len(groups.first)), entries)


@kernel
def _appended(many: Occupancies, index: int, part: Occupancy, scratch: Scratch) -> Occupancies:
    """Append a part as occupancy number `index`. The arrays may move."""
    entries, begin = many.entries, many.first[index]
    many.first[index + 1] = begin + len(part.mass)
    if many.first[index + 1] > len(entries.mass):
        entries = empty_occupancy(2 * many.first[index + 1], part.node.shape[1], scratch)
        for entry in range(begin):
            copy_entry(many.entries, entry, entries, entry)
    for entry in range(len(part.mass)):
        copy_entry(part, entry, entries, begin + entry)
    return Occupancies(many.first, entries)
