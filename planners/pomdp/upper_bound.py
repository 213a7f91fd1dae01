"""An upper bound on a POMDP's value, from a growing set of belief points.

The value is convex in the belief. So if each next belief is replaced by a mixture of belief points,
value iteration on the points gives an upper bound (Lovejoy, 1991). All steps share the points and
the mixtures, as in GapMin (Poupart, Kim and Kim, 2011). Rounds of value iteration alternate with
refining the mixtures that leak most along the greedy policy, and the bound falls to the POMDP's
value.

A value at a point may rest on a chain of parents, and each link rounds. Chains are kept short
enough for the margin of kernels/basics/rounding.py to cover them.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Floats, Ints, geometric_sum, offsets, owners, totals
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.kernels.basics.rounding import margin_for
from decpomdp.planners.kernels.scratch import HEAP
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.pomdp import point_mdp
from decpomdp.planners.pomdp.extrapolation import extrapolated
from decpomdp.planners.pomdp.mixtures import Mixture, Points, aim_at, blank_points
from decpomdp.planners.pomdp.model import Belief, Pomdp, blank_successors
from decpomdp.planners.pomdp.point_mdp import PointMdp, Timetable
from decpomdp.planners.pomdp.refinement import (
    UNKNOWN_LEAK,
    Queue,
    add_inner_point,
    belief_at,
    refine,
)
from decpomdp.planners.pomdp.regions import steps_of

DEEP_STEPS = 120  # the most that a round goes through for one point; by then they show their period
LAST_WEIGHT = 1e-2  # at an infinite horizon, visits count until the discount leaves this weight
LEAST_WEIGHT = 1e-12  # or until this one, once nothing leaks before that
DOOMED_VALUE = -1e6  # times the largest other value
MOST_SWEEPS = 100  # of a round at an infinite horizon
ROUND_WORK = 3e5  # Python's part of a round
ROUND_GROWTH = 2  # a round seldom takes more than so many times the work of the last
REFINING_RATIO = 1  # a round's work on refining, over the rest
RIVAL_REACH = 0.7  # times the bound's recent fall: actions so near to the best get visits too
RIVAL_STEPS = 15  # a fall that is spread over more steps counts only with the share of so many
FAINT_SHARE = 0.01  # of the need at which refining last ended: a smaller visit is not followed
FAINTEST_VISIT = 1e-200
PATIENCE = 20  # rounds without a gain: it can take a few for a new point to pay
WORTHWHILE_GAIN = 0.02  # as a share of the gain so far. Below it, more work is not promising
EARLY_ROUNDS = 0.75  # this share of the rounds takes about half of the work
SPARE_POINTS = 1000  # there is room for at least so many more in a round
SPARE_ENTRIES = 100_000
SMALLEST_GAP_SHARE = 1e-3  # of the largest gap: a point with no gap still counts so much

# Lower bounds on the values of some points, at the first step at which each can occur.
LowerValues = Callable[[Points, Ints, Meter], Floats]


class UpperBound:
    """Value iteration on a growing set of points, which can be resumed.

    `mdp_values` bound the values of the table's states. They are needed only at an infinite horizon
    without a discount, where value iteration must start above the truth.
    """

    timetable: Timetable  # of the last round

    def __init__(self, pomdp: Pomdp, horizon: float, mdp_values: Floats, budget: Budget) -> None:
        self.pomdp, self.horizon = pomdp, horizon
        self.bound = math.inf
        self.exact = False  # nothing leaks along the greedy policy
        self.visits = np.zeros(0)  # [point] of the greedy policy, in the last round
        self.gaps = np.ones(0)  # [point] as shares of the largest, or 1 where they are unknown
        self._history: list[float] = []  # the best bound after each round
        self._rounds_to_best = 0
        self._faint = FAINTEST_VISIT
        self._lower: LowerValues | None = None  # of the last round
        self._lower_values = np.zeros(0)  # [point] what it gave, or NaN
        self._round_work = 0.0  # of the last one, without its refining
        self._successors = blank_successors(pomdp)
        states, actions = len(pomdp.region), len(pomdp.reward)
        budget.reserve(self._point_bytes * states, "the values of belief points")
        self.points = blank_points(states, 0, 0)
        self.mdp = _blank_mdp(pomdp.region, actions)
        self._bounds = np.full(states, math.inf)  # [point] at an infinite horizon
        self._depth = DEEP_STEPS  # for so many steps the visits count, at an infinite horizon
        if horizon == math.inf and pomdp.discount == 1:
            self.mdp.values[:] = self._bounds[:] = _finite(mdp_values[pomdp.original], pomdp.reward)
        elif pomdp.discount < 1:
            self._depth = min(DEEP_STEPS, 2 + int(_steps_to(LAST_WEIGHT, pomdp.discount)))
        self._make_room(budget)
        support = np.flatnonzero(pomdp.start)
        self.start = int(support[0])
        if len(support) > 1:
            belief = Belief(support, pomdp.start[support])
            parents = Mixture(*belief, 0.0)
            self.start = add_inner_point(pomdp, self.points, self.mdp, belief, parents, HEAP)
        self._windows = self._steps_of_a_round()

    @property
    def size(self) -> int:
        """The number of points, with the corners."""
        return int(self.mdp.used[0])

    @property
    def settled(self) -> bool:
        """Whether nothing leaks and the bound has stopped falling, or the later half of the rounds
        has gained nothing.

        Each round may try just one more action, so a tie of many takes as many rounds.
        """
        idle = len(self._history) - self._rounds_to_best
        if self.exact:
            return self.horizon < math.inf or idle > 1
        return idle > max(self._rounds_to_best, PATIENCE + len(self.pomdp.reward))

    @property
    def promise(self) -> float:
        """A guess at the bound after more work, or inf if that work would not pay.

        The guess is that the bound falls as much again as it did in the last rounds.
        """
        if self.settled or not self._history:
            return math.inf
        gain = self._recent_fall
        worthwhile = gain > WORTHWHILE_GAIN * (self._history[0] - self.bound)
        return self.bound - gain if worthwhile else math.inf

    def bounds(self, budget: Budget) -> Iterator[float]:
        """Yield the bound after each round, while work and memory last."""
        with contextlib.suppress(MemoryError):
            while not self.settled and self.round_work <= budget.left:
                yield self.round(budget)

    @property
    def round_work(self) -> float:
        """A guess at the least work of the next round."""
        first = self._sweep_work * min(self.horizon, MOST_SWEEPS / 4)
        return ROUND_GROWTH * (self._round_work or first)

    def round(self, budget: Budget, lower: LowerValues | None = None) -> float:
        """Refine where the last round went, and return the bound. Raises OutOfRoom, Stopped."""
        if self._history:
            work = min(REFINING_RATIO * self._round_work, budget.left - self.round_work)
            self._refine(budget.part(max(work, ROUND_WORK)))
        part = budget.part(math.inf)
        part.spend(ROUND_WORK + 35 * self.mdp.row[: self.size].size)
        timetable, bound = self._iterate(part) if self.horizon == math.inf else self._induct(part)
        budget.check()
        self._history.append(min(self.bound, bound))
        if self.bound - bound > margin_for(DEEP_STEPS) * abs(bound):
            self._rounds_to_best = len(self._history)
        self.bound = self._history[-1]
        self.timetable = timetable
        self._find_needs(timetable, lower, part)
        self._round_work = part.spent
        return self.bound

    def table(self, steps: int, budget: Budget) -> Floats:
        """Return bounds as [steps to go, point]. A last column is for the end of the problem."""
        always = np.zeros_like(self.pomdp.first_state[1:])
        return self._table_of(self._inducted(steps, always, always + steps - 1, budget))

    def longer(self, steps: int, budget: Budget) -> Iterator[float]:
        """Yield one bound from more steps than a round has, if that is affordable."""
        with contextlib.suppress(MemoryError):
            affordable = steps * self._sweep_work <= budget.left
            if self._windows[0] < steps <= self.horizon < math.inf and affordable:
                yield self._extrapolated(self.table(steps, budget))

    def belief_of(self, point: int) -> Belief:
        return belief_at(self.points, point, HEAP)

    def _steps_of_a_round(self) -> tuple[int, Ints, Ints]:
        """The number of steps, and the first and the last at which each region counts."""
        always = np.zeros_like(self.pomdp.first_state[1:])
        if self.horizon < math.inf:
            first, last = steps_of(self.pomdp, int(self.horizon))
            if (last - first).max() < DEEP_STEPS:
                return int(self.horizon), first, last
        return DEEP_STEPS, always, always + DEEP_STEPS - 1

    def _iterate(self, budget: Budget) -> tuple[Timetable, float]:
        pomdp, mdp, count = self.pomdp, self.mdp, self.size
        self._bounds = np.pad(self._bounds, (0, count - len(self._bounds)), constant_values=np.inf)
        if self.exact:  # as far as the visits went
            deepest = min(2 + _steps_to(LEAST_WEIGHT, pomdp.discount), max(count, DEEP_STEPS))
            self._depth = max(int(min(2 * self._depth, deepest)), self._depth)
        least = self._depth * self.exact
        limits = least, max(least, MOST_SWEEPS)
        sweeps = point_mdp.iterate(pomdp, mdp, self.start, limits, self._bounds, budget.meter)
        budget.spend(sweeps * self._sweep_work)
        steps = self._depth
        greedy = mdp.action_values[:count].argmax(axis=1).astype(np.int32)
        timetable = Timetable(steps, *self._windows[1:], np.arange(count), self._bounds, greedy, 0)
        return timetable, float(self._bounds[self.start] * pomdp.start.sum())

    def _induct(self, budget: Budget) -> tuple[Timetable, float]:
        timetable = self._inducted(*self._windows, budget)
        bound = float(timetable.values[timetable.offset[self.start]] * self.pomdp.start.sum())
        if timetable.steps < self.horizon:
            bound = self._extrapolated(self._table_of(timetable))
        # One mixture serves all steps, so it is chosen for the discounted mean of their values.
        begins = timetable.offset + timetable.first_step[self.mdp.region[: self.size]]
        point = owners(np.append(begins, len(timetable.values)))
        weight = (self.pomdp.discount ** np.arange(timetable.steps, dtype=np.float64))[
            np.arange(len(point)) - begins[point]
        ]
        weights = np.maximum(totals(point, weight, self.size), 1)
        self.mdp.values[: self.size] = totals(point, weight * timetable.values, self.size) / weights
        point_mdp.back_up_all(self.pomdp, self.mdp)
        budget.spend(15 * len(point) + self._sweep_work)
        return timetable, bound

    def _inducted(self, steps: int, first_step: Ints, last_step: Ints, budget: Budget) -> Timetable:
        region = self.mdp.region[: self.size]
        first = offsets(np.maximum(last_step + 1 - first_step, 0)[region])
        budget.reserve(self._bytes + 52 * first[-1], "the values of belief points")
        values, greedy = np.zeros(first[-1]), np.zeros(first[-1], np.int32)
        offset = first[:-1] - first_step[region]
        timetable = Timetable(steps, first_step, last_step, offset, values, greedy, 1)
        point_mdp.induct(self.pomdp, self.mdp, timetable, np.zeros(self.size), budget.meter)
        budget.spend(self._sweep_work * len(values) / self.size + 2 * steps * self.size)
        budget.check()
        return timetable

    def _table_of(self, timetable: Timetable) -> Floats:
        return np.pad(timetable.values.reshape(self.size, -1).T[::-1], ((1, 0), (0, 1)))

    def _extrapolated(self, table: Floats) -> float:
        pomdp = self.pomdp
        table = table if pomdp.can_end else table[:, :-1]
        greatest = max(pomdp.reward.max(), 0 if pomdp.can_end else -math.inf)
        row = extrapolated(table, pomdp.discount, greatest, self.horizon)
        return float(row[self.start] * pomdp.start.sum())

    def _find_needs(self, timetable: Timetable, lower: LowerValues | None, budget: Budget) -> None:
        """Find the greedy policy's visits, and from those the queue of the next round."""
        mdp, count = self.mdp, self.size
        mass, visits = np.zeros((3, count)), np.zeros((2, count, len(self.pomdp.reward)))
        mass[0, self.start] = 1
        point_mdp.count_visits(
            self.pomdp, mdp, timetable, self._rivals(), self._faint, mass, visits, budget.meter
        )
        self.visits, self.gaps = visits[0].sum(axis=1), np.ones(count)
        if lower and (timetable.steps == self.horizon or self.horizon == math.inf):
            met = np.flatnonzero(self.visits)
            self.gaps[met] = self._gaps_at(met, timetable, lower, budget.meter)
        row = np.flatnonzero(visits[0])
        weight = visits[0].ravel()[row] * self.gaps[row // visits.shape[2]]
        mixture = mdp.row.ravel()[row]
        need = weight * np.where(mixture, mdp.leak[mixture], UNKNOWN_LEAK)
        order = np.argsort(-need, kind="stable")[: np.count_nonzero(need)]  # sorted is a heap too
        self.exact = not len(order) and self._faint == FAINTEST_VISIT
        self._queue = Queue(
            np.array([len(order)]),
            *(np.pad(column[order], (0, count + SPARE_POINTS)) for column in (need, weight, row)),
        )
        budget.spend(100 * len(row))

    def _gaps_at(self, met: Ints, timetable: Timetable, lower: LowerValues, meter: Meter) -> Floats:
        """Return the gaps at some points, as shares of the largest."""
        if lower is not self._lower:
            self._lower, self._lower_values = lower, np.zeros(0)
        known = np.append(self._lower_values, np.full(self.size - len(self._lower_values), np.nan))
        new = met[np.isnan(known[met])]
        known[new], self._lower_values = lower(self.points, new, meter), known
        place = timetable.offset[met] + timetable.first_step[self.mdp.region[met]]
        gaps = np.maximum(timetable.values[place] - known[met], 0)
        return np.asarray(gaps / (gaps.max(initial=0) or 1) + SMALLEST_GAP_SHARE)

    def _rivals(self) -> Floats:
        """Return the shares [point, action] of the visits that go to nearly greedy actions.

        Those would take over as soon as the greedy one fell, so one round had better serve all.
        """
        steps = min(geometric_sum(self.pomdp.discount, self.horizon), DEEP_STEPS)
        reach = RIVAL_REACH * self._recent_fall * min(RIVAL_STEPS / steps, 1)
        values = self.mdp.action_values[: self.size]
        if not 0 < reach < math.inf:
            return np.zeros(values.shape)
        best = np.arange(self.size), values.argmax(axis=1)
        odds = (np.maximum(values - values[best][:, None] + reach, 0) / reach) ** 2
        odds /= odds.sum(axis=1, keepdims=True)
        odds[best] = 0
        return np.asarray(odds)

    @property
    def _recent_fall(self) -> float:
        """By how much the bound fell in about the later half of the work."""
        return self._history[int(EARLY_ROUNDS * len(self._history))] - self.bound

    def _refine(self, budget: Budget) -> None:
        self._make_room(budget)
        aim_at(self.points, self.mdp.values)
        by_point = np.zeros(len(self.mdp.region))
        refine(
            self.pomdp, self.points, self.mdp, self._queue, self._successors, by_point, budget.meter
        )
        left = self._queue.need[0] if self._queue.used[0] else 0.0
        self._faint = max(FAINT_SHARE * left, FAINTEST_VISIT)

    def _make_room(self, budget: Budget) -> None:
        """Let the arrays have room for half as much again as they hold, and for any one row."""
        mdp, points = self.mdp, self.points
        count, mixtures, entries = mdp.used.tolist()
        inner, branches = int(points.used[0]), len(self._successors.branch)
        spare_entries = SPARE_ENTRIES + 6 * len(self._successors.mass)
        spare_points = SPARE_POINTS + branches + inner // 4
        budget.reserve(2.5 * self._bytes + 24 * spare_entries, "more belief points")
        by_point = ("region", "row", "parents", "chain", "values", "action_values")
        mdp = _grown(mdp, by_point, count, spare_points)
        mdp = _grown(
            mdp, ("begin", "end", "reward", "leak"), mixtures, mixtures // 4 + 4 * spare_points
        )
        self.mdp = _grown(mdp, ("point", "weight"), entries, entries // 4 + spare_entries)
        room = len(self.mdp.region) - len(self.pomdp.region) + 1
        points = _grown(points, ("first", "gain", "entropy", "earlier"), room, 0)
        entries = int(points.first[inner])
        self.points = _grown(points, ("state", "mass"), entries, entries // 4 + spare_entries)

    @property
    def _point_bytes(self) -> int:
        return 150 + 28 * len(self.pomdp.reward)

    @property
    def _bytes(self) -> float:
        count, mixtures, entries = self.mdp.used.tolist()
        entries += self.points.first[self.points.used[0]]
        return float(self._point_bytes * count + 32 * mixtures + 12 * entries)

    @property
    def _sweep_work(self) -> float:
        mdp, actions = self.mdp, len(self.pomdp.reward)
        lengths = (mdp.end - mdp.begin)[: mdp.used[1]]
        of_parents = lengths[mdp.parents[: self.size]].sum()  # a parent serves all actions at once
        work = (10 + 2 * actions) * self.size + self.pomdp.transitions.first[-1] + lengths.sum()
        return float(work + (1 + actions / 5) * of_parents)


def _steps_to(weight: float, discount: float) -> float:
    return math.inf if discount == 1 else discount and math.log(weight) / math.log(discount)


def _finite(values: Floats, reward: Floats) -> Floats:
    """Raise the values of -inf to a very low number. Raises OutOfRoom if there is no bound."""
    if np.isposinf(values).any():
        raise OutOfRoom("the MDP's totals could not be bounded")
    lowest = DOOMED_VALUE * float(np.abs(np.append(values[values > -np.inf], reward)).max())
    return np.maximum(values, lowest)


def _blank_mdp(region: Ints, actions: int) -> PointMdp:
    """The MDP of the corners alone. Mixture 0 is empty."""
    states = len(region)
    return PointMdp(
        used=np.array([states, 1, 0]),
        region=region,
        row=np.zeros((states, actions), np.int32),
        parents=np.zeros(states, np.int64),
        chain=np.zeros(states, np.int64),
        begin=np.zeros(1, np.int64),
        end=np.zeros(1, np.int64),
        reward=np.zeros(1),
        leak=np.zeros(1),
        point=np.zeros(0, np.uint32),
        weight=np.zeros(0),
        values=np.zeros(states),
        action_values=np.zeros((states, actions)),
    )


Arrays = TypeVar("Arrays", bound=Any)


def _grown(arrays: Arrays, names: tuple[str, ...], used: int, spare: int) -> Arrays:
    """Give these arrays of a named tuple twice the spare room, unless they have it once."""
    if len(getattr(arrays, names[0])) >= used + spare:
        return arrays

    def longer(array: NDArray[Any]) -> NDArray[Any]:
        grown = np.zeros((used + 2 * spare, *array.shape[1:]), array.dtype)
        grown[: len(array)] = array
        return grown

    grown: Arrays = arrays._replace(**{name: longer(getattr(arrays, name)) for name in names})
    return grown
