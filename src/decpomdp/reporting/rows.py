"""The rows of a comparison, from which tables, plots and the report are made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

BOUND_TOLERANCE = 1e-6  # an exact value that exceeds a bound by a larger share is another model's
EQUAL_WITHIN = 1e-9  # values that differ by a smaller share differ only by rounding


class CurvePoint(NamedTuple):
    """One checkpoint of a learning curve."""

    step: float
    value: float
    exact: bool


@dataclass(frozen=True)
class Row:
    """The result of one policy, or of one method over several seeds.

    docs/comparisons.md explains each field.
    """

    problem: str
    horizon: float  # a whole number, or math.inf
    name: str
    exact: float | None
    mean: float
    standard_error: float | None
    low: float | None
    high: float | None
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
    estimated: bool = False
    best_known: float | None = None
    regret: float | None = None
    bracket: tuple[float, float] | None = None
    reason: str | None = None
    values: tuple[float, ...] = ()  # one for each seed
    curves: tuple[tuple[CurvePoint, ...], ...] = ()  # one for each seed that came with checkpoints
    cut: int | None = None
    cut_error: float | None = None
    fingerprint: str | None = None  # the model's
    value_error: float | None = None  # None for given numbers, and in files of earlier releases
    greedy: bool = False
    solo_gain_sampled: bool = False

    @property
    def value(self) -> float:
        """The exact value, or else the mean of the seeds' values, clipped to the bracket."""
        if self.exact is not None and not (self.estimated and self.values):
            return self.exact
        low, high = self.bracket if self.bracket and not self.estimated else (-math.inf, math.inf)
        return min(max(fmean(self.values or [self.mean]), low), high)

    @property
    def kind(self) -> str:
        """Whether the value is "exact", "sampled", "estimated" or "given"."""
        if self.given:
            return "given"
        return "estimated" if self.estimated else "sampled" if self.exact is None else "exact"

    @property
    def label(self) -> str:
        """The name as tables and figures show it."""
        return f"{self.name} (greedy)" if self.greedy else self.name

    @property
    def horizon_and_discount(self) -> str:
        """The words that follow the problem in a title. A discount of 1 is left out."""
        discount = "" if self.discount == 1 else f", discount {self.discount:.10g}"
        return f"horizon {self.horizon}{discount}"

    @property
    def given(self) -> bool:
        """Whether the row came as plain numbers, which nothing here has checked."""
        return self.episodes == 0


class MethodRun(NamedTuple):
    """A policy, with what its planner or learner reported. The fields are as in Solution."""

    policy: Any
    seconds: float | None = None
    upper_bound: float | None = None
    optimal: bool = False
    history: Sequence[tuple[float, float]] = ()
    sizes: Sequence[tuple[int, float]] = ()


class ProblemRows(NamedTuple):
    """The rows of one model and horizon, which may come from several comparisons."""

    random: Row
    methods: list[Row]
    best_known: float | None
    upper_bound: float


def difference(first: float, second: float, noise: float = 0.0) -> float:
    """Subtract two values, and give 0 if they differ only by rounding or by at most `noise`."""
    equal = math.isclose(first, second, rel_tol=EQUAL_WITHIN, abs_tol=noise)
    return 0.0 if equal else first - second


def score_of(value: float, random: float, reference: float, noise: float = 0.0) -> float | None:
    """Scale a value so that the random policy has 0 and the reference 1, unless those coincide."""
    if not difference(reference, random, noise):
        return None
    return difference(value, random, noise) / (reference - random) + 0.0  # turns -0.0 into 0.0


def groups_of(rows: Sequence[Row]) -> list[list[Row]]:
    """Group rows by model and horizon. Each group begins with the random policy's row."""
    by_name: dict[tuple[str, float, float], list[Row]] = {}
    for row in rows:
        by_name.setdefault((row.problem, row.horizon, row.discount), []).append(row)
    return [group for namesakes in by_name.values() for group in _split_by_model(namesakes)]


def problems_of(rows: Sequence[Row]) -> list[ProblemRows]:
    """Group rows by model and horizon, each group with its best known value and lowest bound."""
    return [
        ProblemRows(
            group[0],
            [row for row in group if row.name != group[0].name],
            max((row.best_known for row in group if row.best_known is not None), default=None),
            min(row.upper_bound for row in group),
        )
        for group in groups_of(rows)
    ]


def _split_by_model(rows: list[Row]) -> list[list[Row]]:
    """Separate models that have one name, as they may when comparisons are added up."""
    random_rows = [index for index, row in enumerate(rows) if row.name == rows[0].name]
    groups: list[list[Row]] = []
    for begin, end in pairwise([*random_rows, len(rows)]):
        comparison = rows[begin:end]
        for group in groups:
            if _may_share_a_model(group, comparison):
                group.extend(comparison)
                break
        else:
            groups.append(comparison)
    return groups


def _may_share_a_model(first: list[Row], second: list[Row]) -> bool:
    """Compare the fingerprints and, as a row may lack one, the random values and the bounds."""
    rows = first + second
    bound = min(row.upper_bound for row in rows)
    exact_rows = [row for row in rows if row.kind == "exact"]
    return (
        len({row.fingerprint for row in rows} - {None}) <= 1
        and f"{first[0].exact or 0:.9g}" == f"{second[0].exact or 0:.9g}"
        and all(row.value <= bound + BOUND_TOLERANCE * (abs(bound) + 1) for row in exact_rows)
    )


def rescored(rows: Sequence[Row]) -> tuple[Row, ...]:
    """Score the rows of comparisons that were added up as if they had been made together.

    Rows of one model and horizon get one best known value and one bound. Their scores get one
    reference too, unless a reference was fixed.
    """
    changed: dict[int, Row] = {}
    for group in groups_of(rows):
        if sum(row.name == group[0].name for row in group) > 1:
            changed |= {id(row): _rescored_in(group, row) for row in group}
    return tuple(changed.get(id(row), row) for row in rows)


def _rescored_in(group: list[Row], row: Row) -> Row:
    best_known = _best_known_in(group)
    bound = min(other.upper_bound for other in group)
    reference = row.reference
    if any(difference(other.value, reference) == 0 for other in group):  # so it was not fixed
        reference = max(other.value for other in group)
    return replace(
        row,
        best_known=best_known,
        regret=None if best_known is None else difference(best_known, row.value),
        upper_bound=bound,
        gap=max(difference(bound, row.value), 0.0),
        reference=reference,
        score=score_of(row.value, group[0].value, reference),
    )


def _best_known_in(group: list[Row]) -> float | None:
    """Find the highest certain value, provided that some row had a best known value before."""
    certain = [row.best_known for row in group if row.best_known is not None]
    if not certain:
        return None
    for row in group:
        if row.exact is not None:
            certain += [*row.values, row.exact]
        elif row.bracket:
            certain.append(row.bracket[0])
    return max(certain)
