"""The plain records that tables, plots and the report are made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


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

    @property
    def value(self) -> float:
        return self.mean if self.exact is None else self.exact

    @property
    def terms(self) -> str:
        return f"horizon {self.horizon}" + f", discount {self.discount:g}" * (self.discount != 1)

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
    """The rows of each problem and horizon, of which the random policy's is the first."""
    groups: dict[tuple[str, float, float], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.problem, row.horizon, row.discount), []).append(row)
    return list(groups.values())


class Setting(NamedTuple):
    """One problem and horizon, perhaps from several comparisons."""

    random: Row
    methods: list[Row]
    best_known: float | None
    upper_bound: float


def settings_of(rows: Sequence[Row]) -> list[Setting]:
    """Rows of one name and horizon part ways if their random policies show that the models do."""
    groups: dict[tuple[str, float, float, str], list[Row]] = {}
    for group in groups_of(rows):
        for row in group:
            if row is group[0] or row.name == group[0].name:
                key = (row.problem, row.horizon, row.discount, f"{row.exact or 0:.9g}")
            groups.setdefault(key, []).append(row)
    return [
        Setting(
            own[0],
            [row for row in own if row.name != own[0].name],
            max((row.best_known for row in own if row.best_known is not None), default=None),
            min(row.upper_bound for row in own),
        )
        for own in groups.values()
    ]
