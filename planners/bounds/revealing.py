"""Bounds from telling the agents the state every r steps.

They then face a Dec-POMDP of r steps from each state, with the bound for the later steps as its
final reward. A table [steps to go, state] holds such bounds. A larger r is usually tighter but not
always, so each entry keeps the least that any r gave.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.bounds.game_bounds import reveal_after_two
from decpomdp.planners.kernels.evaluation.backward import action_values, best_values
from decpomdp.planners.kernels.types import Occupancy, Tables
from decpomdp.planners.pomdp.extrapolation import LONGEST_PERIOD, extrapolated
from decpomdp.planners.search.exact import Search
from decpomdp.planners.values.tables import start_of

CALL_WORK = 2e4  # Python's part of lowering one row
PASSES = 3  # over the model's outcomes, to lower one row


def lower_by_two(tables: Tables, table: Floats, to_go: int, budget: Budget) -> None:
    """Lower one row by r = 1, and by r = 2 as far as the budget goes."""
    first, second = (action_values(tables, table[to_go - steps]) for steps in (1, 2))
    np.minimum(table[to_go], best_values(first.table), out=table[to_go])
    budget.spend(CALL_WORK + PASSES * len(tables.probability))
    reveal_after_two(tables, first, second, table[to_go], budget.meter)


class Searches:
    """A cache of exact searches on a table. Those that reveal at the same row share results."""

    def __init__(self, tables: Tables, table: Floats, most: int = 1) -> None:
        self.tables, self.table, self.most = tables, table, most
        self._by_last_row: dict[int, Search] = {}  # the least recently used comes first

    def bound(
        self, root: Occupancy, to_go: int, depth: int, budget: Budget, set_up: Budget
    ) -> float:
        """Bound the value of `to_go` steps from `root`, if the state is revealed after `depth`.

        A new search is charged to `set_up`. It reads the table's rows when it first needs them.
        """
        last = to_go - depth
        memory = set_up.memory / self.most
        search = self._by_last_row.pop(last, None)
        if len(self._by_last_row) == self.most:
            del self._by_last_row[next(iter(self._by_last_row))]
        try:
            search = search or Search(
                self.tables, self.table[last:], replace(set_up, memory=memory)
            )
            search.budget = replace(budget, memory=memory)
            bound = search.run(root, depth).bound
        except MemoryError:
            budget.spend(budget.work - budget.spent + 1)
            return math.inf
        self._by_last_row[last] = search
        return float(bound)


def from_start(tables: Tables, table: Floats, horizon: int, budget: Budget) -> Iterator[float]:
    """Yield the bounds of revealing nothing for the first r steps, for growing r."""
    searches = Searches(tables, table)
    for depth in range(1, horizon + 1):
        if budget.exhausted:
            return
        yield searches.bound(start_of(tables), horizon, depth, budget, budget)


def from_start_infinite(tables: Tables, row: Floats, budget: Budget) -> Iterator[float]:
    """Do as from_start at an infinite horizon, where one row of bounds serves all steps."""
    searches = Searches(tables, np.tile(row, (LONGEST_PERIOD + 1, 1)))
    for depth in range(1, LONGEST_PERIOD + 1):
        if budget.exhausted:
            return
        yield searches.bound(start_of(tables), depth, depth, budget, budget)


def at_start(tables: Tables, table: Floats, horizon: float, depth: int) -> float:
    """Return the bound for the whole horizon. Each row of the table rests on `depth` before it."""
    return float(tables.start @ last_row(tables, table, horizon, depth))


def last_row(tables: Tables, table: Floats, horizon: float, depth: int) -> Floats:
    return extrapolated(table, tables.discount, tables.reward.max(), horizon, depth)
