"""Sweeps: problems x horizons x planners and learners x settings x seeds, stored cell by cell."""

import os
import warnings
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

from decpomdp.core.errors import DecPomdpError, flag, whole_number
from decpomdp.core.files import FilePath, write_file
from decpomdp.core.processes import MOST_PROCESSES, cores
from decpomdp.evaluation.experiments.comparison import Comparison
from decpomdp.evaluation.experiments.counting import Count, counter
from decpomdp.evaluation.experiments.scoring import Trial, rows_of
from decpomdp.evaluation.experiments.sweeps import workers
from decpomdp.evaluation.experiments.sweeps.cells import Cell, Outcome, Result
from decpomdp.evaluation.experiments.sweeps.damage import evaluation_of
from decpomdp.evaluation.experiments.sweeps.plan import read_sweep
from decpomdp.evaluation.experiments.sweeps.signals import ctrl_c_held
from decpomdp.evaluation.experiments.sweeps.store import Store, row_of
from decpomdp.evaluation.teams import RANDOM
from decpomdp.reporting.rows import Row
from decpomdp.reporting.tables import records_as_csv

TABLES = ("summary.csv", "summary.json", "summary.md", "summary.tex")


@dataclass(frozen=True)
class Sweep:
    rows: tuple[dict[str, Any], ...]  # one for each cell; a failed one has an "error"
    comparison: Comparison  # of the finished cells, over their seeds
    computed: int  # how many cells this run did, while the rest were already stored
    older: int  # how many cells still hold an earlier release's result

    def __str__(self) -> str:
        return str(self.comparison)


def sweep(
    path: FilePath,
    output: FilePath,
    *,
    scheduler: str | None = None,
    processes: int | None = None,
    progress: Count | bool | None = None,
    refresh: bool = False,
) -> Sweep:
    """Run the cells of a sweep file that the output folder does not hold yet, and summarise all.

    They run on local processes, or on the Dask cluster whose scheduler is at the given address.
    `refresh` also runs again the cells that an earlier release computed. `progress` is True for a
    bar, or is called with the number of cells that are done and the number in all. Once cells are
    running, a KeyboardInterrupt carries the finished ones, as a Sweep in its `args`.
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(output, str | os.PathLike):
        raise DecPomdpError("sweep takes two paths: of a TOML file, and of a folder for results")
    count = whole_number(
        "processes", cores() if processes is None else processes, 1, MOST_PROCESSES
    )
    flag("refresh", refresh)
    with counter(progress, "cells") as tell:
        cells = read_sweep(path)
        distinct = {cell.key: cell for cell in cells}
        store = Store(Path(output), distinct.values())
        if store.older and not refresh:
            warnings.warn(
                f"{len(store.older)} of {len(distinct)} cells are from an older release, and are "
                "kept; --refresh (refresh=True) runs them again",
                stacklevel=2,
            )
        kept = store.results.keys() - (store.older if refresh else ())
        due, computed = [cell for key, cell in distinct.items() if key not in kept], 0
        running = workers.on_dask(due, scheduler) if scheduler else workers.locally(due, count)
        try:
            with closing(running):
                for cell, outcome in running if due else ():
                    with ctrl_c_held():
                        _keep(store, cell, outcome)
                        computed += 1
                    tell(len(kept) + computed, len(distinct))
            found = _summary(cells, store, computed)
            _plot(found.comparison, store.folder)
        except KeyboardInterrupt as stop:
            stop.args = (_summary(cells, store, computed),)
            raise
    return found


def _keep(store: Store, cell: Cell, outcome: Outcome) -> None:
    result, policy = outcome
    if "error" in result and cell.key in store.older:
        name = f"{cell.problem}, horizon {cell.horizon}, {cell.label}, seed {cell.seed}"
        warnings.warn(f"{name} failed, and keeps its older result: {result['error']}", stacklevel=3)
    else:
        store.save(cell, result, policy)


def _summary(cells: list[Cell], store: Store, computed: int) -> Sweep:
    """Of the cells that have a result. It is also written as tables."""
    cells = [cell for cell in cells if cell.key in store.results]
    rows = tuple(row_of(cell, store.results[cell.key]) for cell in cells if cell.method)
    comparison = _comparison(cells, store.results)
    if rows:
        write_file(store.folder / "cells.csv", records_as_csv(rows))
    for name in TABLES if comparison.rows else ():
        comparison.save(store.folder / name)
    return Sweep(rows, comparison, computed, len(store.older))


def _comparison(cells: list[Cell], results: dict[str, Result]) -> Comparison:
    """A method has no row where one of its seeds failed, as the others alone would flatter it."""
    rows: list[Row] = []
    missing: list[str] = []
    for _, group in groupby(cells, attrgetter("problem", "horizon", "model.discount")):
        trials: dict[str, list[Trial]] = {}
        bounds, failed = [], {}
        for cell in group:
            if "error" not in (result := results[cell.key]):
                planned = cell.method is not None and cell.method.kind == "planner"
                trial = Trial(evaluation_of(result), result["seconds"], planned=planned)
                trials.setdefault(cell.label, []).append(trial)
                bounds.append(result["upper_bound"])
            else:
                failed[cell.label] = f"as it failed on seed {cell.seed}: {result['error']}"
        for label, reason in failed.items():
            trials.pop(label, None)
            missing.append(
                f"{label} has no row for {cell.problem} at horizon {cell.horizon}, {reason}"
            )
        if RANDOM in trials:
            setting = cell.problem, cell.horizon, cell.model
            rows += rows_of(setting, trials, min(own for own in bounds if own is not None))
    return Comparison(tuple(rows), missing=tuple(missing))


def _plot(comparison: Comparison, folder: Path) -> None:
    from decpomdp.reporting import plots  # Matplotlib is slow to load

    if comparison.rows:
        comparison.save(folder / "summary.png")
        write_file(folder / "time.png", plots.encoded(plots.trade_offs(comparison.rows), ".png"))
