"""Value iteration in a factored MDP, without a table of joint outcomes.

A backup contracts the next step's values with the variables' own tables, and then maximises over
one choice after the other (compare Guestrin, Koller and Parr, 2001).
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, geometric_sum
from decpomdp.planners.bounds.factored.steps import FactoredStep
from decpomdp.planners.bounds.factored.tensors import Axes, NamedTable, cells, sum_of, union
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.values.factored.contraction import Contraction

ENTRY_WORK = 4  # to add and to maximise, as measured
CALL_WORK = 2e4
SETTLED = 1e-6  # values are not backed up further once that could gain only this share


class Expectation(NamedTuple):
    """The planned expectation of a table over what is drawn."""

    contraction: Contraction
    chances: list[Floats]
    output: Axes

    def of(self, table: Floats) -> NamedTable:
        return NamedTable(self.output, self.contraction([table, *self.chances]))


class FactoredBackup:
    """A planned backup. `work` says what it costs, and `largest` how large its tables get."""

    def __init__(self, step: FactoredStep, discount: float) -> None:
        self.step, self.discount = step, discount
        self.sizes, self.state = step.sizes, tuple(step.starts)
        self._future = self._expectation(step.new)
        self._rewards = [self._expectation(reward.axes) for reward in step.rewards]
        planned = [self._future, *self._rewards]
        self.largest = max(each.contraction.largest for each in planned)
        self.first_work = sum(each.contraction.work for each in self._rewards)  # just once
        self.work = self._future.contraction.work + CALL_WORK * len(planned)
        self._choices = self._plan_choices([each.output for each in planned])

    def bound(self, horizon: float, budget: Budget) -> float:
        """Back up until the horizon, or until the budget ends.

        No later backup adds more to any state than the last one did, which bounds the rest.
        """
        budget.spend(self.first_work)
        pairs = zip(self._rewards, self.step.rewards, strict=True)
        rewards = [expectation.of(reward.table) for expectation, reward in pairs]
        values, steps = np.zeros([self.sizes[variable] for variable in self.state]), 0
        reached = tuple(slice(self.sizes[slot]) for slot in self.step.new)
        while True:
            budget.check()
            budget.spend(self.work)
            future = self._future.of(self.discount * values[reached])
            new = self._best([future, *rewards]) + np.zeros(values.shape)
            gain, values, steps = np.asarray(new - values)[reached], new, steps + 1
            later = self.discount * geometric_sum(self.discount, horizon - steps)
            size = np.abs(values).max()
            is_settled = np.ptp(gain) * later <= SETTLED * size
            if is_settled or self.work > budget.left or budget.used >= 1:
                break
        at_start = reduce(
            lambda table, start: np.tensordot(start, table, 1), self.step.starts.values(), values
        )
        return float(at_start + later * (gain.max() + ROUNDING * len(self.step.tables) * size))

    def _expectation(self, axes: Axes) -> Expectation:
        needed, chances = {*axes}, list[NamedTable]()
        for slot, chance in reversed(self.step.drawn.items()):
            if slot in needed:
                needed.update(chance.axes)
                chances.append(chance)
        output = tuple(sorted(needed - self.step.drawn.keys()))
        contraction = Contraction([axes, *(chance.axes for chance in chances)], output, self.sizes)
        return Expectation(contraction, [chance.table for chance in chances], output)

    def _plan_choices(self, terms: list[Axes]) -> list[int]:
        """Order the chosen axes: next is the one that makes the smallest table."""
        effects, order = self.step.effects, list[int]()

        def summed(choice: int) -> Axes:
            return union(axes for axes in terms if choice in axes)

        def widened(choice: int) -> Axes:
            if choice not in effects:
                return summed(choice)
            return tuple(
                axis for axis in union((effects[choice].axes, summed(choice))) if axis != choice
            )

        def size(choice: int) -> int:
            return max(cells(summed(choice), self.sizes), cells(widened(choice), self.sizes))

        while left := sorted({*union(terms)} - {*self.state}):
            # What an effect reads can be chosen only after it.
            read = union(effects[choice].axes for choice in left if choice in effects)
            order.append(choice := min((axis for axis in left if axis not in read), key=size))
            holders = sum(choice in axes for axes in terms)
            self.largest = max(self.largest, size(choice))
            self.work += CALL_WORK * holders + ENTRY_WORK * size(choice)
            gone = effects[choice].axes[0] if choice in effects else choice
            kept = tuple(axis for axis in widened(choice) if axis != gone)
            terms = [*(axes for axes in terms if choice not in axes), kept]
        return order

    def _best(self, terms: list[NamedTable]) -> Floats:
        for choice in self._choices:
            total = sum_of(term for term in terms if choice in term.axes)
            terms = [term for term in terms if choice not in term.axes]
            if effect := self.step.effects.get(choice):
                terms.append(total.looked_up(choice, effect).max_over(effect.axes[0]))
            else:
                terms.append(total.max_over(choice))
        return sum_of(terms).spread(self.state)
