"""Policies side by side, placed between the random policy and the best possible."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from decpomdp.core.errors import DecPomdpError, check_seed, positive_number, real_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.adapters import RANDOM, is_shared
from decpomdp.evaluation.diagnosis import solo_gains
from decpomdp.evaluation.evaluate import evaluate
from decpomdp.evaluation.experiments.methods import methods_of, upper_bound
from decpomdp.evaluation.experiments.scoring import Trial, rows_of
from decpomdp.policies.policy import Policy
from decpomdp.reporting.rows import Row, Run
from decpomdp.reporting.saving import save_rows
from decpomdp.reporting.tables import as_text


@dataclass(frozen=True)
class Comparison:
    """Rows to print or save. Adding comparisons joins their rows into one table."""

    rows: tuple[Row, ...]
    runs: Mapping[str, Sequence[Run]] = field(default_factory=dict, repr=False)  # by name

    def __add__(self, other: "Comparison") -> "Comparison":
        return Comparison(self.rows + other.rows)

    def __str__(self) -> str:
        return as_text(self.rows)

    def save(self, path: FilePath) -> None:
        """Write a table (.csv, .json, .md, .tex) or a plot (.png, .svg, .pdf)."""
        save_rows(self.rows, path)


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
    model, horizon = as_model(model), check_horizon(horizon)
    seeds = [*dict.fromkeys(map(check_seed, seeds))]
    reference = None if reference is None else real_number("reference", reference)
    limit = {} if time_limit is None else {"time_limit": positive_number("time_limit", time_limit)}
    methods = methods_of("planner", planners, limit) + methods_of("learner", learners)
    if policies is not None and not isinstance(policies, Mapping):
        raise DecPomdpError(f"policies must be a dict from names to policies, not {policies!r:.80}")
    names = [RANDOM, *map(str, policies or {}), *(method.label for method in methods)]
    if len(set(names)) < len(names) or not seeds:
        raise DecPomdpError(f"there must be a seed, and no two rows with one name: {names}")

    def trial(run: Run, seed: int) -> Trial:
        own = {} if isinstance(run.policy, Policy | str) else options
        evaluation = evaluate(model, run.policy, horizon, episodes=episodes, seed=seed, **own)
        gain = None
        if diagnose and evaluation.exact is not None:
            gain = max(solo_gains(model, run.policy, horizon, **own).values())
        return Trial(evaluation, run.seconds, gain)

    def trials_of(runs: Sequence[Run]) -> list[Trial]:
        return [trial(run, seed) for seed, run in enumerate(runs, start=seeds[0])]

    runs = {str(name): [*map(Run, _teams(given))] for name, given in (policies or {}).items()}
    trials = {name: trials_of(own) for name, own in ({RANDOM: [Run(RANDOM)]} | runs).items()}
    for method in methods:
        runs[method.label] = [method.run(model, horizon, seed) for seed in seeds]
        trials[method.label] = trials_of(runs[method.label])
    bound = upper_bound(model, horizon, [run for own in runs.values() for run in own])
    return Comparison(rows_of((label, horizon, model.discount), trials, bound, reference), runs)


def _teams(given: Any) -> list[Any]:
    """A list of whole teams is over seeds, while a list of callables or controllers is one team."""
    listed = list(given) if isinstance(given, list | tuple) else []
    whole = all(is_shared(own) or isinstance(own, Mapping | list | tuple) for own in listed)
    return listed if listed and whole else [given]
