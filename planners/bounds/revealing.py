"""Bounds from telling the agents the state every r steps.

They then face a Dec-POMDP of r steps from each state, with the bound for the later steps as its
final reward. A table [steps to go, state] holds such bounds. A larger r is usually tighter but not
always, so each entry keeps the least that any r gave.
"""

import math
from collections.abc import Iterator

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.backward import action_values, best_values
from decpomdp.planners.kernels.game_bounds import reveal_after_two
from decpomdp.planners.kernels.mdp import Script, top_down
from decpomdp.planners.kernels.occupancy import entries_of
from decpomdp.planners.kernels.types import NONE, Occupancy, Tables
from decpomdp.planners.search.astar import Search, Stage
from decpomdp.planners.values.tables import start_of

CALL_WORK, PASSES = 2e4, 3  # one row costs Python's part, and so many passes over the table
STATE_BYTES = 500  # of the arrays that choose which searches to run
LONGEST_PERIOD = 60  # that extrapolation looks for: half of a deep table
DEEPEST = 12  # r, except from the start; deeper searches from every state cost too much
FIRST_COST, GROWTH = 1e6, 4.0  # guesses: what r = 3 costs from a state, and each further step
OVERRUN = 3  # a search may take so many times its guess, since a finished one is worth far more
VISITED_STATES = 1000  # a step, whose visits count: the rest are too rare to matter
AVOIDED = 1e-3  # the weight of all states that the optimistic policy avoids: it may turn to them


def lower_by_two(tables: Tables, table: Floats, to_go: int, budget: Budget) -> None:
    """Lower one row by r = 1, and by r = 2 as far as the budget goes."""
    first, second = (action_values(tables, table[to_go - steps]) for steps in (1, 2))
    np.minimum(table[to_go], best_values(first.table), out=table[to_go])
    budget.spend(CALL_WORK + PASSES * len(tables.probability))
    reveal_after_two(tables, first, second, table[to_go], budget.meter)


def from_start(tables: Tables, table: Floats, horizon: int, budget: Budget) -> Iterator[float]:
    """Reveal nothing for the first r steps, for growing r."""
    for depth in range(1, horizon + 1):
        if budget.exhausted:
            return
        search = Search(tables, table[horizon - depth : horizon + 1], budget)
        yield _bound_of(search, Stage(depth, start_of(tables)))


def _bound_of(search: Search, root: Stage) -> float:
    try:
        return float(search.run(root).bound)
    except MemoryError:
        search.budget.spend(search.budget.work - search.budget.spent + 1)
        return math.inf


class Revealer:
    """Lowers a table by deeper searches, at the states and depths where work should count most."""

    def __init__(self, tables: Tables, table: Floats, horizon: int, deepest: int = 2) -> None:
        self.tables, self.table, self.horizon = tables, table, horizon
        self.deepest = deepest  # the most rows that one rests on
        self.cost = np.full((len(tables.start), DEEPEST + 2), np.inf)  # [state, r] seen or guessed
        self.cost[:, 3] = FIRST_COST

    @property
    def bound(self) -> float:
        return at_start(self.tables, self.table, self.horizon, self.deepest)

    def deepen(self, budget: Budget) -> float:
        """Go through the table once, with an equal share of the work for each row."""
        weight = self._weights(budget)
        for to_go in range(2, len(self.table)):
            budget.check()
            row = budget.share(1 / (len(self.table) - to_go))
            lower_by_two(self.tables, self.table, to_go, row)
            if to_go < self.horizon:
                self._lower(to_go, weight, row)
        return self.bound

    def _weights(self, budget: Budget) -> Floats:
        """Of the states, by how often the optimistic policy visits them."""
        steps, states = len(self.table) - 1, len(self.tables.start)
        greedy = Script(np.full(steps, NONE), np.ones(steps), NONE)
        _, visits = entries_of(
            top_down(self.tables, self.table, greedy, VISITED_STATES, budget.meter)
        )
        return np.sqrt(np.bincount(visits.state, visits.mass, states) / steps + AVOIDED / states)

    def _lower(self, to_go: int, weight: Floats, budget: Budget) -> None:
        searches, nodes = dict[int, Search](), np.zeros((1, len(self.tables.actions)), np.int64)
        merit = (weight[:, None] / self.cost)[:, : min(to_go, DEEPEST) + 1]
        for index in np.argsort(-merit, axis=None)[: np.count_nonzero(merit)].tolist():
            state, depth = divmod(index, merit.shape[1])
            guess = self.cost[state, depth]
            if guess > budget.left:
                break
            if depth not in searches:
                searches[depth] = Search(self.tables, self.table[to_go - depth : to_go + 1], budget)
                budget.spend(FIRST_COST)
            own = searches[depth].budget = budget.fork(OVERRUN * guess)
            known = Stage(depth, Occupancy(np.array([state]), nodes, np.ones(1)))
            self.table[to_go, state] = min(
                self.table[to_go, state], _bound_of(searches[depth], known)
            )
            self.deepest, cost = max(self.deepest, depth), min(own.spent, own.work)
            budget.spend(cost)
            self.cost[state, depth] = cost if own.exhausted else (cost + guess) / 2
            if own.exhausted:  # its caches now hold loose bounds
                del searches[depth]
            elif self.cost[state, depth + 1] == np.inf:
                self.cost[state, depth + 1] = GROWTH * cost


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
