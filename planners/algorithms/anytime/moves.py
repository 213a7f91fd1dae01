"""The ways to get a new policy. Each depends on its job alone, so they can run side by side."""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.algorithms.anytime.ascent import Settings, Window, ascend
from decpomdp.planners.algorithms.anytime.refill import Tries
from decpomdp.planners.algorithms.anytime.splice import Splice, best_splice, joints, tiled
from decpomdp.planners.algorithms.mbdp import portfolio
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import random_graph, with_room
from decpomdp.planners.incumbent import Candidate
from decpomdp.planners.kernels.backward import terminal_values, values_through
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.selection import Limits
from decpomdp.planners.kernels.types import Layers
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import start_of

SEED_TREES = 3  # in a policy to start from: ascent adds nodes faster than MBDP or chance would
MOST_TRIES = Tries(joint=16, single=12)  # each job draws its own, as models differ in what pays
ENTRIES, MEMORY = 4000, 0.03  # the most of an occupancy that a pass looks at; and the share for all
FEWEST_ENTRIES = 0.03  # of those. Each job draws how many: often the likeliest few are enough
PATIENCE, POLISH_PATIENCE = 6, 4  # passes without gain: enough to drop nodes once and recover
POLISHED = (3, 14)  # layers at a time: from the shortest useful plan to a usual rhythm
JOINTS, PERIODS = 40, 8  # tried for a pair of parents, and for a tiling: about one pass's work
JOINTS_WORK = 1 / 8  # what trying one pair's joints costs, as a share of the ascent after it


class Job(NamedTuple):
    task: Task
    horizon: int
    width: int
    passes: int  # at most
    rng: np.random.Generator
    budget: Budget  # which counts this job's work
    work: float = math.inf  # after which its ascents come to an end
    rival: float = -math.inf  # the best value so far at its horizon

    @property
    def entries(self) -> int:
        return min(self.task.entries_a_step(MEMORY), ENTRIES)

    def settings(self, patience: int) -> Settings:
        tries = Tries(*self.rng.integers(1, MOST_TRIES, endpoint=True).tolist())
        entries = min(self.entries, int(ENTRIES * FEWEST_ENTRIES ** self.rng.random()))
        return Settings(self.passes, self.work, patience, tries, entries, self.rival)


def refine(job: Job, policy: Layers, patience: int = PATIENCE) -> Candidate:
    """Ascend over the whole horizon."""
    tables, policy = job.task.tables, with_room(policy, job.width)
    whole = Window(0, start_of(tables), terminal_values(tables))
    value = ascend(tables, policy, whole, job.settings(patience), job.rng, job.budget.meter)
    return Candidate(with_room(policy, 0), value)


def restart(job: Job) -> Candidate:
    """Ascend from a random policy."""
    width = int(job.rng.integers(1, min(job.width, SEED_TREES) + 1))
    return refine(job, random_graph(job.task.tables, job.horizon, width, job.rng))


def reseed(job: Job) -> Candidate:
    """Ascend from one pass of MBDP, with an episode's beliefs anywhere in its portfolio."""
    tables, trees = job.task.tables, min(job.width, SEED_TREES)
    heuristics = [*portfolio.from_mdp(job.task, job.horizon, mbdp.STATES_A_TREE * trees)]
    heuristics.insert(job.rng.integers(3), portfolio.from_episode(job.task, heuristics[0], job.rng))
    beliefs, limits = portfolio.pooled(tables, heuristics), Limits(trees, max_obs=1, pooled=1)
    return refine(job, mbdp.build(tables, beliefs, limits, job.budget.fork())[0])


def polish(job: Job, policy: Layers) -> Candidate:
    """Ascend a few layers at a time, so that a loss elsewhere cannot undo a gain."""
    tables, meter, policy = job.task.tables, job.budget.meter, with_room(policy, job.width)
    occupancies = follow(tables, policy, meter, job.entries).occupancies
    settings = job.settings(POLISH_PATIENCE)._replace(rival=-math.inf)
    future, end = terminal_values(tables), job.horizon
    while end > 0:
        job.budget.check()
        begin = max(end - int(job.rng.integers(*POLISHED)), 0)
        layers, entry = policy.take(slice(begin, end)), occupancy_at(occupancies, begin)
        ascend(tables, layers, Window(begin, entry, future), settings, job.rng, meter)
        future, end = values_through(tables, layers, future, begin, meter), begin
    return refine(job._replace(passes=1), policy)


def splice(job: Job, parents: list[tuple[Layers, Layers]]) -> Candidate:
    """Take the best splice of any head with its tail, and ascend while that gains."""
    splices = [_best_splice(job, job.horizon, head, tail) for head, tail in parents]
    found = refine(job, max(splices, key=lambda own: own.value).policy, patience=0)
    job.budget.spend(job.budget.spent * JOINTS_WORK * len(parents))
    return found


def tile(job: Job, parents: list[Candidate]) -> Candidate:
    """Repeat the steps of any parent that earn most a step, and end as that parent does."""
    trials = []
    for policy, value in parents:
        steps = len(policy.width)
        for period in job.rng.integers(1, steps + 1, PERIODS).tolist():
            longer = _best_splice(job, steps + period, policy, policy)
            trials.append(((longer.value - value) / period, period, longer))
    _, period, longer = max(trials, key=lambda trial: trial[0])
    return splice(job, [(tiled(longer, period, job.horizon), longer.policy)])


def catch_up(job: Job, leader: Candidate, own: Candidate | None) -> Candidate:
    """Bring another horizon's policy to this one's length."""
    if 2 * len(leader.policy.width) < job.horizon:
        return tile(job, [leader])
    mixed = [(leader.policy, own.policy), (own.policy, leader.policy)] if own else []
    return splice(job, [(leader.policy, leader.policy), *mixed])


def _best_splice(job: Job, horizon: int, head: Layers, tail: Layers) -> Splice:
    steps = job.rng.permutation(joints(horizon, head, tail))[:JOINTS].tolist()
    return best_splice(job.task, horizon, head, tail, steps, job.entries)
