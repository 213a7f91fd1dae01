"""What the slots outside an agent's scope do in recorded episodes of the team."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp.core.arrays import Floats, Ints, totals
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.scopes import Scope

CLOCK = -1  # the slot of the step
PRIOR_EPISODES = 4  # the weight of a step's overall frequencies in each context
SURE_ERRORS = 3
MOST_CELLS = 4e6  # of an averaged table; a larger one goes without contexts

SAMPLE_WORK = 6  # for a step of an episode, and a factor
FACTOR_WORK = 3e5


class Frequencies:
    """Frequencies by step and by *context*, which is the values of the shared variables.

    The recording is [slot, episode, step]. With just one of `steps`, all share one set.
    """

    def __init__(
        self,
        network: Network,
        scope: Scope,
        recording: Small,
        steps: int,
        discount: float,
        budget: Budget,
    ) -> None:
        self.sizes, self.recording = network.sizes, recording
        self.steps, self.budget = steps, budget
        self.inside = {network.action_slots[scope.agent], *scope.variables, *scope.computed}
        step = np.arange(recording.shape[2])
        self.step = np.minimum(step, steps - 1)
        self.weight = np.tile(np.asarray(discount ** (step - self.step), float), recording.shape[1])
        self.shared = scope.shared
        self.contexts = self.step * math.prod(self._shape(self.shared)) + self.joint(self.shared)

    def averaged(self, factor: Factor, hope: float = 0.0, doubt: float = 0.0) -> Factor:
        """Return the factor with the step and the context in place of its outside parents.

        With `hope`, those have other values for that share of the time: the ones that make the
        result highest, or for a negative hope lowest. With `doubt`, they bring about each of their
        distinct results alike for that share of the time.
        """
        axes = [axis for axis, slot in enumerate(factor.parents) if slot not in self.inside]
        if not axes:
            return factor
        outside = [factor.parents[axis] for axis in axes]
        table = np.moveaxis(factor.table, axes, range(len(axes)))
        kept_shape, combinations = table.shape[len(axes) :], math.prod(table.shape[: len(axes)])
        rows = table.reshape(combinations, -1)
        shared, context, widest = self.shared, self.contexts, max(rows.shape)
        if self.steps * math.prod(self._shape(shared)) * widest > MOST_CELLS:
            shared, context = (), self.step
        shape = self.steps, math.prod(self._shape(shared)), combinations
        self.budget.reserve(4 * 8 * self.steps * shape[1] * widest, "an averaged table")
        cell = (context * combinations + self.joint(outside)).ravel()
        counts = totals(cell, self.weight, math.prod(shape)).reshape(shape)
        overall = counts.sum(axis=1, keepdims=True)
        counts += PRIOR_EPISODES * overall / overall.sum(axis=2, keepdims=True)
        means = counts / counts.sum(axis=2, keepdims=True) @ rows
        if doubt:
            means += doubt * (np.unique(rows, axis=0).mean(axis=0) - means)
        if hope:
            height = rows
            if table.ndim > len(factor.parents):
                height = (table @ np.arange(table.shape[-1])).reshape(combinations, -1)
                height = height.repeat(table.shape[-1], axis=1)
            best = np.take_along_axis(rows, (hope * height).argmax(axis=0)[None], axis=0)
            means += abs(hope) * (best - means)
        self.budget.spend(FACTOR_WORK + SAMPLE_WORK * cell.size + means.size * combinations)
        parents = (CLOCK, *shared, *(slot for slot in factor.parents if slot in self.inside))
        return Factor(parents, means.reshape(self.steps, *self._shape(shared), *kept_shape))

    def mean_of(self, samples: Floats) -> Factor:
        """Return a reward: by how much samples[episode, step] exceed their mean in each context.

        It is 0 where that may be chance.
        """
        shape, count = (self.steps, *self._shape(self.shared)), samples.size
        cell, weight = self.contexts[: len(samples)].ravel(), self.weight[:count]
        excess = (samples - samples.mean(axis=0)).ravel()
        sums, squares, counts = (
            totals(cell, each, math.prod(shape))
            for each in (weight * excess, (weight * excess) ** 2, weight)
        )
        means = np.where(sums**2 > SURE_ERRORS**2 * squares, sums, 0) / (counts + PRIOR_EPISODES)
        return Factor((CLOCK, *self.shared), means.reshape(shape))

    def joint(self, slots: Sequence[int], episodes: int | None = None) -> Ints:
        """Number the values of some slots, as [episode, step]. The last varies fastest."""
        joint = np.zeros(self.recording[0, :episodes].shape, np.int64)
        for slot in slots:
            joint *= self.sizes[slot]
            joint += self.recording[slot, :episodes]
        return joint

    def _shape(self, slots: tuple[int, ...]) -> list[int]:
        return [self.sizes[slot] for slot in slots]
