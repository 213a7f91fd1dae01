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
from decpomdp.evaluation.experiments.comparison import Comparison, ProgressCounts, progress_counter
from decpomdp.evaluation.experiments.scoring import SeedResult, rows_of
from decpomdp.evaluation.experiments.sweeps import workers
from decpomdp.evaluation.experiments.sweeps.cells import Cell, CellOutcome, CellResult
from decpomdp.evaluation.experiments.sweeps.store import Store, row_of, stored_evaluation
from decpomdp.evaluation.experiments.sweeps.sweep_file import read_sweep
from decpomdp.evaluation.teams import RANDOM
from decpomdp.reporting.rows import Row
from decpomdp.reporting.tables import records_as_csv

SUMMARY_TABLES = ("summary.csv", "summary.json", "summary.md", "summary.tex")


@dataclass(frozen=True)
class Sweep:
    """What `sweep` returns. Printing it prints its comparison."""

    rows: tuple[dict[str, Any], ...]  # one for each cell; a failed one has an "error"
    comparison: Comparison  # the finished cells, summed up over their seeds
    computed: int  # how many cells this call ran; the others were already stored
    older: int  # how many cells still hold an earlier release's result

    def __str__(self) -> str:
        return str(self.comparison)


def sweep(
    path: FilePath,
    output: FilePath,
    *,
    scheduler: str | None = None,
    processes: int | None = None,
    progress: ProgressCounts | bool | None = None,
    refresh: bool = False,
) -> Sweep:
    """Run the cells of a sweep file that the output folder does not hold yet, and summarise all.

    A cell is one planner or learner on one problem, at one horizon and with one seed. Each is
    stored as soon as it finishes. Once cells are running, a KeyboardInterrupt carries the finished
    ones, as a Sweep in its `args`. In a script, call this under `if __name__ == "__main__":`.

    Args:
        path: A TOML file that lists problems, horizons, planners, learners and seeds; see
            docs/sweeps.md.
        output: The folder for the cells, their policies, and the summary's tables and plots.
        scheduler: The address of a Dask scheduler. Without it, cells run on local processes.
        processes: How many local processes to use. By default there is one for each core.
        progress: True for a bar, or a function of the number of finished cells and of all cells.
        refresh: Whether to run again the cells that an earlier release computed.

    Returns:
        A Sweep. Its `rows` are a dict for each cell, and its `comparison` sums them up over seeds.
        `computed` counts the cells that ran, and `older` those still from an earlier release.

    Example:
        >>> with open("study.toml", "w") as file:
        ...     print('problems = ["tiger"]', "horizons = [2, 3]", sep="\\n", file=file)
        ...     print('planners = ["maa"]', file=file)
        >>> study = decpomdp.sweep("study.toml", "results", processes=1)
        >>> [(row["horizon"], round(row["value"], 2)) for row in study.rows]
        [(2, -4.0), (3, 5.19)]
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(output, str | os.PathLike):
        raise DecPomdpError("sweep takes two paths: of a TOML file, and of a folder for results")
    processes = whole_number(
        "processes", cores() if processes is None else processes, 1, MOST_PROCESSES
    )
    flag("refresh", refresh)
    with progress_counter(progress, "cells") as report_progress:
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
        due = [cell for key, cell in distinct.items() if key not in kept]
        computed = 0
        outcomes = workers.on_dask(due, scheduler) if scheduler else workers.locally(due, processes)
        try:
            with closing(outcomes):
                for cell, outcome in outcomes if due else ():  # a finished sweep needs no Dask
                    with workers.ctrl_c_deferred():
                        _store_outcome(store, cell, outcome)
                        computed += 1
                    report_progress(len(kept) + computed, len(distinct))
            summary = _summarise(cells, store, computed)
            _plot(summary.comparison, store.folder)
        except KeyboardInterrupt as interrupt:
            interrupt.args = (_summarise(cells, store, computed),)
            raise
    return summary


def _store_outcome(store: Store, cell: Cell, outcome: CellOutcome) -> None:
    result, policy = outcome
    if "error" in result and cell.key in store.older:
        name = f"{cell.problem}, horizon {cell.horizon}, {cell.label}, seed {cell.seed}"
        warnings.warn(f"{name} failed, and keeps its older result: {result['error']}", stacklevel=3)
    else:
        store.save(cell, result, policy)


def _summarise(cells: list[Cell], store: Store, computed: int) -> Sweep:
    """Sum up the cells that have a result, and write the tables."""
    cells = [cell for cell in cells if cell.key in store.results]
    rows = tuple(row_of(cell, store.results[cell.key]) for cell in cells if cell.method)
    comparison = _comparison(cells, store.results)
    if rows:
        write_file(store.folder / "cells.csv", records_as_csv(rows))
    for name in SUMMARY_TABLES if comparison.rows else ():
        comparison.save(store.folder / name)
    return Sweep(rows, comparison, computed, len(store.older))


def _comparison(cells: list[Cell], results: dict[str, CellResult]) -> Comparison:
    """Compare the methods. One that failed on a seed has no row, as the rest would flatter it."""
    rows: list[Row] = []
    missing: list[str] = []
    for _, group in groupby(cells, attrgetter("problem", "horizon", "model.discount")):
        by_method: dict[str, list[SeedResult]] = {}
        bounds = []
        failed = {}
        for cell in group:
            if "error" not in (result := results[cell.key]):
                planned = cell.method is not None and cell.method.kind == "planner"
                seed = SeedResult(stored_evaluation(result), result["seconds"], planned=planned)
                by_method.setdefault(cell.label, []).append(seed)
                bounds.append(result["upper_bound"])
            else:
                failed[cell.label] = f"as it failed on seed {cell.seed}: {result['error']}"
        for label, reason in failed.items():
            by_method.pop(label, None)
            missing.append(
                f"{label} has no row for {cell.problem} at horizon {cell.horizon}, {reason}"
            )
        if RANDOM in by_method:
            lowest = min(bound for bound in bounds if bound is not None)
            rows += rows_of(cell.problem, cell.model, cell.horizon, by_method, lowest)
    return Comparison(tuple(rows), missing=tuple(missing))


def _plot(comparison: Comparison, folder: Path) -> None:
    from decpomdp.reporting import plots  # Matplotlib is slow to load

    if comparison.rows:
        comparison.save(folder / "summary.png")
        figure = plots.value_for_time(comparison.rows)
        write_file(folder / "time.png", plots.encoded(figure, ".png"))
