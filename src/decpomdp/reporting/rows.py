"""The plain records that tables, plots and the report are made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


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
    estimated: bool = False

    @property
    def value(self) -> float:
        return self.mean if self.exact is None else self.exact


class Run(NamedTuple):
    """A policy and what is known of its making."""

    policy: Any
    seconds: float | None = None
    upper_bound: float | None = None
    optimal: bool = False
    history: Sequence[tuple[float, float]] = ()


def groups_of(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows of each problem and horizon, of which the random policy's is the first."""
    groups: dict[tuple[str, int, float], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.problem, row.horizon, row.discount), []).append(row)
    return list(groups.values())
