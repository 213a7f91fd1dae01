"""Chooses the search's result, with a value that is exact or from episodes that chose nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.planners.algorithms.factored_search.episodes import played
from decpomdp.planners.budget import Budget
from decpomdp.planners.task import Task
from decpomdp.planners.values.factored.exact import cheap_work
from decpomdp.planners.values.factored.sampled import FEWEST_EPISODES, ReturnSampler, sampler_for
from decpomdp.planners.values.value import Value, value_of
from decpomdp.policies.graph import Graph

MOST_EPISODES = 10**6
LEAST_WORK = 1e8  # for the episodes, however small the effort
TIME_SHARE = 0.6  # of the time that is left, since work is only a guess at time
CHOOSING_SHARE = 0.3  # of the budget, for each policy that is compared
FINAL_SHARE = 0.4  # for fresh episodes of the one that was chosen


class ValuedPolicy(NamedTuple):
    graphs: Sequence[Graph]
    value: Value


def conclude(
    task: Task,
    found: Sequence[Graph],
    budget: Budget,
    threads: int,
    fallback: ValuedPolicy | None = None,
) -> None:
    """Hand in the policy that was found, or the fallback if that earns more.

    The user's start stays, unless one of those surely beats it.
    """
    model = task.model
    assert isinstance(model, FactoredModel)

    def valued(graphs: Sequence[Graph], share: float) -> ValuedPolicy:
        timed, cheap = budget.seconds < math.inf, cheap_work(model.network)
        work = share * TIME_SHARE * budget.left if timed else max(budget.work, cheap)
        value = value_of(model, graphs, task.horizon, effort=work / cheap, budget=task.budget)
        if value.kind == "exact":
            return ValuedPolicy(graphs, value)
        work = max(share * budget.work, LEAST_WORK)
        if timed:
            work = share * TIME_SHARE * threads * budget.left
        return ValuedPolicy(
            graphs, _sampled(task, sampler_for(model, graphs, task.horizon), work, threads)
        )

    best, compared = valued(found, CHOOSING_SHARE if task.start else 1), False
    if fallback and fallback.value.mean > best.value.mean:
        rival = valued(fallback.graphs, CHOOSING_SHARE)
        best = rival if rival.value.mean > best.value.mean else best
        compared = True
    if task.start:
        start = valued(task.start, CHOOSING_SHARE)
        best, compared = best if best.value.beats(start.value) else start, True
    if compared and best.value.kind == "estimate":
        best = valued(best.graphs, FINAL_SHARE)
    task.keep_on_factors(lambda: best.graphs, best.value)


def _sampled(task: Task, player: ReturnSampler, work: float, threads: int) -> Value:
    count = int(np.clip(work / player.work, FEWEST_EPISODES, MOST_EPISODES))
    returns = played(player, count, task.rng, task.budget.fork(), threads)
    if len(returns) < FEWEST_EPISODES:
        task.check()
    return Value.of_returns(returns)
