"""Known optima of built-in problems, for tests and benchmarks. docs/results.md has the sources."""

import csv
from pathlib import Path
from typing import NamedTuple


class Optimum(NamedTuple):
    problem: str
    parameters: dict[str, int]
    horizon: int
    value: float
    precision: float  # a unit of the last digit that its source gives
    source: str


def _read(row: dict[str, str]) -> Optimum:
    parameters = {"agents": int(row["agents"])} if row["agents"] else {}
    precision = 10.0 ** -len(row["value"].partition(".")[2])
    return Optimum(
        row["problem"],
        parameters,
        int(row["horizon"]),
        float(row["value"]),
        precision,
        row["source"],
    )


_LINES = Path(__file__).with_suffix(".csv").read_text().splitlines()
OPTIMA = [*map(_read, csv.DictReader(_LINES))]
