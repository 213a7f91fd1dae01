"""Policies side by side, placed between the random policy and the best possible."""

from __future__ import annotations

import math
import os
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError, check_seed, positive_number, real_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.adapters import RANDOM, is_shared
from decpomdp.evaluation.evaluate import Evaluation, evaluate, interval
from decpomdp.evaluation.experiments.methods import Run, methods_of
from decpomdp.planners.solving import bound, uninterrupted
from decpomdp.policies.policy import Policy

BOUND_EFFORT = 0.2


@dataclass(frozen=True)
class Row:
    """One policy, or one method over several seeds. docs/evaluation.md explains each field."""

    problem: str
    horizon: int
    name: str
    exact: float | None
    mean: float
    standard_error: float
    low: float
    high: float
    agrees: bool | None
    episodes: int
    seeds: int
    seed_low: float | None
    seed_high: float | None
    seed_deviation: float | None
    score: float | None
    gap: float
    memory: int | None
    seconds: float | None
    solo_gain: float | None
    reference: float
    upper_bound: float
    discount: float

    @property
    def value(self) -> float:
        return self.mean if self.exact is None else self.exact


@dataclass(frozen=True)
class Comparison:
    """Rows to print or save. Adding comparisons joins their rows into one table."""

    rows: tuple[Row, ...]
    runs: Mapping[str, Sequence[Run]] = field(default_factory=dict, repr=False)  # by name

    def __add__(self, other: Comparison) -> Comparison:
        return Comparison(self.rows + other.rows)

    def __str__(self) -> str:
        from decpomdp.reporting.tables import as_text

        return as_text(self.rows)

    def save(self, path: FilePath) -> None:
        """Write a table (.csv, .json, .md, .tex) or a plot (.png, .svg, .pdf)."""
        from decpomdp.reporting.saving import save_rows

        save_rows(self.rows, path)


class Trial(NamedTuple):
    """What one seed gave."""

    evaluation: Evaluation
    seconds: float | None = None
    solo_gain: float | None = None


def compare(
    model: Model | FilePath,
    horizon: int,
    policies: Mapping[str, Any] | None = None,
    *,
    planners: Sequence[str | Mapping[str, Any]] = ("anytime",),
    learners: Sequence[str | Mapping[str, Any]] = (),
    seeds: Sequence[int] = (0,),
    episodes: int | None = None,
    reference: float | None = None,
    time_limit: float | None = None,
    diagnose: bool = False,
    problem: str | None = None,
    **options: Any,
) -> Comparison:
    """Compare the random policy, your policies by name, and planners and learners over seeds.

    A policy is anything that evaluate takes, with its `options`, or a list of such, one from each
    training seed. A planner or learner is a name, or a dict of its "name" and options. Scores run
    from 0 for random to 1 for the `reference` value, which is by default the best row's. With
    `diagnose`, each row also says the most that one agent could gain alone.
    """
    label = problem or (os.fspath(model) if isinstance(model, str | os.PathLike) else "model")
    model, horizon, seeds = (
        as_model(model),
        check_horizon(horizon),
        [*dict.fromkeys(map(check_seed, seeds))],
    )
    reference = None if reference is None else real_number("reference", reference)
    limit = {} if time_limit is None else {"time_limit": positive_number("time_limit", time_limit)}
    methods = methods_of("planner", planners, limit) + methods_of("learner", learners)
    if policies is not None and not isinstance(policies, Mapping):
        raise DecPomdpError(f"policies must be a dict from names to policies, not {policies!r:.80}")
    names = [RANDOM, *map(str, policies or {}), *(method.label for method in methods)]
    if len(set(names)) < len(names) or not seeds:
        raise DecPomdpError(f"there must be a seed, and no two rows with one name: {names}")

    def trials_of(runs: Sequence[Run]) -> list[Trial]:
        return [
            _trial(model, run, horizon, episodes, seeds[0] + index, diagnose, options)
            for index, run in enumerate(runs)
        ]

    runs = {
        str(name): [Run(own) for own in _over_seeds(given)]
        for name, given in (policies or {}).items()
    }
    trials = {RANDOM: trials_of([Run(RANDOM)])} | {
        name: trials_of(own) for name, own in runs.items()
    }
    for method in methods:
        runs[method.label] = [method.run(model, horizon, seed) for seed in seeds]
        trials[method.label] = trials_of(runs[method.label])
    upper_bound = _best_bound(model, horizon, [run for own in runs.values() for run in own])
    return Comparison(rows_of(label, horizon, model.discount, trials, upper_bound, reference), runs)


def rows_of(
    problem: str,
    horizon: int,
    discount: float,
    trials: Mapping[str, Sequence[Trial]],
    upper_bound: float,
    reference: float | None,
) -> tuple[Row, ...]:
    values = {
        name: statistics.fmean(trial.evaluation.value for trial in own)
        for name, own in trials.items()
    }
    floor, top = values[RANDOM], max(values.values()) if reference is None else reference
    coincide = math.isclose(top, floor, rel_tol=1e-9, abs_tol=1e-12)
    return tuple(
        Row(
            problem=problem,
            horizon=horizon,
            name=name,
            discount=discount,
            reference=top,
            upper_bound=upper_bound,
            score=None if coincide else (values[name] - floor) / (top - floor) + 0.0,
            gap=max(upper_bound - values[name], 0.0),
            **_pooled(own),
            **_over_training(own),
        )
        for name, own in trials.items()
    )


def _over_seeds(given: Any) -> list[Any]:
    """A list of whole teams is over seeds, while a list of callables or controllers is one team."""
    if (
        isinstance(given, list | tuple)
        and given
        and all(is_shared(own) or isinstance(own, Mapping | list | tuple) for own in given)
    ):
        return list(given)
    return [given]


def _trial(
    model: Model,
    run: Run,
    horizon: int,
    episodes: int | None,
    seed: int,
    diagnose: bool,
    options: dict[str, Any],
) -> Trial:
    options = {} if isinstance(run.policy, Policy | str) else options
    evaluation, gain = (
        evaluate(model, run.policy, horizon, episodes=episodes, seed=seed, **options),
        None,
    )
    if diagnose and evaluation.exact is not None:
        from decpomdp.evaluation.diagnosis import solo_gains

        gain = max(solo_gains(model, run.policy, horizon, **options).values())
    return Trial(evaluation, run.seconds, gain)


def _best_bound(model: Model, horizon: int, runs: list[Run]) -> float:
    known = [run.upper_bound for run in runs if run.upper_bound is not None]
    if not any(run.optimal for run in runs):
        known.append(uninterrupted(bound(model, horizon, effort=BOUND_EFFORT)).upper_bound)
    return min(known)


def _mean(numbers: Iterable[float | None]) -> float | None:
    listed = list(numbers)
    return None if None in listed else statistics.fmean(number or 0.0 for number in listed)


def _pooled(trials: Sequence[Trial]) -> dict[str, Any]:
    """The mean over these very policies. Its error comes from the episodes alone."""
    each = [trial.evaluation for trial in trials]
    mean, episodes = statistics.fmean(own.mean for own in each), sum(own.episodes for own in each)
    error = math.hypot(*(own.standard_error for own in each)) / len(each)
    low, high = interval(mean, error, episodes)
    verdicts = [own.agrees for own in each]
    return {
        "exact": _mean(own.exact for own in each),
        "mean": mean,
        "standard_error": error,
        "low": low,
        "high": high,
        "agrees": None if None in verdicts else all(verdicts),
        "episodes": episodes,
        "memory": each[0].memory if len({own.memory for own in each}) == 1 else None,
        "seconds": _mean(trial.seconds for trial in trials),
        "solo_gain": _mean(trial.solo_gain for trial in trials),
    }


def _over_training(trials: Sequence[Trial]) -> dict[str, Any]:
    """What another seed would give. Exact values have no episode noise; means have it removed."""
    each, count = [trial.evaluation for trial in trials], len(trials)
    if count == 1:
        return {"seeds": 1, "seed_low": None, "seed_high": None, "seed_deviation": None}
    values = [own.value for own in each]
    variance = statistics.variance(values)
    noise = statistics.fmean(own.standard_error**2 if own.exact is None else 0.0 for own in each)
    low, high = interval(statistics.fmean(values), math.sqrt(variance / count), count)
    return {
        "seeds": count,
        "seed_low": low,
        "seed_high": high,
        "seed_deviation": math.sqrt(max(variance - noise, 0)),
    }
