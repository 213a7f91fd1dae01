"""Anytime local search: improved MBDP as the seed, then coordinate ascent, restarts and splices.

The search keeps the best policy for each of a ladder of horizons (ladder.py). A job makes one new
policy for one of them (moves.py), and the schedule decides which job is next (schedule.py). Beside
the jobs, the exact search solves as many of the horizons as it can (proofs.py).
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated

from decpomdp.core.errors import positive_number, whole_number
from decpomdp.core.options import Check
from decpomdp.core.processes import cores
from decpomdp.planners.algorithms.anytime.moves import SEED_TREES
from decpomdp.planners.algorithms.anytime.proofs import Climber
from decpomdp.planners.algorithms.anytime.schedule import Order, Schedule
from decpomdp.planners.algorithms.anytime.starts import (
    blind_policy,
    check_start,
    offer_start,
    seed,
)
from decpomdp.planners.algorithms.anytime.widths import job_bytes, widest
from decpomdp.planners.algorithms.anytime.workers import Step, work_through
from decpomdp.planners.bounds import deep_bounds
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.graphs import tidied
from decpomdp.planners.incumbent import Candidate
from decpomdp.planners.task import Task
from decpomdp.policies.policy import Policy

# The default budget: so much a step, more for a table of over so many entries, within these ends.
WORK_A_STEP, LARGE_TABLE, LEAST_WORK, MOST_WORK = 1e8, 40_000, 2e9, 1e10

# Upper bounds are sought at points that no time limit moves, so a longer one delays no proof. The
# first comes after this share of the steps' work and gets that share; each next, so many times it.
BOUND_AFTER, BOUND_WORK = 0.075, 0.02
LATER, LONGER = 4, 3


def plan(
    task: Task,
    *,
    start: Annotated[Policy | None, Check(check_start)] = None,
    width: Annotated[int | None, Check(whole_number, 1, 1000)] = None,
    effort: Annotated[float, Check(positive_number)] = 1.0,
    threads: Annotated[int | None, Check(whole_number, 1, 1024)] = None,
) -> None:
    if start is not None:
        offer_start(task, start)
    work, size = min(WORK_A_STEP * task.horizon, MOST_WORK), len(task.tables.transitions.column)
    whole = effort * min(max(work * max(size / LARGE_TABLE, 1), LEAST_WORK), MOST_WORK)
    budget = task.budget.fork(whole if task.budget.seconds == math.inf else math.inf)
    improve(task, budget, width, threads, default_work=effort * work)


def improve(
    task: Task,
    budget: Budget,
    width: int | None = None,
    threads: int | None = None,
    default_work: float = math.inf,
) -> None:
    """Search until the budget's work is done, or if that is infinite until it is stopped.

    Given the default work, it also looks for upper bounds and for a proof.
    """
    schedule, first = Schedule(task, budget, width), blind_policy(task)
    schedule.spend(0.0)  # so that the work is reported even if the seed is the last of it
    with contextlib.suppress(MemoryError):  # jobs may get by with less
        seed(task, min(widest(task, budget, width), SEED_TREES))
    task.reserve(job_bytes(task, 1), "the search")
    best = task.incumbent.best or first
    fits = job_bytes(task, int(best.policy.width.max())) <= budget.memory  # a start may not
    schedule.ladder.offer(task.horizon, best if fits else first)
    work_through(_steps(schedule, default_work), budget, threads or cores())
    task.check()


def _steps(schedule: Schedule, default_work: float) -> Iterator[Step | None]:
    """The next job whenever one is asked for, or None if there is none for now."""
    task, budget, found = schedule.task, schedule.budget, schedule.task.incumbent

    def merge(order: Order, candidate: Candidate | None) -> None:
        if candidate and candidate.value > found.value and order.job.horizon == task.horizon:
            found.keep(Candidate(tidied(task.tables, candidate.policy), candidate.value))
        schedule.merge(order, candidate)

    due, work = BOUND_AFTER * default_work, BOUND_WORK * default_work
    climber = Climber(schedule)
    while True:
        if due <= budget.spent and due < budget.work and not budget.reason:
            own = replace(budget.fork(work), memory=budget.memory / 2)  # jobs run beside it
            yield partial(_best_bound, task, own, found.floor()), task.tighten
            due, work = LATER * due, LONGER * work
        elif default_work < math.inf and climber.is_due():
            yield climber.next_step()
        elif schedule.has_more():
            order = schedule.next_order()
            yield order.carry_out, partial(merge, order)
        else:
            yield None


def _best_bound(task: Task, budget: Budget, floor: float) -> float:
    best = math.inf
    with contextlib.suppress(Stopped, MemoryError):
        for _, bound in deep_bounds(task.raised, task.mdp_values, task.horizon, budget):
            if (best := min(best, bound)) <= floor:
                break
    return best
