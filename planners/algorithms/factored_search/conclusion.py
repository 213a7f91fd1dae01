"""The value that a search reports: exact, or from episodes that had no part in any choice."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.task import Task
from decpomdp.planners.values.factored.exact import cheap_work
from decpomdp.planners.values.factored.sampled import FEWEST_EPISODES, Player, player_for
from decpomdp.planners.values.value import Value, value_of
from decpomdp.policies.graph import Graph

PARTS = 8  # the episodes are split alike for any number of threads
MOST_EPISODES = 10**6
LEAST_WORK = 1e8  # for the episodes, however small the effort
TIME_SHARE = 0.6  # of the time that is left, since work is only a guess at time
CHOOSING_SHARE = 0.3  # of the budget, for each policy that is compared
FINAL_SHARE = 0.4  # for fresh episodes of the one that was chosen


class Valued(NamedTuple):
    graphs: Sequence[Graph]
    value: Value


def conclude(
    task: Task,
    found: Sequence[Graph],
    budget: Budget,
    threads: int,
    fallback: Valued | None = None,
) -> None:
    """Hand in what was found, or the fallback if that earns more.

    The user's start stays, unless one of those surely beats it.
    """
    model = task.model
    assert isinstance(model, FactoredModel)

    def valued(graphs: Sequence[Graph], share: float) -> Valued:
        timed, cheap = budget.seconds < math.inf, cheap_work(model.network)
        work = share * TIME_SHARE * budget.left if timed else max(budget.work, cheap)
        value = value_of(model, graphs, task.horizon, effort=work / cheap, budget=task.budget)
        if value.kind == "exact":
            return Valued(graphs, value)
        work = max(share * budget.work, LEAST_WORK)
        if timed:
            work = share * TIME_SHARE * threads * budget.left
        return Valued(
            graphs, _sampled(task, player_for(model, graphs, task.horizon), work, threads)
        )

    best, chosen = valued(found, CHOOSING_SHARE if task.start else 1), False
    if fallback and fallback.value.mean > best.value.mean:
        rival = valued(fallback.graphs, CHOOSING_SHARE)
        best, chosen = rival if rival.value.mean > best.value.mean else best, True
    if task.start:
        start = valued(task.start, CHOOSING_SHARE)
        best, chosen = best if best.value.beats(start.value) else start, True
    if chosen and best.value.kind == "estimate":
        best = valued(best.graphs, FINAL_SHARE)
    task.keep_on_factors(lambda: best.graphs, best.value)


def _sampled(task: Task, player: Player, work: float, threads: int) -> Value:
    parts, meter = list[Floats](), task.budget.meter
    each = math.ceil(np.clip(work / player.work, FEWEST_EPISODES, MOST_EPISODES) / PARTS)
    rngs = task.rng.spawn(PARTS)
    jobs = [Job(partial(player.returns, each, rng, meter), parts.append) for rng in rngs]
    work_on(jobs, task.budget.fork(work), threads)
    if sum(map(len, parts)) < FEWEST_EPISODES:
        task.check()
    return Value.of_returns(np.concatenate(parts))
