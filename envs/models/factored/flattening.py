"""Multiplying a network out into a table of joint outcomes, if that is within the limits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import BLOCK, Floats, Ints, offsets, owners, spans
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import Names, joined_names
from decpomdp.envs.models.table import Table

SlotValues = dict[int, Ints]  # by slot: its value in each of some cases


class SparseFactor(NamedTuple):
    """A conditional distribution, with the possible values of each row end to end."""

    factor: Factor
    first: Ints  # [row + 1]
    value: Ints
    probability: Floats

    @property
    def is_certain(self) -> bool:
        return len(self.value) == len(self.first) - 1

    def entries_in(self, rows: Ints) -> tuple[Ints, Ints]:
        """List the entries of some rows: the index into `rows` of each, and the entry."""
        begins = self.first[rows]
        counts = self.first[rows + 1] - begins
        return owners(offsets(counts)), spans(begins, counts)


def sparse_factors(factors: Mapping[int, Factor]) -> dict[int, SparseFactor]:
    sparse = {}
    for slot, factor in factors.items():
        rows = factor.table.reshape(-1, factor.table.shape[-1])
        cells = np.flatnonzero(rows)
        first = offsets(np.count_nonzero(rows, axis=1))
        sparse[slot] = SparseFactor(factor, first, cells % rows.shape[1], rows.take(cells))
    return sparse


def count_entries(network: Network) -> int:
    """Count the outcomes that the table would have. Refuse a network that is past any limit."""
    from opt_einsum import contract

    spaces = network.spaces
    limits.check_size("agents", len(spaces.agents), limits.AGENTS)
    states = math.prod(network.sizes[: network.state_size])
    limits.check_size("states", min(states, 10**30), limits.STATES)
    limits.check_shape(states, spaces.action_counts, spaces.observation_counts)

    def count(given: Iterable[int], drawn: Mapping[int, Factor]) -> int:
        operands: list[Any] = []
        for slot in given:
            operands += [np.ones(network.sizes[slot]), [slot]]
        for slot, (parents, table) in drawn.items():
            operands += [(table > 0).astype(float), [*parents, slot]]
        return int(contract(*operands, [], optimize="greedy"))

    state = range(network.state_size)
    if network.first_observations:
        limits.check_entries(count(state, _before_the_first_step(network)))
    entries = count([*state, *network.action_slots], network.drawn)
    limits.check_entries(entries)
    return entries


def flattened(network: Network, entries: int) -> tuple[Names, Floats, Table, Conditions]:
    """Build the parts of a table model. In joint states the last variable varies fastest."""
    spaces = network.spaces
    state_names = joined_names(network.values[: network.state_size])
    names = Names.checked(state_names, spaces.actions, spaces.observations, spaces.agents)
    states = len(names.states)
    rows = states * names.joint_actions
    rows_per_block = max(BLOCK * rows // entries, 1)
    drawn = sparse_factors(network.drawn)
    conditions = _conditions(network, states)
    live, assembler = conditions.live_rows(names), Assembler()
    for begin in range(0, rows, rows_per_block):
        row = np.arange(begin, min(begin + rows_per_block, rows))
        block = _outcomes(network, drawn, row)
        block.probability[~live[row][block.rows()]] = 0  # the assembler fills in a dead row
        assembler.add(block, row % states)
    assembler.check_rewards(names)
    return names, _start(network, states), assembler.table(), conditions


def _start(network: Network, states: int) -> Floats:
    _, probability, values = enumerated(sparse_factors(network.drawn_at_start), {}, 1)
    start = np.zeros(states)
    start[network.joint_index(range(network.state_size), values)] = probability
    return np.asarray(start / start.sum())


def _conditions(network: Network, states: int) -> Conditions:
    opening = _opening(network, states) if network.first_observations else None
    if not (network.terminal or network.legal):
        return Conditions(opening)
    values = _split(network, range(network.state_size), np.arange(states))
    values |= enumerated(sparse_factors(network.links_for(network.terminal)), values, states)[2]
    ends = np.zeros(states, bool)
    for factor in network.terminal:
        ends |= factor.table.take(factor_rows(factor, values, states)) > 0
    allowed = []
    for factor in network.legal:
        rows = factor.table.reshape(-1, factor.table.shape[-1]) > 0
        allowed.append(rows[factor_rows(factor, values, states)] | ends[:, None])
    return Conditions(opening, ends if ends.any() else None, tuple(allowed) or None)


def _before_the_first_step(network: Network) -> dict[int, Factor]:
    return network.links_for(network.first_observations) | network.seen_at_start


def _opening(network: Network, states: int) -> Table:
    """List the first observations of each state."""
    factors = sparse_factors(_before_the_first_step(network))
    longest_row = math.prod(int(np.diff(part.first).max()) for part in factors.values())
    rows_per_block = max(BLOCK // longest_row, 1)
    assembler = Assembler()
    for begin in range(0, states, rows_per_block):
        state = np.arange(begin, min(begin + rows_per_block, states))
        values = _split(network, range(network.state_size), state)
        case, probability, values = enumerated(factors, values, len(state))
        seen = network.joint_index(network.observation_slots, values)
        block = offsets(np.bincount(case)), state[case], seen, probability, np.zeros(len(case))
        assembler.add(Table(*block), state)
    return assembler.table()


def _outcomes(network: Network, drawn: Mapping[int, SparseFactor], rows: Ints) -> Table:
    """List the outcomes of some rows: first their transitions, then each one's observations."""
    values = _split(network, [*network.action_slots, *range(network.state_size)], rows)
    transitions = {slot: factor for slot, factor in drawn.items() if slot in network.next_slots}
    row, transition_probability, filled = enumerated(transitions, values, len(rows))
    values = filled | {slot: column[row] for slot, column in values.items()}
    next_state = network.joint_index(network.next_slots[: network.state_size], values)
    rewards = (
        factor.table.take(factor_rows(factor, values, len(row))) for factor in network.rewards
    )
    reward = sum(rewards, np.zeros(len(row)))

    sensors = {slot: drawn[slot] for slot in network.observation_slots}
    transition, observation_probability, values = enumerated(sensors, values, len(row))
    first = offsets(np.bincount(row[transition]))
    observation = network.joint_index(network.observation_slots, values)
    probability = transition_probability[transition] * observation_probability
    return Table(first, next_state[transition], observation, probability, reward[transition])


def _split(network: Network, slots: Sequence[int], joint: Ints) -> SlotValues:
    """Split joint indices, in which the last slot varies fastest, into the slots' values."""
    values = SlotValues()
    for slot in reversed(slots):
        joint, values[slot] = np.divmod(joint, network.sizes[slot])
    return values


def enumerated(
    factors: Mapping[int, SparseFactor], values: SlotValues, cases: int
) -> tuple[Ints, Floats, SlotValues]:
    """List every way to fill some slots: the case that it extends, its probability and values."""
    case, probability, filled = np.arange(cases), np.ones(cases), SlotValues()
    for slot, sparse in factors.items():
        known = values | filled
        if len(case) > cases:
            given = (parent for parent in sparse.factor.parents if parent in values)
            known |= {parent: values[parent][case] for parent in given}
        entry = factor_rows(sparse.factor, known, len(case))
        if not sparse.is_certain:
            way, entry = sparse.entries_in(entry)
            case, probability = case[way], probability[way]
            filled = {earlier: column[way] for earlier, column in filled.items()}
        probability *= sparse.probability[entry]
        filled[slot] = sparse.value[entry]
    return case, probability, filled


def factor_rows(factor: Factor, values: SlotValues, cases: int) -> Ints:
    """Find the factor's row in each case."""
    rows = np.zeros(cases, np.int64)
    for parent, size in zip(factor.parents, factor.table.shape, strict=False):
        rows *= size
        rows += values[parent]
    return rows
