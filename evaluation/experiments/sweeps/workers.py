"""Running cells on local processes or on a Dask cluster. Results come back as they finish."""

import dataclasses
import importlib
import multiprocessing
import pickle
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.processes import end_with_parent, usable_processes
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.experiments.sweeps.cells import Cell, CellOutcome, compute, failure

CONNECT_SECONDS = 5  # Dask's own 30 are a long wait for a mistyped address
WAIT_SECONDS = 0.1  # the longest that waiting for a result may delay Ctrl-C
PROCESS_DIED = DecPomdpError("its process died; in a script, is sweep() under a __main__ guard?")
KILLED_WORKERS = DecPomdpError("every worker died that ran it alone; does it need more memory?")

FinishedCells = Generator[tuple[Cell, CellOutcome], None, None]


@contextmanager
def ctrl_c_deferred() -> Iterator[None]:
    """Let Ctrl-C take effect only after the block, and never in a process that starts inside it."""
    pressed = []
    with ExitStack() as undo:
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
        if sys.platform != "win32":  # a new process inherits the mask
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
    if pressed:
        signal.raise_signal(signal.SIGINT)


class _SoloExecutor(ProcessPoolExecutor):
    """An executor with a single process, which may be killed at any moment.

    When a process dies, its executor fails every task and ends all its other processes. With an
    executor for each process, a death costs only the cell that the process held.
    """

    def __init__(self) -> None:
        super().__init__(1, multiprocessing.get_context("spawn"), end_with_parent)

    def run(self, cell: Cell) -> Future[CellOutcome]:
        future = self.submit(compute, cell)
        # The process has its ends of the two pipes by now. If our copies of them stayed open, the
        # executor would wait for ever when the process dies in the middle of a long message.
        queues: Any = self
        queues._call_queue._reader.close()
        queues._result_queue._writer.close()
        return future

    def kill(self) -> None:
        for process in self._processes.values():  # there is no public way before Python 3.14
            process.kill()


def locally(cells: list[Cell], processes: int) -> FinishedCells:
    """Run cells on local processes, which end when the generator does."""
    waiting = deque(cells)
    idle: list[_SoloExecutor] = []
    running: dict[Future[CellOutcome], tuple[Cell, _SoloExecutor]] = {}
    if sys.platform != "win32":
        resource_tracker.ensure_running()  # now, since starting it unblocks Ctrl-C
    try:
        while waiting or running:
            # Ctrl-C could leave an executor locked, or make a starting process print a traceback.
            with ctrl_c_deferred():
                if waiting and len(running) < usable_processes(processes):
                    executor = idle.pop() if idle else _SoloExecutor()
                    try:
                        future = executor.run(waiting[0])
                    except BrokenExecutor:  # its process died before it got this cell
                        executor.shutdown()
                    else:
                        running[future] = waiting.popleft(), executor
                    continue
                finished, _ = wait(running, WAIT_SECONDS, FIRST_COMPLETED)
            for future in finished:
                with ctrl_c_deferred():
                    cell, executor = running.pop(future)
                    idle.append(executor)
                    outcome = _outcome_of(future)
                yield cell, outcome
    finally:
        with ctrl_c_deferred():
            executors = idle + [executor for _, executor in running.values()]
            for executor in executors:
                executor.kill()
            for executor in executors:
                executor.shutdown()


def _outcome_of(future: Future[CellOutcome]) -> CellOutcome:
    if (error := future.exception()) is None:
        return future.result()
    return failure(PROCESS_DIED if isinstance(error, BrokenExecutor) else error)


def on_dask(cells: list[Cell], address: str) -> FinishedCells:
    """Run cells on a Dask cluster. Models are sent to the workers, which so need no files.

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
        for cell, outcome in _run_on_cluster(dask, client, cells):
            if outcome is None:
                suspects.append(cell)
            else:
                yield cell, outcome
        for suspect in suspects:
            ((_, outcome),) = _run_on_cluster(dask, client, [suspect])
            yield suspect, outcome or failure(KILLED_WORKERS)


def _run_on_cluster(
    dask: Any, client: Any, cells: list[Cell]
) -> Iterator[tuple[Cell, CellOutcome | None]]:
    """Yield cells as they finish. The outcome is None where Dask gave up because workers died."""
    # Cells are sent as bytes, since Dask would take tuples and dataclasses apart to find futures.
    models = {}
    futures = {}
    for cell in cells:
        if cell.digest not in models:
            models[cell.digest] = client.submit(pickle.loads, pickle.dumps(cell.model), pure=False)
        pickled = pickle.dumps(dataclasses.replace(cell, model=None))  # type: ignore[arg-type]
        futures[client.submit(_compute_on, models[cell.digest], pickled, pure=False)] = cell
    for future in dask.as_completed(futures, loop=client.loop):
        if future.status == "cancelled":
            raise DecPomdpError("lost the Dask scheduler; finished cells are stored")
        if isinstance(error := future.exception(), dask.KilledWorker):
            yield futures.pop(future), None
        else:
            yield futures.pop(future), failure(error) if error else future.result()


def _compute_on(model: Model, cell: bytes) -> CellOutcome:
    return compute(dataclasses.replace(pickle.loads(cell), model=model))
