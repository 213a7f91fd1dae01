"""Planners and learners under one roof, as comparisons and sweeps run them."""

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
from decpomdp.reporting.rows import Run

# What every planner takes beside its own options, with the check of each
LIMITS: dict[str, Callable[[str, Any], float]]
LIMITS = {"time_limit": positive_number, "memory_limit": positive_number, "target": real_number}
MOST_VARIANTS = 100_000  # of one planner, learner or problem
BOUND_EFFORT = 0.2  # about two seconds, so that the bound does not outlast a quick planner


class Method(NamedTuple):
    kind: str  # planner or learner
    name: str
    settings: dict[str, Any]  # all of them, defaults too
    label: str  # the name, with the settings that were given

    def check_horizon(self, horizon: float) -> None:
        """Refuse a horizon that it cannot plan or learn for."""
        if self.kind == "planner":
            check_horizon_suits(self.name, horizon, self.settings)
        elif horizon == math.inf:
            raise DecPomdpError(f"the learner {self.name} needs a finite horizon")

    def check(self, model: Model, horizon: float) -> None:
        self.check_horizon(horizon)
        if self.settings.get("start") is not None:
            fitted_start(self.settings["start"], model, horizon)

    def run(self, model: Model, horizon: float, seed: int, **overrides: Any) -> Run:
        if self.kind == "learner":
            clock = stopwatch()
            return Run(learn(model, int(horizon), self.name, seed=seed, **self.settings), clock())
        settings = self.settings | overrides
        found = uninterrupted(solve(model, horizon, self.name, seed=seed, **settings))
        return Run(
            found.policy,
            found.seconds,
            found.upper_bound,
            found.optimal,
            found.history,
            found.sizes,
        )


def upper_bound(model: Model, horizon: float, runs: Sequence[Run] = ()) -> float:
    """The lowest of the runs' bounds, and of a new one unless a run is optimal."""
    known = [run.upper_bound for run in runs if run.upper_bound is not None]
    if not any(run.optimal for run in runs):
        known.append(uninterrupted(bound(model, horizon, effort=BOUND_EFFORT)).upper_bound)
    return min(known)


def quick_bound(model: Model, horizon: float, runs: Sequence[Run]) -> float:
    """The lowest of the runs' bounds, and of the best reward at every step."""
    known = [run.upper_bound for run in runs if run.upper_bound is not None]
    return min([plain_bound(flat_if_possible(model), horizon), *known])


def methods_of(
    kind: str, entries: Sequence[Any], limits: Mapping[str, Any] | None = None
) -> list[Method]:
    return [_method(kind, name, given, limits or {}) for name, given in variants(kind, entries)]


def variants(kind: str, entries: Any) -> list[tuple[str, dict[str, Any]]]:
    """Names with settings, from names or tables. A list stands for each of its values."""
    found = []
    single = isinstance(entries, str | Mapping) or not isinstance(entries, Iterable)
    for entry in [] if entries is None else [entries] if single else entries:
        table = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name = table.pop("name", None)
        if not isinstance(name, str):
            raise DecPomdpError(f"a {kind} is a name, or a table with one, not {entry!r:.80}")
        choices = [
            own if isinstance(own, list | tuple | range) else [own] for own in table.values()
        ]
        if not all(choices):
            raise DecPomdpError(f"a setting of the {kind} {name} is an empty list")
        sizes = (len(values[: MOST_VARIANTS + 1]) for values in choices)
        check_size(f"settings of the {kind} {name}", math.prod(sizes), MOST_VARIANTS)
        for values in itertools.product(*choices):
            found.append((name, dict(zip(table, values, strict=True))))
    return found


def _method(kind: str, name: str, given: dict[str, Any], limits: Mapping[str, Any]) -> Method:
    other, others = ("planner", PLANNERS) if kind == "learner" else ("learner", LEARNERS)
    if name in others:
        raise DecPomdpError(f"{name} is a {other}, so list it among the {other}s")
    if kind == "learner":
        return Method(kind, name, learner_options(name, given), label_of(name, given))
    if "start" in given:
        given["start"] = unwrapped(given["start"])
    # The values stay as they were given, since a cell's key tells 1 from 1.0.
    for key in given.keys() & LIMITS.keys():
        if given[key] is not None or key == "memory_limit":
            LIMITS[key](key, given[key])
    own = planner_options(name, {key: value for key, value in given.items() if key not in LIMITS})
    return Method(kind, name, own | dict(limits) | given, label_of(name, given))
