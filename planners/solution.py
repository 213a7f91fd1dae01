"""What planning reports: as it goes, and at its end."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from decpomdp.policies.policy import Policy

WIDE_GAP = 0.25  # as a share of the size of the value or of the bound, whichever is larger


class Status(NamedTuple):
    """What a progress callback receives."""

    done: float  # the share of the work, from 0 to 1
    value: float  # -inf until there is a policy
    upper_bound: float


Progress = Callable[[Status], None]


@dataclass(frozen=True)
class Solution:
    """The policy that `solve` found, with its value and how far that can be from the optimum.

    Attributes:
        policy: The joint policy.
        value: The policy's expected return. It is exact unless `estimated` is true.
        upper_bound: No policy earns more in the model, which may be an estimated one.
        gap: `upper_bound - value`.
        has_wide_gap: Whether the gap is over a quarter of the value's size, and of the bound's. The
            printout then says that the policy may be far from the best.
        optimal: Whether the policy is proven optimal, up to rounding.
        seconds: The time that planning took, without compiling.
        settings: The planner's name, the seed, the limits, the discount and the options.
        stopped: Why planning ended: "finished", "optimal", "target", "time limit", "memory limit"
            or "interrupted".
        history: (seconds, value) at each improvement.
        details: What only this planner reports.
        estimated: Whether the value is a mean of episodes, or comes from trials of an env.
        value_error: The standard error of such a value, and otherwise 0.
        sizes: At an infinite horizon, (nodes, the best value with so many) for each size.
        model_value: If the model was estimated from an env, the policy's value in that model, to
            which `history` also refers. Otherwise None.

    Example:
        >>> solution = decpomdp.solve("tiger", 2)
        >>> print(solution.value, solution.optimal, solution.gap)
        -4.0 True 0.0
    """

    policy: Policy
    value: float
    upper_bound: float
    optimal: bool
    seconds: float
    settings: Mapping[str, Any]
    stopped: str
    history: tuple[tuple[float, float], ...]
    details: Mapping[str, Any]
    estimated: bool = False
    value_error: float = 0.0
    sizes: tuple[tuple[int, float], ...] = ()
    model_value: float | None = None

    @property
    def gap(self) -> float:
        """How much better than this policy the best one can be."""
        return self.upper_bound - self.value

    @property
    def has_wide_gap(self) -> bool:
        """Whether the bound leaves room for a policy that is far better."""
        size = max(abs(self.value), abs(self.upper_bound))
        return bool(self.gap > WIDE_GAP * size or self.gap == math.inf)

    def __repr__(self) -> str:
        proof = "optimal" if self.optimal else f"upper bound {self.upper_bound:.8g}"
        value = f"{self.value:.8g}"
        if self.model_value is not None:
            value = f"{self.value:.6g} ± {self.value_error:.2g} in the env (estimated)"
            proof += " in the estimated model"
        elif self.estimated:
            value = f"{self.value:.6g} ± {self.value_error:.2g} (sampled)"
        proof += " (a wide gap: the policy may be far from the best)" * self.has_wide_gap
        return f"<Solution: value {value}, {proof}, {self.seconds:.2f} s>"


@dataclass(frozen=True)
class Bound:
    """The result of `bound`: a value that no policy exceeds."""

    upper_bound: float
    parts: Mapping[str, float]  # by kind, such as mdp; docs/planners.md lists them
    seconds: float
    stopped: str
    estimated: bool = False  # it then bounds the model that was sampled from an env, not that env

    def __repr__(self) -> str:
        where = " in the estimated model" * self.estimated
        return f"<Bound: at most {self.upper_bound:.8g}{where}, {self.seconds:.2f} s>"
