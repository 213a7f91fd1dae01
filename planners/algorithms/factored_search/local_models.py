"""One agent's problem beside fixed teammates, as a small model with one agent.

Its state is the variables of the agent's scope. Each factor is averaged over its other parents, by
their joint frequencies in the team's episodes, given the shared variables. That is a rough form of
influence-based abstraction (Oliehoek, Witwicki and Kaelbling, 2012). Where there is room, the step
is part of the state too, and each step has its own frequencies.

The model is only a guide: whatever is planned in it is judged by episodes of the whole team.
"""

import math
from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, distinct_rows, offsets, totals
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.factored.flattening import factor_rows, sparse_factors
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.algorithms.factored_search.externalities import externalities
from decpomdp.planners.algorithms.factored_search.frequencies import CLOCK, FACTOR_WORK, Frequencies
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.scopes import Scope, Scopes

MOST_TIMED_ROWS = 100_000  # with more, all steps share one set of frequencies
FEW_SLOTS = 12  # in a step
MOST_NOISY_ROWS = 20_000
MOST_NARROWED_ROWS = 220_000
NARROWEST = 12  # values in a corridor
SPREADING = 0.05  # a value counts this share of the visits to those that can lead to it
MANY_CASES = 300_000  # of more, the unlikely ones are dropped:
LEAST_SHARE = 2e-3  # those with less than this share of the probability of their row's likeliest

CASE_BYTES = 200
CASE_WORK = 40  # for each slot
OUTCOME_WORK = 150  # of making a table


class Outlook(NamedTuple):
    """How an agent sees its teammates."""

    hope: float = 0.0  # the share of the time at which it takes them to help; see Frequencies
    focus: int = 0  # they help with just one of its rewards: the highest, or the next, and so on
    doubt: float = 0.0  # and that at which they may do anything
    in_unison: bool = False  # whether those of its kind are where it is, and do what it does
    pivotal: bool = False  # whether they bring a sum to any total alike, so that its term counts
    timed: bool = True  # whether it heeds the step, if there is room for that
    narrow: bool = False  # to have room for the step, its largest variable keeps to a corridor
    start_of: int | None = None  # a teammate of its kind, from whose start it sets out


def local_model(
    network: Network,
    scopes: Scopes,
    agent: int,
    recording: Small,
    horizon: float,
    discount: float,
    outlook: Outlook,
    budget: Budget,
) -> TableModel:
    """Build the model from recording[slot, episode, step], which has all of a finite horizon.

    The network may have other tables than that of the scopes. Raises OutOfRoom and Stopped.
    """
    scope = scopes[agent]
    actions = network.spaces.action_counts[agent]
    domains: list[Ints] = [np.arange(network.sizes[variable]) for variable in scope.variables]
    rows = actions * math.prod(map(len, domains))
    timed = outlook.timed and horizon * rows <= MOST_TIMED_ROWS
    if rows > MOST_NOISY_ROWS:  # each further way that a step can go would multiply its outcomes
        network, outlook = scopes.network, outlook._replace(doubt=0.0)
    if outlook.narrow and (width := corridor_width(scopes, agent, horizon)):
        largest, timed = int(np.argmax([*map(len, domains)])), True
        domains[largest] = _corridor(network, scope.variables[largest], recording, width)
    shape = (int(horizon) if timed else 1, *map(len, domains))
    states, action = math.prod(shape), network.action_slots[agent]
    taken, step, *places = np.indices((actions, *shape)).reshape(len(shape) + 1, -1)
    given = taken, step, *map(np.take, domains, places)
    cases = Cases(dict(zip((action, CLOCK, *scope.variables), given, strict=True)), budget)
    new, seen = [network.next_slots[variable] for variable in scope.variables], scope.computed[-1]
    frequencies = Frequencies(network, scope, recording, shape[0], discount, budget)
    seen_as = partial(_renamed, _in_unison(scopes, agent) if outlook.in_unison else {})
    hoped_for = _focus(network, scope, outlook) if outlook.hope else None
    helped = (
        {*network.ancestors(network.rewards[hoped_for].parents, network.drawn)}
        if hoped_for is not None
        else set()
    )
    rewards = [
        frequencies.averaged(
            seen_as(network.rewards[number]), abs(outlook.hope) * (number == hoped_for)
        )
        for number in scope.rewards
    ]
    if not (outlook.in_unison or outlook.pivotal):
        rewards += externalities(scopes, scope, frequencies, discount)
    kept = {*new, seen}
    doubt = outlook.doubt * min(FEW_SLOTS / len(scope.computed), 1) ** 2  # as it adds up in a chain
    drawn = {}
    for slot in _needed(network, scope, rewards, kept):
        factor, hope = seen_as(network.drawn[slot]), outlook.hope * (slot in helped)
        if outlook.pivotal and scopes.is_passing(slot):
            # The terms before the agent's make any total, and those after it add nothing.
            size, hope = network.sizes[slot], -1.0
            factor = factor if slot in scope.affected else Factor((), np.full(size, 1 / size))
        drawn[slot] = frequencies.averaged(factor, hope, doubt)
    reward = _take_step(drawn, rewards, cases, kept)

    # A value outside the corridor counts as the one before. It costs enough to be avoided.
    row, after = cases.row, [np.minimum(cases.column(CLOCK) + 1, shape[0] - 1)]
    probability = cases.probability / totals(row, cases.probability, len(reward))[row]
    for slot, domain, before in zip(new, domains, places, strict=True):
        number = np.full(network.sizes[slot], -1)
        number[domain] = np.arange(len(domain))
        after.append(number[cases.column(slot)])
        if (leaves := after[-1] < 0).any():
            after[-1][leaves] = before[row[leaves]]
            reward -= np.ptp(reward) * totals(row[leaves], probability[leaves], len(reward))
    first, assembler = offsets(np.bincount(row)), Assembler()
    outcomes = Table(
        first, np.ravel_multi_index(after, shape), cases.column(seen), probability, reward[row]
    )
    assembler.add(outcomes, np.arange(len(reward)) % states)
    budget.spend(OUTCOME_WORK * len(row))
    start = np.eye(1, shape[0]).ravel()
    starting = scopes.variables[agent if outlook.start_of is None else outlook.start_of]
    for variable, domain in zip(starting, domains, strict=True):
        start = np.outer(start, network.start[variable].table[domain]).ravel()
    names = Names.checked(states, [actions], [network.sizes[seen]])
    return TableModel(names, start / start.sum(), assembler.table(), discount)


def corridor_width(scopes: Scopes, agent: int, horizon: float) -> int:
    """Return how many values of the largest variable leave room for the step, or else 0."""
    network = scopes.network
    sizes = [network.sizes[variable] for variable in scopes.variables[agent]] or [1]
    rows = horizon * network.spaces.action_counts[agent] * math.prod(sizes)
    width = int(min(max(sizes) * MOST_NARROWED_ROWS / rows, max(sizes)))
    return width if rows > MOST_TIMED_ROWS and width >= min(NARROWEST, max(sizes)) else 0


def _corridor(network: Network, variable: int, recording: Small, width: int) -> Ints:
    """List a variable's values that occur most, and those nearest to them."""
    parents, table = network.transitions[variable]
    score = np.bincount(recording[variable].ravel(), minlength=table.shape[-1]) ** 0.5
    if variable in parents:
        moves = table.max(axis=tuple(axis for axis, slot in enumerate(parents) if slot != variable))
        score += SPREADING * (score + SPREADING * score @ moves) @ moves
    score += score.max() * network.start[variable].table
    return np.sort(np.argsort(-score, kind="stable")[:width])


def _focus(network: Network, scope: Scope, outlook: Outlook) -> int | None:
    """Choose a reward. Agents that share their rewards choose alike, and so meet at one place."""
    highest = {number: network.rewards[number].table.max() for number in scope.rewards}
    ranked = sorted(
        (number for number in highest if highest[number] > 0), key=lambda n: -highest[n]
    )
    return ranked[outlook.focus % len(ranked)] if ranked else None


def _in_unison(scopes: Scopes, agent: int) -> dict[int, int]:
    """Map the actions and the old values of the teammates of an agent's kind to its own."""
    network, mine, slots = scopes.network, scopes.variables[agent], dict[int, int]()
    for other in scopes.of_a_kind[agent]:
        slots[network.action_slots[other]] = network.action_slots[agent]
        for theirs, variable in zip(scopes.variables[other], mine, strict=True):
            if theirs not in mine:
                slots[theirs] = variable
    return slots


def _renamed(slots: dict[int, int], factor: Factor) -> Factor:
    """Let a factor read other slots."""
    parents = [slots.get(parent, parent) for parent in factor.parents]
    if parents == [*factor.parents]:
        return factor
    kept, last = [*dict.fromkeys(parents)], [len(parents)] * (factor.table.ndim - len(parents))
    operands: Any = factor.table, [*map(kept.index, parents), *last], [*range(len(kept)), *last]
    return Factor(tuple(kept), np.einsum(*operands))


def _needed(network: Network, scope: Scope, rewards: list[Factor], kept: set[int]) -> list[int]:
    """List the slots that a step must fill, in order."""
    needed = kept.union(*(factor.parents for factor in rewards))
    for slot in reversed(scope.computed):
        if slot in needed:
            needed.update(network.drawn[slot].parents)
    return [slot for slot in scope.computed if slot in needed]


def _take_step(
    drawn: dict[int, Factor], rewards: list[Factor], cases: "Cases", kept: set[int]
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
