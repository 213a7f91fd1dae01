"""Choosing the searches that lower a table of revealing.py: from which states, and how deep.

Rows are much alike, so what a search cost in earlier rows, and whether it gained, tells what it
will do in the next. Each row's work goes to the searches that promise most for their cost.
"""

import math
from collections.abc import Iterator

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.bounds import revealing
from decpomdp.planners.bounds.revealing import Searches, lower_by_two
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.occupancy import entries_of
from decpomdp.planners.kernels.basics.rounding import gains
from decpomdp.planners.kernels.bounds.mdp import TopDownScript, top_down
from decpomdp.planners.kernels.types import NONE, Occupancy, Tables

LEAST_DEPTH = 3  # the least r to search; below it, a kernel does all states at once
MOST_DEPTH = 24  # beyond this r, little is gained
STATE_BYTES = 50 * MOST_DEPTH  # of the arrays that choose which searches to run
SEARCH_BYTES = 2**26  # that a search should have, before more of them are kept at once
LEAST_ROW_WORK = 3e6  # a row sets up about one search, which must leave some work to run it
SORTING_PASSES = 10  # over the costs and odds, to put a row's searches in order

FIRST_COST = 3e5  # a guess at the work of r = 3 from one state
COST_GROWTH = 4.0  # a guess at the factor by which each further step multiplies it
OVERRUN = 3  # a search may take so many times its guess, since a finished one is worth far more
LEARNING_RATE = 0.3  # of the odds that a search gains
COST_DECAY = 0.95  # in each row, so that one costly try rules out no search
ODDS_RECOVERY = 0.01  # in each row, so that one fruitless try rules out none either
VISITED_STATES = 1000  # the most at one step whose visits count: the rest are too rare to matter
AVOIDED_WEIGHT = 1e-3  # shared by all states, as the optimistic policy may turn to any of them


class Deepener:
    """Lowers a table [steps to go, state] of upper bounds in place, by ever deeper searches."""

    def __init__(self, tables: Tables, table: Floats, horizon: float, deepest: int = 2) -> None:
        self.tables, self.table, self.horizon = tables, table, horizon
        self.deepest = deepest  # the most earlier rows that one row rests on
        self.bound = math.inf  # the best so far
        self._cost = np.full((len(tables.start), MOST_DEPTH + 2), np.inf)  # [state, r] a guess
        self._cost[:, LEAST_DEPTH] = FIRST_COST
        self._odds = np.ones(self._cost.shape)  # that a search lowers its entry

    def deepen(self, budget: Budget) -> float:
        """Go through the table once, with an equal share of the work for each row."""
        kept = int(np.clip(budget.memory / SEARCH_BYTES, 1, MOST_DEPTH))
        searches = Searches(self.tables, self.table, kept)
        weight = self._visits(budget)
        for to_go in range(2, len(self.table)):
            budget.check()
            row = budget.share(1 / (len(self.table) - to_go))
            lower_by_two(self.tables, self.table, to_go, row)
            if LEAST_DEPTH <= to_go < self.horizon and row.left > LEAST_ROW_WORK:
                self._lower(searches, to_go, weight, row)
        del searches  # the last ones need its memory
        tabled = revealing.at_start(self.tables, self.table, self.horizon, self.deepest)
        self.bound = min(self.bound, tabled, *self.from_start(budget))
        return self.bound

    def from_start(self, budget: Budget) -> Iterator[float]:
        """Yield the bounds of ever deeper searches from the start, if the table is long enough."""
        if self.horizon == math.inf:
            row = revealing.last_row(self.tables, self.table, math.inf, self.deepest)
            yield from revealing.from_start_infinite(self.tables, row, budget)
        elif self.horizon < len(self.table):
            yield from revealing.from_start(self.tables, self.table, int(self.horizon), budget)

    def _visits(self, budget: Budget) -> Floats:
        """Return the share of its steps that the optimistic policy spends in each state."""
        steps, states = len(self.table) - 1, len(self.tables.start)
        greedy = TopDownScript(np.full(steps, NONE), np.ones(steps), NONE)
        _, visits = entries_of(
            top_down(self.tables, self.table, greedy, VISITED_STATES, budget.meter)
        )
        return np.bincount(visits.state, visits.mass, states) / steps + AVOIDED_WEIGHT / states

    def _lower(self, searches: Searches, to_go: int, weight: Floats, budget: Budget) -> None:
        """Lower one row. Work that does not suffice for a search is left to the later rows."""
        budget.spend(SORTING_PASSES * self._cost.size)
        self._cost *= COST_DECAY
        self._odds += ODDS_RECOVERY * (1 - self._odds)
        merit = (weight[:, None] * self._odds / self._cost)[:, : min(to_go, MOST_DEPTH) + 1]
        known = np.flatnonzero(merit)
        for index in known[np.argsort(-merit.ravel()[known], kind="stable")].tolist():
            state, depth = divmod(index, merit.shape[1])
            if self._cost[state, depth] > budget.left:
                break
            self._search(searches, to_go, state, depth, budget)

    def _search(
        self, searches: Searches, to_go: int, state: int, depth: int, budget: Budget
    ) -> None:
        guess, before = self._cost[state, depth], self.table[to_go, state]
        nodes = np.zeros((1, len(self.tables.actions)), np.int64)
        allowance = budget.fork(OVERRUN * guess)
        root = Occupancy(np.array([state]), nodes, np.ones(1))
        bound = searches.bound(root, to_go, depth, allowance, set_up=budget)
        self.table[to_go, state] = min(before, bound)
        self.deepest = max(self.deepest, depth)

        cost, gained = allowance.spent, gains(before, bound, depth)
        budget.spend(cost)
        self._odds[state, depth] += LEARNING_RATE * (gained - self._odds[state, depth])
        self._cost[state, depth] = cost if allowance.exhausted else (cost + guess) / 2
        if not allowance.exhausted and self._cost[state, depth + 1] == np.inf:
            self._cost[state, depth + 1] = COST_GROWTH * cost
