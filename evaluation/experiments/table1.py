"""Table 1 of Seuken and Zilberstein (UAI 2007), recomputed."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from decpomdp.envs.problems.catalog import load
from decpomdp.evaluation.evaluate import evaluate
from decpomdp.planners.solving import solve, uninterrupted
from decpomdp.reporting.tables import aligned

HORIZONS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 20, 50, 100)
PAPER = {  # by problem and column, the values at the first so many horizons
    ("broadcast", "optimal"): (1.00, 2.00, 2.99, 3.89),
    ("broadcast", "pbdp"): (1.00, 2.00, 2.99, 3.89, 4.70, 5.69, 6.59, 7.40),
    ("broadcast", "random"): (
        0.50, 1.00, 1.49, 1.99, 2.47, 2.96, 3.45, 3.93, 4.41, 4.90, 9.73, 24.23, 48.39,
    ),
    ("broadcast", "mbdp"): (
        1.00, 2.00, 2.99, 3.89, 4.79, 5.69, 6.59, 7.49, 8.39, 9.29, 18.29, 45.29, 90.29,
    ),
    ("box_pushing", "random"): (
        -0.20, -0.06, -0.75, -1.69, -2.67, -3.73, -4.84, -5.97, -7.12, -8.30,
        -20.46, -57.94, -120.55,
    ),
    ("box_pushing", "imbdp"): (
        -0.20, 17.60, 65.68, 97.91, 100.64, 117.63, 133.12, 182.92, 186.95, 189.32,
        415.25, 1051.82, 2112.05,
    ),
}  # fmt: skip


class Table1Entry(NamedTuple):
    """One number of the table: the paper's, and ours."""

    problem: str
    column: str
    horizon: int
    paper: float
    ours: float | None  # None if an optimum was not proven


def reproduce(seed: int = 0) -> Iterator[Table1Entry]:
    """Recompute every value in the paper's table. All planners run with their default settings."""
    models = {"broadcast": load("broadcast", rules="paper"), "box_pushing": load("box_pushing")}
    for (problem, column), values in PAPER.items():
        for horizon, paper in zip(HORIZONS, values, strict=False):
            if column == "random":
                ours = evaluate(models[problem], "random", horizon, episodes=2).exact
            else:
                planner = "maa" if column == "optimal" else column
                solution = uninterrupted(solve(models[problem], horizon, planner, seed=seed))
                ours = solution.value if solution.optimal or column != "optimal" else None
            yield Table1Entry(problem, column, horizon, paper, ours)


def as_text(entries: Iterable[Table1Entry]) -> str:
    problems, columns = zip(*PAPER, strict=True)
    cells = {horizon: dict.fromkeys(PAPER, "") for horizon in HORIZONS}
    for problem, column, horizon, paper, ours in entries:
        cells[horizon][problem, column] = f"{'-' if ours is None else f'{ours:.2f}'} ({paper:.2f})"
    lines = [[str(horizon), *line.values()] for horizon, line in cells.items()]
    table = aligned([["", *problems], ["horizon", *columns], *lines])
    return f"{table}\nOurs, with the paper's in brackets. Broadcast follows the paper's rules."
