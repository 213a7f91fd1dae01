"""The value that a search reports: exact, or from episodes that had no part in any choice."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.algorithms.anytime.workers import work_on
from decpomdp.planners.budget import Budget
from decpomdp.planners.factored import FEWEST_EPISODES, FactoredTask, Valued
from decpomdp.planners.values.factored.exact import cheap_work
from decpomdp.policies.graph import Graph

PARTS, MOST_EPISODES = 8, 10**6  # the episodes are split alike for any number of threads
LEAST_WORK = 1e8  # for the episodes, however small the effort
TIME_SHARE = 0.6  # of the time that is left, since work is only a guess at time


def conclude(
    task: FactoredTask,
    found: Sequence[Graph],
    budget: Budget,
    threads: int,
    fallback: Valued | None = None,
) -> None:
    """With what was found, or with the fallback if even its rough value is higher. The task's start
    stays unless one of those surely beats it."""

    def valued(graphs: Sequence[Graph], share: float) -> Valued:
        if budget.seconds < math.inf:
            exact = task.exactly(graphs, share * TIME_SHARE * budget.left)
            return exact or _sampled(
                task, graphs, share * TIME_SHARE * threads * budget.left, threads
            )
        exact = task.exactly(graphs, max(budget.work, cheap_work(task.network)))
        return exact or _sampled(task, graphs, max(share * budget.work, LEAST_WORK), threads)

    best, chosen = valued(found, 0.3 if task.start else 1), False
    if fallback and fallback.value > best.value:
        best, chosen = max(best, valued(fallback.graphs, 0.3), key=lambda own: own.value), True
    if task.start:
        start = valued(task.start, 0.3)
        best, chosen = best if best.beats(start) else start, True
    task.conclude(valued(best.graphs, 0.4) if best.episodes and chosen else best)


def _sampled(task: FactoredTask, graphs: Sequence[Graph], work: float, threads: int) -> Valued:
    player, parts, meter = task.player(graphs), list[Floats](), task.budget.meter
    each = math.ceil(np.clip(work / player.work, FEWEST_EPISODES, MOST_EPISODES) / PARTS)
    jobs = [
        (partial(player.returns, each, rng, meter), parts.append) for rng in task.rng.spawn(PARTS)
    ]
    work_on(jobs, task.budget.fork(work), threads)
    if sum(map(len, parts)) < FEWEST_EPISODES:
        task.budget.check()
    return Valued.sampled(graphs, np.concatenate(parts))
