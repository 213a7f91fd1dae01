"""Listing the outcomes of one step from many rows, one slot after the other."""

from collections import defaultdict

import numpy as np

from decpomdp.core.arrays import Floats, Ints, distinct_rows, offsets, totals
from decpomdp.envs.models.factored.flattening import factor_rows, sparse_factors
from decpomdp.envs.models.factored.network import Factor
from decpomdp.planners.algorithms.factored_search.frequencies import CLOCK, FACTOR_WORK
from decpomdp.planners.budget import Budget

MANY_CASES = 300_000  # of more, the unlikely ones are dropped:
LEAST_SHARE = 2e-3  # those with less than this share of the probability of their row's likeliest

CASE_BYTES = 200
CASE_WORK = 40  # for each slot


class Cases:
    """The ways in which a step can go from each row, as far as it has been drawn. Rows rise."""

    def __init__(self, given: dict[int, Ints], budget: Budget) -> None:
        self.given, self.budget = given, budget  # by slot: its value in each row
        self.row: Ints = np.arange(len(given[CLOCK]))  # [case]
        self.probability: Floats = np.ones(len(self.row))
        self.filled: dict[int, Ints] = {}  # by slot: its value in each case

    def column(self, slot: int) -> Ints:
        return self.filled[slot] if slot in self.filled else self.given[slot][self.row]

    def rows_of(self, factor: Factor) -> Ints:
        parents = {slot: self.column(slot) for slot in factor.parents}
        return factor_rows(factor, parents, len(self.row))

    def draw(self, slot: int, factor: Factor) -> None:
        sparse, rows = sparse_factors({slot: factor})[slot], self.rows_of(factor)
        counts = np.diff(sparse.first)[rows]
        self.budget.check()
        self.budget.reserve(CASE_BYTES * counts.sum(), "an agent's local model")
        self.budget.spend(FACTOR_WORK + CASE_WORK * counts.sum())
        case, entry = sparse.entries_in(rows)
        probability = self.probability[case] * sparse.probability[entry]
        if len(case) > MANY_CASES:
            row = self.row[case]
            likeliest = np.maximum.reduceat(probability, offsets(np.bincount(row))[:-1])
            likely = probability >= LEAST_SHARE * likeliest[row]
            case, entry, probability = case[likely], entry[likely], probability[likely]
        self._keep(case, probability)
        self.filled[slot] = sparse.value[entry]

    def sum_out(self, slots: list[int]) -> None:
        for slot in slots:
            del self.filled[slot]
        if slots:
            number, example = distinct_rows([self.row, *self.filled.values()])
            order = np.argsort(self.row[example], kind="stable")
            self._keep(example[order], totals(number, self.probability, len(example))[order])
            self.budget.spend(CASE_WORK * len(number))

    def _keep(self, case: Ints, probability: Floats) -> None:
        self.row, self.probability = self.row[case], probability
        self.filled = {slot: column[case] for slot, column in self.filled.items()}


def take_step(
    drawn: dict[int, Factor], rewards: list[Factor], cases: Cases, kept: set[int]
) -> Floats:
    """Fill in the drawn slots, and sum out all but the kept. Returns each row's mean reward."""
    place = {slot: index for index, slot in enumerate(drawn)}
    due, last_read = defaultdict[int, list[Factor]](list), dict[int, int]()
    for factor in rewards:
        due[max(place.get(slot, 0) for slot in factor.parents)].append(factor)
    for index, (slot, transition) in enumerate(drawn.items()):
        last_read[slot] = index
        for factor in (transition, *due[index]):
            last_read |= dict.fromkeys(factor.parents, index)
    reward = np.zeros(len(cases.row))
    for index, (slot, transition) in enumerate(drawn.items()):
        cases.draw(slot, transition)
        for factor in due[index]:
            paid = cases.probability * factor.table.ravel()[cases.rows_of(factor)]
            reward += totals(cases.row, paid, len(reward))
        cases.sum_out([old for old in cases.filled if old not in kept and last_read[old] <= index])
    return reward
