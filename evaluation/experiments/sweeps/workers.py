"""Running cells on local processes or on a Dask cluster. Results come back as they finish."""

import dataclasses
import importlib
import multiprocessing
import pickle
import sys
import warnings
from collections.abc import Generator, Iterator
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.processes import end_with_parent, usable
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.experiments.sweeps.cells import Cell, Outcome, compute, failure
from decpomdp.evaluation.experiments.sweeps.signals import ctrl_c_held

CONNECT_SECONDS = 5  # Dask's own 30 are a long wait for a mistyped address
DIED = DecPomdpError("its process died; in a script, is sweep() under a __main__ guard?")
KILLED_WORKERS = DecPomdpError("every worker died that ran it alone; does it need more memory?")

Finished = Generator[tuple[Cell, Outcome], None, None]


def locally(cells: list[Cell], processes: int) -> Finished:
    """A process holds one cell at a time, so its death costs that cell alone."""
    waiting = cells[::-1]
    workers: dict[Any, BaseProcess] = {}  # by the pipe to each
    held: dict[Any, Cell] = {}
    try:
        while waiting or held:
            while waiting and len(held) < usable(processes):
                held[_start(workers)] = waiting.pop()
            ready: list[Any] = wait(held)
            for pipe in ready:
                try:
                    if (outcome := pipe.recv()) is None:
                        pipe.send(held[pipe])
                        continue
                except (EOFError, OSError):
                    workers.pop(pipe).join()
                    outcome = failure(DIED)
                yield held.pop(pipe), outcome
                if waiting and pipe in workers:
                    held[pipe] = waiting.pop()
    finally:
        with ctrl_c_held():
            for process in workers.values():
                process.kill()
        for process in workers.values():
            process.join()


def _start(workers: dict[Any, BaseProcess]) -> Connection:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,))
    if sys.platform != "win32":
        resource_tracker.ensure_running()  # now, since starting it lets Ctrl-C through again
    with theirs, ctrl_c_held():  # a process that is still importing would print a traceback
        process.start()
        workers[ours] = process
    return ours


def _serve(pipe: Connection) -> None:
    """Ask for a cell with None, and answer it. End with the sweep, however that ends."""
    end_with_parent()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(None)
            pipe.send(compute(pipe.recv()))


def on_dask(cells: list[Cell], address: str) -> Finished:
    """Models travel as tables, so workers need no files.

    Dask reruns what a dead worker held, and after a few deaths blames all of it. Those cells then
    run one at a time, so that only one that kills its worker fails.
    """
    try:
        dask: Any = importlib.import_module("distributed")
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ImportError:
        raise DecPomdpError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    except (OSError, TypeError, ValueError) as error:
        raise DecPomdpError(f"cannot reach a Dask scheduler at {address} ({error})") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"the scheduler at {address} has no workers yet; waiting", stacklevel=2)
        suspects = []
        for cell, outcome in _submitted(dask, client, cells):
            if outcome is None:
                suspects.append(cell)
            else:
                yield cell, outcome
        for suspect in suspects:
            ((_, outcome),) = _submitted(dask, client, [suspect])
            yield suspect, outcome or failure(KILLED_WORKERS)


def _submitted(dask: Any, client: Any, cells: list[Cell]) -> Iterator[tuple[Cell, Outcome | None]]:
    """The outcome is None where Dask gave up because workers died."""
    # As bytes, since Dask would take tuples and dataclasses apart in search of futures.
    models, futures = {}, {}
    for cell in cells:
        if cell.digest not in models:
            models[cell.digest] = client.submit(pickle.loads, pickle.dumps(cell.model), pure=False)
        rest = pickle.dumps(dataclasses.replace(cell, model=None))  # type: ignore[arg-type]
        futures[client.submit(_compute_on, models[cell.digest], rest, pure=False)] = cell
    for future in dask.as_completed(futures, loop=client.loop):
        if future.status == "cancelled":
            raise DecPomdpError("lost the Dask scheduler; finished cells are stored")
        if isinstance(fault := future.exception(), dask.KilledWorker):
            yield futures.pop(future), None
        else:
            yield futures.pop(future), failure(fault) if fault else future.result()


def _compute_on(model: Model, cell: bytes) -> Outcome:
    return compute(dataclasses.replace(pickle.loads(cell), model=model))
