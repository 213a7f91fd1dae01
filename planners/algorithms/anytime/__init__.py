"""Anytime local search: improved MBDP as the seed, then sweeps, restarts and splices.

The search keeps the best policy for each of a ladder of horizons. A job makes one new policy for
one of them (moves.py), and the schedule decides which job is next (schedule.py).
"""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed

from decpomdp.core.errors import DecPomdpError, positive_number, whole_number
from decpomdp.planners import bounds
from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.algorithms.anytime.moves import Found
from decpomdp.planners.algorithms.anytime.schedule import Order, Schedule
from decpomdp.planners.graphs import blank_graph, graph_bytes, tidied, with_room
from decpomdp.planners.running import cores
from decpomdp.planners.task import SECOND, Stopped, Task
from decpomdp.policies.policy import Policy, fit

WORK_A_STEP = 1e8  # the default budget in sweep's units of work, for up to 100 steps
SEED_LEVELS = 2100  # the seed's passes times the horizon
BOUND_AFTER, BOUND_SHARE = 0.3, 0.05  # of the budget: when to look for a bound, and how long
AHEAD = 8  # jobs that are ordered before the first is merged, when runs must repeat


def plan(
    task: Task,
    *,
    start: Policy | None = None,
    width: int | None = None,
    effort: float = 1.0,
    threads: int | None = None,
) -> None:
    work = positive_number("effort", effort) * WORK_A_STEP * min(task.horizon, 100)
    threads = None if threads is None else whole_number("threads", threads, 1, 1024)
    width = None if width is None else whole_number("width", width, 1, 1000)
    if start is not None:
        given = fit(start, task.model)
        if given.horizon != task.horizon:
            raise DecPomdpError(f"the start policy has horizon {given.horizon}, not {task.horizon}")
        task.offer(with_room(given.graph, 0))
    improve(task, math.inf if task.time_limit else work, width, threads, seek_bound=True)


def improve(
    task: Task,
    work: float,
    width: int | None = None,
    threads: int | None = None,
    seek_bound: bool = False,
) -> None:
    """Search until the work is done, or if that is infinite until the task is stopped."""
    schedule, threads = Schedule(task, width), threads or cores()
    task.reserve(4 * graph_bytes(task.tables, task.horizon, 1), "even the smallest policy")
    blank = blank_graph(task.tables, task.horizon, 1)
    least = task.offer(blank).value  # so that there is a policy, however soon we stop
    _seed(task, min(schedule.widest(), 3))
    schedule.best[task.horizon] = Found(blank, least, 0.0)
    if task.graph and schedule.has_room(int(task.graph.width.max())):  # a start may be too wide
        schedule.best[task.horizon] = Found(task.graph, task.value, 0.0)
    with ThreadPoolExecutor(threads) as workers:
        try:
            for order, found in _results(task, schedule, workers, threads, work):
                if found and found.value > task.value and order.job.horizon == task.horizon:
                    task.keep(tidied(found.graph), found.value)
                schedule.merge(order, found)
                task.details["work"], task.done = schedule.spent, schedule.spent / work
                if seek_bound and task.status().done >= BOUND_AFTER and not task.stop[0]:
                    seek_bound = False
                    _seek_bound(task, work)
                if task.reason in ("target", "optimal"):  # what is under way would not repeat
                    break
        except BaseException:
            task.halt("finished")  # ends the jobs under way
            raise
    task.check()


def _seed(task: Task, trees: int) -> None:
    def bearable(max_obs: int) -> bool:
        return mbdp.backup_bytes(task.tables, task.horizon, trees, max_obs) < task.memory / 4

    max_obs = min(next(filter(bearable, (3, 2)), 1), int(task.tables.observations.max()))
    recursion = min(SEED_LEVELS // task.horizon, mbdp.RECURSION)
    mbdp.recurse(task, trees, max_obs, recursion, report=False)


def _results(
    task: Task, schedule: Schedule, workers: ThreadPoolExecutor, threads: int, work: float
) -> Iterator[tuple[Order, Found | None]]:
    """With finite work, results come in the order of their jobs, so that threads do not matter."""
    repeatable = work < math.inf
    running: dict[Future[Found | None], Order] = {}
    while True:
        while len(running) < (AHEAD if repeatable else threads + 1):
            if task.stop[0] or schedule.has_done(work):
                break
            order = schedule.next_order()
            running[workers.submit(order.carry_out)] = order
        if not running:
            return
        future = next(iter(running)) if repeatable else next(as_completed(running))
        yield running.pop(future), future.result()


def _seek_bound(task: Task, work: float) -> None:
    end = task.clock() + BOUND_SHARE * (task.time_limit or 0)

    def work_left(spent: float) -> float:
        return SECOND * (end - task.clock()) if task.time_limit else BOUND_SHARE * work - spent

    with contextlib.suppress(Stopped):  # the jobs under way may still have something to hand in
        bounds.deep_bounds(task, work_left)
