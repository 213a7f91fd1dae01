"""Running jobs side by side."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, as_completed, wait
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

from decpomdp.planners.budget import Budget
from decpomdp.planners.running import in_background

AHEAD = 8  # jobs that are ordered before the first is merged, when runs must repeat


class Job(NamedTuple):
    """A piece of a search. Jobs share nothing while they run, so threads need no locks."""

    run: Callable[[], Any]  # on another thread
    merge: Callable[[Any], None]  # takes its result, on the planner's thread


def work_on(jobs: Iterable[Job], budget: Budget, threads: int) -> None:
    """For jobs that do not wait for each other's results."""
    work_through(chain(jobs, repeat(None)), budget, threads)


def work_through(jobs: Iterator[Job | None], budget: Budget, threads: int) -> None:
    """With finite work, results are taken in the order of their jobs, so threads do not matter."""
    repeatable, turns = budget.work < math.inf, threading.Semaphore(threads)
    running: dict[Future[Any], Callable[[Any], None]] = {}

    def in_turn(work: Callable[[], Any]) -> Any:
        with turns:
            return work()

    try:
        while budget.reason not in ("target", "optimal"):  # what is under way would not repeat
            while len(running) < (AHEAD if repeatable else threads + 1) and (job := next(jobs)):
                running[in_background(partial(in_turn, job.run))] = job.merge
            if not running:
                return
            future = next(iter(running)) if repeatable else next(as_completed(running))
            running.pop(future)(future.result())
    finally:
        if running:
            budget.halt("finished")
            wait(running)
