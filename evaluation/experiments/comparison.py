"""Policies side by side, placed between the random policy and the best possible."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from decpomdp.core.errors import (
    DecPomdpError,
    NoPolicyError,
    check_seed,
    flag,
    positive_number,
    real_number,
    unknown,
    whole_number,
)
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.options import keyword_defaults
from decpomdp.core.text import printable
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.evaluate import MOST_EPISODES
from decpomdp.evaluation.experiments.counting import Count, counter
from decpomdp.evaluation.experiments.methods import Method, methods_of, quick_bound, upper_bound
from decpomdp.evaluation.experiments.scoring import Trial, rows_of
from decpomdp.evaluation.experiments.teams import Entrant, entrants_of
from decpomdp.evaluation.experiments.trials import Judge
from decpomdp.evaluation.teams import RANDOM, team_of
from decpomdp.planners.solving import solve, uninterrupted
from decpomdp.planners.values.value import rounding
from decpomdp.reporting.loading import load_rows
from decpomdp.reporting.rows import Row, Run, measured_alike
from decpomdp.reporting.saving import save_rows
from decpomdp.reporting.tables import as_text

MOST_SEEDS = 10_000  # a larger count is more likely one seed, given where the count belongs
SLACK = 0.005  # of a value that was published with three digits


@dataclass(frozen=True)
class Comparison:
    """Rows to print or save. Adding comparisons joins their rows into one table."""

    rows: tuple[Row, ...]
    runs: Mapping[str, Sequence[Run]] = field(default_factory=dict, repr=False)  # by name
    missing: tuple[str, ...] = ()  # which planners found no policy, and why

    def __add__(self, other: "Comparison") -> "Comparison":
        if not isinstance(other, Comparison):
            return NotImplemented
        return Comparison(
            measured_alike(self.rows + other.rows), missing=self.missing + other.missing
        )

    def __str__(self) -> str:
        return "\n".join(
            [as_text(self.rows) if self.rows else "No rows.", *map(printable, self.missing)]
        )

    def save(self, path: FilePath, *, paper: bool = False) -> None:
        """Write a table (.csv, .json, .md, .tex) or a figure (.png, .svg, .pdf).

        With `paper`, a .tex, .md or .csv table has a row for each method and a column for each
        problem.
        """
        save_rows(self.rows, path, flag("paper", paper))

    @classmethod
    def load(cls, path: FilePath) -> "Comparison":
        """Read the rows that were saved as .json."""
        return cls(measured_alike(load_rows(path)))


def compare(
    model: Model | FilePath,
    horizon: float,
    policies: Any = None,
    *,
    planners: Sequence[str | Mapping[str, Any]] = ("anytime",),
    learners: Sequence[str | Mapping[str, Any]] = (),
    seeds: int | Iterable[int] = (0,),
    episodes: int | None = None,
    reference: float | None = None,
    best_known: float | bool | None = None,
    time_limit: float | None = None,
    diagnose: bool = False,
    problem: str | None = None,
    memory_limit: float | None = None,
    progress: Count | bool | None = None,
    **options: Any,
) -> Comparison:
    """Compare the random policy, your policies by name, and planners and learners over seeds.

    A policy is anything that evaluate takes, with its `options`; or Checkpoints; or a plain number,
    for a result made elsewhere; or a list of such, one from each training seed. A planner or
    learner is a name, or a dict of its "name" and options. `seeds` is a list or a count.

    Regret is the distance to the best known value. If no row is a planner's, the default planner
    runs to find that, unless `best_known` gives it or is False. Scores run from 0 for random to 1
    for the `reference` value, which is by default the best row's. With `diagnose`, each row also
    says the most that one agent could gain alone. `progress` is as in sweep, and counts rows.

    A planner that finds no policy within its limits, on any seed, is left out with a warning. Once
    a row is finished, a KeyboardInterrupt carries the finished rows, as a Comparison in its `args`.
    """
    source = os.fspath(model) if isinstance(model, str | os.PathLike) else None
    seeds, model = _seeds(seeds), as_model(model)
    label = problem or source or model.name or "model"
    horizon = check_any_horizon(horizon, model.horizon, model.discount)
    episodes = None if episodes is None else whole_number("episodes", episodes, 2, MOST_EPISODES)
    reference = None if reference is None else real_number("reference", reference)
    known = None
    if best_known is not None and not isinstance(best_known, bool):
        known = real_number("best_known", best_known)
    judge = Judge(model, horizon, episodes, flag("diagnose", diagnose), options)
    _check_options(model, horizon, options)
    limits = {"time_limit": time_limit, "memory_limit": memory_limit}
    limits = {key: positive_number(key, own) for key, own in limits.items() if own is not None}
    methods = methods_of("planner", planners, limits) + methods_of("learner", learners)
    for method in methods:
        method.check(model, horizon)
    entries: list[tuple[str, Method | list[Entrant]]] = [(RANDOM, [Entrant(Run(RANDOM))])]
    entries += entrants_of(policies, model, horizon, options)
    entries += [(method.label, method) for method in methods]
    if len(dict(entries)) < len(entries):
        raise DecPomdpError(f"two rows have one name: {[name for name, _ in entries]}")

    runs: dict[str, list[Run]] = {}
    trials: dict[str, list[Trial]] = {}
    missing: list[str] = []
    yardstick: list[Run] = []  # of the planner that has no row

    def comparison(bound_of: Callable[[Model, float, list[Run]], float]) -> Comparison:
        bound = bound_of(
            model, horizon, [run for own in (*runs.values(), yardstick) for run in own]
        )
        possible = None if known is None or _is_impossible(known, bound, model) else known
        rows = rows_of((str(label), horizon, model), trials, bound, reference, possible)
        return Comparison(rows, runs, tuple(missing))

    try:
        with counter(progress, "rows") as tell:
            for done, (name, entry) in enumerate(entries, start=1):
                if own := _entrants(entry, model, horizon, seeds, missing):
                    trials[name] = [
                        judge.trial(name, one, seed) for seed, one in enumerate(own, seeds[0])
                    ]
                    if name != RANDOM and not isinstance(own[0].run.policy, float):
                        runs[name] = [one.run for one in own]
                tell(done, len(entries))
            planned = any(one.planned for own in trials.values() for one in own)
            if known is None and best_known is not False and not planned:
                known, yardstick = _best_found(model, horizon, seeds[0], limits)
            found = comparison(upper_bound)
    except KeyboardInterrupt as stop:
        stop.args = (comparison(quick_bound),) if trials else ()
        raise
    _warn_of_the_impossible(found.rows, known, model)
    return found


def _entrants(
    entry: Method | list[Entrant],
    model: Model,
    horizon: float,
    seeds: list[int],
    missing: list[str],
) -> list[Entrant]:
    """No runs if any seed gives no policy, as the others alone would flatter the method."""
    if not isinstance(entry, Method):
        return entry
    found = []
    for seed in seeds:
        try:
            found.append(Entrant(entry.run(model, horizon, seed), entry.kind == "planner"))
        except NoPolicyError as error:
            where = f"at horizon {horizon}" + f", as it failed on seed {seed}" * (len(seeds) > 1)
            missing.append(f"{entry.label} has no row {where}: {error}")
            warnings.warn(missing[-1], stacklevel=3)
            return []
    return found


def _best_found(
    model: Model, horizon: float, seed: int, limits: Mapping[str, Any]
) -> tuple[float | None, list[Run]]:
    """The default planner's value, unless that was sampled, and its run."""
    try:
        found = uninterrupted(solve(model, horizon, seed=seed, **limits))
    except DecPomdpError as error:
        warnings.warn(f"there is no best known value at horizon {horizon}: {error}", stacklevel=3)
        return None, []
    value = None if "episodes" in found.details else found.value
    return value, [Run(found.policy, found.seconds, found.upper_bound, found.optimal)]


def _warn_of_the_impossible(rows: Sequence[Row], known: float | None, model: Model) -> None:
    bound = rows[0].upper_bound
    claims = {row.name: max(row.values) for row in rows if row.given} | {"best_known": known}
    for name, value in claims.items():
        if value is not None and _is_impossible(value, bound, model):
            warnings.warn(
                f"{name} is given as {value:g}, but no policy earns more than {bound:g}. It may "
                "be noise, or for another horizon or discount, or a sum over the agents",
                stacklevel=3,
            )


def _is_impossible(value: float, bound: float, model: Model) -> bool:
    """An env may allow more than its estimated model does."""
    return not model.estimated and value > bound + SLACK * abs(bound) + rounding(bound)


def _seeds(given: Any) -> list[int]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = range(whole_number("seeds, a count or a list,", given, 1, MOST_SEEDS))
    listed = [*itertools.islice(given, MOST_SEEDS + 1)]
    if not 1 <= len(listed) <= MOST_SEEDS:
        raise DecPomdpError(f"seeds must list at least one, and at most {MOST_SEEDS:,}")
    return [*dict.fromkeys(map(check_seed, listed))]


def _check_options(model: Model, horizon: float, options: dict[str, Any]) -> None:
    if "seed" in options:
        raise DecPomdpError("compare takes seeds: a list such as seeds=[7], or a count")
    known = [*keyword_defaults(compare), *keyword_defaults(team_of)]
    for key in options.keys() - known:
        raise unknown("option", key, known)
    team_of(model, RANDOM, horizon, **options)
