"""The search for upper bounds on a table, as ever longer jobs beside those for policies."""

import contextlib
import math
from dataclasses import replace
from functools import partial

from decpomdp.planners.bounds import deep_bounds
from decpomdp.planners.budget import SECOND, Budget, Stopped
from decpomdp.planners.jobs import Job
from decpomdp.planners.task import Task

LONGER = 3  # each next job gets so many times as much work
WORTHWHILE_GAIN = 0.02  # a job pays if it closes this share of the gap


class BoundSearch:
    def __init__(self, task: Task, first_work: float) -> None:
        self.task = task
        self.first_work = first_work
        self.jobs = 0  # so far
        self.pays = False  # whether the latest job has ended, and has paid

    @property
    def next_work(self) -> float:
        return self.first_work * math.pow(LONGER, self.jobs)

    def next_job(self, spare_seconds: float = math.inf) -> Job | None:
        """The job ends early at a bound that proves the incumbent optimal. Then there is none.

        Each job begins anew. So one that would leave too little of the spare time for a longer one
        takes it all.
        """
        budget, incumbent = self.task.budget, self.task.incumbent
        if budget.reason or incumbent.proven:
            return None
        part = replace(budget.fork(self.next_work), memory=budget.memory / 2)  # other jobs run too
        if SECOND * spare_seconds < (1 + LONGER) * self.next_work:
            part = replace(part.fork(), seconds=budget.clock() + spare_seconds)
        self.jobs, self.pays = self.jobs + 1, False
        return Job(partial(self._best_bound, part, incumbent.proving_bound()), self._take)

    def _take(self, bound: float) -> None:
        incumbent = self.task.incumbent
        gap = incumbent.upper_bound - incumbent.value
        self.pays = incumbent.upper_bound - bound > WORTHWHILE_GAIN * gap
        self.task.tighten(bound)

    def _best_bound(self, budget: Budget, enough: float) -> float:
        best = math.inf
        with contextlib.suppress(Stopped, MemoryError):
            for _, bound in deep_bounds(*self.task.to_bound, budget):
                best = min(best, bound)
                if best <= enough:
                    break
        return best
