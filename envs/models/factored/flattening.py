"""A network multiplied out into a table, and whether that is within the limits."""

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

Columns = dict[int, Ints]  # by slot: its value in each case


def count_entries(network: Network) -> int:
    """The outcomes that the table would have. It refuses a network that is past any limit."""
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
    """In joint states, as in joint actions, the last part varies fastest."""
    spaces, assembler = network.spaces, Assembler()
    names = Names.checked(_state_names(network), spaces.actions, spaces.observations, spaces.agents)
    states = len(names.states)
    rows = states * names.joint_actions
    size = max(BLOCK * rows // entries, 1)
    for begin in range(0, rows, size):
        row = np.arange(begin, min(begin + size, rows))
        assembler.add(_outcomes(network, row), row % states)
    assembler.check_rewards(names)
    start = reduce(lambda joint, own: np.outer(joint, own).ravel(), network.start)
    return names, start / start.sum(), assembler.table()


def _state_names(network: Network) -> list[str]:
    names = [*map("_".join, itertools.product(*network.values))]
    distinct = len(set(names)) == len(names)  # the values' own names may hold underscores
    return names if distinct else [*map(str, range(len(names)))]


def _outcomes(network: Network, row: Ints) -> Table:
    columns, rest = Columns(), row
    for slot in (*reversed(range(len(network.variables))), *reversed(network.action_slots)):
        rest, columns[slot] = np.divmod(rest, network.sizes[slot])
    changed = [network.next_slots[own] for own in network.order]
    source, moving, columns = _branched(network, changed, columns, len(row))
    next_state = _joint(network, network.next_slots, columns)
    reward = sum((_looked_up(own, columns, len(source)) for own in network.rewards), 0 * moving)
    move, seeing, columns = _branched(network, network.observation_slots, columns, len(source))
    first, seen = (
        offsets(np.bincount(source[move])),
        _joint(network, network.observation_slots, columns),
    )
    return Table(first, next_state[move], seen, moving[move] * seeing, reward[move])


def _branched(
    network: Network, slots: Sequence[int], columns: Columns, cases: int
) -> tuple[Ints, Floats, Columns]:
    """Every way to fill these slots: the case that it continues, its probability, its columns."""
    source, chance, filled = np.arange(cases), np.ones(cases), Columns()
    for slot in slots:
        factor = network.drawn[slot]
        known = {
            own: filled[own] if own in filled else columns[own][source] for own in factor.parents
        }
        chances = _looked_up(factor, known, len(source))
        way, value = np.nonzero(chances)
        source, chance = source[way], chance[way] * chances[way, value]
        filled = {own: column[way] for own, column in filled.items()} | {slot: value}
    if slots[0] in network.next_slots:  # nothing depends on the observations
        filled |= {own: column[source] for own, column in columns.items()}
    return source, chance / totals(source, chance, cases)[source], filled


def _looked_up(factor: Factor, columns: Columns, cases: int) -> Floats:
    found = factor.table[tuple(columns[own] for own in factor.parents)]
    return np.broadcast_to(found, (cases, *factor.table.shape[len(factor.parents) :]))


def _joint(network: Network, slots: range, columns: Columns) -> Ints:
    joint: Any = 0
    for slot in slots:
        joint = joint * network.sizes[slot] + columns[slot]
    return np.asarray(joint)
