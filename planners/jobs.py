"""Runs the jobs of a search on several threads, and merges their results on the planner's."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, as_completed, wait
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

from decpomdp.planners.budget import Budget
from decpomdp.planners.running import in_background

JOBS_AHEAD = 8  # jobs that are started before the first is merged, when a run must be repeatable


class Job(NamedTuple):
    """A piece of a search. Jobs share nothing while they run, so threads need no locks."""

    run: Callable[[], Any]  # on another thread
    merge: Callable[[Any], None]  # takes its result, on the planner's thread


def alone(next_job: Callable[[], Job | None], budget: Budget, threads: int) -> None:
    """Run one method by itself, until it has no more jobs."""
    work_through((next_job() for _ in repeat(None)), budget, threads)


def work_on(jobs: Iterable[Job], budget: Budget, threads: int) -> None:
    """Run all the jobs, none of which may depend on another's result."""
    work_through(chain(jobs, repeat(None)), budget, threads)


def work_through(jobs: Iterator[Job | None], budget: Budget, threads: int) -> None:
    """Run jobs until none is running and the iterator gives None, which means "none for now".

    If the budget's work is finite, results are merged in the order of their jobs, so the outcome
    does not depend on the number of threads.
    """
    repeatable, slots = budget.work < math.inf, threading.Semaphore(threads)
    running: dict[Future[Any], Callable[[Any], None]] = {}

    def run_in_slot(work: Callable[[], Any]) -> Any:
        with slots:
            return work()

    try:
        # Jobs that these reasons cut short are not merged, as their results depend on timing.
        while budget.reason not in ("target", "optimal"):
            while len(running) < (JOBS_AHEAD if repeatable else threads + 1) and (
                job := next(jobs)
            ):
                running[in_background(partial(run_in_slot, job.run))] = job.merge
            if not running:
                return
            future = next(iter(running)) if repeatable else next(as_completed(running))
            running.pop(future)(future.result())
    finally:
        if running:
            budget.halt("finished")
            wait(running)
