"""The exact search, as planners and bounds use it. branching.py has the algorithm."""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.graphs import from_layers
from decpomdp.planners.kernels.backward import action_values
from decpomdp.planners.kernels.clusters import next_stage
from decpomdp.planners.kernels.occupancy import widths_of
from decpomdp.planners.kernels.types import NONE, Layer, Layers, Occupancy, Tables, Values
from decpomdp.planners.search import trees
from decpomdp.planners.search.branching import solve_from
from decpomdp.planners.search.context import NO_ROOM, Context
from decpomdp.planners.search.dominance import stand_ins
from decpomdp.planners.search.memo import new_memo

FIRST_WORDS, GROWTH = 2**18, 8  # of the memo. Each time that it grows, the search walks back in
MEMO_SHARE, OPEN_SHARE = 0.65, 0.25  # of the memory. The rest is for the memo as it is moved
SCRATCH_WORDS = 2**20
LOOK_ONLY = 1e300  # a floor that no policy reaches


class Result(NamedTuple):
    value: float  # of the best policy found, or -inf
    bound: float


class Search:
    """Searches that share what they find, so that each goes on where earlier ones stopped.

    The heuristic says that with k steps to go a known state s is worth at most heuristic[k, s].
    After the last step its row 0 is paid; or if there is an exit, the agents choose nodes of that.
    """

    def __init__(
        self, tables: Tables, heuristic: Floats, budget: Budget, exit: Values | None = None
    ) -> None:
        self.tables, self.budget, steps = tables, budget, len(heuristic) - 1
        size = steps * tables.reward.nbytes + 8 * SCRATCH_WORDS
        budget.reserve(2 * size, "the search's heuristic")
        self.words = (budget.memory - size) / 8
        exit = exit or Values(np.ones_like(tables.actions), heuristic[0][:, None].copy())
        self.exit, self.levels = exit, trees.last_levels(tables, exit, steps, budget)
        self.action_bounds = np.empty((steps, *tables.reward.T.shape))
        for to_go in range(len(self.levels), steps):
            budget.check()
            self.action_bounds[to_go] = action_values(tables, heuristic[to_go]).table
            budget.spend(len(tables.probability))
        self.parts = np.indices(tables.actions.tolist()).reshape(len(tables.actions), -1).T.copy()
        self.stand_ins = stand_ins(tables)
        self.memo = new_memo(int(min(FIRST_WORDS, MEMO_SHARE * self.words)))
        self.scratch = np.empty(SCRATCH_WORDS, np.int64)
        self.scratch[0] = 1

    def extend(self, heuristic: Floats) -> None:
        """Allow searches of more steps, with a heuristic that begins as the first one did."""
        rows = heuristic[len(self.action_bounds) : -1]
        bounds = [action_values(self.tables, row).table[None] for row in rows]
        self.action_bounds = np.concatenate([self.action_bounds, *bounds])
        self.budget.spend(len(rows) * len(self.tables.probability) + self.action_bounds.size)

    def run(self, occupancy: Occupancy, steps: int, floor: float = -math.inf) -> Result:
        """Find the best value from an occupancy, or show that it is no more than the floor.

        Once self.budget is spent, it returns what it has. It raises OutOfRoom at the memory limit.
        """
        return self._run(occupancy, steps, floor)[0]

    def policy(self, occupancy: Occupancy, steps: int) -> Layers | None:
        """The best that has been found. Its first nodes are the occupancy's."""
        layers, last = [], min(steps, len(self.levels))
        for to_go in range(steps, last - 1, -1):
            found, rule = self._run(occupancy, to_go, LOOK_ONLY)
            if found.value == -math.inf:  # a small game has no notes, and rounding can hide them
                found, rule = self._run(occupancy, to_go, -math.inf)
            if found.value == -math.inf:
                return None
            if to_go > last:
                layer, occupancy = next_stage(self.tables, occupancy, rule)
                layers.append(layer)
        top, *below = (level.layer for level in reversed(self.levels[:last]))
        team = np.arange(len(rule))[:, None]
        layers.append(
            Layer(widths_of(occupancy), top.action[team, rule], top.next_node[team, rule])
        )
        return from_layers(self.tables, layers + below)

    def _run(self, occupancy: Occupancy, steps: int, floor: float) -> tuple[Result, Ints]:
        last = min(steps, len(self.levels))
        values = self.levels[last - 1].values if last else self.exit
        while True:
            rule = np.full((occupancy.node.shape[1], occupancy.node.max() + 1), NONE)
            context = Context(
                self.tables,
                self.parts,
                self.stand_ins,
                self.action_bounds,
                last,
                values,
                self.memo,
                self.scratch,
                self.budget.meter,
                allowance=np.array([np.inf]),
                deadline=np.array([np.inf]),
                free=np.array([OPEN_SHARE * self.words]),
                trouble=(trouble := np.zeros(1, np.int64)),
            )
            found = Result(*solve_from(context, steps, occupancy, rule, float(floor)))
            if not trouble[0]:
                return found, np.maximum(rule, 0)
            words = int(min(GROWTH * len(self.memo.words), MEMO_SHARE * self.words))
            if trouble[0] == NO_ROOM or words <= len(self.memo.words):
                raise OutOfRoom("going on with the search would take more")
            self.memo = new_memo(words, self.memo)
