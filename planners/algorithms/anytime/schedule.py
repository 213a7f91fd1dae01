"""Which job comes next: for which horizon, by which move, and from which policies."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from decpomdp.planners.algorithms.anytime import moves
from decpomdp.planners.algorithms.anytime.moves import Found, Job
from decpomdp.planners.graphs import graph_bytes
from decpomdp.planners.kernels.types import Floats, Graph, Ints
from decpomdp.planners.task import Stopped, Task

WIDEST = 16
LAYER_WORK = 1e7  # what the widest layer may cost at first; it grows as the search goes on
COPIES = 32  # of a policy and of a layer's values, that all jobs together may hold
JOB_LAYERS = 1600  # that a job sweeps at most
SHORT, LONG = 12, 200  # the ladder has every horizon up to the one; past the other we tile
TARGET_SHARE = 3  # of the work, against another rung of its length
IN_VAIN = 4  # how many times its work a job costs its rung if it gains nothing
ENDGAME = 0.8  # from this share of the budget on, all work goes to the target
PAIRS = 8  # of parents, that one splice tries at most

Move = Callable[[Job], Found]


@dataclass(eq=False)
class Order:
    job: Job
    move: Move
    refines: bool  # works on the best policy of its horizon, as a second job would do in vain
    estimate: float  # of its work

    def carry_out(self) -> Found | None:
        try:
            return self.move(self.job)
        except (Stopped, MemoryError):
            return None


def ladder(horizon: int) -> list[int]:
    """The horizons to plan for, each within reach of a splice of two shorter ones, or of a tiling.

    Neighbours come in threes, since a rhythm may suit one horizon and not the next.
    """
    rungs, top = {horizon, *range(3, min(horizon, SHORT))}, horizon if horizon <= LONG else 130
    while top > SHORT:
        top = math.ceil(top / 2) + 2
        rungs.update([top, top - 1, top - 2])
    return sorted(rungs)


class Schedule:
    def __init__(self, task: Task, width: int | None) -> None:
        self.task, self.width = task, width
        self.best: dict[int, Found] = {}  # by horizon
        self.charged = dict.fromkeys(ladder(task.horizon), 0.0)  # by horizon, with open orders
        self.jobs: Counter[int] = Counter()
        self.refining: set[int] = set()
        self.spent = self.ordered = 0.0  # the work that is done, and that is under way
        self.layer_work = 1e5  # the mean work of a job, for each layer that it may sweep

    def has_done(self, work: float) -> bool:
        """A long horizon may take more than the budget, as the target must get its turn."""
        return self.spent + self.ordered >= work and self.jobs[self.task.horizon] >= 4

    def has_room(self, width: int) -> bool:
        tables, agents = self.task.tables, len(self.task.tables.actions)
        rows = len(tables.start) + len(tables.parts) + 400  # of values, successors and payoffs
        size = 8.0 * rows * width**agents + graph_bytes(tables, self.task.horizon, width)
        return bool(COPIES * size <= self.task.memory)

    def widest(self) -> int:
        """The most nodes that a layer can have within the memory limit and at a bearable cost."""
        tables, agents = self.task.tables, len(self.task.tables.actions)
        outcomes = len(tables.probability) / tables.reward.size

        def fits(width: int) -> bool:
            work = outcomes * (len(tables.start) + 4 * len(tables.reward)) * width**agents
            cheap = self.width or width <= 3 or work <= LAYER_WORK * max(1, self.spent / 1e10)
            return bool(cheap) and self.has_room(width)

        return next(filter(fits, range(self.width or WIDEST, 1, -1)), 1)

    def next_order(self) -> Order:
        rng, widest, first = self.task.rng, self.widest(), not self.jobs
        horizon = self.task.horizon if first else self._neediest()
        width = int(rng.integers(math.ceil(0.55 * widest), widest + 1))
        sweeps = int(np.clip(JOB_LAYERS // horizon, 1 if first else 2, 6 if first else 60))
        options = self._options(horizon)
        odds = np.array([odds for odds, _, _ in options])
        _, move, refines = options[0 if first else rng.choice(len(odds), p=odds / odds.sum())]
        job = Job(self.task, horizon, width, sweeps, rng.spawn(1)[0])
        order = Order(job, move, refines, self.layer_work * horizon * sweeps)
        self.ordered += order.estimate
        self.charged[horizon] += order.estimate
        self.jobs[horizon] += 1
        if refines:
            self.refining.add(horizon)
        return order

    def merge(self, order: Order, found: Found | None) -> None:
        horizon, work = order.job.horizon, found.work if found else order.estimate
        before = self.best[horizon].value if horizon in self.best else -math.inf
        if found and found.value > before:
            self.best[horizon] = found
        gained = found and found.value - 1e-5 * abs(found.value) > before
        price = 1 if gained or horizon == self.task.horizon else IN_VAIN
        self.charged[horizon] += price * work - order.estimate
        self.spent, self.ordered = self.spent + work, self.ordered - order.estimate
        self.layer_work += 0.1 * (work / (horizon * order.job.sweeps) - self.layer_work)
        if order.refines:
            self.refining.remove(horizon)

    def _neediest(self) -> int:
        """Work goes to the rungs in proportion to their length, to the short ones first."""
        target = self.task.horizon
        known = [horizon for horizon in self.best if horizon != target]
        if self.task.status().done > ENDGAME and known:
            return target

        def need(horizon: int) -> tuple[float, int]:
            share = TARGET_SHARE if horizon == target else 1
            due = self.charged[horizon] / min(horizon, LONG) / share
            early = min(horizon, LONG / 2) > 2 * max(known, default=SHORT)  # for a splice
            return due + 10 * self.layer_work * early, horizon

        return min(self.charged, key=need)

    def _options(self, horizon: int) -> list[tuple[float, Move, bool]]:
        """Each possible move with its odds, and whether it refines."""
        options: list[tuple[float, Move, bool]] = []
        if horizon in self.best and horizon not in self.refining:
            graph = self.best[horizon].graph
            options.append((1.5, partial(moves.deepen, graph=graph), True))
            options.append((1.0 * (horizon > 6), partial(moves.polish, graph=graph), True))
        if horizon > 2 * SHORT and (shorter := self._shorter(horizon)):
            odds = 6.0 if horizon > LONG else 1.0
            options.append((odds, partial(moves.tile, parents=shorter), False))
        if parents := self._parents(horizon):
            options.append((2.0, partial(moves.splice, parents=parents), False))
        afresh = min(1.0, 40 / horizon) ** 2  # a fresh start needs many sweeps
        restarts = 0.4 + 1.6 * (horizon <= SHORT)
        return [
            *options,
            (1.5 * afresh, moves.reseed, False),
            (restarts * afresh, moves.restart, False),
        ]

    def _merits(self) -> tuple[Ints, Floats]:
        """The horizons with a policy, and odds that favour those above the line through all."""
        known = np.array(sorted(self.best))
        merit, fitted = np.array([self.best[own].value for own in known.tolist()]), known <= LONG
        if fitted.sum() > 2:
            merit -= np.polyval(np.polyfit(known[fitted], merit[fitted], 1), known)
        return known, 1 / (1.0 + np.argsort(np.argsort(-merit)))

    def _shorter(self, horizon: int) -> list[Found]:
        """A few policies to tile. A longer one shows more of its rhythm, but costs more to try."""
        known, odds = self._merits()
        odds *= np.where(2 * known <= horizon, known, 0)
        if not odds.any():
            return []
        drawn = self.task.rng.choice(known, PAIRS if horizon > LONG else 2, p=odds / odds.sum())
        return [self.best[own] for own in drawn.tolist()]

    def _parents(self, horizon: int) -> list[tuple[Graph, Graph]]:
        """A few heads, each with a tail that is long enough."""
        rng, (known, odds) = self.task.rng, self._merits()
        odds *= (known <= 2 * horizon + 4) & ((known != horizon) | (rng.random() < 0.5))
        pair_odds = np.outer(odds, odds) * (known[:, None] + known >= horizon)
        pair_odds[np.ix_(known == horizon, known == horizon)] = 0
        most = min(PAIRS, 1 + 2000 // horizon, int(np.count_nonzero(pair_odds)))
        if not most:
            return []
        chances = pair_odds.ravel() / pair_odds.sum()
        drawn = rng.choice(len(chances), rng.integers(1, most + 1), replace=False, p=chances)
        pairs = known[np.column_stack(np.divmod(drawn, len(known)))].tolist()
        return [(self.best[head].graph, self.best[tail].graph) for head, tail in pairs]
