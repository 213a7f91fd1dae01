"""The search for upper bounds on a table, as ever longer jobs beside those for policies."""

import contextlib
import math
from dataclasses import replace
from functools import partial

from decpomdp.planners.bounds import deep_bounds
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.jobs import Job
from decpomdp.planners.task import Task

LONGER = 3  # each next job gets so many times as much work


class BoundSearch:
    def __init__(self, task: Task, first_work: float) -> None:
        self.task = task
        self.first_work = first_work
        self.jobs = 0  # so far

    def next_job(self) -> Job | None:
        """The job ends early at a bound that proves the incumbent optimal. Then there is none."""
        budget, incumbent = self.task.budget, self.task.incumbent
        if budget.reason or incumbent.proven:
            return None
        work = self.first_work * LONGER**self.jobs
        part = replace(budget.fork(work), memory=budget.memory / 2)  # other jobs run too
        self.jobs += 1
        return Job(partial(self._best_bound, part, incumbent.proving_bound()), self.task.tighten)

    def _best_bound(self, budget: Budget, enough: float) -> float:
        best = math.inf
        with contextlib.suppress(Stopped, MemoryError):
            for _, bound in deep_bounds(*self.task.to_bound, budget):
                best = min(best, bound)
                if best <= enough:
                    break
        return best
