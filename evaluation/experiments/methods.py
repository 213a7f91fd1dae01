"""Planners and learners behind one interface, as comparisons and sweeps configure and run them."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError, positive_number, real_number
from decpomdp.core.limits import check_size
from decpomdp.core.options import label_of
from decpomdp.envs.models.factored.model import flat_if_possible
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.learners import LEARNERS, learn, learner_options
from decpomdp.planners.algorithms.starts import fitted_start
from decpomdp.planners.bounds.greatest_reward import plain_bound
from decpomdp.planners.kernels.compiling import stopwatch
from decpomdp.planners.solving import (
    PLANNERS,
    bound,
    check_horizon_suits,
    planner_options,
    solve,
    uninterrupted,
)
from decpomdp.policies.policy import unwrapped
from decpomdp.reporting.rows import MethodRun

# The options that every planner takes, each with the function that checks it.
LIMIT_CHECKS: dict[str, Callable[[str, Any], float]] = {
    "time_limit": positive_number,
    "memory_limit": positive_number,
    "target": real_number,
}
MOST_VARIANTS = 100_000  # combinations of settings for one planner, learner or problem
BOUND_EFFORT = 0.2  # about two seconds, so that the bound does not outlast a quick planner


class ConfiguredMethod(NamedTuple):
    """A planner or a learner, with a value for each of its settings."""

    kind: str  # "planner" or "learner"
    name: str
    settings: dict[str, Any]  # including the defaults
    label: str  # the name, with the settings that were given

    def check_horizon(self, horizon: float) -> None:
        """Refuse a horizon that the method cannot plan or learn for."""
        if self.kind == "planner":
            check_horizon_suits(self.name, horizon, self.settings)
        elif horizon == math.inf:
            raise DecPomdpError(f"the learner {self.name} needs a finite horizon")

    def check(self, model: Model, horizon: float) -> None:
        """Refuse an unsuitable horizon, or a `start` policy that does not fit the problem."""
        self.check_horizon(horizon)
        if self.settings.get("start") is not None:
            fitted_start(self.settings["start"], model, horizon)

    def run(self, model: Model, horizon: float, seed: int, **overrides: Any) -> MethodRun:
        if self.kind == "learner":
            clock = stopwatch()
            policy = learn(model, int(horizon), self.name, seed=seed, **self.settings)
            return MethodRun(policy, clock())
        settings = self.settings | overrides
        solution = uninterrupted(solve(model, horizon, self.name, seed=seed, **settings))
        return MethodRun(
            solution.policy,
            solution.seconds,
            solution.upper_bound,
            solution.optimal,
            solution.history,
            solution.sizes,
        )


def upper_bound(model: Model, horizon: float, runs: Sequence[MethodRun] = ()) -> float:
    """Give the lowest of the runs' bounds. Unless a run is optimal, compute one more."""
    known = [run.upper_bound for run in runs if run.upper_bound is not None]
    if not any(run.optimal for run in runs):
        known.append(uninterrupted(bound(model, horizon, effort=BOUND_EFFORT)).upper_bound)
    return min(known)


def quick_bound(model: Model, horizon: float, runs: Sequence[MethodRun]) -> float:
    """Give a bound without any search: a run's, or the best reward taken at every step."""
    known = [run.upper_bound for run in runs if run.upper_bound is not None]
    return min([plain_bound(flat_if_possible(model), horizon), *known])


def methods_of(
    kind: str, entries: Sequence[Any], limits: Mapping[str, Any] | None = None
) -> list[ConfiguredMethod]:
    """Check and configure planners or learners. A planner's own limits override `limits`."""
    return [_method(kind, name, given, limits or {}) for name, given in variants(kind, entries)]


def variants(kind: str, entries: Any) -> list[tuple[str, dict[str, Any]]]:
    """Expand names, and dicts with a "name", into pairs of a name and its settings.

    A setting whose value is a list gives one pair for each of its values.
    """
    if entries is None:
        return []
    single = isinstance(entries, str | Mapping) or not isinstance(entries, Iterable)
    expanded = []
    for entry in [entries] if single else entries:
        table = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name = table.pop("name", None)
        if not isinstance(name, str):
            raise DecPomdpError(f"a {kind} is a name, or a table with one, not {entry!r:.80}")
        choices = [
            given if isinstance(given, list | tuple | range) else [given]
            for given in table.values()
        ]
        if not all(choices):
            raise DecPomdpError(f"a setting of the {kind} {name} is an empty list")
        sizes = (len(values[: MOST_VARIANTS + 1]) for values in choices)
        check_size(f"settings of the {kind} {name}", math.prod(sizes), MOST_VARIANTS)
        for values in itertools.product(*choices):
            expanded.append((name, dict(zip(table, values, strict=True))))
    return expanded


def _method(
    kind: str, name: str, given: dict[str, Any], limits: Mapping[str, Any]
) -> ConfiguredMethod:
    other, other_names = ("planner", PLANNERS) if kind == "learner" else ("learner", LEARNERS)
    if name in other_names:
        raise DecPomdpError(f"{name} is a {other}, so list it among the {other}s")
    if kind == "learner":
        return ConfiguredMethod(kind, name, learner_options(name, given), label_of(name, given))
    if "start" in given:
        given["start"] = unwrapped(given["start"])
    # The values stay as they were given, since a cell's key tells 1 from 1.0.
    for key in given.keys() & LIMIT_CHECKS.keys():
        if given[key] is not None or key == "memory_limit":
            LIMIT_CHECKS[key](key, given[key])
    options = {key: value for key, value in given.items() if key not in LIMIT_CHECKS}
    settings = planner_options(name, options) | dict(limits) | given
    return ConfiguredMethod(kind, name, settings, label_of(name, given))
