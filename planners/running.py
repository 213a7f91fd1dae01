"""Running a task on a thread of its own, so that a time limit or Ctrl-C can end it at once."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

from numba.core import event

from decpomdp.planners.task import OutOfRoom, Status, Stopped, Task

POLL = 0.02  # seconds

Progress = Callable[[Status], None]


class Compiling(event.Listener):
    """Adds up the time that Numba spends compiling, and calls back when that begins."""

    def __init__(self, on_first: Callable[[], None]) -> None:
        self.on_first, self.lock = on_first, threading.Lock()
        self.depth, self.began, self.total = 0, 0.0, 0.0

    def on_start(self, _: object) -> None:
        if not self.began:
            self.on_first()
        with self.lock:
            self.depth += 1
            self.began = time.perf_counter() if self.depth == 1 else self.began

    def on_end(self, _: object) -> None:
        with self.lock:
            self.depth = max(self.depth - 1, 0)
            self.total += time.perf_counter() - self.began if self.began and not self.depth else 0.0

    def seconds(self) -> float:
        with self.lock:
            return self.total + (time.perf_counter() - self.began if self.depth else 0.0)


@contextlib.contextmanager
def compile_clock(on_first: Callable[[], None] = lambda: None) -> Iterator[Compiling]:
    compiling = Compiling(on_first)
    with event.install_listener("numba:compile", compiling):
        yield compiling


def run(task: Task, work: Callable[[], None], progress: Progress | None = None) -> str | None:
    """Do the work, leaving its results in the task. Returns what ran out of memory, if anything.

    The task's clock stands still while kernels compile, which they do on first use only.
    """
    wall_clock = task.clock
    with compile_clock() as compiling, ThreadPoolExecutor(1) as thread:
        task.clock = lambda: wall_clock() - compiling.seconds()
        future = thread.submit(work)
        try:
            while not future.done():
                try:
                    wait([future], POLL)
                    if task.time_limit is not None and task.clock() >= task.time_limit:
                        task.halt("time limit")
                    if progress:
                        progress(task.status())
                except KeyboardInterrupt:
                    task.halt("interrupted")
        finally:
            task.halt("finished")
    try:
        future.result()
    except (OutOfRoom, MemoryError) as error:
        task.reason = "memory limit"
        return str(error) or "the machine ran out of memory"
    except Stopped:
        pass
    return None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
