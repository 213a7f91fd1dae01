"""Running jobs on all cores. Workers are forked, so they know local classes and registered ids.

A fork has none of its parent's threads, and a library that waits for those waits for ever. So
workers count their steps of the env. If that count stands still, this process does the rest alone.
"""

import contextlib
import multiprocessing
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.processes import end_with_parent
from decpomdp.envs.builders.exploring.prober import Job, Prober, Report, Series

ALONE = 0.5  # seconds that we work before it pays to start others
CHUNK = 8  # jobs that a worker takes at once, if there are many
PATIENCE = 10.0  # seconds without a step, after which the workers are taken to hang

_prober: list[Prober] = []  # in a worker


class Workers:
    def __init__(self, prober: Prober, processes: int) -> None:
        can_fork = "fork" in multiprocessing.get_all_start_methods()
        self.processes = (
            processes if can_fork and not multiprocessing.current_process().daemon else 1
        )
        self.prober, self.began = prober, time.perf_counter()
        self.pool: ProcessPoolExecutor | None = None
        self._children: set[Any] = set()

    def run(self, jobs: Sequence[Job | Series]) -> Iterator[Report]:
        """In order. A job's result does not depend on who does it."""
        for done, job in enumerate(jobs):
            if self.processes > 1 and time.perf_counter() > self.began + ALONE:
                yield from self._shared_out(jobs[done:])
                return
            yield self.prober.run(job)

    def close(self) -> None:
        for child in self._children:
            child.kill()
        if self.pool:
            self.pool.shutdown(cancel_futures=True)
        self.pool, self._children, self.processes = None, set(), 1

    def _shared_out(self, jobs: Sequence[Job | Series]) -> Iterator[Report]:
        size = CHUNK if len(jobs) > 20 * CHUNK * self.processes else 1
        chunks = [jobs[begin : begin + size] for begin in range(0, len(jobs), size)]
        try:
            futures = deque(self._submitted(chunks))
            for chunk in chunks:
                reports = self._result(futures.popleft()) or [None] * len(chunk)
                for job, report in zip(chunk, reports, strict=True):
                    yield report or self.prober.run(job)
        except BrokenExecutor:
            raise DecPomdpError("a process died while it ran the env; try processes=1") from None

    def _submitted(self, chunks: list[Sequence[Job | Series]]) -> list[Future[list[Report | None]]]:
        if self.pool:
            return [self.pool.submit(_run, chunk) for chunk in chunks]
        fork, others = multiprocessing.get_context("fork"), {*multiprocessing.active_children()}
        self._steps = fork.RawValue("Q")
        self.pool = ProcessPoolExecutor(self.processes, fork, _begin, (self.prober, self._steps))
        with warnings.catch_warnings(action="ignore"):  # about threads, which _result allows for
            futures = self._submitted(chunks)
        self._children = {*multiprocessing.active_children()} - others
        return futures

    def _result(self, future: Future[list[Report | None]]) -> list[Report | None] | None:
        """None once the workers have hung."""
        while self.pool:
            steps = self._steps.value
            if wait([future], PATIENCE).done:
                return future.result()
            if self._steps.value == steps:
                self.close()
        return None


def _begin(prober: Prober, steps: Any) -> None:
    def count() -> None:
        steps.value += 1

    end_with_parent()
    for name in ("stdout", "stderr"):  # a progress bar stands in for them, and may have held a lock
        stream = getattr(sys, name)
        setattr(sys, name, getattr(stream, "rich_proxied_file", stream))
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)  # so that it needs no threads, and we need not give up
    with contextlib.suppress(Exception):
        prober.renew(close=False)  # the parent's env may hold files or connections
        prober.on_step = count
        _prober.append(prober)


def _run(jobs: Sequence[Job | Series]) -> list[Report | None]:
    """What fails here is left to the main process, where the error has its traceback."""
    reports: list[Report | None] = []
    try:
        for job in jobs:
            reports.append(_prober[0].run(job))
    except Exception:
        _prober.clear()  # it may have met observations that nobody was told of
    return reports + [None] * (len(jobs) - len(reports))
