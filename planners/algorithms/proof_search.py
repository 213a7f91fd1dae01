"""The exact search, as jobs that solve one horizon after the other beside the local search.

Its optima hold conventions that no local change leads to, and splices carry those to longer
horizons. If it solves the target horizon, that proves the optimum.
"""

import contextlib
import math
from dataclasses import replace
from functools import partial

from decpomdp.planners.algorithms.layer_search.horizons import planned_horizons
from decpomdp.planners.algorithms.layer_search.schedule import LayerSearch
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.jobs import Job
from decpomdp.planners.kernels.basics.rounding import LONGEST_SEARCH
from decpomdp.planners.search.prover import ProofResult, Prover, floor_of, report

MEMORY_SHARE = 0.25
FIRST_WORK = 2e7  # of the first job
GROWTH = 0.5  # a later job also gets this share of all earlier jobs' work


class ProofSearch:
    def __init__(self, layers: LayerSearch) -> None:
        self.layers, self.task = layers, layers.task
        top = min(LONGEST_SEARCH, len(self.task.mdp_values) - 1)
        self.unsolved = [steps for steps in planned_horizons(self.task.horizon) if steps <= top]
        self.spent, self.busy = 0.0, False
        self.prover: Prover | None = None

    @property
    def nearness(self) -> float:
        """How near the next horizon to solve is to the target, from 0 to 1."""
        return min((self.unsolved[0] + 1) / self.task.horizon, 1) if self.unsolved else 0.0

    def next_job(self) -> Job | None:
        """There is none while one is running, since they share one search tree."""
        budget = self.layers.budget
        if self.busy or not self.unsolved or budget.reason or budget.spent >= budget.work:
            return None
        self.busy = True
        work = min(FIRST_WORK + GROWTH * self.spent, budget.work - budget.spent)
        job_budget = replace(budget.fork(work), memory=MEMORY_SHARE * budget.memory)
        floors = {horizon: best.value for horizon, best in self.layers.pool.best.items()}
        floors[self.task.horizon] = floor_of(self.task.incumbent)
        return Job(
            partial(self._solve_horizons, floors, job_budget), partial(self._merge, job_budget)
        )

    def _solve_horizons(self, floors: dict[int, float], budget: Budget) -> list[ProofResult]:
        """Search each unsolved horizon in turn for a policy that earns more than its floor."""
        results = list[ProofResult]()
        with contextlib.suppress(Stopped, MemoryError):
            heuristic = self.task.mdp_values[: self.unsolved[-1] + 1]
            self.prover = self.prover or Prover(self.task, heuristic, budget)
            for horizon in self.unsolved:
                results.append(self.prover.go_on(horizon, floors.get(horizon, -math.inf), budget))
                if budget.exhausted:
                    break
            return results
        self.prover, self.unsolved = None, []  # give up, and free the memory for other jobs
        return results

    def _merge(self, budget: Budget, results: list[ProofResult]) -> None:
        self.spent, self.busy = self.spent + budget.spent, False
        self.layers.spend(budget.spent)
        self.unsolved = self.unsolved[sum(result.finished for result in results) :]
        for result in results:
            better, max_width = result.better, self.layers.width or math.inf
            self.layers.adopt(result.horizon, better, result.finished)
            if result.horizon == self.task.horizon:
                too_wide = better and better.policy.width.max() > max_width
                report(result._replace(better=None) if too_wide else result, self.task)
