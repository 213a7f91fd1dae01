"""The maximum of a sum of small tables, by eliminating one variable at a time.

Where a variable's tables would make too large a one, they are split into groups, and each group
picks its own value for it. The result is then an upper bound (Dechter and Rish, 2003). Moving
terms between the groups until they rank the values alike tightens that (Ihler and others, 2012).
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.kernels.bounds.maxima import max_over_middle_axis

ENTRY_WORK = 5  # for an entry of a group's table, as measured
TABLE_WORK = 5e4  # for each member of a group, as measured

Scope = tuple[int, ...]  # variables in rising order, one for each axis


class MiniBucket(NamedTuple):
    scope: Scope
    members: list[int]  # tables: first the given ones, and then one for each group


class EliminationPlan(NamedTuple):
    scopes: list[Scope]  # of all tables
    buckets: list[tuple[int, list[MiniBucket]]]  # each variable in turn, the largest group first
    work: float
    bytes: float  # that remember the choices

    @property
    def exact(self) -> bool:
        return all(len(groups) == 1 for _, groups in self.buckets)


def schedule_for(given: Sequence[Scope], sizes: Sequence[int], most: int) -> EliminationPlan:
    """Plan the elimination greedily: the next variable is the one that makes the smallest table.

    A group has at most `most` entries, or as many as its largest member.
    """
    scopes, holders = [*given], defaultdict[int, set[int]](set)
    for table, scope in enumerate(scopes):
        for variable in scope:
            holders[variable].add(table)

    def entries(scope: Iterable[int]) -> int:
        return math.prod(map(sizes.__getitem__, scope))

    def cost(variable: int) -> int:
        return entries(set[int]().union(*(scopes[holder] for holder in holders[variable])))

    costs = {variable: cost(variable) for variable in holders}
    queue = sorted((count, key) for key, count in costs.items())
    buckets = []
    work = 0.0
    size = 0.0
    while queue:
        queued_cost, variable = heapq.heappop(queue)
        if costs.get(variable) != queued_cost:
            continue
        del costs[variable]
        groups = list[MiniBucket]()
        for table in sorted(holders.pop(variable), key=lambda t: (-entries(scopes[t]), t)):
            for place, (scope, members) in enumerate(groups):
                if entries(union := {*scope, *scopes[table]}) <= max(most, entries(scope)):
                    groups[place] = MiniBucket(tuple(sorted(union)), [*members, table])
                    break
            else:
                groups.append(MiniBucket(scopes[table], [table]))
        for scope, members in groups:
            scopes.append(tuple(kept for kept in scope if kept != variable))
            for other in scopes[-1]:
                holders[other] = holders[other] - {*members} | {len(scopes) - 1}
            work += ENTRY_WORK * entries(scope) * min(len(groups), 2) + TABLE_WORK * len(members)
        size += entries(groups[0].scope) / sizes[variable]
        buckets.append((variable, groups))
        for other in {member for group in groups for member in group.scope} - {variable}:
            costs[other] = cost(other)
            heapq.heappush(queue, (costs[other], other))
    return EliminationPlan(scopes, buckets, work, size)


def maximise(
    schedule: EliminationPlan, table_of: Callable[[int], Floats], budget: Budget
) -> tuple[float, dict[int, int]]:
    """Return an upper bound, and values of the variables that reach it if the schedule is exact."""
    scopes = schedule.scopes
    made = dict[int, Floats]()
    rounding = 0.0
    given = number = len(scopes) - sum(len(groups) for _, groups in schedule.buckets)
    choices: list[tuple[int, Scope, Ints]] = []

    def take(table: int) -> tuple[Scope, Floats]:
        return scopes[table], table_of(table) if table < given else made.pop(table)

    for variable, groups in schedule.buckets:
        budget.check()
        tables = [reduce(_added, map(take, reversed(group.members)))[1] for group in groups]
        if len(groups) > 1:
            rounding += ROUNDING * sum(max(summed.max(), -summed.min()) for summed in tables)
            tables = _matched([group.scope for group in groups], tables)
        for group, table in zip(groups, tables, strict=True):
            made[number], choice = _best_along(table, group.scope.index(variable))
            if group is groups[0]:
                choices.append((variable, scopes[number], choice))
            number += 1
    values: dict[int, int] = {}
    for variable, scope, choice in reversed(choices):
        values[variable] = int(choice[tuple(values[other] for other in scope)])
    constants = [float(take(table)[1]) for table, scope in enumerate(scopes) if not scope]
    return math.fsum(constants) + rounding, values


def _spread(table: Floats, scope: Scope, wider: Scope) -> Floats:
    lengths = dict(zip(scope, table.shape, strict=True))
    return table.reshape([lengths.get(variable, 1) for variable in wider])


def _added(one: tuple[Scope, Floats], other: tuple[Scope, Floats]) -> tuple[Scope, Floats]:
    scope = tuple(sorted({*one[0], *other[0]}))
    return scope, _spread(one[1], one[0], scope) + _spread(other[1], other[0], scope)


def _matched(scopes: list[Scope], tables: list[Floats]) -> list[Floats]:
    """Return tables with the same sum, whose maxima agree at each value of the shared variables."""
    shared = tuple(sorted(set(scopes[0]).intersection(*scopes)))
    maxima = []
    for scope, table in zip(scopes, tables, strict=True):
        order = sorted(range(len(scope)), key=lambda axis: scope[axis] not in shared)
        moved = table.transpose(order)
        maxima.append(moved.reshape(*moved.shape[: len(shared)], -1).max(axis=-1))
    mean = np.mean(maxima, axis=0)
    each = zip(scopes, tables, maxima, strict=True)
    return [table + _spread(mean - maximum, shared, scope) for scope, table, maximum in each]


def _best_along(table: Floats, axis: int) -> tuple[Floats, Ints]:
    shape, length = table.shape[:axis] + table.shape[axis + 1 :], table.shape[axis]
    slices = np.ascontiguousarray(table).reshape(math.prod(shape[:axis]), length, -1)
    best, choice = np.empty(slices.shape[::2]), np.empty(slices.shape[::2], np.int32)
    max_over_middle_axis(slices, best, choice)
    return best.reshape(shape), choice.astype(np.min_scalar_type(length)).reshape(shape)
