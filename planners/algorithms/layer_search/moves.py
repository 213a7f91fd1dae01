"""The moves of the layer search. Each makes a new policy, and improves it by coordinate ascent.

A move depends on its arguments alone, so several can run side by side.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms.ascent.passes import AscentSettings, Boundary, ascend
from decpomdp.planners.algorithms.ascent.refill import Tries
from decpomdp.planners.algorithms.controller_search import moves as controller_moves
from decpomdp.planners.algorithms.layer_search.splice import Splice, best_splice, joints, tiled
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import Candidate, layers_of, random_graph, with_room
from decpomdp.planners.kernels.evaluation.backward import terminal_values
from decpomdp.planners.kernels.types import Layers
from decpomdp.planners.task import Task
from decpomdp.planners.values.tables import start_of

SEED_TREES = 3  # in a policy to start from: ascent adds nodes faster than MBDP or chance would
MOST_TRIES = Tries(joint=16, single=12)  # each attempt draws its own, as models differ in what pays
MOST_ENTRIES = 4000  # of an occupancy, that a pass looks at
LEAST_ENTRIES_SHARE = 0.03  # of those. Each attempt draws a share, as the likeliest few often do
MEMORY_SHARE = 0.03  # for the occupancies of all steps
PATIENCE = 6  # passes without gain: enough to drop nodes once and recover
TRIED_JOINTS = 40  # for a pair of parents, which is about one pass's work
TRIED_PERIODS = 8  # for a tiling
JOINTS_WORK_SHARE = 1 / 8  # the work of trying one pair's joints, against the ascent after it
LONGEST_LOOKAHEAD = 1000  # 1 / (1 - discount) in a fold; by then the start hardly counts
PERTURBING_SHARE = 0.25  # of a fold's work


class Attempt(NamedTuple):
    """The horizon, limits and random numbers with which one move is run."""

    task: Task
    horizon: int
    width: int
    passes: int  # at most
    rng: np.random.Generator
    budget: Budget  # counts this attempt's work alone
    work: float = math.inf  # after so much, its ascents come to an end
    rival: float = -math.inf  # the best value so far at its horizon

    @property
    def entries(self) -> int:
        return min(self.task.entries_a_step(MEMORY_SHARE), MOST_ENTRIES)

    def settings(self, patience: int) -> AscentSettings:
        tries = Tries(*self.rng.integers(1, MOST_TRIES, endpoint=True).tolist())
        entries = min(self.entries, int(MOST_ENTRIES * LEAST_ENTRIES_SHARE ** self.rng.random()))
        return AscentSettings(self.passes, self.work, patience, tries, entries, self.rival)


def refine(attempt: Attempt, policy: Layers, patience: int = PATIENCE) -> Candidate:
    """Ascend over the whole horizon."""
    tables, policy = attempt.task.tables, with_room(policy, attempt.width)
    whole = Boundary(start_of(tables), terminal_values(tables))
    value = ascend(
        tables, policy, whole, attempt.settings(patience), attempt.rng, attempt.budget.meter
    )
    return Candidate(with_room(policy, 0), value)


def restart(attempt: Attempt) -> Candidate:
    """Ascend from a random policy."""
    width = int(attempt.rng.integers(1, min(attempt.width, SEED_TREES) + 1))
    return refine(attempt, random_graph(attempt.task.tables, attempt.horizon, width, attempt.rng))


def splice(attempt: Attempt, parents: list[tuple[Layers, Layers]]) -> Candidate:
    """Take the best splice of any head with its tail, and ascend while that gains."""
    splices = [_best_splice(attempt, attempt.horizon, head, tail) for head, tail in parents]
    found = refine(attempt, max(splices, key=lambda joined: joined.value).policy, patience=0)
    attempt.budget.spend(attempt.budget.spent * JOINTS_WORK_SHARE * len(parents))
    return found


def tile(attempt: Attempt, parents: list[Candidate]) -> Candidate:
    """Repeat the steps of any parent that earn most a step, and end as that parent does."""
    extensions = []
    for policy, value in parents:
        steps = len(policy.width)
        for period in attempt.rng.integers(1, steps + 1, TRIED_PERIODS).tolist():
            longer = _best_splice(attempt, steps + period, policy, policy)
            extensions.append(((longer.value - value) / period, period, longer))
    _, period, longer = max(extensions, key=lambda extension: extension[0])
    return splice(attempt, [(tiled(longer, period, attempt.horizon), longer.policy)])


def catch_up(attempt: Attempt, leader: Candidate, best: Candidate | None) -> Candidate:
    """Bring another horizon's policy to this one, by a tiling or by a splice with its `best`."""
    if 2 * len(leader.policy.width) < attempt.horizon:
        return tile(attempt, [leader])
    mixed = [(leader.policy, best.policy), (best.policy, leader.policy)] if best else []
    return splice(attempt, [(leader.policy, leader.policy), *mixed])


def unrolled_fold(attempt: Attempt, parents: list[Candidate]) -> Candidate:
    """Fold shorter policies into controllers, unroll the best, and ascend to mend its ends.

    This suits a long horizon, where all but the ends is much like an infinite one.
    """
    task, finds = attempt.task, list[controller_moves.FoundControllers]()
    discount = min(task.tables.discount, 1 - 1 / min(attempt.horizon, LONGEST_LOOKAHEAD))
    tables = task.tables._replace(discount=discount)
    folding = controller_moves.ControllerAttempt.within(
        tables, False, attempt.rng, attempt.budget, attempt.work
    )
    for plan, _ in parents:
        one_fold = folding._replace(budget=attempt.budget.part(attempt.work / len(parents)))
        longest = int(2 * (len(plan.width) / 2) ** attempt.rng.random())
        folded = controller_moves.fold(one_fold, plan, longest)
        finds += [found for found in folded if found.size <= attempt.width]
    if not finds:
        return tile(attempt, parents)
    best = max(finds, key=lambda found: found.value)
    perturbing = folding._replace(budget=attempt.budget.part(PERTURBING_SHARE * attempt.work))
    best = max([best, *controller_moves.perturb(perturbing, best)], key=lambda found: found.value)
    return refine(attempt, layers_of(task.tables, best.team, attempt.horizon), patience=0)


def _best_splice(attempt: Attempt, horizon: int, head: Layers, tail: Layers) -> Splice:
    steps = attempt.rng.permutation(joints(horizon, head, tail))[:TRIED_JOINTS].tolist()
    return best_splice(attempt.task, horizon, head, tail, steps, attempt.entries)
