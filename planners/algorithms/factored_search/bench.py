"""Where a job tries out new rules for a patch."""

import math

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.algorithms.factored_search.patches import Episodes, Patch
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.values.errors import mean_and_error

CAUTION = 1.5  # standard errors that a change of a rule must gain


class Bench:
    """One job's copy of a patch's rules."""

    def __init__(
        self, patch: Patch, rules: Small, recording: Small, rng: np.random.Generator, budget: Budget
    ) -> None:
        self.patch, self.old, self.rules = patch, rules, rules.copy()
        self.recording, self.rng, self.budget = recording, rng, budget
        self.free = np.zeros(rules.shape[:2], bool)
        self.free[: patch.core] = True
        self.count, self._next = 0, int(rng.integers(2**20))

    def episodes(self, count: int) -> Episodes:
        """Fresh ones. They go on through the recording where the last ones ended."""
        self.budget.check()
        found = Episodes(self.patch, self.rules.shape[1], count, self.rng, self.budget.meter)
        found.replay(self.recording, (self._next + np.arange(count)) % self.recording.shape[2])
        self.count, self._next = count, self._next + count
        return found

    def gains(self, count: int) -> Floats:
        """Of the new rules over the old, in each episode."""
        episodes = self.episodes(count)
        return episodes.returns(self.rules) - episodes.returns(self.old)


def score(gains: Floats) -> float:
    """Their mean in standard errors. A change that makes no difference counts as a bad one."""
    mean, error = mean_and_error(gains)
    return mean / error if error else math.inf if mean > 0 else -math.inf
