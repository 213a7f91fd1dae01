"""The exact search climbs the ladder beside the local search, one horizon after the other.

Its optima hold conventions that no local change leads to, and splices carry those further up. If it
gets to the target, that is the proof.
"""

import contextlib
import math
from dataclasses import replace
from functools import partial

from decpomdp.planners.algorithms.layer_search.ladder import rungs
from decpomdp.planners.algorithms.layer_search.schedule import LayerSearch
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.jobs import Job
from decpomdp.planners.kernels.basics.rounding import LONGEST_SEARCH
from decpomdp.planners.search.prover import Prover, SearchResult, floor_of, report

MOST_SHARE, LEAST_SHARE = 0.5, 0.05  # of all work: next to the target, and far from it
MEMORY = 0.25  # its share
FIRST_WORK, GROWTH = 2e7, 0.5  # of a go, and the share of all earlier goes' work that it adds


class ProofSearch:
    def __init__(self, schedule: LayerSearch) -> None:
        self.schedule, self.task = schedule, schedule.task
        top = min(LONGEST_SEARCH, len(self.task.mdp_values) - 1)
        self.ahead = [horizon for horizon in rungs(self.task.horizon) if horizon <= top]
        self.spent, self.busy = 0.0, False
        self.prover: Prover | None = None

    def _is_due(self) -> bool:
        budget = self.schedule.budget
        if self.busy or not self.ahead or budget.reason or budget.spent >= budget.work:
            return False
        nearness = min((self.ahead[0] + 1) / self.task.horizon, 1)
        return self.spent <= max(MOST_SHARE * nearness**2, LEAST_SHARE) * budget.spent

    def next_job(self) -> Job | None:
        if not self._is_due():
            return None
        budget, self.busy = self.schedule.budget, True
        work = min(FIRST_WORK + GROWTH * self.spent, budget.work - budget.spent)
        own = replace(budget.fork(work), memory=MEMORY * budget.memory)
        floors = {horizon: best.value for horizon, best in self.schedule.ladder.best.items()}
        floors[self.task.horizon] = floor_of(self.task.incumbent)
        return Job(partial(self._climb, floors, own), partial(self._merge, own))

    def _climb(self, floors: dict[int, float], budget: Budget) -> list[SearchResult]:
        results = list[SearchResult]()
        with contextlib.suppress(Stopped, MemoryError):
            heuristic = self.task.mdp_values[: self.ahead[-1] + 1]
            self.prover = self.prover or Prover(self.task, heuristic, budget)
            for horizon in self.ahead:
                results.append(self.prover.go_on(horizon, floors.get(horizon, -math.inf), budget))
                if budget.exhausted:
                    break
            return results
        self.prover, self.ahead = None, []  # its memory is the others' again
        return results

    def _merge(self, budget: Budget, results: list[SearchResult]) -> None:
        self.spent, self.busy = self.spent + budget.spent, False
        self.schedule.spend(budget.spent)
        self.ahead = self.ahead[sum(result.finished for result in results) :]
        for result in results:
            better, wanted = result.better, self.schedule.width or math.inf
            self.schedule.adopt(result.horizon, better, result.finished)
            if result.horizon == self.task.horizon:
                too_wide = better and better.policy.width.max() > wanted
                report(result._replace(better=None) if too_wide else result, self.task)
