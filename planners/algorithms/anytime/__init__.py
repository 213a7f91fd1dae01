"""Anytime local search: improved MBDP as the seed, then coordinate ascent, restarts and splices.

The search keeps the best policy for each of a ladder of horizons. A job makes one new policy for
one of them (moves.py), and the schedule decides which job is next (schedule.py).
"""

import contextlib
import math
import threading
from collections.abc import Generator
from concurrent.futures import Future, as_completed, wait
from functools import partial
from typing import Annotated

from decpomdp.core.errors import DecPomdpError, positive_number, whole_number
from decpomdp.core.options import Check
from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.algorithms.anytime.moves import SEED_TREES
from decpomdp.planners.algorithms.anytime.schedule import Order, Schedule
from decpomdp.planners.bounds import deep_bounds
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.graphs import blank_graph, graph_bytes, layers_of, tidied
from decpomdp.planners.incumbent import Candidate
from decpomdp.planners.running import cores, in_background
from decpomdp.planners.task import Task
from decpomdp.policies.policy import Policy, fit

WORK_A_STEP, FULL_STEPS = 1e8, 100  # the default budget: a few seconds for so many steps or more
SEED_LEVELS = 2100  # the seed's passes times the horizon: all that MBDP makes, up to 100 steps
SEED_OBSERVATIONS, SEED_RULES = 3, 1e8  # as in imbdp, unless a backup would have more rules to try
BOUND_AFTER, BOUND_SHARE = 0.3, 0.05  # of the budget: when to look for a bound, and how long
AHEAD = 8  # jobs that are ordered before the first is merged, when runs must repeat


def _check_start(name: str, start: object) -> None:
    if not isinstance(start, Policy) or not all(graph.deterministic for graph in start.graphs):
        raise DecPomdpError(f"{name} must be a deterministic Policy, not {start!r:.80}")


def plan(
    task: Task,
    *,
    start: Annotated[Policy | None, Check(_check_start)] = None,
    width: Annotated[int | None, Check(whole_number, 1, 1000)] = None,
    effort: Annotated[float, Check(positive_number)] = 1.0,
    threads: Annotated[int | None, Check(whole_number, 1, 1024)] = None,
) -> None:
    if start is not None:
        if start.horizon not in (task.horizon, math.inf):
            raise DecPomdpError(f"the start policy has horizon {start.horizon}, not {task.horizon}")
        task.offer(layers_of(task.tables, fit(start, task.model).graphs, task.horizon))
    work = effort * WORK_A_STEP * min(task.horizon, FULL_STEPS)
    budget = task.budget.fork(work if task.budget.seconds == math.inf else math.inf)
    improve(task, budget, width, threads, seek_bound=True)


def improve(
    task: Task,
    budget: Budget,
    width: int | None = None,
    threads: int | None = None,
    seek_bound: bool = False,
) -> None:
    """Search until the budget's work is done, or if that is infinite until it is stopped."""
    found, schedule = task.incumbent, Schedule(task, budget, width)
    task.reserve(4 * graph_bytes(task.tables, task.horizon, 1), "even the smallest policy")
    blank = blank_graph(task.tables, task.horizon, 1)
    best = Candidate(blank, task.offer(blank).value)  # there is a policy, however soon we stop
    _seed(task, min(schedule.widest(), SEED_TREES))
    if found.best and schedule.has_room(int(found.best.policy.width.max())):  # a start may not fit
        best = found.best
    schedule.best[task.horizon] = best
    with contextlib.closing(_results(schedule, threads or cores())) as results:
        for order, candidate in results:
            if candidate and candidate.value > found.value and order.job.horizon == task.horizon:
                found.keep(Candidate(tidied(task.tables, candidate.policy), candidate.value))
            schedule.merge(order, candidate)
            found.details["work"], task.budget.progress = budget.spent, budget.used
            if seek_bound and budget.used >= BOUND_AFTER:
                seek_bound, share = False, BOUND_SHARE / (1 - BOUND_AFTER)
                with contextlib.suppress(Stopped):  # jobs under way may have something to hand in
                    own = budget.fork(share * budget.left)
                    for _, bound in deep_bounds(task.tables, task.mdp_values, task.horizon, own):
                        task.tighten(bound)
            if budget.reason in ("target", "optimal"):  # what is under way would not repeat
                break
    task.check()


def _seed(task: Task, trees: int) -> None:
    deciding = task.tables.observations[:-1]  # the last agent only responds

    def bearable(max_obs: int) -> bool:
        return bool(float(trees) ** deciding.clip(max=max_obs).sum() <= SEED_RULES)

    most = min(SEED_OBSERVATIONS, task.tables.most_observations)
    max_obs = next(filter(bearable, range(most, 1, -1)), 1)
    recursion = min(SEED_LEVELS // task.horizon, mbdp.RECURSION)
    mbdp.recurse(task, trees, max_obs, recursion, report=False)


def _results(
    schedule: Schedule, threads: int
) -> Generator[tuple[Order, Candidate | None], None, None]:
    """With finite work, results come in the order of their jobs, so that threads do not matter."""
    budget, turns = schedule.budget, threading.Semaphore(threads)
    repeatable, running = budget.work < math.inf, dict[Future[Candidate | None], Order]()

    def carry_out(order: Order) -> Candidate | None:
        with turns, contextlib.suppress(Stopped, MemoryError):
            return order.move(order.job)
        return None

    try:
        while True:
            while len(running) < (AHEAD if repeatable else threads + 1) and schedule.has_more():
                order = schedule.next_order()
                running[in_background(partial(carry_out, order))] = order
            if not running:
                return
            future = next(iter(running)) if repeatable else next(as_completed(running))
            yield running.pop(future), future.result()
    finally:
        if running:
            budget.halt("finished")
            wait(running)
