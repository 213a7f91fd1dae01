"""Anytime search: shares its budget among local search, exact search and upper bounds.

| Method           | Finds                                       | In                 |
| ---------------- | ------------------------------------------- | ------------------ |
| LayerSearch      | layered policies, by coordinate ascent      | layer_search/      |
| ProofSearch      | optimal ones, from short horizons upwards   | proof_search.py    |
| ControllerSearch | small controllers that run for ever         | controller_search/ |
| BoundSearch      | upper bounds                                | bound_search.py    |

Each method hands out jobs, which run side by side. This page says whose turn it is, and jobs.alone
runs one by itself. A model that stays factored has a method of its own, in factored_search/.
"""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from decpomdp.core.errors import DecPomdpError, flag, positive_number, whole_number
from decpomdp.core.options import Check
from decpomdp.core.processes import cores
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.planners.algorithms import factored_search
from decpomdp.planners.algorithms.bound_search import BoundSearch
from decpomdp.planners.algorithms.controller_search.schedule import ControllerSearch
from decpomdp.planners.algorithms.layer_search.moves import SEED_TREES
from decpomdp.planners.algorithms.layer_search.schedule import LayerSearch, seeded_layer_search
from decpomdp.planners.algorithms.layer_search.widths import layer_work
from decpomdp.planners.algorithms.proof_search import ProofSearch
from decpomdp.planners.algorithms.starts import blind_actions, check_start
from decpomdp.planners.budget import SECOND, Budget
from decpomdp.planners.jobs import Job, alone, work_through
from decpomdp.planners.algorithms.point_search import PointSearch
from decpomdp.planners.kernels.helpers import LOCAL_SEARCH
from decpomdp.planners.task import Abilities, Task
from decpomdp.planners.values.infinite import steps_until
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

# At an infinite horizon, good controllers come from finite plans whose end is led back.
INFINITE_WORK = 1.5e10  # the default budget
PLANS_SHARE = 0.7  # of the work goes to those plans
PLANS_END = 0.85  # until this share of the budget is used
LAST_WEIGHT = 1e-3  # a plan goes on until the discount leaves a reward this weight
PLAN_STEPS = (12, 100)  # but for no fewer or more steps than these
PLAN_PASSES = 5  # a plan is cut short until the budget allows so many passes over it
FEWEST_STEPS = 5  # but not below this
SHRINKING_WORK = 5e8  # after a proof, the search for smaller controllers gets at least so much


@Abilities(infinite_horizon=True, factors=True, condensed_tables=True, compiled_ahead=LOCAL_SEARCH)
def plan(
    task: Task,
    *,
    start: Annotated[Policy | None, Check(check_start)] = None,
    max_nodes: Annotated[int | None, Check(whole_number)] = None,
    width: Annotated[int | None, Check(whole_number, 1, 1000)] = None,
    effort: Annotated[float, Check(positive_number)] = 1.0,
    threads: Annotated[int | None, Check(whole_number, 1, 1024)] = None,
    flatten: Annotated[bool | None, Check(flag)] = None,  # solve has heeded it already
) -> None:
    factored = isinstance(task.model, FactoredModel)
    if factored and max_nodes:
        raise DecPomdpError("max_nodes needs a table. On factors, width limits the nodes")
    task.incumbent.max_nodes = max_nodes or math.inf
    start_value = task.offer_start(start.graphs) if start else -math.inf
    if factored:
        factored_search.plan(task, width, effort, threads or cores())
        return
    if len(task.model.agents) == 1 and not width:
        if _plan_alone(task, effort, threads or cores()):
            return
    if task.horizon == math.inf:
        budget = _budget(task, effort * INFINITE_WORK)
        jobs = _infinite_jobs(task, budget, effort * INFINITE_WORK, width, start_value)
    else:
        work = min(WORK_A_STEP * task.horizon, MOST_WORK)
        size = max(len(task.tables.transitions.column) / LARGE_TABLE, 1)
        budget = _budget(task, effort * min(max(work * size, LEAST_WORK), MOST_WORK))
        jobs = _finite_jobs(task, budget, effort * work, width)
    work_through(jobs, budget, threads or cores())
    task.check()


def _plan_alone(task: Task, effort: float, threads: int) -> bool:
    task.incumbent.near = 0.0
    task.pomdp
    budget = _budget(task, effort * INFINITE_WORK)
    task.search = PointSearch(task, budget)
    alone(task.search.next_job, budget, threads)
    task.incumbent.details["search"] = task.search
    return True


def _budget(task: Task, work: float) -> Budget:
    """So much work, unless there is a time limit to use up instead."""
    return task.budget.fork(work if task.budget.seconds == math.inf else math.inf)


def _finite_jobs(
    task: Task, budget: Budget, default_work: float, width: int | None
) -> Iterator[Job | None]:
    """The next job whenever one is asked for, or None if there is none for now."""
    layers = seeded_layer_search(task, budget, width)
    proofs = ProofSearch(layers)
    bounds = BoundSearch(task, FIRST_BOUND_WORK * default_work)
    while True:
        yield _bound_job(bounds, budget, default_work) or _proof_job(proofs) or layers.next_job()


def _infinite_jobs(
    task: Task, budget: Budget, default_work: float, width: int | None, start_value: float
) -> Iterator[Job | None]:
    """The same at an infinite horizon, where finite plans are only a means to controllers."""
    controllers = ControllerSearch(task, budget.fork())
    discount = controllers.tables.discount
    steps = int(np.clip(steps_until(discount, LAST_WEIGHT), *PLAN_STEPS))
    finite = task.truncated(steps, discount)
    if task.start:
        controllers.start_from(task.start, start_value)
    # Start from the best joint action to repeat. With masks that may need a node for each mask, so
    # also from the best of those that are allowed alike everywhere.
    choices = None, task.transform.steady_actions()
    for actions in dict.fromkeys(blind_actions(finite, among) for among in choices):
        controllers.start_blind(actions)
    work = min(default_work, SECOND * budget.seconds)
    affordable = int(max(work / PLAN_PASSES / layer_work(finite, SEED_TREES), FEWEST_STEPS))
    if affordable < steps:
        finite = task.truncated(affordable, discount)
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
        elif bound_job := _bound_job(bounds, budget, default_work):
            yield bound_job
        elif _plans_are_due(layers, budget):
            yield _proof_job(proofs) or layers.next_job()
        else:
            yield controllers.next_job(layers.pool.best)


def _plans_are_due(layers: LayerSearch, budget: Budget) -> bool:
    work = layers.budget.spent + layers.ordered / 2  # jobs under way count as half done
    return work <= PLANS_SHARE * budget.spent and budget.used < PLANS_END and layers.has_more()


def _bound_job(bounds: BoundSearch, budget: Budget, default_work: float) -> Job | None:
    due = FIRST_BOUND_AT * default_work * BOUNDS_LATER**bounds.jobs
    return bounds.next_job() if due <= budget.spent and due < budget.work else None


def _proof_job(proofs: ProofSearch) -> Job | None:
    share = max(MOST_PROOF_SHARE * proofs.nearness**2, LEAST_PROOF_SHARE)
    return proofs.next_job() if proofs.spent <= share * proofs.layers.budget.spent else None
