"""The search for a good policy: alpha vectors, the walks that add to them, and controllers.

The work comes in jobs that may run side by side. Each reads a snapshot of the vectors, and brings
its own new ones. A vector is pruned when no backup and no controller has used it for a while.

Every vector is at most the value of some policy. A controller's own values become vectors too, as
in policy iteration (Hansen, 1998). That carries rewards further than any walk is long.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, geometric_sum, spans
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.scratch import new_scratch, spare
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.pomdp.controllers import (
    VALUE_BYTES,
    Controller,
    NodeValues,
    branches_of,
    controller_of,
)
from decpomdp.planners.pomdp.extraction import extract
from decpomdp.planners.pomdp.guides import Guide
from decpomdp.planners.pomdp.mixtures import Points
from decpomdp.planners.pomdp.model import Pomdp, Stages, expectation, largest_region
from decpomdp.planners.pomdp.refinement import belief_at
from decpomdp.planners.pomdp.regions import stages_of
from decpomdp.planners.pomdp.vectors import (
    LANES,
    AlphaVectors,
    Scores,
    VectorList,
    add_all,
    best_scored,
    blank_scores,
    blank_vectors,
    listed,
    planned_vectors,
    score,
    snapshot,
    values_of,
)
from decpomdp.planners.pomdp.walks import back_up_uniform, new_walker, walk_on

USUAL_STEPS = 100  # of a walk, at an infinite horizon
USUAL_WEIGHT = 1e-2  # or fewer, once the discount leaves this weight
LONGEST_WALK = 10_000  # at an infinite horizon
STEP_WORK = 1e4  # a job must have so much for each step of a walk that is longer than usual
LEAST_WEIGHT = 1e-10  # no walk goes on beyond this

# As shares of the gap that falls to one step.
LEAST_GAIN = 1e-4  # of a new vector
NODE_PRICES = (1e-5, 3e-3)  # the higher one is tried if the controller gets too large

FAINT_SHARE = 1e-4  # of a belief: a state with less is ignored
FAINT_GAP_SHARE = 0.01  # unless the largest reward would make it more than this share of the gap
FULL_SHARE = 0.8  # of its room: a larger controller was probably cut short
VALUES_ERROR = 1e-4  # of the gap, in a controller's values
FIRST_ERROR = 1e-9  # of the largest reward, in the values of the policies that the search is given

UNUSED_JOBS = 20  # a vector may go unused in so many jobs of walks
GROWTH = 1.3  # of the set, after which it is pruned
BLIND_SHARE = 0.05  # of the work, after which no more actions are tried for the first vectors
CALL_WORK = 1e6  # Python's part of a job

# Shares of the memory. While the set is pruned, and jobs read the old one, it is there thrice.
VECTORS_MEMORY = 0.2
CONTROLLER_MEMORY = 0.3
WALKS_MEMORY = 0.02  # for each job
WORDS_PER_VALUE = 2  # a vector's value, with its cells in an index that has room to grow


class Finds(NamedTuple):
    """What a job brings."""

    used: Ints  # the serial numbers of the vectors that served it
    new: VectorList


class Extracted(NamedTuple):
    values: NodeValues  # of the controller
    step: Ints  # [node] or 0 at an infinite horizon
    finds: Finds


class LowerBound:
    """The vectors of all stages. The discount is below 1, or the horizon finite."""

    def __init__(self, pomdp: Pomdp, horizon: float, budget: Budget) -> None:
        self.pomdp, self.horizon, self.memory = pomdp, horizon, budget.memory
        self.stages = stages_of(pomdp, horizon, budget)
        self.sizes = np.diff(pomdp.first_state)[self.stages.region]  # [stage]
        self.jobs = 0  # of walks, that were merged
        least = 8 * (LANES + 1) * int(self.sizes.sum() + len(self.sizes))
        budget.reserve(least / VECTORS_MEMORY / 2, "an alpha vector for each step")
        self._scale = 1 / (np.abs(pomdp.reward).max() or 1.0)
        self._vectors = blank_vectors(len(self.sizes), 0, self._scale)
        self._serial = self._last_used = np.zeros(0, np.int64)  # [vector]
        self._serials = 0  # that were given out
        self._pruned_count = 0
        if horizon == math.inf:
            self._start_blind(budget.share(BLIND_SHARE))
        else:
            self._start_uniform(budget)

    def view(self, gap: float) -> "View":
        """The vectors as they are now, for a job. The gap tells what is small enough to ignore."""
        faint = float(min(FAINT_SHARE, FAINT_GAP_SHARE * gap * self._scale))
        return View(self, snapshot(self._vectors)._replace(faint=faint), self._serial, gap)

    def merge(self, finds: Finds, of_walks: bool = False) -> None:
        self.jobs += of_walks
        self._last_used[np.isin(self._serial, finds.used, kind="table")] = self.jobs
        count, new = len(self._serial), len(finds.new.stage)
        if count + new > GROWTH * self._pruned_count or not add_all(self._vectors, finds.new):
            self._prune(count, finds.new)
        self._serial = np.append(self._serial, self._serials + np.arange(new))
        self._last_used = np.append(self._last_used, np.full(new, self.jobs))
        self._serials += new

    def stage_of(self, region: Ints, step: Ints) -> Ints:
        return np.asarray(self.stages.first[region] + step - self.stages.first_step[region])

    def vectors_of(self, values: NodeValues, step: Ints) -> VectorList:
        """List a controller's values, less their error, so that each is a true lower bound."""
        controller, first = values.controller, values.controller.first_value
        stage = self.stage_of(controller.region, step * values.layered)
        return VectorList(
            stage, controller.action, first[:-1], first[1:], values.values - values.error
        )

    def evaluated(self, controller: Controller, step: Ints, meter: Meter) -> Finds:
        values = NodeValues(self.pomdp, controller, self.horizon)
        values.refine(FIRST_ERROR / self._scale, meter)
        return Finds(np.zeros(0, np.int64), self.vectors_of(values, step))

    def by_region(self, actions: Ints, meter: Meter) -> Finds:
        """Evaluate the policy that takes actions[region] for ever."""
        regions = np.arange(len(actions))
        edges = self.pomdp.next_region[branches_of(self.pomdp, regions, actions)[0]]
        return self.evaluated(
            controller_of(self.pomdp, regions, actions, edges), 0 * regions, meter
        )

    def _start_blind(self, budget: Budget) -> None:
        """Begin with the policies that repeat one action, those with the best rewards first."""
        for action in np.argsort(-self.pomdp.reward.mean(axis=1), kind="stable"):
            budget.spend(CALL_WORK)
            self.merge(self.by_region(np.full(len(self.sizes), action), budget.meter))
            if budget.exhausted:
                break

    def _start_uniform(self, budget: Budget) -> None:
        """Begin with a backup at the uniform belief of each stage, from the last step on."""
        stages, none = self.stages, blank_vectors(len(self.sizes), 0, self._scale)
        new = planned_vectors(np.ones(len(self.sizes)), self.sizes, self._scale)
        step = np.arange(len(self.sizes)) - (stages.first[:-1] - stages.first_step)[stages.region]
        walker, successors = new_walker(self.pomdp, none, new, 1, 0.0)
        order = np.argsort(-step, kind="stable")
        back_up_uniform(self.pomdp, stages, (none, new), order, walker, successors, budget.meter)
        budget.check()
        self.merge(Finds(self._serial, listed(new, np.arange(new.used[0]))))

    def _prune(self, count: int, new: VectorList) -> None:
        """Make a new set of the recently used vectors that fit the memory, and these new ones."""
        stage = self._vectors.stage[:count]
        order = np.lexsort((np.arange(count), self._last_used))[::-1]  # the latest used first
        words = (WORDS_PER_VALUE * self.sizes[stage[order]] + 8).cumsum()
        room = VECTORS_MEMORY * self.memory / 8 / GROWTH
        room -= WORDS_PER_VALUE * self.sizes[new.stage].sum()
        keep = (self._last_used[order] > self.jobs - UNUSED_JOBS) & (words <= room)
        keep[np.unique(stage[order], return_index=True)[1]] = True  # one for each stage
        kept = np.sort(order[keep])
        counts = np.bincount(np.append(stage[kept], new.stage), minlength=len(self.sizes))
        vectors = planned_vectors(GROWTH * counts.astype(np.float64), self.sizes, self._scale)
        add_all(vectors, listed(self._vectors, kept))
        add_all(vectors, new)
        self._vectors, self._pruned_count = vectors, int(counts.sum())
        self._serial, self._last_used = self._serial[kept], self._last_used[kept]


class View(NamedTuple):
    """A snapshot of a LowerBound. Its methods may run on any thread."""

    lower: LowerBound
    vectors: AlphaVectors
    serial: Ints  # [vector]
    gap: float

    def walk(self, guide: Guide, rng: np.random.Generator, budget: Budget) -> Finds:
        """Walk until the budget's work is spent."""
        lower, pomdp = self.lower, self.lower.pomdp
        usual, longest = (
            self._steps(USUAL_WEIGHT, USUAL_STEPS),
            self._steps(LEAST_WEIGHT, LONGEST_WALK),
        )
        longest = max(min(longest, int(budget.work / STEP_WORK)), usual)
        wanted = budget.work + 8 * (LANES + 1) * longest * (largest_region(pomdp) + 8)
        memory = min(wanted, max(WALKS_MEMORY * lower.memory, 4 * LANES * lower.sizes.sum()))
        new = blank_vectors(len(lower.sizes), memory, self.vectors.scale)
        new = new._replace(faint=self.vectors.faint)
        walker, successors = new_walker(
            pomdp, self.vectors, new, longest, LEAST_GAIN * self._gap_a_step
        )
        budget.spend(CALL_WORK + 10 * len(self.serial))
        sets = self.vectors, new
        walk_on(pomdp, lower.stages, sets, guide, usual, walker, successors, rng, budget.meter)
        return Finds(self.serial[walker.chosen], listed(new, np.arange(new.used[0])))

    def extract(self, most_values: float, budget: Budget) -> Extracted:
        """Make a controller of the vectors, with about so many values at most. Raises Stopped."""
        lower, vectors, stages = self.lower, self.vectors, self.lower.stages
        most = int(min(most_values, CONTROLLER_MEMORY * lower.memory / VALUE_BYTES, 2**62))
        for price in NODE_PRICES:
            price *= self._gap_a_step
            controller, source = extract(lower.pomdp, stages, vectors, price, most, budget)
            if controller.first_value[-1] < FULL_SHARE * most:
                break
        step = vectors.stage[source] - lower.stage_of(controller.region, 0 * source)
        promised = vectors.values[spans(vectors.first[source], np.diff(controller.first_value))]
        values = NodeValues(lower.pomdp, controller, lower.horizon, promised)
        values.refine(VALUES_ERROR * self.gap, budget.meter)
        budget.spend(CALL_WORK + 20 * len(promised))
        return Extracted(values, step, Finds(self.serial[source], lower.vectors_of(values, step)))

    def values_at(self, points: Points, chosen: Ints, meter: Meter) -> Floats:
        """Return the value at some belief points, at the first step at which each can occur."""
        values, scores = np.zeros(len(chosen)), blank_scores(len(self.serial))
        _values_at(
            self.lower.pomdp, self.lower.stages, self.vectors, points, chosen, scores, values, meter
        )
        return values

    @property
    def _gap_a_step(self) -> float:
        return self.gap / geometric_sum(self.lower.pomdp.discount, self.lower.horizon)

    def _steps(self, weight: float, most: int) -> int:
        """The steps until the discount leaves this weight, or the horizon or else `most` ends."""
        discount, horizon = self.lower.pomdp.discount, self.lower.horizon
        steps = math.inf if discount == 1 else discount and math.log(weight) / math.log(discount)
        return int(min(steps + 2, most if horizon == math.inf else horizon))


@kernel
def _values_at(
    pomdp: Pomdp,
    stages: Stages,
    vectors: AlphaVectors,
    points: Points,
    chosen: Ints,
    scores: Scores,
    values: Floats,
    meter: Meter,
) -> None:
    scratch = new_scratch()
    for index, point in enumerate(chosen):
        belief = belief_at(points, point, spare(scratch))
        region = pomdp.region[belief.state[0]]
        stage, first_state = stages.first[region], pomdp.first_state[region]
        if stage < stages.first[region + 1] and not meter.stop[0]:
            meter.spent[0] += score(vectors, stage, belief, first_state, scores) + 50
            best = values_of(vectors, best_scored(vectors, stage, scores))
            values[index] = expectation(belief, best, first_state)
