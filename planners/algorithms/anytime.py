"""Anytime search: shares its budget among local search, exact search and upper bounds.

| Method           | Finds                                       | In                 |
| ---------------- | ------------------------------------------- | ------------------ |
| LayerSearch      | layered policies, by coordinate ascent      | layer_search/      |
| ReactiveSearch   | policies on the latest observation          | reactive_search.py |
| ProofSearch      | optimal ones, from short horizons upwards   | proof_search.py    |
| ControllerSearch | small controllers that run for ever         | controller_search/ |
| BoundSearch      | upper bounds                                | bound_search.py    |
| PointSearch      | one agent's policy and bound                | point_search.py    |

Each method hands out jobs, which run side by side. This page says whose turn it is, and jobs.alone
runs one by itself. A model that stays factored has a method of its own, in factored_search/.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np

from decpomdp.core.errors import DecPomdpError, flag, positive_number, whole_number
from decpomdp.core.options import Check
from decpomdp.core.processes import cores
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.transforms.parts import Part
from decpomdp.planners.algorithms import factored_search
from decpomdp.planners.algorithms.bound_search import BoundSearch
from decpomdp.planners.algorithms.controller_search.schedule import (
    ControllerSearch,
    search_discount,
)
from decpomdp.planners.algorithms.layer_search.moves import SEED_TREES
from decpomdp.planners.algorithms.layer_search.schedule import LayerSearch, seeded_layer_search
from decpomdp.planners.algorithms.layer_search.widths import layer_work
from decpomdp.planners.algorithms.point_search import PointSearch
from decpomdp.planners.algorithms.proof_search import ProofSearch
from decpomdp.planners.algorithms.reactive_search import ReactiveSearch
from decpomdp.planners.algorithms.starts import blind_controllers, blind_policy, check_start
from decpomdp.planners.apart import parts_to_solve, plan_apart
from decpomdp.planners.budget import SECOND, Budget, OutOfRoom
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.jobs import Job, alone, work_on, work_through
from decpomdp.planners.kernels.helpers import LOCAL_SEARCH
from decpomdp.planners.task import Abilities, Task
from decpomdp.planners.values.infinite import steps_until
from decpomdp.policies.graph import Graph
from decpomdp.policies.policy import Policy

# The default budget at a finite horizon. About 1e9 of work take a second on one core.
WORK_A_STEP = 1e8
LARGE_TABLE = 40_000  # entries. A larger table gets more work, in proportion
LEAST_WORK = 2e9
MOST_WORK = 1e10

# The exact search's share of the work grows as it nears the target horizon.
LEAST_PROOF_SHARE = 0.05
MOST_PROOF_SHARE = 0.5

# Bounds come at fixed points of the work, which no time limit moves. So a longer limit delays no
# proof.
FIRST_BOUND_AT = 0.075  # of the default work
FIRST_BOUND_WORK = 0.02  # of the default work
BOUNDS_LATER = 4  # each next one comes so many times as late
# Under a time limit they follow each other at once, while they pay and the value has stalled.
STALLED_GAIN = 2e-4  # the share of itself that the value has gained in the later half of the time
STALLED_AFTER = 4.0  # seconds, at the earliest
BOUND_TIME = 0.95  # the share of the time that is left for the last of them, if it has a thread

# At an infinite horizon, good controllers come from finite plans whose end is led back.
INFINITE_WORK = 1.5e10  # the default budget
PLANS_SHARE = 0.7  # of the work goes to those plans
PLANS_END = 0.85  # until this share of the budget is used
LAST_WEIGHT = 1e-3  # a plan goes on until the discount leaves a reward this weight
PLAN_STEPS = (12, 100)  # but for no fewer or more steps than these
PLAN_PASSES = 5  # a plan is cut short until the budget allows so many passes over it
FEWEST_STEPS = 5  # but not below this
SHRINKING_WORK = 5e8  # after a proof, the search for smaller controllers gets at least so much

REACTIVE_SHARE = 0.5  # of the work, while its value lags by no more than the next share
REACTIVE_LAG = 0.02

# For one agent. At a finite horizon the point-based solver runs beside the other methods.
LEADING_SHARE = 0.8  # of the work, while its policy is the better one
TRAILING_SHARE = 0.4
LEAST_LEAD = 1e-9  # as a share of the value
POINTS_MEMORY = 0.6
SHARE_BEFORE_SHRINKING = 0.3  # of the budget, where max_nodes asks for a small controller

FULL_EFFORTS = 4  # more distinct parts of a factored model share the effort of so many

Start = tuple[Sequence[Graph], float]  # controllers, and their value


@Abilities(infinite_horizon=True, factors=True, condensed_tables=True, compiled_ahead=LOCAL_SEARCH)
def plan(
    task: Task,
    *,
    start: Annotated[Policy | None, Check(check_start)] = None,
    max_nodes: Annotated[int | None, Check(whole_number)] = None,
    width: Annotated[int | None, Check(whole_number, 1, 1000)] = None,
    effort: Annotated[float, Check(positive_number)] = 1.0,
    threads: Annotated[int | None, Check(whole_number, 1, 1024)] = None,
    flatten: Annotated[bool | None, Check(flag)] = None,  # solve has heeded it, but for parts
) -> None:
    factored = isinstance(task.model, FactoredModel)
    if factored and max_nodes:
        raise DecPomdpError("max_nodes needs a table. On factors, width limits the nodes")
    task.incumbent.max_nodes = max_nodes or math.inf
    start_value = task.offer_start(start.graphs) if start else -math.inf
    threads = threads or cores()
    if parts := parts_to_solve(task):

        def plan_part(piece: Task, part: Part) -> None:
            graphs = task.start and tuple(task.start[agent] for agent in part.teams[0])
            first = Policy(piece.model.spaces, tuple(graphs), piece.horizon) if graphs else None
            each = effort * min(FULL_EFFORTS / len(parts), 1)
            plan(piece, start=first, width=width, effort=each, threads=threads, flatten=flatten)

        plan_apart(task, parts, flatten, plan_part)
        return
    if factored:
        factored_search.plan(task, width, effort, threads)
        return
    usual, default = _work(task)
    budget, lone = _budget(task, effort * default), len(task.model.agents) == 1 and not width
    if task.horizon < math.inf:
        jobs = _finite_jobs(task, budget, effort * usual, width, threads, lone)
    else:
        starts = [(task.start, start_value)] if task.start else []
        if lone and (points := _planned_alone(task, budget, threads)):
            if not max_nodes:
                task.check()
                return
            starts += [([points.graph], points.value)] if points.graph else []
        jobs = _infinite_jobs(task, budget, effort * usual, width, threads, starts)
    work_through(jobs, budget, threads)
    task.check()


def _work(task: Task) -> tuple[float, float]:
    """The work that is usual for the horizon, and the default for this table."""
    if task.horizon == math.inf:
        return INFINITE_WORK, INFINITE_WORK
    work = min(WORK_A_STEP * task.horizon, MOST_WORK)
    size = max(len(task.tables.transitions.column) / LARGE_TABLE, 1)
    return work, min(max(work * size, LEAST_WORK), MOST_WORK)


def _point_search(task: Task, budget: Budget) -> PointSearch | None:
    with contextlib.suppress(OutOfRoom):  # the other methods need less memory
        return PointSearch(task, budget)
    return None


def _planned_alone(task: Task, budget: Budget, threads: int) -> PointSearch | None:
    """Run the point-based solver at an infinite horizon. Under max_nodes it gets just a share."""
    for blind in blind_controllers(task, _finite_version(task, PLAN_STEPS[0])):
        task.offer_controllers(blind)
    share = 1 if task.incumbent.max_nodes == math.inf else SHARE_BEFORE_SHRINKING
    part = replace(budget.fork(share * budget.work), seconds=share * budget.seconds)
    if points := _point_search(task, part):
        task.incumbent.seeks_small = share < 1
        alone(points.next_job, part, threads)
        if share == 1 and budget.seconds < math.inf and not task.incumbent.proven:
            budget.halt("time limit")  # what is left of it is too short for another controller
    return points


def _budget(task: Task, work: float) -> Budget:
    """So much work, unless there is a time limit to use up instead."""
    return task.budget.fork(work if task.budget.seconds == math.inf else math.inf)


def _finite_jobs(
    task: Task, budget: Budget, default_work: float, width: int | None, threads: int, lone: bool
) -> Iterator[Job | None]:
    """The next job whenever one is asked for, or None if there is none for now."""
    reactive = None if lone or width else ReactiveSearch(task, budget)
    if reactive and reactive.run_work < math.inf:  # its policy is then the seed of the others
        blind_policy(task)
        work_on(filter(None, [reactive.next_job()]), budget, threads)
    is_seeded = reactive is not None and reactive.value > -math.inf
    layers = seeded_layer_search(task, budget, width, by_mbdp=not is_seeded)
    proofs = ProofSearch(layers)
    bounds = BoundSearch(task, FIRST_BOUND_WORK * default_work)
    points = lone and _point_search(task, replace(budget, memory=POINTS_MEMORY * budget.memory))
    while True:
        yield (
            _bound_job(bounds, budget, default_work, threads)
            or _proof_job(proofs)
            or (points.next_job() if points and _points_are_due(points, proofs) else None)
            or (reactive.next_job() if reactive and _reactive_is_due(reactive) else None)
            or layers.next_job()
            or (points.next_job() if points else None)
        )


def _infinite_jobs(
    task: Task,
    budget: Budget,
    default_work: float,
    width: int | None,
    threads: int,
    starts: list[Start],
) -> Iterator[Job | None]:
    """The same at an infinite horizon, where finite plans are only a means to controllers."""
    controllers = ControllerSearch(task, budget.fork())
    steps = int(np.clip(steps_until(search_discount(task), LAST_WEIGHT), *PLAN_STEPS))
    finite = _finite_version(task, steps)
    for graphs, value in starts:
        controllers.start_from(graphs, value)
    for blind in blind_controllers(task, finite):
        controllers.start_from(blind, task.offer_controllers(blind))
    work = min(default_work, SECOND * budget.seconds)
    affordable = int(max(work / PLAN_PASSES / layer_work(finite, SEED_TREES), FEWEST_STEPS))
    if affordable < steps:
        finite = _finite_version(task, affordable)
    layers = seeded_layer_search(finite, budget.fork(PLANS_SHARE * PLANS_END * budget.work), width)
    proofs = ProofSearch(layers)
    bounds = BoundSearch(task, FIRST_BOUND_WORK * default_work)
    end = budget.work
    while True:
        budget.spend(layers.budget.spent + controllers.budget.spent - budget.spent)
        task.budget.progress, task.incumbent.details["work"] = budget.used, budget.spent
        if task.incumbent.proven:
            end = min(end, budget.spent + max(budget.spent, SHRINKING_WORK))
        if budget.reason or budget.spent >= end:
            yield None
        elif bound_job := _bound_job(bounds, budget, default_work, threads):
            yield bound_job
        elif _plans_are_due(layers, budget):
            yield _proof_job(proofs) or layers.next_job()
        else:
            yield controllers.next_job(layers.pool.best)


def _finite_version(task: Task, steps: int) -> Task:
    return task.truncated(steps, search_discount(task))


def _points_are_due(points: PointSearch, proofs: ProofSearch) -> bool:
    """Layers can repeat a pattern over many steps, so at long horizons they are often ahead."""
    layers = proofs.layers
    rival = layers.pool.value(layers.task.horizon)
    leads = points.value > rival + LEAST_LEAD * abs(rival)
    share, spent = LEADING_SHARE if leads else TRAILING_SHARE, sum(points.spent.values())
    searched = layers.budget.spent + layers.ordered - proofs.spent
    return points.must_conclude or spent <= share * searched


def _reactive_is_due(reactive: ReactiveSearch) -> bool:
    """Each run begins at random. The layer search may go on from its result."""
    best = reactive.task.incumbent.value
    share = (
        REACTIVE_SHARE if reactive.value >= best - REACTIVE_LAG * abs(best) else LEAST_PROOF_SHARE
    )
    return reactive.spent <= share * reactive.budget.spent


def _plans_are_due(layers: LayerSearch, budget: Budget) -> bool:
    work = layers.budget.spent + layers.ordered / 2  # jobs under way count as half done
    return work <= PLANS_SHARE * budget.spent and budget.used < PLANS_END and layers.has_more()


def _bound_job(
    bounds: BoundSearch, budget: Budget, default_work: float, threads: int
) -> Job | None:
    if budget.seconds < math.inf and bounds.pays and _has_stalled(bounds.task.incumbent):
        spare_seconds = BOUND_TIME * min(threads / 2, 1) * (budget.seconds - budget.clock())
        if SECOND * spare_seconds >= bounds.next_work:
            return bounds.next_job(spare_seconds)
    due = FIRST_BOUND_AT * default_work * BOUNDS_LATER**bounds.jobs
    return bounds.next_job() if due <= budget.spent and due < budget.work else None


def _has_stalled(incumbent: Incumbent) -> bool:
    now, least = incumbent.budget.clock(), incumbent.value - STALLED_GAIN * abs(incumbent.value)
    since = next((when for when, value in incumbent.history if value >= least), now)
    return now >= max(2 * since, STALLED_AFTER)


def _proof_job(proofs: ProofSearch) -> Job | None:
    share = max(MOST_PROOF_SHARE * proofs.nearness**2, LEAST_PROOF_SHARE)
    return proofs.next_job() if proofs.spent <= share * proofs.layers.budget.spent else None
