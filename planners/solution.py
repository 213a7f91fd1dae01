"""What planning reports: as it goes, and at its end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from decpomdp.policies.policy import Policy


class Status(NamedTuple):
    """What a progress callback receives."""

    done: float  # the share of the work, from 0 to 1
    value: float  # -inf until there is a policy
    upper_bound: float


Progress = Callable[[Status], None]


@dataclass(frozen=True)
class Solution:
    policy: Policy
    value: float  # the policy's exact value, unless it is estimated
    upper_bound: float  # no policy earns more in the model, which may be an estimated one
    optimal: bool  # proven, up to rounding
    seconds: float  # without compiling
    settings: Mapping[str, Any]
    stopped: str  # finished, optimal, target, time limit, memory limit or interrupted
    history: tuple[tuple[float, float], ...]  # (seconds, value) at each improvement
    details: Mapping[str, Any]  # what only this planner reports
    estimated: bool = False  # the value is a mean of episodes, or comes from trials of an env
    value_error: float = 0.0  # the standard error of such a value
    sizes: tuple[tuple[int, float], ...] = ()  # at an infinite horizon: (nodes, the best value)
    model_value: float | None = None  # in the estimated model that it was fitted to, as is history

    @property
    def gap(self) -> float:
        """How much better than this policy the best one can be."""
        return self.upper_bound - self.value

    def __repr__(self) -> str:
        proof = "optimal" if self.optimal else f"upper bound {self.upper_bound:.8g}"
        value = f"{self.value:.8g}"
        if self.model_value is not None:
            value = f"{self.value:.6g} ± {self.value_error:.2g} in the env (estimated)"
            proof += " in the estimated model"
        elif self.estimated:
            value = f"{self.value:.6g} ± {self.value_error:.2g} (sampled)"
        return f"<Solution: value {value}, {proof}, {self.seconds:.2f} s>"


@dataclass(frozen=True)
class Bound:
    upper_bound: float
    parts: Mapping[str, float]  # by kind: mdp, pomdp and reveal, or local and opening
    seconds: float
    stopped: str
    estimated: bool = False  # it then bounds the model that was sampled from an env, not that env

    def __repr__(self) -> str:
        where = " in the estimated model" * self.estimated
        return f"<Bound: at most {self.upper_bound:.8g}{where}, {self.seconds:.2f} s>"
