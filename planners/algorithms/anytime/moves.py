"""The ways to get a new policy. Each depends on its job alone, so they can run side by side."""

from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.algorithms.anytime.splice import Splice, best_splice, joints, tiled
from decpomdp.planners.algorithms.anytime.sweep import Stretch, Style, climb
from decpomdp.planners.algorithms.mbdp import portfolio
from decpomdp.planners.graphs import follow, random_graph, steps_of, with_room
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.selection import Limits
from decpomdp.planners.kernels.types import Graph
from decpomdp.planners.kernels.values import terminal_values, values_through
from decpomdp.planners.task import Task
from decpomdp.planners.values.tables import start_of

JOINT_TRIES, SINGLE_TRIES = 16, 12  # at most, to refill one layer; each job draws its own
ENTRIES = 4000  # of an occupancy, that a sweep looks at
JOINTS = 40  # tried for one pair of parents
PERIODS = 8  # tried for one parent of a tiling
WINDOW = (3, 14)  # the layers that polish takes at a time


class Job(NamedTuple):
    task: Task
    horizon: int
    width: int
    sweeps: int  # at most
    rng: np.random.Generator

    @property
    def entries(self) -> int:
        return min(self.task.entries_a_step(share=0.03), ENTRIES)

    def style(self, patience: int) -> Style:
        joint, single = self.rng.integers(1, [JOINT_TRIES + 1, SINGLE_TRIES + 1]).tolist()
        return Style(self.sweeps, patience, joint, single, self.entries)


class Found(NamedTuple):
    graph: Graph
    value: float
    work: float


def deepen(job: Job, graph: Graph, patience: int = 6) -> Found:
    """Sweep the whole horizon."""
    tables, graph = job.task.tables, with_room(graph, job.width)
    whole = Stretch(0, start_of(tables), terminal_values(tables))
    value, work = climb(tables, graph, whole, job.style(patience), job.rng, job.task.stop)
    return Found(with_room(graph, 0), value, work)


def restart(job: Job) -> Found:
    """Sweep a random policy."""
    width = int(job.rng.integers(1, min(job.width, 3) + 1))
    return deepen(job, random_graph(job.task.tables, job.horizon, width, job.rng))


def reseed(job: Job) -> Found:
    """Sweep the result of one pass of MBDP."""
    trees = min(job.width, 3)
    heuristics = [*portfolio.from_mdp(job.task, job.horizon, 3 * trees)]
    heuristics.insert(job.rng.integers(3), portfolio.from_episode(job.task, heuristics[0], job.rng))
    beliefs = portfolio.pooled(job.task.tables, heuristics)
    return deepen(job, mbdp.build(job.task, beliefs, Limits(trees, max_obs=1, pooled=1))[0])


def polish(job: Job, graph: Graph) -> Found:
    """Sweep a few layers at a time, so that a gain in one place is not lost to a loss elsewhere."""
    tables, stop, graph = job.task.tables, job.task.stop, with_room(graph, job.width)
    occupancies, style = follow(tables, graph, job.entries, stop).occupancies, job.style(patience=4)
    future, end, work = terminal_values(tables), job.horizon, 0.0
    while end > 0:
        job.task.check()
        begin = max(end - int(job.rng.integers(*WINDOW)), 0)
        window = steps_of(graph, begin, end)
        stretch = Stretch(begin, occupancy_at(occupancies, begin), future)
        work += climb(tables, window, stretch, style, job.rng, stop)[1]
        future, end = values_through(tables, window, future, begin, stop), begin
    found = deepen(job._replace(sweeps=1), graph)
    return found._replace(work=found.work + work)


def splice(job: Job, parents: list[tuple[Graph, Graph]]) -> Found:
    """Take the best splice of any head with its tail, and sweep it while that gains."""
    splices = [_best_splice(job, job.horizon, head, tail) for head, tail in parents]
    found = deepen(job, max(splices, key=lambda own: own.value).graph, patience=0)
    return found._replace(work=found.work * (1 + len(parents) / 8))  # roughly, with the joints


def tile(job: Job, parents: list[Found]) -> Found:
    """Repeat the stretch of any parent that earns most a step, and end as that parent does."""
    trials = []
    for graph, value, _ in parents:
        steps = len(graph.width)
        for period in job.rng.integers(1, steps + 1, PERIODS).tolist():
            longer = _best_splice(job, steps + period, graph, graph)
            trials.append(((longer.value - value) / period, period, longer))
    _, period, longer = max(trials, key=lambda trial: trial[0])
    return splice(job, [(tiled(longer, period, job.horizon), longer.graph)])


def _best_splice(job: Job, horizon: int, head: Graph, tail: Graph) -> Splice:
    steps = job.rng.permutation(joints(horizon, head, tail))[:JOINTS].tolist()
    return best_splice(job.task, horizon, head, tail, steps, job.entries)
