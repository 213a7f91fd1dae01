"""Planners and learners under one roof, as comparisons and sweeps run them."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.learners import LEARNERS, learn, learner_options
from decpomdp.planners.kernels.compiling import stopwatch
from decpomdp.planners.solving import bound, planner_options, solve, uninterrupted
from decpomdp.reporting.rows import Run

LIMITS = ("time_limit", "memory_limit", "target")  # what every planner takes beside its own options
BOUND_EFFORT = 0.2  # about two seconds, so that the bound does not outlast a quick planner


class Method(NamedTuple):
    kind: str  # planner or learner
    name: str
    settings: dict[str, Any]  # all of them, defaults too
    label: str  # the name, with the settings that were given

    def run(self, model: Model, horizon: int, seed: int, **overrides: Any) -> Run:
        if self.kind == "learner":
            clock = stopwatch()
            return Run(learn(model, horizon, self.name, seed=seed, **self.settings), clock())
        settings = self.settings | overrides
        found = uninterrupted(solve(model, horizon, self.name, seed=seed, **settings))
        return Run(found.policy, found.seconds, found.upper_bound, found.optimal, found.history)


def upper_bound(model: Model, horizon: int, runs: Sequence[Run] = ()) -> float:
    """The lowest of the runs' bounds, and of a new one unless a run is optimal."""
    known = [run.upper_bound for run in runs if run.upper_bound is not None]
    if not any(run.optimal for run in runs):
        known.append(uninterrupted(bound(model, horizon, effort=BOUND_EFFORT)).upper_bound)
    return min(known)


def methods_of(
    kind: str, entries: Sequence[Any], limits: Mapping[str, Any] | None = None
) -> list[Method]:
    return [_method(kind, name, given, limits or {}) for name, given in variants(kind, entries)]


def variants(kind: str, entries: Sequence[Any]) -> list[tuple[str, dict[str, Any]]]:
    """Names with settings, from names or tables. A list stands for each of its values."""
    found = []
    for entry in [entries] if isinstance(entries, str | Mapping) else entries:
        table = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name = table.pop("name", None)
        if not isinstance(name, str):
            raise DecPomdpError(f"a {kind} is a name, or a table with one, not {entry!r:.80}")
        choices = [value if isinstance(value, list) else [value] for value in table.values()]
        if not all(choices):
            raise DecPomdpError(f"a setting of the {kind} {name} is an empty list")
        for values in itertools.product(*choices):
            found.append((name, dict(zip(table, values, strict=True))))
    return found


def label_of(name: str, settings: Mapping[str, Any]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def _method(kind: str, name: str, given: dict[str, Any], limits: Mapping[str, Any]) -> Method:
    if kind == "learner":
        if name not in LEARNERS:
            raise unknown("learner", name, LEARNERS)
        return Method(kind, name, learner_options(name, given), label_of(name, given))
    own = planner_options(name, {key: value for key, value in given.items() if key not in LIMITS})
    return Method(kind, name, own | dict(limits) | given, label_of(name, given))
