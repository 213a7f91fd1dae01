"""Bounds on the centralised POMDP, in which the agents are told each other's observations.

Its value is convex in the belief. So if each next belief is replaced by a mixture of belief points,
value iteration on the points gives an upper bound (Lovejoy, 1991). All steps share the points and
the mixtures, as in GapMin (Poupart, Kim and Kim, 2011). Rounds of value iteration alternate with
refining the mixtures that leak most along the greedy policy, and the bound falls to the POMDP's
value.

A value at a point may rest on a chain of parents (kernels/bounds/point_values.py), and each link
rounds. Chains are kept short enough for the margin of kernels/basics/rounding.py to cover them.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.planners.bounds import revealing
from decpomdp.planners.bounds.points import BeliefPoints
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import margin_for
from decpomdp.planners.kernels.bounds.game_bounds import informed_backup
from decpomdp.planners.kernels.bounds.point_values import (
    Mixtures,
    PointModel,
    point_values,
    point_visits,
)
from decpomdp.planners.kernels.types import NONE, Tables, Values

GAME_WORK = 500  # to set up the game after one state and joint action
ROUND_WORK = 3e5  # Python's part of a round
PACKING_WORK = 1000  # Python's part of each mixture in a round
ENTRY_BYTES = 32  # of a mixture's entry, with its packed copy
MIXTURE_BYTES = 300  # of a mixture's Python objects
REFINING_RATIO = 2  # a round's work on refining, over that on value iteration; 1 to 3 do alike
ENOUGH_LEAK_SHARE = 0.5  # if newer points cut a row's leak to this share, it needs no new point
UNKNOWN_LEAK = 1.0  # of a joint action without a row: the most there can be, as rows come first
PATIENCE = 20  # rounds without a gain: it can take a few for a new point to pay
WORTHWHILE_GAIN = 0.02  # as a share of the gain so far. Below it, revealing usually gains more
EARLY_ROUNDS = 0.75  # this share of the rounds takes about half of the work
LONGEST_CHAIN = 200  # of parents. A link costs some tens of roundings, and a step may have 9000


class Mixture(NamedTuple):
    point: Ints
    weight: Floats


class Successors(NamedTuple):
    """What follows a joint action at a point: one *row* of the model on the points."""

    reward: float
    mixture: Mixture  # over all observations
    leak: float


class Pomdp:
    """Value iteration on a growing set of points, which can be resumed.

    It iterates `steps` times, and extrapolates from there to the horizon.
    """

    def __init__(self, tables: Tables, horizon: float, steps: int) -> None:
        self.tables, self.horizon, self.steps = tables, horizon, steps
        self.points = BeliefPoints(tables)
        self._history: list[float] = []  # the best bound after each round
        self._rounds_to_best = 0
        self.exact = False  # nothing leaks along the greedy policy
        self.values = np.zeros((1, 0))  # [steps to go, point], for the points of the last round
        self.visits = np.zeros(0)  # [point], likewise
        self._rows: dict[tuple[int, int], Successors] = {}  # by point and joint action
        self._parents = [_sparse(np.zeros(0))] * len(self.points)
        self._chain_length = [0] * len(self.points)  # the longest line of each point's ancestors
        self._entries = 0  # of all mixtures

    @property
    def settled(self) -> bool:
        """Whether the bound is exact, or the later half of the rounds has gained nothing.

        Each round may try just one more joint action, so a tie of many takes as many rounds.
        """
        idle = len(self._history) - self._rounds_to_best
        return self.exact or idle > max(self._rounds_to_best, PATIENCE + len(self.tables.reward))

    @property
    def promise(self) -> float:
        """A guess at the bound after more work, or inf if that work would not pay.

        The guess is that the bound falls as much again as it did in the last rounds.
        """
        if self.settled or not self._history:
            return math.inf
        first, best = self._history[0], self._history[-1]
        gain = self._history[int(EARLY_ROUNDS * len(self._history))] - best
        return best - gain if gain > WORTHWHILE_GAIN * (first - best) else math.inf

    def bounds(self, budget: Budget) -> Iterator[float]:
        """Yield the bound after each round, while work and memory last."""
        with contextlib.suppress(MemoryError):
            while not self.settled and 2 * self._work(self.steps) <= budget.left:
                budget.check()
                if not self.points.added and np.count_nonzero(self.tables.start) > 1:
                    self._add(self.tables.start, budget)
                bound, visits = self._evaluate(budget)
                self._record(bound)
                yield bound
                work = self._work(self.steps)
                spare = budget.left - 3 * work  # the next round must still fit, to show the gain
                if spare <= 0:
                    return
                self._refine_most_needed(visits, min(REFINING_RATIO * work, spare), budget)

    def longer(self, steps: int, budget: Budget) -> Iterator[float]:
        """Yield one bound from more steps than a round has, if that is affordable."""
        with contextlib.suppress(MemoryError):
            if steps > self.steps and self._work(steps) <= budget.left:
                (start,) = self.points.mix(self.tables.start[None], budget)
                values, _ = self._iterate(self._model(), steps, budget)
                yield revealing.at_start(self.tables._replace(start=start), values, self.horizon, 1)

    def values_at(self, beliefs: Floats, budget: Budget) -> Floats:
        """Return upper bounds as [steps to go, belief]."""
        states, known = self.points.states, len(self.visits)
        newer = self.values[:, :states] @ self.points.inner[:, known - states :]
        return np.asarray(np.hstack([self.values, newer]) @ self.points.mix(beliefs, budget).T)

    def _record(self, bound: float) -> None:
        best = self._history[-1] if self._history else math.inf
        self._history.append(min(best, bound))
        if best - bound > margin_for(self.steps) * abs(bound):
            self._rounds_to_best = len(self._history)

    def _evaluate(self, budget: Budget) -> tuple[float, Floats]:
        """Return the bound, and the greedy policy's visits to each point and joint action."""
        (start,) = self.points.mix(self.tables.start[None], budget)
        model = self._model()
        self.values, greedy = self._iterate(model, self.steps, budget)
        visits = point_visits(self.tables, model, greedy, start, budget.meter)
        self.visits = visits.sum(axis=1)
        self.points.aim_at(self.values)
        return revealing.at_start(
            self.tables._replace(start=start), self.values, self.horizon, 1
        ), visits

    def _iterate(self, model: PointModel, steps: int, budget: Budget) -> tuple[Floats, Ints]:
        budget.reserve(self._bytes(steps), "the values of belief points")
        budget.spend(self._work(steps))
        return point_values(self.tables, model, steps, budget.meter)

    def _refine_most_needed(self, visits: Floats, work: float, budget: Budget) -> None:
        points, joint_actions = np.nonzero(visits)
        keys = list(zip(points.tolist(), joint_actions.tolist(), strict=True))
        leaks = [self._rows[key].leak if key in self._rows else UNKNOWN_LEAK for key in keys]
        need = visits[points, joint_actions] * leaks
        self.exact = not need.any()
        batch = budget.part(work)
        for index in np.argsort(-need, kind="stable")[: np.count_nonzero(need)].tolist():
            point, joint_action = keys[index]
            self._refine(point, joint_action, budget)
            if batch.exhausted:
                break

    def _refine(self, point: int, joint_action: int, budget: Budget) -> None:
        """Make a row, or renew it. If it still leaks, the worst next belief becomes a point."""
        _, beliefs = self.points.following(point, joint_action, budget)
        weights = self.points.mix(beliefs, budget)
        old = self._rows.get((point, joint_action))
        leaks = self.points.leaks(beliefs, weights)
        if old and leaks.sum() > ENOUGH_LEAK_SHARE * old.leak:
            worst = int(leaks.argmax())
            self._add(beliefs[worst], budget)
            weights = np.column_stack([weights, np.zeros(len(weights))])
            weights[worst] = self.points.mix(beliefs[worst, None], budget)
            leaks = self.points.leaks(beliefs, weights)
        reward = float(self.tables.reward[joint_action] @ self.points[point])
        row = Successors(reward, _sparse(weights.sum(axis=0)), float(leaks.sum()))
        self._entries += len(row.mixture.point) - (len(old.mixture.point) if old else 0)
        self._rows[point, joint_action] = row

    def _add(self, belief: Floats, budget: Budget) -> None:
        parents = _sparse(self.points.add(belief, budget))
        chain = 1 + max(self._chain_length[parent] for parent in parents.point.tolist())
        if chain > LONGEST_CHAIN:
            parents, chain = _sparse(self.points[len(self.points) - 1]), 1
        self._parents.append(parents)
        self._chain_length.append(chain)
        self._entries += len(parents.point)

    def _model(self) -> PointModel:
        rows = self._rows.values()
        number = np.full((len(self.points), len(self.tables.reward)), NONE)
        for index, key in enumerate(self._rows):
            number[key] = index
        rewards, mixtures = np.array([row.reward for row in rows]), [row.mixture for row in rows]
        return PointModel(number, rewards, _packed(mixtures), _packed(self._parents))

    def _work(self, steps: int) -> float:
        """Estimate the work of value iteration and its visits."""
        joint_actions, mixtures = len(self.tables.reward), len(self._rows) + len(self.points)
        per_step = len(self.tables.transitions.column) + 6 * len(self.points) * joint_actions
        per_step += (2 + joint_actions // 16) * self._entries  # a parent serves all actions at once
        return ROUND_WORK + PACKING_WORK * mixtures + steps * per_step

    def _bytes(self, steps: int) -> float:
        mixtures = (
            MIXTURE_BYTES * (len(self._rows) + len(self.points)) + ENTRY_BYTES * self._entries
        )
        arrays = 8 * 4 * len(self.points) * (steps + len(self.tables.reward))
        return mixtures + arrays + 3 * self.points.inner.nbytes


def _sparse(weights: Floats) -> Mixture:
    points = np.flatnonzero(weights)
    return Mixture(points, weights[points])


def _packed(mixtures: Sequence[Mixture]) -> Mixtures:
    points, weights = zip(*mixtures, _sparse(np.zeros(0)), strict=True)  # so that there is one
    first = offsets(np.array([len(support) for support in points]))
    return Mixtures(first, np.concatenate(points), np.concatenate(weights))


def informed_bound(tables: Tables, horizon: float, budget: Budget) -> Iterator[float]:
    """Yield the fast informed bound, if affordable. It needs no points, but is far looser."""
    sums = len(tables.probability) * len(tables.reward)
    work = horizon * (revealing.CALL_WORK + sums + GAME_WORK * tables.reward.size)
    if work < budget.left and 2 * tables.reward.nbytes <= budget.memory:
        values = Values(tables.actions, tables.reward.T.copy())
        for _ in range(int(horizon) - 1):
            budget.check()
            values = informed_backup(tables, values)
        budget.spend(work)
        yield float((tables.start @ values.table).max())
