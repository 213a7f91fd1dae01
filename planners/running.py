"""Working on other threads, so that this one can end the work at a time limit or on Ctrl-C."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.kernels.types import Meter

POLL = 0.02  # seconds between looks at the clock, too few for a person to notice

T = TypeVar("T")


def in_background(work: Callable[[], T]) -> "Future[T]":
    """On a thread that does not hold up the program's end, as one that is compiling would."""
    future: Future[T] = Future()

    def settle() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=settle, daemon=True).start()
    return future


def run(budget: Budget, work: Callable[[], object], watch: Callable[[], None]) -> str | None:
    """Do the work, and call `watch` often. Returns what ran out of memory, if anything."""
    future = in_background(work)
    try:
        while not future.done():
            try:
                wait([future], POLL)
                if budget.clock() >= budget.seconds:
                    budget.halt("time limit")
                watch()
            except KeyboardInterrupt:
                budget.halt("interrupted")
        future.result()
    except MemoryError as error:
        budget.halt("memory limit")
        return str(error) or "the machine ran out of memory"
    except Stopped:
        pass
    finally:
        budget.halt("finished")
    return None


def interruptible(work: Callable[[Meter], T]) -> T:
    """Call kernels, which Ctrl-C would otherwise have to wait for."""
    budget = Budget()
    try:
        future = in_background(lambda: work(budget.meter))
        while not future.done():
            wait([future], POLL)
        return future.result()
    finally:
        budget.halt("finished")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
