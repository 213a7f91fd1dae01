"""A growing set of belief points. The corners come first: point s is the state s for certain.

A mixture of points that stands in for a belief tells the agents which point it is, and so a little
about the state. That *leak* is measured by the Gini impurity that it removes.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.bounds.mixtures import (
    SMALLEST_SHARE,
    InnerPoints,
    mixtures,
    number_observations,
    predict,
)
from decpomdp.planners.kernels.types import Tables

CALL_WORK = 7e4  # Python's part of finding the next beliefs, or their mixtures
OUTCOME_WORK = 5  # of finding the next beliefs, for each outcome
NO_LEAK = 1e-13  # rounding alone makes a leak of a smaller share


class BeliefPoints:
    def __init__(self, tables: Tables) -> None:
        self.tables, self.states, self.added = tables, len(tables.start), 0
        self._mass = np.zeros((self.states, 1))  # these four have room for more points
        self._support, self._gain, self._impurity = np.zeros(1), np.zeros(1), np.zeros(1)

    def __len__(self) -> int:
        return self.states + self.added

    def __getitem__(self, point: int) -> Floats:
        if point < self.states:
            return np.eye(1, self.states, point).ravel()
        return self._mass[:, point - self.states].copy()

    @property
    def inner(self) -> Floats:
        """The points that are not corners, as [state, point]."""
        return self._mass[:, : self.added]

    def add(self, belief: Floats, budget: Budget) -> Floats:
        """Make a point of a belief. Returns its weights as a mixture of earlier points."""
        belief = np.where(belief > SMALLEST_SHARE * belief.max(), belief, 0.0) / belief.sum()
        (weights,) = self.mix(belief[None], budget)
        if self.added == len(self._gain):
            budget.reserve(3 * self._mass.nbytes, "more belief points")
            self._mass, self._support, self._gain, self._impurity = (
                np.concatenate([array, np.zeros_like(array)], axis=-1)
                for array in (self._mass, self._support, self._gain, self._impurity)
            )
        new, self.added = self.added, self.added + 1
        self._mass[:, new], self._support[new] = belief, np.count_nonzero(belief)
        self._gain[new] = weights[self.states :] @ self._gain[:new]
        self._impurity[new] = belief @ (1 - belief)
        return np.asarray(weights)

    def aim_at(self, values: Floats) -> None:
        """Choose mixtures from now on to suit values[steps to go, point].

        One mixture serves all steps, so the steps are weighted by their discount.
        """
        mean = self.tables.discount ** np.arange(len(values)) @ values[::-1]
        self._gain[: self.added] = mean[: self.states] @ self.inner - mean[self.states :]

    def mix(self, beliefs: Floats, budget: Budget) -> Floats:
        """Return mixture weights as [belief, point]. Each row adds up to its belief's mass."""
        budget.reserve(2 * 8 * len(beliefs) * len(self), "the mixtures of belief points")
        budget.spend(CALL_WORK + 3 * len(beliefs) * len(self))
        points = InnerPoints(self._mass, self._support, self._gain[: self.added])
        return mixtures(beliefs, points, budget.meter)

    def leaks(self, beliefs: Floats, weights: Floats) -> Floats:
        """Return each mixture's leak, times its mass."""
        mass = beliefs.sum(axis=1)
        impurity = (beliefs * (1 - beliefs / np.maximum(mass, SMALLEST_SHARE)[:, None])).sum(axis=1)
        leaks = impurity - weights[:, self.states :] @ self._impurity[: self.added]
        return np.where(leaks > np.maximum(NO_LEAK * mass, SMALLEST_SHARE), leaks, 0.0)

    def following(self, point: int, joint_action: int, budget: Budget) -> tuple[Ints, Floats]:
        """Return the possible joint observations, and P(observation, next state) for each."""
        belief = self[point]
        case = np.zeros(len(self.tables.parts), np.int64)
        count = number_observations(self.tables, belief, joint_action, case)
        budget.reserve(4 * count * belief.nbytes, "the next beliefs")
        beliefs = np.zeros((count, self.states))
        observations = np.flatnonzero(case)
        case[observations] = np.arange(1, count + 1)
        predict(self.tables, belief, joint_action, case, beliefs)
        outcomes = self.tables.mean_outcomes * np.count_nonzero(belief)
        budget.spend(CALL_WORK + OUTCOME_WORK * (outcomes + beliefs.size) + len(case))
        return observations, beliefs
