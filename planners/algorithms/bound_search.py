"""The search for upper bounds on a table, as jobs that run beside those for policies.

The jobs come at fixed points of the work, which no time limit moves. So a longer limit delays no
proof.
"""

import contextlib
import math
from dataclasses import replace
from functools import partial

from decpomdp.planners.bounds import deep_bounds
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.jobs import Job
from decpomdp.planners.task import Task

FIRST_DUE = 0.075  # the share of the default work after which the first job comes
FIRST_WORK = 0.02  # the share of the default work that it gets
LATER = 4  # each next job comes so many times as late
LONGER = 3  # and gets so many times as much


class BoundSearch:
    def __init__(self, task: Task, budget: Budget, default_work: float) -> None:
        self.task = task
        self.budget = budget
        self.due = FIRST_DUE * default_work
        self.work = FIRST_WORK * default_work

    def next_job(self) -> Job | None:
        """A job if one is due. It ends early at a bound that proves the incumbent optimal."""
        budget, incumbent = self.budget, self.task.incumbent
        if budget.reason or self.due > budget.spent or self.due >= budget.work or incumbent.proven:
            return None
        part = replace(budget.fork(self.work), memory=budget.memory / 2)  # other jobs run too
        self.due *= LATER
        self.work *= LONGER
        return Job(partial(self._best_bound, part, incumbent.proving_bound()), self.task.tighten)

    def _best_bound(self, budget: Budget, enough: float) -> float:
        best = math.inf
        with contextlib.suppress(Stopped, MemoryError):
            for _, bound in deep_bounds(*self.task.to_bound, budget):
                best = min(best, bound)
                if best <= enough:
                    break
        return best
