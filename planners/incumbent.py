"""The best policy and the best bound so far."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.types import Layers

LAST_DIGITS = 1e-13  # of a value itself, which a long sum leaves uncertain


class Candidate(NamedTuple):
    policy: Layers
    value: float  # exact


@dataclass(eq=False)
class Incumbent:
    """It stops the budget when the target is reached or the gap is closed."""

    budget: Budget
    target: float = math.inf
    tolerance: float = 0.0  # values that differ by less count as equal
    best: Candidate | None = None
    upper_bound: float = math.inf
    history: list[tuple[float, float]] = field(default_factory=list)  # (seconds, value)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def value(self) -> float:
        return self.best.value if self.best else -math.inf

    @property
    def proven(self) -> bool:
        slack = 2 * self.tolerance + LAST_DIGITS * abs(self.value)
        return self.best is not None and self.value >= self.upper_bound - slack

    def keep(self, candidate: Candidate) -> None:
        """Make a tidy policy the result."""
        self.best = candidate
        self.history.append((self.budget.clock(), candidate.value))
        if candidate.value >= self.target - self.tolerance:
            self.budget.halt("target")
        self.tighten(math.inf)

    def tighten(self, bound: float) -> None:
        self.upper_bound = min(self.upper_bound, bound)
        if self.proven:
            self.budget.halt("optimal")
