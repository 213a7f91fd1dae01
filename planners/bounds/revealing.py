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
from decpomdp.planners.kernels.backward import action_values, best_values
from decpomdp.planners.kernels.game_bounds import reveal_after_two
from decpomdp.planners.kernels.types import Occupancy, Tables
from decpomdp.planners.search.exact import Search
from decpomdp.planners.values.tables import start_of

CALL_WORK, PASSES = 2e4, 3  # one row costs Python's part, and so many passes over the table
LONGEST_PERIOD = 60  # that extrapolation looks for: half of a deep table


def lower_by_two(tables: Tables, table: Floats, to_go: int, budget: Budget) -> None:
    """Lower one row by r = 1, and by r = 2 as far as the budget goes."""
    first, second = (action_values(tables, table[to_go - steps]) for steps in (1, 2))
    np.minimum(table[to_go], best_values(first.table), out=table[to_go])
    budget.spend(CALL_WORK + PASSES * len(tables.probability))
    reveal_after_two(tables, first, second, table[to_go], budget.meter)


class Searches:
    """Searches on a table. Those that reveal at the same row share what they find."""

    def __init__(self, tables: Tables, table: Floats, most: int = 1) -> None:
        self.tables, self.table, self.most = tables, table, most
        self._by_last_row: dict[int, Search] = {}  # from the one that was used longest ago

    def bound(
        self, root: Occupancy, to_go: int, depth: int, budget: Budget, set_up: Budget
    ) -> float:
        """With so many steps to go, if nothing is revealed for the first `depth` of them.

        A new search is charged to `set_up`. It reads the table's rows when it first needs them.
        """
        last, memory = to_go - depth, set_up.memory / self.most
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
    """Reveal nothing for the first r steps, for growing r."""
    searches = Searches(tables, table)
    for depth in range(1, horizon + 1):
        if budget.exhausted:
            return
        yield searches.bound(start_of(tables), horizon, depth, budget, budget)


def at_start(tables: Tables, table: Floats, horizon: int, depth: int) -> float:
    """The bound for the whole horizon, from a table in which each row rests on `depth` before it.

    If the table ends early, it is extrapolated. Suppose that its last `depth` rows are at most c
    above those p earlier. Every backup is monotone and passes a constant through, so each further
    row is then at most c above the one p earlier, too.
    """
    known = len(table) - 1
    if known >= horizon:
        return float(tables.start @ table[horizon])
    rest = (tables.discount ** np.arange(known, horizon)).sum()
    bounds = [tables.start @ table[known] + rest * tables.reward.max()]
    for period in range(1, min(LONGEST_PERIOD, known + 1 - depth) + 1):
        rise = (table[-depth:] - table[-depth - period : -period]).max()
        rise = rise if tables.discount == 1 else max(rise, 0.0)
        periods = math.ceil((horizon - known) / period)
        bounds.append(tables.start @ table[horizon - periods * period] + periods * rise)
    return float(min(bounds))
