"""compare: policies, planners and learners in one table, between random and an upper bound."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from decpomdp.core.options import keyword_defaults
from decpomdp.core.progress import progress_bar
from decpomdp.core.text import printable
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.evaluate import MOST_EPISODES
from decpomdp.evaluation.experiments.given_policies import SeedPolicy, named_policies
from decpomdp.evaluation.experiments.methods import (
    ConfiguredMethod,
    methods_of,
    quick_bound,
    upper_bound,
)
from decpomdp.evaluation.experiments.scoring import SeedEvaluator, SeedResult, rows_of
from decpomdp.evaluation.teams import RANDOM, team_of
from decpomdp.planners.solving import solve, uninterrupted
from decpomdp.planners.values.ending import checked_horizon
from decpomdp.planners.values.value import rounding
from decpomdp.reporting.rows import MethodRun, Row, rescored
from decpomdp.reporting.saving import load_rows, save_rows
from decpomdp.reporting.tables import as_text

MOST_SEEDS = 10_000  # a larger count is more likely one seed, given where the count belongs
PUBLISHED_ROUNDING = 0.005  # the share by which a value with three digits may exceed the bound

ProgressCounts = Callable[[int, int], None]  # is told how many are done, and how many there are


@dataclass(frozen=True)
class Comparison:
    """The table that `compare` returns. Print it, save it, or join it to another with `+`.

    Attributes:
        rows: One row for each policy, planner and learner, after that of the random policy. A row
            has a `name`, a `value`, a `regret`, a `score` and more; see docs/comparisons.md.
        runs: By a row's name, each seed's `policy`, with what its planner reported. It is empty
            for a comparison that was loaded or added up.
        missing: A sentence for each planner that found no policy, which says why.

    Example:
        >>> tiger = decpomdp.compare("tiger", 2, planners=["maa"])
        >>> broadcast = decpomdp.compare("broadcast", 2, planners=["maa"])
        >>> [(row.problem, row.name) for row in (tiger + broadcast).rows]
        [('tiger', 'random'), ('tiger', 'maa'), ('broadcast', 'random'), ('broadcast', 'maa')]
    """

    rows: tuple[Row, ...]
    runs: Mapping[str, Sequence[MethodRun]] = field(default_factory=dict, repr=False)
    missing: tuple[str, ...] = ()

    def __add__(self, other: "Comparison") -> "Comparison":
        if not isinstance(other, Comparison):
            return NotImplemented
        return Comparison(rescored(self.rows + other.rows), missing=self.missing + other.missing)

    def __str__(self) -> str:
        return "\n".join(
            [as_text(self.rows) if self.rows else "No rows.", *map(printable, self.missing)]
        )

    def save(self, path: FilePath, *, paper: bool = False) -> None:
        """Write the comparison as a table or as a figure.

        Args:
            path: A table ends in .csv, .json, .md or .tex, and a figure in .png, .svg or .pdf.
            paper: Whether a .tex, .md or .csv table has a row for each method and a column for each
                problem, as in a paper.

        Example:
            >>> from pathlib import Path
            >>> decpomdp.compare("tiger", 2, planners=["maa"]).save("table.csv", paper=True)
            >>> Path("table.csv").read_text().splitlines()[:3]
            ['method,"tiger, horizon 2"', 'maa,-4.0', 'random,-92.44']
        """
        save_rows(self.rows, path, flag("paper", paper))

    @classmethod
    def load(cls, path: FilePath) -> "Comparison":
        """Read a comparison that was saved as .json, by this release or an earlier one.

        Args:
            path: The file.

        Returns:
            A comparison with the saved rows.

        Example:
            >>> decpomdp.compare("tiger", 2, planners=["maa"]).save("tiger.json")
            >>> [row.name for row in decpomdp.Comparison.load("tiger.json").rows]
            ['random', 'maa']
        """
        return cls(rescored(load_rows(path)))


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
    progress: ProgressCounts | bool | None = None,
    **options: Any,
) -> Comparison:
    """Compare your policies, planners and learners with each other and with the random policy.

    Each gets a row, with its value over seeds, its regret (the distance to the best known value)
    and its score (0 for the random policy, 1 for the reference).

    A planner that finds no policy within its limits, on any seed, is left out with a warning. Once
    a row is finished, a KeyboardInterrupt carries the finished rows, as a Comparison in its `args`.

    Args:
        model: A model, a built-in problem's name or a model file.
        horizon: The number of steps, or math.inf.
        policies: A dict by name, or policies without names, which are numbered. Each is anything
            that `evaluate` takes; or `Checkpoints`; or a plain number, for a result made elsewhere;
            or a list of such, one from each training seed.
        planners: Each is a name, or a dict of a "name" and options, in which a list stands for each
            of its values.
        learners: Tabular learners, given in the same way.
        seeds: A list or a count. Every planner and learner runs once with each.
        episodes: How many episodes to sample for each policy. By default it is as in `evaluate`.
        reference: The value that scores 1. By default it is the best row's.
        best_known: The best value known from elsewhere. Without it, the default planner runs to
            find one if no row is a planner's. False prevents that run.
        time_limit: Seconds for each run of a planner.
        diagnose: Whether each row also gives the most that one agent could gain alone.
        problem: The problem's name in tables. By default it is the built-in's or the file's.
        memory_limit: Gigabytes for each run of a planner.
        progress: True for a bar, or a function of the number of finished rows and of all rows.
        **options: Options of `evaluate`, such as `deterministic` or `env`.

    Returns:
        A Comparison, which can be printed and saved.

    Example:
        >>> listen = decpomdp.FiniteMemory(lambda step, observations: [1, 0, 0])
        >>> comparison = decpomdp.compare("tiger", 3, {"listen": listen}, planners=["maa"])
        >>> for row in comparison.rows:
        ...     print(row.name, round(row.value, 2), round(row.regret, 2))
        random -138.67 143.86
        listen -6.0 11.19
        maa 5.19 0.0
    """
    source = os.fspath(model) if isinstance(model, str | os.PathLike) else None
    seeds = _checked_seeds(seeds)
    model = as_model(model)
    label = str(problem or source or model.name or "model")
    horizon = checked_horizon(model, horizon)
    episodes = None if episodes is None else whole_number("episodes", episodes, 2, MOST_EPISODES)
    reference = None if reference is None else real_number("reference", reference)
    known_value = None
    if best_known is not None and not isinstance(best_known, bool):
        known_value = real_number("best_known", best_known)
    evaluator = SeedEvaluator(model, horizon, episodes, flag("diagnose", diagnose), options)
    _check_options(model, horizon, options)
    given = {"time_limit": time_limit, "memory_limit": memory_limit}
    limits = {key: positive_number(key, limit) for key, limit in given.items() if limit is not None}
    methods = methods_of("planner", planners, limits) + methods_of("learner", learners)
    for method in methods:
        method.check(model, horizon)
    entries: list[tuple[str, ConfiguredMethod | list[SeedPolicy]]] = [
        (RANDOM, [SeedPolicy(MethodRun(RANDOM))])
    ]
    entries += named_policies(policies, model, horizon, options)
    entries += [(method.label, method) for method in methods]
    if len(dict(entries)) < len(entries):
        raise DecPomdpError(f"two rows have one name: {[name for name, _ in entries]}")

    runs: dict[str, list[MethodRun]] = {}
    results: dict[str, list[SeedResult]] = {}
    missing: list[str] = []
    runs_without_row: list[MethodRun] = []  # the default planner's, for the best known value

    def finished_rows(bound_of: Callable[[Model, float, list[MethodRun]], float]) -> Comparison:
        bound = bound_of(model, horizon, [*itertools.chain(*runs.values()), *runs_without_row])
        impossible = known_value is not None and _is_impossible(known_value, bound, model)
        credible_value = None if impossible else known_value
        rows = rows_of(label, model, horizon, results, bound, reference, credible_value)
        return Comparison(rows, runs, tuple(missing))

    try:
        with progress_counter(progress, "rows") as report_progress:
            for done, (name, entry) in enumerate(entries, start=1):
                if by_seed := _seed_policies(entry, model, horizon, seeds, missing):
                    results[name] = [
                        evaluator.result(name, seed_policy, seed)
                        for seed, seed_policy in enumerate(by_seed, seeds[0])
                    ]
                    if name != RANDOM and not isinstance(by_seed[0].run.policy, float):
                        runs[name] = [seed_policy.run for seed_policy in by_seed]
                report_progress(done, len(entries))
            planned = any(result.planned for result in itertools.chain(*results.values()))
            if known_value is None and best_known is not False and not planned:
                known_value, runs_without_row = _run_default_planner(
                    model, horizon, seeds[0], limits
                )
            comparison = finished_rows(upper_bound)
    except KeyboardInterrupt as interrupt:
        interrupt.args = (finished_rows(quick_bound),) if results else ()
        raise
    _warn_of_the_impossible(comparison.rows, known_value, model)
    return comparison


@contextlib.contextmanager
def progress_counter(progress: ProgressCounts | bool | None, unit: str) -> Iterator[ProgressCounts]:
    """Turn the `progress` argument of compare or sweep into a function of two counts."""
    if progress is True:
        with progress_bar(unit) as update:
            yield lambda done, total: update(done / total, f"{done} of {total}")
    elif progress is None or progress is False:
        yield lambda done, total: None
    elif callable(progress):
        yield progress
    else:
        raise DecPomdpError(f"progress is True, or a function of two counts, not {progress!r:.80}")


def _seed_policies(
    entry: ConfiguredMethod | list[SeedPolicy],
    model: Model,
    horizon: float,
    seeds: list[int],
    missing: list[str],
) -> list[SeedPolicy]:
    """Run a method once with each seed. Policies that the caller gave are returned as they are.

    If any seed fails, the reason is added to `missing` and no policy is returned, as the other
    seeds alone would flatter the method.
    """
    if not isinstance(entry, ConfiguredMethod):
        return entry
    policies = []
    for seed in seeds:
        try:
            policies.append(SeedPolicy(entry.run(model, horizon, seed), entry.kind == "planner"))
        except NoPolicyError as error:
            where = f"at horizon {horizon}" + f", as it failed on seed {seed}" * (len(seeds) > 1)
            missing.append(f"{entry.label} has no row {where}: {error}")
            warnings.warn(missing[-1], stacklevel=3)
            return []
    return policies


def _run_default_planner(
    model: Model, horizon: float, seed: int, limits: Mapping[str, Any]
) -> tuple[float | None, list[MethodRun]]:
    """Return the default planner's value, unless that was sampled, and its run, if it has one."""
    try:
        solution = uninterrupted(solve(model, horizon, seed=seed, **limits))
    except DecPomdpError as error:
        warnings.warn(f"there is no best known value at horizon {horizon}: {error}", stacklevel=3)
        return None, []
    value = None if "episodes" in solution.details else solution.value
    return value, [
        MethodRun(solution.policy, solution.seconds, solution.upper_bound, solution.optimal)
    ]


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
    """Tell whether a value exceeds the bound. An env may exceed that of its estimated model."""
    return not model.estimated and value > bound + PUBLISHED_ROUNDING * abs(bound) + rounding(bound)


def _checked_seeds(given: Any) -> list[int]:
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
