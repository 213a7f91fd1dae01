"""Running jobs on all cores. Workers are forked, so they know local classes and registered ids."""

import contextlib
import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.processes import end_with_parent
from decpomdp.envs.models.exploring.prober import Job, Prober, Report

ALONE = 0.5  # seconds that we work before it pays to start others
CHUNK = 8  # jobs that a worker takes at once, if there are many

_own: list[Prober] = []  # in a worker


class Workers:
    def __init__(self, prober: Prober, processes: int) -> None:
        can_fork = "fork" in multiprocessing.get_all_start_methods()
        self.processes = (
            processes if can_fork and not multiprocessing.current_process().daemon else 1
        )
        self.prober, self.began = prober, time.perf_counter()
        self.pool: ProcessPoolExecutor | None = None

    def run(self, jobs: Sequence[Job]) -> Iterator[Report]:
        """In order. A job's result does not depend on who does it."""
        for done, job in enumerate(jobs):
            if self.processes > 1 and time.perf_counter() > self.began + ALONE:
                yield from self._shared_out(jobs[done:])
                return
            yield self.prober.run(job)

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown(cancel_futures=True)

    def _shared_out(self, jobs: Sequence[Job]) -> Iterator[Report]:
        fork = multiprocessing.get_context("fork")
        self.pool = self.pool or ProcessPoolExecutor(self.processes, fork, _begin, (self.prober,))
        chunk = CHUNK if len(jobs) > 20 * CHUNK * self.processes else 1
        try:
            with warnings.catch_warnings():  # about threads, of which the workers use none
                warnings.simplefilter("ignore", DeprecationWarning)
                reports = self.pool.map(_run, jobs, chunksize=chunk)
            for job, report in zip(jobs, reports, strict=True):
                yield report or self.prober.run(job)
        except BrokenExecutor:
            raise DecPomdpError("a process died while it ran the env; try processes=1") from None


def _begin(prober: Prober) -> None:
    end_with_parent()
    for name in ("stdout", "stderr"):  # a progress bar stands in for them, and may have held a lock
        stream = getattr(sys, name)
        setattr(sys, name, getattr(stream, "rich_proxied_file", stream))
    with contextlib.suppress(Exception):
        prober.renew(close=False)  # the parent's env may hold files or connections
        _own.append(prober)


def _run(job: Job) -> Report | None:
    """What fails here is left to the main process, where the error has its traceback."""
    try:
        return _own[0].run(job)
    except Exception:
        _own.clear()  # it may have met observations that nobody was told of
        return None
