"""The ways to get a new policy. Each depends on its attempt alone, so they can run side by side."""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.algorithms.ascent.passes import Settings, Window, ascend
from decpomdp.planners.algorithms.ascent.refill import Tries
from decpomdp.planners.algorithms.layer_search.splice import Splice, best_splice, joints, tiled
from decpomdp.planners.algorithms.mbdp import portfolio
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import Candidate, random_graph, with_room
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.evaluation.backward import terminal_values, values_through
from decpomdp.planners.kernels.improvement.selection import Limits
from decpomdp.planners.kernels.types import Layers
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import start_of

SEED_TREES = 3  # in a policy to start from: ascent adds nodes faster than MBDP or chance would
MOST_TRIES = Tries(joint=16, single=12)  # each attempt draws its own, as models differ in what pays
ENTRIES, MEMORY = 4000, 0.03  # the most of an occupancy that a pass looks at; and the share for all
FEWEST_ENTRIES = 0.03  # of those. Each attempt draws how many: often the likeliest few are enough
PATIENCE, POLISH_PATIENCE = 6, 4  # passes without gain: enough to drop nodes once and recover
POLISHED = (3, 14)  # layers at a time: from the shortest useful plan to a usual rhythm
JOINTS, PERIODS = 40, 8  # tried for a pair of parents, and for a tiling: about one pass's work
JOINTS_WORK = 1 / 8  # what trying one pair's joints costs, as a share of the ascent after it


class Attempt(NamedTuple):
    task: Task
    horizon: int
    width: int
    passes: int  # at most
    rng: np.random.Generator
    budget: Budget  # which counts this attempt's work
    work: float = math.inf  # after which its ascents come to an end
    rival: float = -math.inf  # the best value so far at its horizon

    @property
    def entries(self) -> int:
        return min(self.task.entries_a_step(MEMORY), ENTRIES)

    def settings(self, patience: int) -> Settings:
        tries = Tries(*self.rng.integers(1, MOST_TRIES, endpoint=True).tolist())
        entries = min(self.entries, int(ENTRIES * FEWEST_ENTRIES ** self.rng.random()))
        return Settings(self.passes, self.work, patience, tries, entries, self.rival)


def refine(attempt: Attempt, policy: Layers, patience: int = PATIENCE) -> Candidate:
    """Ascend over the whole horizon."""
    tables, policy = attempt.task.tables, with_room(policy, attempt.width)
    whole = Window(0, start_of(tables), terminal_values(tables))
    value = ascend(
        tables, policy, whole, attempt.settings(patience), attempt.rng, attempt.budget.meter
    )
    return Candidate(with_room(policy, 0), value)


def restart(attempt: Attempt) -> Candidate:
    """Ascend from a random policy."""
    width = int(attempt.rng.integers(1, min(attempt.width, SEED_TREES) + 1))
    return refine(attempt, random_graph(attempt.task.tables, attempt.horizon, width, attempt.rng))


def reseed(attempt: Attempt) -> Candidate:
    """Ascend from one pass of MBDP, with an episode's beliefs anywhere in its portfolio."""
    tables, trees = attempt.task.tables, min(attempt.width, SEED_TREES)
    heuristics = [*portfolio.from_mdp(attempt.task, attempt.horizon, mbdp.STATES_A_TREE * trees)]
    heuristics.insert(
        attempt.rng.integers(3), portfolio.from_episode(attempt.task, heuristics[0], attempt.rng)
    )
    beliefs, limits = portfolio.pooled(tables, heuristics), Limits(trees, max_obs=1, pooled=1)
    return refine(attempt, mbdp.build(tables, beliefs, limits, attempt.budget.fork())[0])


def polish(attempt: Attempt, policy: Layers) -> Candidate:
    """Ascend a few layers at a time, so that a loss elsewhere cannot undo a gain."""
    tables, meter, policy = (
        attempt.task.tables,
        attempt.budget.meter,
        with_room(policy, attempt.width),
    )
    occupancies = follow(tables, policy, meter, attempt.entries).occupancies
    settings = attempt.settings(POLISH_PATIENCE)._replace(rival=-math.inf)
    future, end = terminal_values(tables), attempt.horizon
    while end > 0:
        attempt.budget.check()
        begin = max(end - int(attempt.rng.integers(*POLISHED)), 0)
        layers, entry = policy.take(slice(begin, end)), occupancy_at(occupancies, begin)
        ascend(tables, layers, Window(begin, entry, future), settings, attempt.rng, meter)
        future, end = values_through(tables, layers, future, begin, meter), begin
    return refine(attempt._replace(passes=1), policy)


def splice(attempt: Attempt, parents: list[tuple[Layers, Layers]]) -> Candidate:
    """Take the best splice of any head with its tail, and ascend while that gains."""
    splices = [_best_splice(attempt, attempt.horizon, head, tail) for head, tail in parents]
    found = refine(attempt, max(splices, key=lambda own: own.value).policy, patience=0)
    attempt.budget.spend(attempt.budget.spent * JOINTS_WORK * len(parents))
    return found


def tile(attempt: Attempt, parents: list[Candidate]) -> Candidate:
    """Repeat the steps of any parent that earn most a step, and end as that parent does."""
    trials = []
    for policy, value in parents:
        steps = len(policy.width)
        for period in attempt.rng.integers(1, steps + 1, PERIODS).tolist():
            longer = _best_splice(attempt, steps + period, policy, policy)
            trials.append(((longer.value - value) / period, period, longer))
    _, period, longer = max(trials, key=lambda trial: trial[0])
    return splice(attempt, [(tiled(longer, period, attempt.horizon), longer.policy)])


def catch_up(attempt: Attempt, leader: Candidate, own: Candidate | None) -> Candidate:
    """Bring another horizon's policy to this one's length."""
    if 2 * len(leader.policy.width) < attempt.horizon:
        return tile(attempt, [leader])
    mixed = [(leader.policy, own.policy), (own.policy, leader.policy)] if own else []
    return splice(attempt, [(leader.policy, leader.policy), *mixed])


def _best_splice(attempt: Attempt, horizon: int, head: Layers, tail: Layers) -> Splice:
    steps = attempt.rng.permutation(joints(horizon, head, tail))[:JOINTS].tolist()
    return best_splice(attempt.task, horizon, head, tail, steps, attempt.entries)
