"""Running cells on local processes or on a Dask cluster. Results come back as they finish."""

import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.experiments.sweeps.cells import Cell, Result, compute, failure
from decpomdp.planners.running import cores

CONNECT_SECONDS = 5

Done = tuple[Cell, Result, str | None]


def locally(cells: list[Cell], processes: int | None) -> Iterator[Done]:
    """If a process dies, the cells that it may have held are tried alone, and the rest go on."""
    processes = min(processes or cores(), len(cells))
    while cells:
        broken = yield from _on_pool(cells, processes)
        suspects, cells = broken[: 2 * processes + 1], broken[2 * processes + 1 :]
        for cell in suspects:
            if (yield from _on_pool([cell], 1)):
                yield (
                    cell,
                    {"error": "its process died; in a script, is sweep() under a __main__ guard?"},
                    None,
                )


def _on_pool(cells: list[Cell], processes: int) -> Generator[Done, None, list[Cell]]:
    """Returns the cells that a dead process cut off."""
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    with ProcessPoolExecutor(processes, context, _follow, (watched,)) as pool, lifeline:
        futures = {pool.submit(compute, cell): cell for cell in cells}
        for future in as_completed(futures):
            if not isinstance(future.exception(), BrokenProcessPool):
                yield _done(futures.pop(future), future)
        pool.shutdown()
    return list(futures.values())


def _follow(watched: Connection) -> None:
    """End this process as soon as the sweep lets go of the pipe, however that comes about."""

    def watch() -> None:
        watched.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def on_dask(cells: list[Cell], address: str) -> Iterator[Done]:
    """Models travel as tables, so workers need no files. Dask reruns what a dead worker held."""
    try:
        import distributed
    except ImportError:
        raise DecPomdpError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DecPomdpError(f"cannot reach a Dask scheduler at {address} ({error})") from None
    with client:
        if not client.nthreads():
            warnings.warn(
                f"the scheduler at {address} has no workers yet; waiting for some", stacklevel=2
            )
        # As bytes, since Dask would take tuples and dataclasses apart in search of futures.
        models = {cell.digest: cell.model for cell in cells}
        shared = {
            key: client.submit(pickle.loads, pickle.dumps(model)) for key, model in models.items()
        }
        futures = {}
        for cell in cells:
            rest = pickle.dumps(
                (cell.problem, cell.digest, cell.horizon, cell.method, cell.seed, cell.episodes)
            )
            futures[client.submit(_compute_from, shared[cell.digest], rest, pure=False)] = cell
        for future in dask.as_completed(futures, loop=client.loop):
            if future.status == "cancelled":
                raise DecPomdpError(
                    f"lost the Dask scheduler at {address}; the finished cells are stored"
                )
            yield _done(futures.pop(future), future)


def _done(cell: Cell, future: Any) -> Done:
    error = future.exception()
    result, policy = (failure(error), None) if error else future.result()
    return cell, result, policy


def _compute_from(model: Model, rest: bytes) -> tuple[Result, str | None]:
    return compute(Cell(model, *pickle.loads(rest)))
