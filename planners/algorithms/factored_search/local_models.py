"""One agent's problem beside fixed teammates, as a small model with one agent.

Its state is the variables of the agent's scope. Each factor is averaged over its other parents, by
their joint frequencies in the team's episodes, given the shared variables. That is a rough form of
influence-based abstraction (Oliehoek, Witwicki and Kaelbling, 2012). Where there is room, the step
is part of the state too, and each step has its own frequencies.

The model is only a guide: whatever is planned in it is judged by episodes of the whole team.
"""

import math
from collections import defaultdict

import numpy as np

from decpomdp.core.arrays import Floats, Ints, distinct_rows, offsets, totals
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.factored.flattening import factor_rows, sparse_factors
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.algorithms.factored_search.scopes import Scope
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.improvement.circuits import Small

CLOCK = -1  # the slot of the step
MOST_TIMED_ROWS = 100_000  # with more, all steps share one set of frequencies
PRIOR_EPISODES = 4  # the weight of a step's overall frequencies in each context
MOST_CELLS = 4e6  # of an averaged table; a larger one goes without contexts
MANY_CASES = 300_000  # of more, the unlikely ones are dropped:
LEAST_SHARE = 2e-3  # those with less than this share of the probability of their row's likeliest

CASE_BYTES = 200
CASE_WORK = 40  # for each slot
OUTCOME_WORK = 150  # of making a table
SAMPLE_WORK = 12  # for a step of an episode, and a factor
FACTOR_WORK = 3e5


def local_model(
    network: Network, scope: Scope, recording: Small, discount: float, finite: bool, budget: Budget
) -> TableModel:
    """Build the model from recording[episode, step, slot], which has all steps if `finite`.

    Raises OutOfRoom and Stopped.
    """
    actions = network.spaces.action_counts[scope.agent]
    sizes = [network.sizes[variable] for variable in scope.variables]
    timed = finite and recording.shape[1] * actions * math.prod(sizes) <= MOST_TIMED_ROWS
    shape = (recording.shape[1] if timed else 1, *sizes)
    states, action = math.prod(shape), network.action_slots[scope.agent]
    given = np.indices((actions, *shape)).reshape(len(shape) + 1, -1)
    cases = Cases(dict(zip((action, CLOCK, *scope.variables), given, strict=True)), budget)
    new = [network.next_slots[variable] for variable in scope.variables]
    frequencies = Frequencies(network, scope, recording, shape[0], discount, budget)
    reward = _take_step(network, scope, frequencies, cases, {*new, scope.drawn[-1]})

    step = np.minimum(cases.column(CLOCK) + 1, shape[0] - 1)
    next_state = np.ravel_multi_index((step, *map(cases.column, new)), shape)
    row, observation = cases.row, cases.column(scope.drawn[-1])
    probability = cases.probability / totals(row, cases.probability, len(reward))[row]
    assembler = Assembler()
    outcomes = Table(offsets(np.bincount(row)), next_state, observation, probability, reward[row])
    assembler.add(outcomes, np.arange(len(reward)) % states)
    budget.spend(OUTCOME_WORK * len(row))
    start = np.eye(1, shape[0]).ravel()
    for variable in scope.variables:
        start = np.outer(start, network.start[variable].table).ravel()
    names = Names.checked(states, [actions], [network.sizes[scope.drawn[-1]]])
    return TableModel(names, start, assembler.table(), discount)


def _take_step(
    network: Network, scope: Scope, frequencies: "Frequencies", cases: "Cases", kept: set[int]
) -> Floats:
    """Fill in the scope's slots, and sum out all but the kept. Returns each row's mean reward."""
    place = {slot: index for index, slot in enumerate(scope.drawn)}
    rewards, last_read = defaultdict[int, list[Factor]](list), dict[int, int]()
    for factor in (network.rewards[number] for number in scope.rewards):
        rewards[max(place.get(slot, 0) for slot in factor.parents)].append(factor)
    for index, slot in enumerate(scope.drawn):
        for factor in (network.drawn[slot], *rewards[index]):
            last_read |= dict.fromkeys(factor.parents, index)
    reward = np.zeros(len(cases.row))
    for index, slot in enumerate(scope.drawn):
        cases.draw(slot, frequencies.averaged(network.drawn[slot]))
        for factor in map(frequencies.averaged, rewards[index]):
            paid = cases.probability * factor.table.ravel()[cases.rows_of(factor)]
            reward += totals(cases.row, paid, len(reward))
        cases.sum_out([old for old in cases.filled if old not in kept and last_read[old] <= index])
    return reward


class Frequencies:
    """What the slots outside a scope do in some episodes, by step and by the shared variables."""

    def __init__(
        self,
        network: Network,
        scope: Scope,
        recording: Small,
        steps: int,
        discount: float,
        budget: Budget,
    ) -> None:
        self.sizes, self.recording, self.steps, self.budget = (
            network.sizes,
            recording,
            steps,
            budget,
        )
        self.inside = {network.action_slots[scope.agent], *scope.variables, *scope.drawn}
        self.shared, self.contexts = scope.shared, self._joint(scope.shared)
        step = np.broadcast_to(np.arange(recording.shape[1]), recording.shape[:2])
        self.step = np.minimum(step, steps - 1)
        self.weight = np.asarray(discount ** (step - self.step), float).ravel()

    def averaged(self, factor: Factor) -> Factor:
        """Return the factor with the step and the shared variables in place of outside parents."""
        axes = [axis for axis, slot in enumerate(factor.parents) if slot not in self.inside]
        if not axes:
            return factor
        outside = [factor.parents[axis] for axis in axes]
        table = np.moveaxis(factor.table, axes, range(len(axes)))
        combinations = math.prod(table.shape[: len(axes)])
        shared, context = self.shared, self.contexts
        widest = max(combinations, table.size // combinations)
        if self.steps * math.prod(self._shape(shared)) * widest > MOST_CELLS:
            shared, context = (), 0 * context
        shape = self.steps, math.prod(self._shape(shared)), combinations
        self.budget.reserve(4 * 8 * self.steps * shape[1] * widest, "an averaged table")
        cell = np.ravel_multi_index((self.step, context, self._joint(outside)), shape)
        counts = totals(cell.ravel(), self.weight, math.prod(shape)).reshape(shape)
        overall = counts.sum(axis=1, keepdims=True)
        counts += PRIOR_EPISODES * overall / overall.sum(axis=2, keepdims=True)
        means = counts / counts.sum(axis=2, keepdims=True) @ table.reshape(combinations, -1)
        self.budget.spend(FACTOR_WORK + SAMPLE_WORK * cell.size + means.size * combinations)
        parents = (CLOCK, *shared, *(slot for slot in factor.parents if slot in self.inside))
        kept_shape = table.shape[len(axes) :]
        return Factor(parents, means.reshape(self.steps, *self._shape(shared), *kept_shape))

    def _shape(self, slots: tuple[int, ...]) -> list[int]:
        return [self.sizes[slot] for slot in slots]

    def _joint(self, slots: tuple[int, ...] | list[int]) -> Ints:
        joint = np.zeros(self.recording.shape[:2], np.int64)
        for slot in slots:
            joint = joint * self.sizes[slot] + self.recording[:, :, slot]
        return joint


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
