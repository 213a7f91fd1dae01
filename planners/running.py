"""Working on other threads, so that this one can end the work at a time limit or on Ctrl-C."""

import contextlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from decpomdp.planners.budget import Budget, OutOfRoom, Stopped
from decpomdp.planners.kernels.types import Meter

POLL = 0.02  # seconds between looks at the clock, too few for a person to notice
GRACE = 0.3  # seconds that stopped work gets to hand in what it has, before we go on without it
THREAD = "decpomdp"
STACK_BYTES = 2**26  # the exact search calls itself a few times for each step of the horizon

_starting = threading.Lock()  # the size of new stacks is one setting for the whole process

T = TypeVar("T")


def in_background(work: Callable[[], T]) -> "Future[T]":
    """Start work on a daemon thread, so that compiling cannot hold up the program's end."""
    future: Future[T] = Future()

    def settle() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    with _starting:
        former_size = threading.stack_size(STACK_BYTES)
        try:
            threading.Thread(target=settle, name=THREAD, daemon=True).start()
        finally:
            threading.stack_size(former_size)
    return future


def left_behind() -> bool:
    """Whether stopped work is still running, as it does until a kernel has been compiled."""
    return any(thread.name == THREAD for thread in threading.enumerate())


def run(budget: Budget, work: Callable[[], T], watch: Callable[[], None]) -> "Future[T]":
    """Start the work, call `watch` often, and return when it is done or fails to stop in time.

    Ctrl-C stops it, and so may `watch`.
    """
    future, deadline = in_background(work), math.inf
    try:
        while not future.done():
            try:
                wait([future], POLL)
                watch()
                if budget.reason == "time limit":
                    deadline = min(deadline, time.perf_counter() + GRACE)
                if time.perf_counter() > deadline:
                    break
            except KeyboardInterrupt:
                budget.halt("interrupted")
                deadline = min(deadline, time.perf_counter() + GRACE)
    except BaseException:
        budget.halt("failed")
        raise
    return future


def interruptible(work: Callable[[Meter], T], seconds: float = math.inf) -> T:
    """Call kernels, which Ctrl-C would otherwise have to wait for, and stop them in time.

    Raises Stopped if they do not return then.
    """
    budget = Budget(seconds)
    future = run(budget, lambda: work(budget.meter), budget.check_clock)
    if budget.interrupted:
        raise KeyboardInterrupt
    if not future.done():
        raise Stopped
    return future.result()


def in_time(work: Callable[[Meter], T], budget: Budget) -> T | None:
    """The result of compiled work, or None if it runs out of the budget's time or of memory."""
    with contextlib.suppress(Stopped, OutOfRoom):
        return interruptible(work, max(budget.seconds - budget.clock(), 0))
    return None
