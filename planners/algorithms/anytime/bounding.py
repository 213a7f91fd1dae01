"""Looking for upper bounds beside the search, at points that no time limit moves.

So a longer limit delays no proof.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from decpomdp.planners.bounds import deep_bounds
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.task import Task

# The first look comes after this share of the default work, and each next one so many times later.
FIRST, LATER, LONGER = 0.075, 4, 3


class Bounder:
    """`share` is that of the default work which the first look gets."""

    def __init__(self, task: Task, budget: Budget, default_work: float, share: float) -> None:
        self.task, self.budget = task, budget
        self.due, self.work = FIRST * default_work, share * default_work

    def is_due(self) -> bool:
        budget = self.budget
        return self.due <= budget.spent and self.due < budget.work and not budget.reason

    def next_look(self, floor: float) -> Callable[[], float]:
        """It ends early at a bound as low as the floor."""
        own = replace(self.budget.fork(self.work), memory=self.budget.memory / 2)  # jobs run too
        self.due, self.work = LATER * self.due, LONGER * self.work
        return partial(self._best_bound, own, floor)

    def _best_bound(self, budget: Budget, floor: float) -> float:
        best = math.inf
        with contextlib.suppress(Stopped, MemoryError):
            for _, bound in deep_bounds(*self.task.to_bound, budget):
                if (best := min(best, bound)) <= floor:
                    break
        return best
