"""Sweeps: problems x horizons x planners and learners x settings x seeds, stored cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from decpomdp.core.errors import whole_number
from decpomdp.core.files import FilePath, write_file
from decpomdp.evaluation.adapters import RANDOM
from decpomdp.evaluation.evaluate import Evaluation
from decpomdp.evaluation.experiments.comparison import Comparison, Row, Trial, rows_of
from decpomdp.evaluation.experiments.sweeps import store, workers
from decpomdp.evaluation.experiments.sweeps.cells import Cell
from decpomdp.evaluation.experiments.sweeps.plan import read_sweep
from decpomdp.reporting.tables import records_as_csv

SUMMARIES = ("summary.csv", "summary.md", "summary.tex", "summary.png")


@dataclass(frozen=True)
class Sweep:
    rows: tuple[dict[str, Any], ...]  # one for each cell; a failed one has an "error"
    comparison: Comparison  # of the finished cells, over their seeds
    computed: int  # how many cells this run did, while the rest were already stored


def sweep(
    path: FilePath,
    output: FilePath,
    *,
    scheduler: str | None = None,
    processes: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Run the cells of a sweep file that the output folder does not hold yet, and summarise all.

    They run on local processes, or on the Dask cluster whose scheduler is at the given address.
    `progress` is called with the number of cells that are done and the number in all.
    """
    processes = None if processes is None else whole_number("processes", processes, 1, 1024)
    cells, folder = read_sweep(path), Path(output)
    store.prepare(folder)
    results = {cell.key: store.finished(folder, cell) for cell in cells}
    missing = list({cell.key: cell for cell in cells if results[cell.key] is None}.values())
    if missing:
        running = (
            workers.on_dask(missing, scheduler)
            if scheduler
            else workers.locally(missing, processes)
        )
        for done, (cell, result, policy) in enumerate(
            running, start=len(results) - len(missing) + 1
        ):
            results[cell.key] = store.save(folder, cell, result, policy)
            if progress:
                progress(done, len(results))
    done_cells = [(cell, results[cell.key] or {}) for cell in cells]
    rows = tuple(store.row_of(cell, result) for cell, result in done_cells if cell.method)
    found = Sweep(rows, _comparison(done_cells), len(missing))
    _summarise(found, folder)
    return found


def _comparison(cells: list[tuple[Cell, dict[str, Any]]]) -> Comparison:
    groups: dict[tuple[str, int, float], list[tuple[Cell, dict[str, Any]]]] = {}
    for cell, result in cells:
        if "error" not in result:
            groups.setdefault((cell.problem, cell.horizon, cell.model.discount), []).append(
                (cell, result)
            )
    rows: list[Row] = []
    for place, group in groups.items():
        trials: dict[str, list[Trial]] = {}
        for cell, result in group:
            trials.setdefault(cell.label, []).append(
                Trial(Evaluation(**result["evaluation"]), result["seconds"])
            )
        if RANDOM in trials:
            upper_bound = min(
                result["upper_bound"] for _, result in group if result["upper_bound"] is not None
            )
            rows += rows_of(*place, trials, upper_bound, None)
    return Comparison(tuple(rows))


def _summarise(found: Sweep, folder: Path) -> None:
    from decpomdp.reporting import plots

    write_file(folder / "cells.csv", records_as_csv(found.rows))
    if found.comparison.rows:
        for name in SUMMARIES:
            found.comparison.save(folder / name)
        write_file(
            folder / "time.png", plots.encoded(plots.trade_offs(found.comparison.rows), ".png")
        )
