"""A small set of belief points for lifting, as dense arrays. Point s is the state s for certain."""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.indices import outcomes_of
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import HEAP, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Meter, Tables
from decpomdp.planners.pomdp.mixtures import Points, add_point, aim_at, blank_points, mixture_of
from decpomdp.planners.pomdp.model import Belief

CALL_WORK = 7e4  # Python's part of finding the next beliefs, or their mixtures
OUTCOME_WORK = 5  # of finding the next beliefs, for each outcome


class BeliefPoints:
    def __init__(self, tables: Tables, room: int, budget: Budget) -> None:
        self.tables, self.states, self.added = tables, len(tables.start), 0
        budget.reserve(3 * 8 * room * self.states, "belief points")
        self._dense = np.zeros((room, self.states))
        self._sparse = blank_points(self.states, room, self._dense.size)

    def __len__(self) -> int:
        return self.states + self.added

    def __getitem__(self, point: int) -> Floats:
        if point < self.states:
            return np.eye(1, self.states, point).ravel()
        return np.array(self._dense[point - self.states])

    @property
    def inner(self) -> Floats:
        """The points that are not corners, as [state, point]."""
        return self._dense[: self.added].T

    def add(self, belief: Floats) -> None:
        """Make a point of a belief. Until the next `aim_at`, it gains what it does not leak."""
        points, support, new = self._sparse, np.flatnonzero(belief), self.added
        add_point(points, Belief(support, belief[support]), 0.0, HEAP)
        entries = slice(*points.first[new : new + 2])
        self._dense[new, points.state[entries]] = points.mass[entries]
        points.gain[new], self.added = points.entropy[new], new + 1

    def aim_at(self, values: Floats) -> None:
        """Choose mixtures from now on to suit values[steps to go, point].

        One mixture serves all steps, so the steps are weighted by their discount.
        """
        aim_at(self._sparse, self.tables.discount ** np.arange(len(values)) @ values[::-1])

    def mix(self, beliefs: Floats, budget: Budget) -> tuple[Floats, Floats]:
        return dense_mixtures(self._sparse, beliefs, budget)

    def following(self, point: int, joint_action: int, budget: Budget) -> tuple[Ints, Floats]:
        """Return the possible joint observations, and P(observation, next state) for each."""
        belief = self[point]
        case = np.zeros(len(self.tables.parts), np.int64)
        count = _number_observations(self.tables, belief, joint_action, case)
        budget.reserve(4 * count * belief.nbytes, "the next beliefs")
        beliefs = np.zeros((count, self.states))
        observations = np.flatnonzero(case)
        case[observations] = np.arange(1, count + 1)
        _predict(self.tables, belief, joint_action, case, beliefs)
        outcomes = self.tables.mean_outcomes * np.count_nonzero(belief)
        budget.spend(CALL_WORK + OUTCOME_WORK * (outcomes + beliefs.size) + len(case))
        return observations, beliefs


def dense_mixtures(points: Points, beliefs: Floats, budget: Budget) -> tuple[Floats, Floats]:
    """Mix beliefs[belief, state]. Return the weights as [belief, point], and the leaks."""
    cells = len(beliefs) * (len(points.latest) + points.used[0])
    budget.reserve(2 * 8 * cells, "the mixtures of belief points")
    budget.spend(CALL_WORK + 3 * cells)
    return _mixtures(points, np.ascontiguousarray(beliefs), budget.meter)


@kernel
def _mixtures(points: Points, beliefs: Floats, meter: Meter) -> tuple[Floats, Floats]:
    (count, states), scratch = beliefs.shape, new_scratch()
    weights, leaks = floats(heap(), count, states + points.used[0]), floats(heap(), count)
    for index in range(count):
        free, size = spare(scratch), 0
        state, mass = ints(free, states), floats(free, states)
        for candidate in range(states):
            if beliefs[index, candidate] > 0:
                state[size], mass[size], size = candidate, beliefs[index, candidate], size + 1
        point, weight, leaks[index] = mixture_of(
            points, Belief(state[:size], mass[:size]), meter, free
        )
        for entry in range(len(point)):
            weights[index, point[entry]] = weight[entry]
    return weights, leaks


@leaf
def _number_observations(tables: Tables, belief: Floats, joint_action: int, case: Ints) -> int:
    """Number the joint observations that can follow belief[state]. Returns how many there are.

    case[joint observation] must be zeros, and gets the numbers, which begin at 1.
    """
    count = 0
    for state in range(len(belief)):
        if belief[state] > 0:
            for outcome in outcomes_of(tables, joint_action, state):
                if not case[tables.observation[outcome]]:
                    count += 1
                    case[tables.observation[outcome]] = count
    return count


@leaf
def _predict(
    tables: Tables, belief: Floats, joint_action: int, case: Ints, following: Floats
) -> None:
    """Add P(s', o | belief, joint action) to following[case[o] - 1, s']."""
    for state in range(len(belief)):
        if belief[state] > 0:
            for outcome in outcomes_of(tables, joint_action, state):
                row, arrival = case[tables.observation[outcome]] - 1, tables.next_state[outcome]
                following[row, arrival] += belief[state] * tables.probability[outcome]
