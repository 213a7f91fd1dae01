"""Anytime local search: improved MBDP as the seed, then coordinate ascent, restarts and splices.

The search keeps the best policy for each of a ladder of horizons (ladder.py). A job makes one new
policy for one of them (moves.py), and the schedule decides which job is next (schedule.py). Beside
the jobs, the exact search solves as many of the horizons as it can (proofs.py). For an
infinite horizon, see endless.py, and for a model that stays factored, factored/.
"""

import math
from collections.abc import Iterator
from typing import Annotated

from decpomdp.core.errors import DecPomdpError, flag, positive_number, whole_number
from decpomdp.core.options import Check
from decpomdp.core.processes import cores
from decpomdp.planners.algorithms.anytime import endless, factored
from decpomdp.planners.algorithms.anytime.bounding import Bounder
from decpomdp.planners.algorithms.anytime.proofs import Climber
from decpomdp.planners.algorithms.anytime.schedule import Schedule, seeded
from decpomdp.planners.algorithms.anytime.starts import check_start, offer_start
from decpomdp.planners.algorithms.anytime.workers import Step, work_through
from decpomdp.planners.budget import Budget
from decpomdp.planners.endless import EndlessTask
from decpomdp.planners.factored import FactoredTask
from decpomdp.planners.task import Task
from decpomdp.policies.policy import Policy

# The default budget: so much a step, more for a table of over so many entries, within these ends.
WORK_A_STEP, LARGE_TABLE, LEAST_WORK, MOST_WORK = 1e8, 40_000, 2e9, 1e10

BOUND_WORK = 0.02  # the share of the steps' work that the first look for an upper bound gets


def plan(
    task: Task | FactoredTask,
    *,
    start: Annotated[Policy | None, Check(check_start)] = None,
    max_nodes: Annotated[int | None, Check(whole_number)] = None,
    width: Annotated[int | None, Check(whole_number, 1, 1000)] = None,
    effort: Annotated[float, Check(positive_number)] = 1.0,
    threads: Annotated[int | None, Check(whole_number, 1, 1024)] = None,
    flatten: Annotated[bool | None, Check(flag)] = None,
) -> None:
    """`flatten` has had its say by now, in which kind of task this is."""
    if isinstance(task, FactoredTask):
        if max_nodes is not None:
            raise DecPomdpError("max_nodes needs a table. On factors, width limits the nodes")
        factored.plan(task, start.graphs if start else None, width, effort, threads or cores())
        return
    if isinstance(task, EndlessTask):
        endless.plan(task, start, max_nodes, width, effort, threads)
        return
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
    schedule = seeded(task, budget, width)
    work_through(_steps(schedule, default_work), budget, threads or cores())
    task.check()


def _steps(schedule: Schedule, default_work: float) -> Iterator[Step | None]:
    """The next job whenever one is asked for, or None if there is none for now."""
    task, climber = schedule.task, Climber(schedule)
    bounder = Bounder(task, schedule.budget, default_work, BOUND_WORK)
    while True:
        if bounder.is_due():
            yield bounder.next_look(task.incumbent.floor()), task.tighten
        elif default_work < math.inf and climber.is_due():
            yield climber.next_step()
        else:
            yield schedule.next_step() if schedule.has_more() else None
