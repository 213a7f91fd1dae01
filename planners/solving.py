"""The one way in: solve runs any planner, and bound looks for an upper bound alone."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from decpomdp.core.errors import (
    DecPomdpError,
    NoPolicyError,
    check_seed,
    positive_number,
    real_number,
    unknown,
)
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.planners import bounds
from decpomdp.planners.algorithms import anytime, baga, dp, imbdp, jesp, maa, mbdp, pbdp
from decpomdp.planners.running import Progress, run
from decpomdp.planners.task import MEMORY_LIMIT, SECOND, Task
from decpomdp.policies.policy import Policy, policy_for

PLANNERS: dict[str, Callable[..., None]] = {
    "anytime": anytime.plan,
    "mbdp": mbdp.plan,
    "imbdp": imbdp.plan,
    "maa": maa.plan,
    "dp": dp.plan,
    "pbdp": pbdp.plan,
    "jesp": jesp.plan,
    "baga": baga.plan,
}

SHALLOW_WORK = 2e8  # on the bound that every solution carries
BOUND_WORK = 1e10  # by bound, without a time limit


@dataclass(frozen=True)
class Solution:
    policy: Policy
    value: float  # the policy's exact value
    upper_bound: float  # no policy earns more
    optimal: bool  # proven, up to rounding
    seconds: float  # without compiling
    settings: Mapping[str, Any]
    stopped: str  # finished, optimal, target, time limit, memory limit or interrupted
    history: tuple[tuple[float, float], ...]  # (seconds, value) at each improvement
    details: Mapping[str, Any]  # what only this planner reports

    @property
    def gap(self) -> float:
        """How much better than this policy the best one can be."""
        return self.upper_bound - self.value

    def __repr__(self) -> str:
        proof = "optimal" if self.optimal else f"upper bound {self.upper_bound:.8g}"
        return f"<Solution: value {self.value:.8g}, {proof}, {self.seconds:.2f} s>"


@dataclass(frozen=True)
class Bound:
    upper_bound: float
    parts: Mapping[str, float]  # by kind: mdp, pomdp and reveal, as far as there was time
    seconds: float
    stopped: str


Result = TypeVar("Result", Solution, Bound)


def solve(
    model: Model | FilePath,
    horizon: int,
    planner: str = "anytime",
    *,
    seed: int = 0,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    target: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Solution:
    """Plan a joint policy. `options` are the planner's own; docs/planners.md lists them.

    Planning ends at the time limit in seconds, at the memory limit in GB, at the target value, or
    on Ctrl-C, with the best policy so far. Without a time limit, one seed gives one result.
    `progress` is called often with the share of work done, the best value and the upper bound.
    """
    options = planner_options(planner, options)
    task = _task(model, horizon, seed, time_limit, memory_limit, target)
    settings = {
        "planner": planner,
        "seed": seed,
        "time_limit": time_limit,
        "memory_limit": memory_limit,
    }
    settings |= {"target": target, "discount": task.model.discount} | options
    settings = {key: _plain(value) for key, value in settings.items()}

    def work() -> None:
        bounds.shallow_bounds(task, min(SHALLOW_WORK, 0.05 * SECOND * (time_limit or math.inf)))
        task.model.fingerprint  # noqa: B018 (now, so that it counts towards the time limit)
        PLANNERS[planner](task, **options)

    shortage = run(task, work, progress)
    if task.graph is None:
        if task.reason == "interrupted":
            raise KeyboardInterrupt
        limit = (
            f"memory limit of {memory_limit:g} GB: {shortage}"
            if shortage
            else f"time limit of {time_limit} s"
        )
        raise NoPolicyError(f"{planner} found no policy within the {limit}")
    return Solution(
        policy_for(task.model, task.graph, settings),
        task.value,
        task.value if task.proven else task.upper_bound,
        task.proven,
        task.clock(),
        settings,
        "optimal" if task.proven else task.reason,
        tuple(task.history),
        task.details,
    )


def bound(
    model: Model | FilePath,
    horizon: int,
    *,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    effort: float = 1.0,
    progress: Progress | None = None,
) -> Bound:
    """A value that no joint policy exceeds.

    Without a time limit it does up to `effort` times a fixed amount of work, about ten seconds'.
    """
    work = positive_number("effort", effort) * BOUND_WORK
    task = _task(model, horizon, 0, time_limit, memory_limit, None)

    def work_left(spent: float) -> float:
        task.done = 0.0 if time_limit else spent / work
        return SECOND * (0.97 * time_limit - task.clock()) if time_limit else work - spent

    run(task, lambda: bounds.deep_bounds(task, work_left), progress)
    return Bound(task.upper_bound, task.bounds, task.clock(), task.reason)


def uninterrupted(result: Result) -> Result:
    """For a caller with more to do: pass on the Ctrl-C that solve or bound took as a stop."""
    if result.stopped == "interrupted":
        raise KeyboardInterrupt
    return result


def planner_options(planner: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """All of a planner's options: the given ones, and the defaults for the rest."""
    if not isinstance(planner, str) or planner not in PLANNERS:
        raise unknown("planner", planner, PLANNERS)
    defaults = keyword_defaults(PLANNERS[planner])
    for key in given.keys() - defaults.keys():
        takers = [name for name, plan in PLANNERS.items() if key in keyword_defaults(plan)]
        if takers:
            raise DecPomdpError(
                f"{key} is not an option of {planner}, but of {' and '.join(takers)}"
            )
        raise unknown(f"{planner} option", key, defaults)
    return defaults | dict(given)


def _task(
    model: Model | FilePath,
    horizon: int,
    seed: int,
    time_limit: float | None,
    memory_limit: float,
    target: float | None,
) -> Task:
    return Task(
        as_model(model),
        check_horizon(horizon),
        check_seed(seed),
        None if time_limit is None else positive_number("time_limit", time_limit),
        positive_number("memory_limit", memory_limit),
        None if target is None else real_number("target", target),
    )


def _plain(setting: Any) -> Any:
    """A setting as JSON can hold it."""
    return (
        repr(setting)
        if isinstance(setting, Policy)
        else getattr(setting, "item", lambda: setting)()
    )
