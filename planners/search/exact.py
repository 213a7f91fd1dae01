"""The exact search, as planners and bounds call it from Python. branching.py has the algorithm."""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.graphs import from_layers
from decpomdp.planners.kernels.basics.layers import redirect
from decpomdp.planners.kernels.basics.occupancy import widths_of
from decpomdp.planners.kernels.evaluation.backward import action_values
from decpomdp.planners.kernels.evaluation.clusters import next_stage
from decpomdp.planners.kernels.types import NONE, Layer, Layers, Occupancy, Tables, Values
from decpomdp.planners.search import trees
from decpomdp.planners.search.branching import solve_from
from decpomdp.planners.search.context import NO_ROOM, Context
from decpomdp.planners.search.dominance import substitutes
from decpomdp.planners.search.memo import new_memo
from decpomdp.planners.values.tables import action_parts

FIRST_MEMO_WORDS = 2**18
MEMO_GROWTH = 8  # a large factor, since after each growth the search starts again from its root
MOST_SCRATCH_WORDS = 2**20

# Shares of the memory. The rest is for the last trees, and for the policy that is found.
MEMO_SHARE = 0.6
OPEN_SHARE = 0.2  # for the problems that are being searched
SCRATCH_SHARE = 0.02

LEAST_TABLES = 10  # so many arrays as large as the rewards must fit into the memory
UNREACHABLE_FLOOR = 1e300  # with this floor, a search only reads the memo
CALL_WORK = 1e5  # of Python's part in one run
SET_UP_WORK = 1e6  # of Python's part in making a Search
MOST_READING_WORK = 1e8  # for steps of the policy that must be solved again, beyond the budget


class SearchResult(NamedTuple):
    value: float  # of the best policy found, or -inf
    bound: float  # an upper bound on the optimal value


class Search:
    """An exact search for one model, whose runs share a memo and so go on where others stopped.

    heuristic[k, s] is an upper bound on the value of a known state s with k steps to go. After the
    last step the team is paid heuristic[0, s]. If `exit` is given, each agent instead chooses one
    of its nodes, and the team is paid their value.
    """

    def __init__(
        self, tables: Tables, heuristic: Floats, budget: Budget, exit: Values | None = None
    ) -> None:
        self.tables, self.heuristic, self.budget = tables, heuristic, budget
        self.memory = budget.memory
        budget.reserve(LEAST_TABLES * tables.reward.nbytes, "the search")
        self.exit = exit or Values(np.ones_like(tables.actions), heuristic[0][:, None].copy())
        self.levels = trees.last_levels(tables, self.exit, len(heuristic) - 1, budget)
        self.action_bounds = np.empty((0, *tables.reward.T.shape))
        self.parts = action_parts(tables)
        self.substitutes = substitutes(tables)
        self.memo = new_memo(min(FIRST_MEMO_WORDS, self._words(MEMO_SHARE)))
        self.scratch = np.empty(min(MOST_SCRATCH_WORDS, self._words(SCRATCH_SHARE)), np.int64)
        self.scratch[0] = 1
        budget.spend(SET_UP_WORK + LEAST_TABLES * tables.reward.size)

    def run(self, occupancy: Occupancy, steps: int, floor: float = -math.inf) -> SearchResult:
        """Find the optimal value from an occupancy, or show that it is at most the floor.

        Once self.budget is spent, it returns what it has. It raises OutOfRoom at the memory limit.
        """
        self._bound_actions(steps)
        self.budget.spend(CALL_WORK)
        return self._run(occupancy, steps, floor, self.budget)[0]

    def policy(self, occupancy: Occupancy, steps: int) -> Layers | None:
        """Return the best policy found from an occupancy whose nodes are all 0, or None."""
        layers = self.layers(occupancy, steps)
        return from_layers(self.tables, layers) if layers else None

    def layers(self, occupancy: Occupancy, steps: int) -> list[Layer] | None:
        """Return the best layers found from the occupancy's nodes to the exit's, or None."""
        layers, last = list[Layer](), min(steps, len(self.levels))
        spare = Budget().part(MOST_READING_WORK)
        for to_go in range(steps, last - 1, -1):
            # The memo mostly answers at once, but it omits small games, and rounding hides some.
            floor = UNREACHABLE_FLOOR if self.budget.exhausted else -math.inf
            found, rule = self._run(occupancy, to_go, floor, self.budget)
            if found.value == -math.inf:
                found, rule = self._run(occupancy, to_go, -math.inf, spare)
            self.budget.spend(2 * CALL_WORK)
            if found.value == -math.inf:
                return None
            if to_go > last:
                layer, occupancy = next_stage(self.tables, occupancy, rule)
                layers.append(layer)
        if not last:
            for agent, chosen in enumerate(rule):
                redirect(layers[-1], agent, chosen)
            return layers
        top, *below = (level.layer for level in reversed(self.levels[:last]))
        team, width = np.arange(len(rule))[:, None], widths_of(occupancy)
        return [*layers, Layer(width, top.action[team, rule], top.next_node[team, rule]), *below]

    def _words(self, share: float) -> int:
        """Return the number of 8-byte words in a share of the memory that the heuristic leaves."""
        return int(min(share * (self.memory - self.action_bounds.nbytes) / 8, 2**50)) + 2

    def _bound_actions(self, steps: int) -> None:
        """Extend the heuristic's Q-values of joint actions to so many steps to go."""
        rows = self.heuristic[len(self.action_bounds) : steps]
        if len(rows):
            size = 2 * steps * self.tables.reward.nbytes + self.memo.words.nbytes
            self.budget.reserve(size, "the search's heuristic")
            self.budget.spend(len(rows) * len(self.tables.transitions.column))
            more = [action_values(self.tables, row).table[None] for row in rows]
            self.action_bounds = np.concatenate([self.action_bounds, *more])

    def _run(
        self, occupancy: Occupancy, steps: int, floor: float, budget: Budget
    ) -> tuple[SearchResult, Ints]:
        """Search, growing the memo as needed. Returns the result and its first decision rule."""
        last = min(steps, len(self.levels))
        values = self.levels[last - 1].values if last else self.exit
        while True:
            rule = np.full((occupancy.node.shape[1], occupancy.node.max() + 1), NONE)
            context = Context(
                self.tables,
                self.parts,
                self.substitutes,
                self.action_bounds,
                last,
                values,
                self.memo,
                self.scratch,
                budget.meter,
                allowance=np.array([np.inf]),
                deadline=np.array([np.inf]),
                free_words=np.array([float(self._words(OPEN_SHARE))]),
                failure=(failure := np.zeros(1, np.int64)),
            )
            found = SearchResult(*solve_from(context, steps, occupancy, rule, float(floor)))
            if not failure[0]:
                return found, np.maximum(rule, 0)
            if failure[0] == NO_ROOM:
                raise OutOfRoom("the search's next step would take more")
            self._grow_memo()

    def _grow_memo(self) -> None:
        """Move the memo to a larger array, or raise OutOfRoom.

        While it moves it is held twice, so from half its limit it goes straight to the limit.
        """
        most, words = self._words(MEMO_SHARE), MEMO_GROWTH * len(self.memo.words)
        if 2 * len(self.memo.words) > most:
            raise OutOfRoom("going on with the search would take more")
        self.memo = new_memo(words if 2 * words <= most else most, self.memo)
