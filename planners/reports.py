"""What a finished run reports: a Solution, or why there is none."""

from collections.abc import Mapping
from typing import Any

from decpomdp.core.errors import (
    DecPomdpError,
    NoPolicyError,
)
from decpomdp.envs.models.factored.model import cheap_fingerprint
from decpomdp.envs.models.model import Model
from decpomdp.planners.budget import Budget
from decpomdp.planners.incumbent import Contender, Incumbent
from decpomdp.planners.solution import Solution
from decpomdp.planners.values.value import rounding
from decpomdp.policies.policy import Policy

IMPOSSIBLE_ERRORS = 8  # an estimate that exceeds the bound by so many shows that to be false


def solution_of(
    model: Model, horizon: float, incumbent: Incumbent, best: Contender, settings: dict[str, Any]
) -> Solution:
    budget, policy = incumbent.budget, None
    while policy is None:  # a large one takes a moment, in which Ctrl-C must not lose it
        try:
            fingerprint = cheap_fingerprint(model)
            policy = Policy(model.spaces, best.make_graphs(), horizon, fingerprint, settings)
        except KeyboardInterrupt:
            budget.halt("interrupted")
    value, proven, details = best.value, incumbent.proves(best), dict(incumbent.details)
    if value.kind == "estimate":  # it may have missed a rare, costly event, and so passed the bound
        value = value.with_rare_events(model, horizon)
        least = value.mean - IMPOSSIBLE_ERRORS * value.error - rounding(value.mean)
        if least > incumbent.upper_bound:
            raise DecPomdpError(
                f"the planner gave {incumbent.upper_bound:.10g} as an upper bound, but its policy "
                f"earns {value.mean:.6g} ± {value.error:.2g}"
            )
        value = value._replace(mean=min(value.mean, incumbent.upper_bound))
        details["episodes"] = value.episodes
    return Solution(
        policy=policy,
        value=value.mean,
        upper_bound=value.mean if proven else incumbent.upper_bound,
        optimal=proven,
        seconds=budget.clock(),
        settings=settings,
        stopped="optimal" if proven and not budget.interrupted else why_stopped(budget),
        history=incumbent.history,
        details=details,
        estimated=value.kind == "estimate",
        value_error=value.error,
        sizes=tuple((each.nodes, each.value.mean) for each in incumbent.frontier if each.nodes),
    )


def why_no_policy(
    budget: Budget, settings: Mapping[str, Any], shortage: str | None, not_finite: bool
) -> BaseException:
    if budget.interrupted:
        return KeyboardInterrupt()
    if not_finite and not shortage:
        return NoPolicyError(
            f"{settings['planner']} found no policy that surely gets to where nothing is paid any "
            f"more. More {'time' if settings['time_limit'] else 'effort'} may find one, but agents "
            "that do not see the state may have none. Then pass a discount below 1, or give a "
            "finite horizon"
        )
    limit = f"time limit of {settings['time_limit']} s"
    if shortage:
        limit = f"memory limit of {settings['memory_limit']:g} GB: {shortage}"
    elif not budget.reason:
        if not settings.get("max_nodes"):
            return NoPolicyError(f"{settings['planner']} ended without calling task.offer")
        limit = f"limit of max_nodes={settings['max_nodes']}, as agents must heed their masks"
    return NoPolicyError(f"{settings['planner']} found no policy within the {limit}")


def why_stopped(budget: Budget) -> str:
    return "interrupted" if budget.interrupted else budget.reason or "finished"
