"""Sweeps: problems x horizons x planners and learners x settings x seeds, stored cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

from decpomdp.core.errors import whole_number
from decpomdp.core.files import FilePath, write_file
from decpomdp.evaluation.adapters import RANDOM
from decpomdp.evaluation.evaluate import Evaluation
from decpomdp.evaluation.experiments.comparison import Comparison
from decpomdp.evaluation.experiments.scoring import Trial, rows_of
from decpomdp.evaluation.experiments.sweeps import store, workers
from decpomdp.evaluation.experiments.sweeps.cells import Cell, Result
from decpomdp.evaluation.experiments.sweeps.plan import read_sweep
from decpomdp.planners.running import cores
from decpomdp.reporting.rows import Row
from decpomdp.reporting.tables import records_as_csv

SUMMARIES = ("summary.csv", "summary.md", "summary.tex", "summary.png")
MOST_WORKERS = 1024  # more is a slip of the finger, which would exhaust the machine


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
    count = whole_number("processes", cores() if processes is None else processes, 1, MOST_WORKERS)
    cells, folder = read_sweep(path), Path(output)
    store.prepare(folder)
    distinct = {cell.key: cell for cell in cells}
    results = {key: own for key, cell in distinct.items() if (own := store.finished(folder, cell))}
    missing = [cell for key, cell in distinct.items() if key not in results]
    running = workers.on_dask(missing, scheduler) if scheduler else workers.locally(missing, count)
    for cell, (result, policy) in running if missing else ():
        store.save(folder, cell, result, policy)
        results[cell.key] = result
        if progress:
            progress(len(results), len(distinct))
    rows = tuple(store.row_of(cell, results[cell.key]) for cell in cells if cell.method)
    found = Sweep(rows, _comparison(cells, results), len(missing))
    _summarise(found, folder)
    return found


def _comparison(cells: list[Cell], results: dict[str, Result]) -> Comparison:
    rows: list[Row] = []
    for setting, group in groupby(cells, attrgetter("problem", "horizon", "model.discount")):
        trials: dict[str, list[Trial]] = {}
        bounds = []
        for cell in group:
            if "error" not in (result := results[cell.key]):
                trial = Trial(Evaluation(**result["evaluation"]), result["seconds"])
                trials.setdefault(cell.label, []).append(trial)
                bounds.append(result["upper_bound"])
        if RANDOM in trials:
            rows += rows_of(setting, trials, min(own for own in bounds if own is not None))
    return Comparison(tuple(rows))


def _summarise(found: Sweep, folder: Path) -> None:
    from decpomdp.reporting import plots  # Matplotlib is slow to load

    write_file(folder / "cells.csv", records_as_csv(found.rows))
    if rows := found.comparison.rows:
        for name in SUMMARIES:
            found.comparison.save(folder / name)
        write_file(folder / "time.png", plots.encoded(plots.trade_offs(rows), ".png"))
