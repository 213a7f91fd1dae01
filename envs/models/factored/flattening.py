"""Multiplying a network out into a table of joint outcomes, if that is within the limits."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import BLOCK, Floats, Ints, offsets, totals
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table

SlotValues = dict[int, Ints]  # by slot: its value in each of some cases


def count_entries(network: Network) -> int:
    """Count the outcomes that the table would have. Refuse a network that is past any limit."""
    from opt_einsum import contract

    spaces = network.spaces
    limits.check_size("agents", len(spaces.agents), limits.AGENTS)
    states = math.prod(map(len, network.values))
    limits.check_size("states", min(states, 10**30), limits.STATES)
    limits.check_shape(states, spaces.action_counts, spaces.observation_counts)
    operands: list[Any] = []
    for slot in range(network.next_slots.start):
        operands += [np.ones(network.sizes[slot]), [slot]]
    for slot, (parents, table) in network.drawn.items():
        operands += [(table > 0).astype(float), [*parents, slot]]
    entries = int(contract(*operands, [], optimize="greedy"))
    limits.check_entries(entries)
    return entries


def flattened(network: Network, entries: int) -> tuple[Names, Floats, Table]:
    """Build the names, start and table. In joint states the last variable varies fastest."""
    spaces = network.spaces
    names = Names.checked(_state_names(network), spaces.actions, spaces.observations, spaces.agents)
    states = len(names.states)
    rows = states * names.joint_actions
    rows_per_block = max(BLOCK * rows // entries, 1)
    assembler = Assembler()
    for begin in range(0, rows, rows_per_block):
        row = np.arange(begin, min(begin + rows_per_block, rows))
        assembler.add(_outcomes(network, row), row % states)
    assembler.check_rewards(names)
    start = reduce(lambda joint, marginal: np.outer(joint, marginal).ravel(), network.start)
    return names, start / start.sum(), assembler.table()


def _state_names(network: Network) -> list[str]:
    names = [*map("_".join, itertools.product(*network.values))]
    distinct = len(set(names)) == len(names)  # the values' own names may hold underscores
    return names if distinct else [*map(str, range(len(names)))]


def _outcomes(network: Network, rows: Ints) -> Table:
    """List the outcomes of some rows: first their transitions, then each one's observations."""
    values, rest = SlotValues(), rows
    for slot in (*reversed(range(len(network.variables))), *reversed(network.action_slots)):
        rest, values[slot] = np.divmod(rest, network.sizes[slot])
    next_slots = [network.next_slots[variable] for variable in network.order]
    row, transition_probability, values = _enumerate(network, next_slots, values, len(rows))
    next_state = _joint_index(network, network.next_slots, values)
    rewards = (_look_up(factor, values, len(row)) for factor in network.rewards)
    reward = sum(rewards, np.zeros(len(row)))

    slots = network.observation_slots
    transition, observation_probability, values = _enumerate(network, slots, values, len(row))
    first = offsets(np.bincount(row[transition]))
    observation = _joint_index(network, slots, values)
    probability = transition_probability[transition] * observation_probability
    return Table(first, next_state[transition], observation, probability, reward[transition])


def _enumerate(
    network: Network, slots: Sequence[int], values: SlotValues, cases: int
) -> tuple[Ints, Floats, SlotValues]:
    """List every way to fill some slots: the case that it extends, its probability and values."""
    case, probability, filled = np.arange(cases), np.ones(cases), SlotValues()
    for slot in slots:
        factor = network.drawn[slot]
        parents = {
            parent: filled[parent] if parent in filled else values[parent][case]
            for parent in factor.parents
        }
        distributions = _look_up(factor, parents, len(case))
        way, value = np.nonzero(distributions)
        case, probability = case[way], probability[way] * distributions[way, value]
        filled = {earlier: column[way] for earlier, column in filled.items()} | {slot: value}
    if slots[0] in network.next_slots:  # nothing depends on the observations
        filled |= {given: column[case] for given, column in values.items()}
    return case, probability / totals(case, probability, cases)[case], filled


def _look_up(factor: Factor, values: SlotValues, cases: int) -> Floats:
    entries = factor.table[tuple(values[parent] for parent in factor.parents)]
    return np.broadcast_to(entries, (cases, *factor.table.shape[len(factor.parents) :]))


def _joint_index(network: Network, slots: range, values: SlotValues) -> Ints:
    joint: Any = 0
    for slot in slots:
        joint = joint * network.sizes[slot] + values[slot]
    return np.asarray(joint)
