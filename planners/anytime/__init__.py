"""Anytime local search: improved MBDP as the seed, then sweeps, restarts and splices.

The search keeps the best policy for each of a ladder of horizons. A job makes one new policy for
one of them (moves.py), and the schedule decides which job is next (schedule.py).
"""

import os
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np

from decpomdp.envs.errors import DecPomdpError, positive_number, whole_number
from decpomdp.planners import mbdp
from decpomdp.planners.anytime.moves import Found
from decpomdp.planners.anytime.schedule import Order, Schedule
from decpomdp.planners.graphs import blank_graph, tidied
from decpomdp.planners.policy import Policy, fit
from decpomdp.planners.task import Task

WORK_A_STEP = 1e8  # the default budget in sweep's units of work, for up to 100 steps
SEED_LEVELS = 2100  # the seed's passes times the horizon
AHEAD = 8  # jobs that are ordered before the first is merged, when runs must repeat


def plan(
    task: Task,
    *,
    start: Policy | None = None,
    width: int | None = None,
    effort: float = 1.0,
    threads: int | None = None,
) -> None:
    budget = positive_number("effort", effort) * WORK_A_STEP * min(task.horizon, 100)
    threads = _cores() if threads is None else whole_number("threads", threads, 1, 1024)
    schedule = Schedule(task, None if width is None else whole_number("width", width, 1, 1000))
    if start is not None:
        given = fit(start, task.model)
        if given.horizon != task.horizon:
            raise DecPomdpError(f"the start policy has horizon {given.horizon}, not {task.horizon}")
        task.offer(given.graph)
    task.offer(blank_graph(task.tables, task.horizon, 1))  # so that there is one, however soon we stop
    _seed(task, schedule.widest())
    schedule.begin()
    with ThreadPoolExecutor(threads) as workers:
        try:
            _search(task, schedule, workers, threads, budget)
        finally:
            task.halt("finished")
            workers.shutdown(cancel_futures=True)


def _seed(task: Task, width: int) -> None:
    trees = min(width, 3)
    small = [count for count in (3, 2) if mbdp.backup_bytes(task.tables, task.horizon, trees, count) < task.memory / 4]
    max_obs = min(small[0] if small else 1, int(task.tables.observations.max()))
    mbdp.recurse(task, trees, max_obs, min(SEED_LEVELS // task.horizon, mbdp.RECURSION), progress=0.0)
    task.details.pop("covered", None)


def _search(task: Task, schedule: Schedule, workers: ThreadPoolExecutor, threads: int, budget: float) -> None:
    """Without a time limit, results are merged in the order of their jobs, so threads don't matter."""
    timed = task.time_limit is not None
    running: deque[tuple[Order, Future[Found]]] = deque()
    while True:
        while len(running) < (threads + 1 if timed else AHEAD) and not task.stop[0]:
            if not timed and schedule.has_done(budget):
                break
            order = schedule.next_order()
            running.append((order, workers.submit(order.carry_out)))
        if not running:
            return
        if timed:
            wait([future for _, future in running], return_when=FIRST_COMPLETED)
        order, future = next(job for job in running if job[1].done() or not timed)
        running.remove((order, future))
        found = future.result()
        if found.value > task.value and order.job.horizon == task.horizon:
            task.keep(tidied(found.graph, np.ones_like(found.graph.action)), found.value)
        schedule.merge(order, found)
        task.details["work"] = schedule.spent
        task.done = 0.0 if timed else schedule.spent / budget


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
