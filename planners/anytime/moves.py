"""The ways to get a new policy. Each depends on its arguments alone, so they can run side by side."""

import os
from typing import NamedTuple

import numpy as np

from decpomdp.planners import mbdp, portfolio
from decpomdp.planners.anytime.splice import best_splice, joints
from decpomdp.planners.anytime.sweep import Stretch, Style, climb
from decpomdp.planners.graphs import follow, random_graph, steps_of, with_room
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.selection import Limits
from decpomdp.planners.kernels.types import Graph
from decpomdp.planners.kernels.values import terminal_values, values_through
from decpomdp.planners.tables import start_of
from decpomdp.planners.task import Task

P = lambda k, d: type(d)(os.environ.get(k, d))

JOINTS = P("JOINTS", 40)  # tried in one splice


class Job(NamedTuple):
    task: Task
    horizon: int
    width: int
    sweeps: int  # of the whole horizon, at most
    rng: np.random.Generator

    def style(self, sweeps: int, patience: int) -> Style:
        joint, single = self.rng.integers(1, P("JT", 4) + 1), self.rng.integers(1, P("ST", 8) + 1)
        most = min(self.task.entries_a_step(share=0.03), P("MOST", 4000))
        return Style(
            sweeps, patience, int(joint), int(single), P("DROP", 0.1), P("REWIRE", 0.2), most
        )


class Found(NamedTuple):
    graph: Graph
    value: float
    work: float


def deepen(job: Job, graph: Graph, patience: int = P("PAT", 12)) -> Found:
    """Sweep the whole horizon."""
    tables, graph = job.task.tables, with_room(graph, job.width)
    whole = Stretch(0, start_of(tables), terminal_values(tables))
    value, work = climb(
        tables, graph, whole, job.style(job.sweeps, patience), job.rng, job.task.stop
    )
    return Found(with_room(graph, 0), value, work)


def restart(job: Job) -> Found:
    """Sweep a random policy."""
    width = int(job.rng.integers(1, min(job.width, 3) + 1))
    return deepen(job, random_graph(job.task.tables, job.horizon, width, job.rng))


def reseed(job: Job) -> Found:
    """Sweep the result of one pass of MBDP."""
    return deepen(job, seed_policy(job))


def seed_policy(job: Job) -> Graph:
    trees = min(job.width, 3)
    heuristics = [*portfolio.from_mdp(job.task, job.horizon, 3 * trees)]
    heuristics.insert(job.rng.integers(3), portfolio.from_episode(job.task, heuristics[0], job.rng))
    beliefs = portfolio.pooled(job.task.tables, heuristics)
    return mbdp.build(job.task, beliefs, Limits(trees, 1, 1))[0]


def polish(job: Job, graph: Graph) -> Found:
    """Sweep a few layers at a time, so that a gain in one place is not lost to a loss in another."""
    tables, stop, graph = job.task.tables, job.task.stop, with_room(graph, job.width)
    style = job.style(job.sweeps, P("WPAT", 4))
    occupancies = follow(tables, graph, style.most, stop).occupancies
    future, end, work = terminal_values(tables), job.horizon, 0.0
    while end > 0:
        job.task.check()
        begin = max(end - int(job.rng.integers(P("WLO", 3), P("WHI", 14))), 0)
        window = steps_of(graph, begin, end)
        stretch = Stretch(begin, occupancy_at(occupancies, begin), future)
        work += climb(tables, window, stretch, style, job.rng, stop)[1]
        future, end = values_through(tables, window, future, begin, stop), begin
    found = deepen(job._replace(sweeps=1), graph)
    return found._replace(work=found.work + work)


def splice(job: Job, parents: list[tuple[Graph, Graph]]) -> Found:
    """Take the best splice of any head with its tail, and sweep it."""
    most, found = job.style(0, 0).most, []
    for head, tail in parents:
        steps = job.rng.permutation(joints(job.horizon, head, tail))[:JOINTS]
        found.append(best_splice(job.task, job.horizon, head, tail, steps.tolist(), most))
    best = max(found, key=lambda splice: splice.value)
    found = deepen(job, best.graph, P("SPAT", 0))
    return found._replace(work=found.work * (1 + len(parents) / 8))
