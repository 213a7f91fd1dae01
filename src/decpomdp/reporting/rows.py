"""The plain records that tables, plots and the report are made from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

SLACK = 1e-6  # an exact value that passes a bound by a larger share belongs to another model
ROUNDING = 1e-9  # values that differ by a smaller share are equal


class Point(NamedTuple):
    """Of a learning curve."""

    step: float
    value: float
    exact: bool


@dataclass(frozen=True)
class Row:
    """One policy, or one method over several seeds. docs/comparisons.md explains each field."""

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
    values: tuple[float, ...] = ()  # of each seed
    curves: tuple[tuple[Point, ...], ...] = ()  # of each seed that came with checkpoints
    cut: int | None = None
    cut_error: float | None = None
    fingerprint: str | None = None  # of the model
    value_error: float | None = None  # None for given numbers, and in files of earlier releases
    greedy: bool = False
    solo_gain_sampled: bool = False

    @property
    def value(self) -> float:
        if self.exact is not None and not (self.estimated and self.values):
            return self.exact
        low, high = self.bracket if self.bracket and not self.estimated else (-math.inf, math.inf)
        return min(max(fmean(self.values or [self.mean]), low), high)

    @property
    def kind(self) -> str:
        """What its value is: exact, sampled, estimated or given."""
        if self.given:
            return "given"
        return "estimated" if self.estimated else "sampled" if self.exact is None else "exact"

    @property
    def label(self) -> str:
        return self.name + " (greedy)" * self.greedy

    @property
    def terms(self) -> str:
        discount = f", discount {self.discount:.10g}" * (self.discount != 1)
        return f"horizon {self.horizon}{discount}"

    @property
    def given(self) -> bool:
        """Whether it came as plain numbers, which nothing here has checked."""
        return self.episodes == 0


class Run(NamedTuple):
    """A policy and what is known of its making."""

    policy: Any
    seconds: float | None = None
    upper_bound: float | None = None
    optimal: bool = False
    history: Sequence[tuple[float, float]] = ()
    sizes: Sequence[tuple[int, float]] = ()


def groups_of(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows of each model and horizon, of which the random policy's is the first."""
    named: dict[tuple[str, float, float], list[Row]] = {}
    for row in rows:
        named.setdefault((row.problem, row.horizon, row.discount), []).append(row)
    return [group for own in named.values() for group in _by_model(own)]


def _by_model(rows: list[Row]) -> list[list[Row]]:
    """Comparisons that were added up may give one name to several models."""
    begins = [place for place, row in enumerate(rows) if row.name == rows[0].name]
    groups: list[list[Row]] = []
    for begin, end in pairwise([*begins, len(rows)]):
        comparison = rows[begin:end]
        if same := next((own for own in groups if _may_share_a_model(own, comparison)), None):
            same += comparison
        else:
            groups.append(comparison)
    return groups


def _may_share_a_model(one: list[Row], other: list[Row]) -> bool:
    """A row may lack a fingerprint, so the values have a say too."""
    rows = one + other
    bound = min(row.upper_bound for row in rows)
    certain = [row for row in rows if row.kind == "exact"]
    return (
        len({row.fingerprint for row in rows} - {None}) <= 1
        and f"{one[0].exact or 0:.9g}" == f"{other[0].exact or 0:.9g}"
        and all(row.value <= bound + SLACK * (abs(bound) + 1) for row in certain)
    )


def measured_alike(rows: Sequence[Row]) -> tuple[Row, ...]:
    """The rows of comparisons that were added up, with those of one model and horizon measured
    against one best known value and one bound. So are their scores, unless a reference was
    fixed."""
    changed: dict[int, Row] = {}
    for group in groups_of(rows):
        if sum(row.name == group[0].name for row in group) > 1:
            changed |= {id(row): _measured_in(group, row) for row in group}
    return tuple(changed.get(id(row), row) for row in rows)


def _measured_in(group: list[Row], row: Row) -> Row:
    def minus(one: float, other: float) -> float:
        return 0.0 if math.isclose(one, other, rel_tol=ROUNDING) else one - other

    known = [other.best_known for other in group if other.best_known is not None]
    for other in group if known else ():
        known += (
            [*other.values, other.exact]
            if other.exact is not None
            else [*(other.bracket or ())[:1]]
        )
    best, bound = max(known, default=None), min(other.upper_bound for other in group)
    floor, top = group[0].value, row.reference
    if any(minus(other.value, top) == 0 for other in group):
        top = max(other.value for other in group)
    return replace(
        row,
        best_known=best,
        regret=None if best is None else minus(best, row.value),
        upper_bound=bound,
        gap=max(minus(bound, row.value), 0.0),
        reference=top,
        score=minus(row.value, floor) / (top - floor) + 0.0 if minus(top, floor) else None,
    )


class Setting(NamedTuple):
    """One problem and horizon, perhaps from several comparisons."""

    random: Row
    methods: list[Row]
    best_known: float | None
    upper_bound: float


def settings_of(rows: Sequence[Row]) -> list[Setting]:
    return [
        Setting(
            own[0],
            [row for row in own if row.name != own[0].name],
            max((row.best_known for row in own if row.best_known is not None), default=None),
            min(row.upper_bound for row in own),
        )
        for own in groups_of(rows)
    ]
