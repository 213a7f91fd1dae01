"""A process pool for jobs, on top of concurrent.futures.

Workers are forked, so that they know local classes and registered env ids. But a fork has none of
its parent's threads, and a library that waits for those waits for ever. The executor notices a dead
worker but not a hung one, and a fixed timeout would cut off a slow env. So the workers count their
steps of the env, and if that count stands still, they are killed and this process does the rest.
"""

import contextlib
import multiprocessing
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from itertools import zip_longest
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.processes import end_with_parent
from decpomdp.envs.builders.exploring.jobs import CountingJob, JobResult, JobRunner, SeriesJob

SECONDS_BEFORE_FORKING = 0.5  # an exploration that ends sooner is not worth the workers' start
MAX_SECONDS_WITHOUT_STEP = 10.0  # after which the workers are taken to hang
JOBS_PER_CHUNK = 8  # that a worker takes at once, if there are many
MIN_CHUNKS_PER_PROCESS = 20  # with fewer, jobs go out singly, so that the load stays even

Jobs = Sequence[CountingJob | SeriesJob]

_worker_runner: JobRunner | None = None  # set in a worker, until it fails


class WorkerPool:
    def __init__(self, runner: JobRunner, processes: int) -> None:
        can_fork = "fork" in multiprocessing.get_all_start_methods()
        is_daemon = multiprocessing.current_process().daemon  # which may have no children
        self.processes = processes if can_fork and not is_daemon else 1
        self.runner = runner
        self._fork_time = time.perf_counter() + SECONDS_BEFORE_FORKING
        self._executor: ProcessPoolExecutor | None = None
        self._workers: set[Any] = set()

    def run(self, jobs: Jobs) -> Iterator[JobResult]:
        """Yield the jobs' results in order. They do not depend on which process runs a job."""
        for done, job in enumerate(jobs):
            if self.processes > 1 and time.perf_counter() > self._fork_time:
                yield from self._run_in_workers(jobs[done:])
                return
            yield self.runner.run(job)

    def close(self) -> None:
        """Kill the workers. Any later jobs are run in this process."""
        for worker in self._workers:  # shutdown alone would wait for a hung one
            worker.kill()
        if self._executor:
            self._executor.shutdown(cancel_futures=True)
        self._executor = None
        self._workers = set()
        self.processes = 1

    def _run_in_workers(self, jobs: Jobs) -> Iterator[JobResult]:
        many = len(jobs) > MIN_CHUNKS_PER_PROCESS * JOBS_PER_CHUNK * self.processes
        size = JOBS_PER_CHUNK if many else 1
        chunks = [jobs[begin : begin + size] for begin in range(0, len(jobs), size)]
        try:
            futures = deque(self._submit(chunks))
            for chunk in chunks:
                for job, result in zip_longest(chunk, self._wait_for(futures.popleft())):
                    yield result or self.runner.run(job)
        except BrokenExecutor:
            raise DecPomdpError("a process died while it ran the env; try processes=1") from None

    def _submit(self, chunks: list[Jobs]) -> list[Future[list[JobResult]]]:
        """Submit chunks of jobs. The first call forks the workers."""
        if self._executor:
            return [self._executor.submit(_run_chunk, chunk) for chunk in chunks]
        context = multiprocessing.get_context("fork")
        other_children = {*multiprocessing.active_children()}
        self._step_count = context.RawValue("Q")
        self._executor = ProcessPoolExecutor(
            self.processes, context, _start_worker, (self.runner, self._step_count)
        )
        with warnings.catch_warnings(action="ignore"):  # about threads, which _wait_for allows for
            futures = self._submit(chunks)
        self._workers = {*multiprocessing.active_children()} - other_children
        return futures

    def _wait_for(self, future: Future[list[JobResult]]) -> list[JobResult]:
        """Return a chunk's results, or none once the workers have hung."""
        while self._executor:
            steps_before = self._step_count.value
            if wait([future], MAX_SECONDS_WITHOUT_STEP).done:
                return future.result()
            if self._step_count.value == steps_before:
                self.close()
        return []


def _start_worker(runner: JobRunner, step_count: Any) -> None:
    global _worker_runner

    def count_step() -> None:
        step_count.value += 1

    end_with_parent()
    for name in ("stdout", "stderr"):  # a progress bar stands in for them, and may have held a lock
        stream = getattr(sys, name)
        setattr(sys, name, getattr(stream, "rich_proxied_file", stream))
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)  # so that it waits for none of the parent's threads
    with contextlib.suppress(Exception):
        runner.remake_env(close=False)  # the parent's env may hold files or connections
        runner.on_step = count_step
        _worker_runner = runner


def _run_chunk(jobs: Jobs) -> list[JobResult]:
    """Run jobs until one fails. The main process runs the rest, so an error has its traceback."""
    global _worker_runner
    results = []
    try:
        for job in jobs:
            if _worker_runner:
                results.append(_worker_runner.run(job))
    except Exception:
        _worker_runner = None  # it may have met observations that it would now never report
    return results
