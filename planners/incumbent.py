"""The best policy and the best bound so far, and whether they meet."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.types import Layers

# Bounds come from raised rewards (kernels/rounding.py), so even the tightest lies above the value.
SLACK = 3  # a proof's gap may be so many times what raising adds to the policy's value
CANCELLING = 1e3  # of rewards that cancel, so many times the value count. Past that we cannot tell


class Candidate(NamedTuple):
    policy: Layers
    value: float  # exact


@dataclass(eq=False)
class Incumbent:
    """It stops the budget when the target is reached or the gap is closed."""

    budget: Budget
    target: float = math.inf
    margin: float = 0.0  # by which rewards are raised
    raised_value: Callable[[Layers], float] | None = None
    best: Candidate | None = None
    upper_bound: float = math.inf
    history: list[tuple[float, float]] = field(default_factory=list)  # (seconds, value)
    details: dict[str, Any] = field(default_factory=dict)
    _surplus: float | None = None  # what raising adds to the value, once that has been needed

    @property
    def value(self) -> float:
        return self.best.value if self.best else -math.inf

    @property
    def proven(self) -> bool:
        return self.proven_by(self.upper_bound)

    def proven_by(self, bound: float) -> bool:
        near = self.best is not None and bound <= self.value + SLACK * self._most_surplus()
        return bool(near and bound <= self.floor())

    def floor(self) -> float:
        """The highest bound that is a proof."""
        if self.best is None:
            return -math.inf
        if self._surplus is None:
            self._surplus = self._surplus_of(self.best)
        return self.value + SLACK * min(self._surplus, self._most_surplus())

    def keep(self, candidate: Candidate) -> None:
        """Make a tidy policy the result."""
        self.best, self._surplus = candidate, None
        self.history.append((self.budget.clock(), candidate.value))
        if candidate.value + self.margin * abs(candidate.value) >= self.target:
            self.budget.halt("target")
        self.tighten(math.inf)

    def tighten(self, bound: float) -> None:
        self.upper_bound = min(self.upper_bound, bound)
        if self.best and self.upper_bound < self.value - SLACK * self._most_surplus():
            raise DecPomdpError(
                f"the planner gave {self.upper_bound:.10g} as an upper bound, but one of its "
                f"policies earns {self.value:.10g}"
            )
        if self.proven:
            self.budget.halt("optimal")

    def settle(self, winner: Candidate, bound: float | None = None) -> None:
        """Take note that no policy earns more raised rewards than this one, which was offered.

        A search that has its own figure for them gives that as the bound.
        """
        surplus = self._surplus_of(winner)
        self._surplus = max(surplus, self._surplus or 0.0)  # ours is as good, so that proves it too
        self.tighten(winner.value + surplus if bound is None else bound)

    def _surplus_of(self, candidate: Candidate) -> float:
        raised = self.raised_value(candidate.policy) if self.raised_value else candidate.value
        return max(raised - candidate.value, self.margin * abs(candidate.value))

    def _most_surplus(self) -> float:
        return CANCELLING * self.margin * max(abs(self.value), 1.0)
