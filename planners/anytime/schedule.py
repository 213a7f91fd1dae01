"""Which job comes next: for which horizon, by which move, and from which policies."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from decpomdp.planners.anytime import moves
from decpomdp.planners.anytime.moves import Found, Job, P
from decpomdp.planners.graphs import graph_bytes
from decpomdp.planners.kernels.types import Graph
from decpomdp.planners.task import Stopped, Task

WIDEST = P("W1", 16)
LAYER_WORK = 1e7  # what the widest layer may cost at first; it grows as the search goes on
COPIES = 32  # of a policy and of a layer's values, that all jobs together may hold
PAIRS = P("PAIRS", 8)  # of parents, that one splice tries at most
LOG = []


@dataclass(eq=False)
class Order:
    job: Job
    move: Callable[[Job], Found]
    refines: bool  # works on the best policy of its horizon, as a second job would do in vain
    estimate: float  # of its work

    def carry_out(self) -> Found:
        try:
            return self.move(self.job)
        except (Stopped, MemoryError):
            return Found(Graph(*[np.zeros(0, np.int64)] * 3), -math.inf, self.estimate)


def ladder(horizon: int) -> list[int]:
    """The horizons to plan for. Short ones come in threes, for rhythms that end differently."""
    rungs, top = [horizon], horizon
    while top > 3:
        top = min(top - 1, math.ceil(P("RATIO", 0.5) * top) + 2)
        count = 1 if top > 200 else 3
        rungs += range(top, max(top - count, 1), -1)
        top = min(rungs) if top < 12 else top
    return sorted(set(rungs))


class Schedule:
    def __init__(self, task: Task, width: int | None) -> None:
        self.task, self.width = task, width
        self.best: dict[int, Found] = {}
        self.spent = 0.0
        self.work = dict.fromkeys(ladder(task.horizon), 0.0)  # by horizon; ordered work counts
        self.jobs: Counter[int] = Counter()
        self.refining: set[int] = set()
        self.step_work = 1e6  # the mean work of a job, for each step of its horizon

    def begin(self) -> None:
        assert self.task.graph is not None
        self.best[self.task.horizon] = Found(self.task.graph, self.task.value, 0.0)

    def has_done(self, budget: float) -> bool:
        return sum(self.work.values()) >= budget and self.jobs[self.task.horizon] >= 2

    def widest(self) -> int:
        """The most nodes that a layer can have within the memory limit and at a bearable cost."""
        tables, agents = self.task.tables, len(self.task.tables.actions)
        outcomes = len(tables.probability) / tables.reward.size
        rows = len(tables.start) + len(tables.parts) + 400  # of values, successors and payoffs

        def fits(width: int) -> bool:
            size = 8.0 * rows * width**agents + graph_bytes(tables, self.task.horizon, width)
            work = outcomes * (len(tables.start) + 4 * len(tables.reward)) * width**agents
            cheap = self.width or width <= 3 or work <= LAYER_WORK * max(1, self.spent / 1e10)
            return bool(cheap) and COPIES * size <= self.task.memory

        self.task.reserve(4 * graph_bytes(tables, self.task.horizon, 1), "even the smallest policy")
        return next(filter(fits, range(self.width or WIDEST, 1, -1)), 1)

    def next_order(self) -> Order:
        rng, horizon, widest = self.task.rng, self._neediest(), self.widest()
        width = int(rng.integers(min(P("W0", 6), widest), widest + 1))
        sweeps = int(np.clip(P("SW", 800) // horizon, 2 if horizon > 200 else P("SWL", 12), 60))
        job = Job(self.task, horizon, width, sweeps, rng.spawn(1)[0])
        options = self._options(horizon)
        odds = np.array([odds for odds, _, _ in options])
        _, move, refines = options[rng.choice(len(options), p=odds / odds.sum())]
        order = Order(job, move, refines, self.step_work * horizon)
        self.work[horizon] += order.estimate
        self.jobs[horizon] += 1
        if refines:
            self.refining.add(horizon)
        return order

    def merge(self, order: Order, found: Found) -> None:
        horizon = order.job.horizon
        LOG.append(
            (
                self.task.clock(),
                getattr(order.move, "func", order.move).__name__,
                horizon,
                found.value,
                self.best[horizon].value if horizon in self.best else -math.inf,
                found.work,
            )
        )
        self.spent += found.work
        gained = found.value > (
            self.best[horizon].value + P("EPS", 1e-5) * abs(found.value)
            if horizon in self.best
            else -math.inf
        )
        self.work[horizon] += (
            found.work * (1 if gained or horizon == self.task.horizon else P("PEN", 1.0))
            - order.estimate
        )
        self.step_work += 0.1 * (found.work / horizon - self.step_work)
        if order.refines:
            self.refining.remove(horizon)
        if found.value > (self.best[horizon].value if horizon in self.best else -math.inf):
            self.best[horizon] = found

    def _neediest(self) -> int:
        """Short horizons come first, as they are cheap; in the long run the target gets most."""
        target = self.task.horizon

        def need(horizon: int) -> float:
            share = horizon ** P("POW", 0.5) * (
                P("TOP", 8.0) if horizon == target else 3 if horizon > 200 else 1
            )
            return (
                self.work[horizon]
                + self.step_work * horizon * (P("TOPW", 2.0) if horizon == target else 1)
            ) / share

        return min(self.work, key=need)

    def _options(self, horizon: int) -> list[tuple[float, Callable[[Job], Found], bool]]:
        """Each possible move with its odds, and whether it refines."""
        afresh = min(1.0, P('AF',15.) / horizon)
        options = [(P("RS", 1.0) * afresh, moves.restart, False), (afresh * P('RE',.33), moves.reseed, False)]
        if horizon in self.best and horizon not in self.refining:
            graph = self.best[horizon].graph
            options.append((P("DP", 0.5), partial(moves.deepen, graph=graph), True))
            options.append((P("PO", 1.0) * (horizon > 6), partial(moves.polish, graph=graph), True))
        if parents := self._parents(horizon):
            options.append((P("SP", 2.0), partial(moves.splice, parents=parents), False))
        return options

    def _parents(self, horizon: int) -> list[tuple[Graph, Graph]]:
        """A few heads with tails. Policies that stand out from the line through all are likelier."""
        rng, known = self.task.rng, np.array(sorted(self.best))
        merit = np.array([self.best[own].value for own in known.tolist()])
        if len(known) > 2:
            merit -= np.polyval(np.polyfit(known, merit, 1), known)
        odds = 1 / (1.0 + np.argsort(np.argsort(-merit)))
        odds *= (known <= 2 * horizon + 4) & ((known != horizon) | (rng.random() < 0.5))
        pair_odds = np.outer(odds, odds) * (known[:, None] + known >= horizon)
        pair_odds[np.ix_(known == horizon, known == horizon)] = 0
        count = min(rng.integers(1, PAIRS + 1), np.count_nonzero(pair_odds), 1 + 2000 // horizon)
        if not count:
            return []
        drawn = rng.choice(
            pair_odds.size, count, replace=False, p=pair_odds.ravel() / pair_odds.sum()
        )
        heads, tails = known[drawn // len(known)].tolist(), known[drawn % len(known)].tolist()
        return [
            (self.best[head].graph, self.best[tail].graph)
            for head, tail in zip(heads, tails, strict=True)
        ]
