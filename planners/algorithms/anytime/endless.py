"""The anytime planner at an infinite horizon.

Three kinds of job take turns. The ladder of horizons makes finite plans as ever, the search of
folding/ turns those into small controllers, and now and then a job looks for an upper bound.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from decpomdp.core.processes import cores
from decpomdp.planners.algorithms.anytime.bounding import Bounder
from decpomdp.planners.algorithms.anytime.folding.moves import Found
from decpomdp.planners.algorithms.anytime.folding.schedule import Folder, Order
from decpomdp.planners.algorithms.anytime.moves import SEED_TREES
from decpomdp.planners.algorithms.anytime.proofs import Climber
from decpomdp.planners.algorithms.anytime.schedule import Schedule, seeded
from decpomdp.planners.algorithms.anytime.starts import blind_actions
from decpomdp.planners.algorithms.anytime.widths import layer_work
from decpomdp.planners.algorithms.anytime.workers import Step, work_through
from decpomdp.planners.budget import SECOND, Budget
from decpomdp.planners.endless import EndlessTask
from decpomdp.policies.graph import controller
from decpomdp.policies.policy import Policy

DEFAULT_WORK, BOUND_WORK = 1.5e10, 0.02  # and the share of it for the first bound
PLANNING, PLANNED = 0.7, 0.85  # the plans' share of the work, until this share of it is done
PASSES, FEWEST_STEPS = 5, 5  # plans are cut short until the budget has so many passes over one
SMALLER_WORK = 5e8  # after a proof, the search for a smaller team gets so much, or as much again


def plan(
    task: EndlessTask,
    start: Policy | None,
    max_nodes: int | None,
    width: int | None,
    effort: float,
    threads: int | None,
) -> None:
    work = effort * DEFAULT_WORK
    budget = task.budget.fork(work if task.budget.seconds == math.inf else math.inf)
    folder = Folder(task.for_controllers, bool(task.lead), task.rng, budget.fork())
    task.frontier.max_nodes = max_nodes or math.inf
    if start is not None:
        folder.offer(Found(start.graphs, task.offer_start(start.graphs)))
    # With masks, the best action to repeat may need a node for each mask. Then a steady one helps.
    for actions in dict.fromkeys(blind_actions(task, own) for own in (None, task.plain.steady())):
        edges = [np.zeros((1, count), np.int64) for count in task.tables.observations]
        blind = tuple(map(controller, np.array(actions)[:, None], edges))
        folder.offer(Found(blind, task.offer_team(blind)))
    affordable = min(work, SECOND * budget.seconds) / PASSES / layer_work(task, SEED_TREES)
    task.horizon = int(min(task.horizon, max(affordable, FEWEST_STEPS)))
    plans = seeded(task, budget.fork(PLANNING * PLANNED * budget.work), width)
    bounder = Bounder(task, budget, work, BOUND_WORK)
    work_through(_steps(task, plans, folder, bounder, budget), budget, threads or cores())
    task.check()


def _steps(
    task: EndlessTask, plans: Schedule, folder: Folder, bounder: Bounder, budget: Budget
) -> Iterator[Step | None]:
    """The next job whenever one is asked for, or None if there is none for now."""
    frontier, climber, end = task.frontier, Climber(plans), budget.work

    def merge(order: Order, finds: list[Found]) -> None:
        for found in sorted(folder.merge(order, finds), key=lambda own: own.size):
            if frontier.wants(found.size - task.lead, found.value):
                task.offer_team(found.team, folder.budget)

    while True:
        budget.spend(plans.budget.spent + folder.budget.spent - budget.spent)
        task.budget.progress, frontier.details["work"] = budget.used, budget.spent
        if frontier.proven:
            end = min(end, budget.spent + max(budget.spent, SMALLER_WORK))
        planning = plans.budget.spent + plans.ordered / 2 <= PLANNING * budget.spent
        if budget.reason or budget.spent >= end:
            yield None
        elif bounder.is_due() and not frontier.proven:
            yield bounder.next_look(frontier.floor()), frontier.tighten
        elif not (planning and budget.used < PLANNED and plans.has_more()):
            order = folder.next_order(frontier.wanted_size() + task.lead, plans.ladder.best)
            yield order.carry_out, partial(merge, order)
        elif climber.is_due():
            yield climber.next_step()
        else:
            yield plans.next_step()
