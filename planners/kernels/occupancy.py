"""Occupancies, from the first layer forward.

W'[s', q'] = sum over s, q and o with next(q, o) = q' of W[s, q] P(s', o | s, a(q))
"""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import layer_at, outcomes_of, unsigned
from decpomdp.planners.kernels.types import (
    NONE,
    Course,
    Flags,
    Graph,
    Ints,
    Layer,
    Occupancies,
    Occupancy,
    Tables,
    Values,
)
from decpomdp.planners.kernels.values import value_of

MOST_ENTRIES = 20_000_000
NEGLIGIBLE = 1e-12


@kernel
def empty_occupancy(entries: int, agents: int) -> Occupancy:
    return Occupancy(
        np.zeros(entries, np.int64), np.zeros((entries, agents), np.int64), np.zeros(entries)
    )


@kernel
def section(occupancy: Occupancy, begin: int, end: int) -> Occupancy:
    return Occupancy(
        occupancy.state[begin:end], occupancy.node[begin:end], occupancy.mass[begin:end]
    )


@kernel
def occupancy_at(many: Occupancies, index: int) -> Occupancy:
    return section(many.entries, many.first[index], many.first[index + 1])


@kernel
def widths_of(occupancy: Occupancy) -> Ints:
    """Each agent's highest node, plus one."""
    width = np.ones(occupancy.node.shape[1], np.int64)
    for entry in range(len(occupancy.mass)):
        for agent in range(len(width)):
            width[agent] = max(width[agent], occupancy.node[entry, agent] + 1)
    return width


def entries_of(many: Occupancies) -> tuple[Ints, Occupancy]:
    """All entries, and the number of the occupancy that each belongs to."""
    index = np.repeat(np.arange(len(many.first) - 1), np.diff(many.first))
    state, node, mass = many.entries
    return index, Occupancy(state[: len(index)], node[: len(index)], mass[: len(index)])


@kernel
def hash_slots(entries: int) -> Ints:
    """An empty hash table for find_slot, with room to spare. Its size is a power of two."""
    size = 4
    while size < 2 * entries:
        size *= 2
    return np.zeros(size, np.int64)


@kernel
def find_slot(slots: Ints, keys: Ints, key: int) -> int:
    """The slot that holds 1 + the key's index in keys, or the free one (0) where that belongs."""
    slot = (key * 0x2545F4914F6CDD1D >> 32) & (len(slots) - 1)
    while slots[slot] and keys[slots[slot] - 1] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def joint_actions_of(tables: Tables, layer: Layer, occupancy: Occupancy) -> Ints:
    """The joint action in each entry, or NONE where an agent's action is."""
    actions = np.zeros(len(occupancy.mass), np.int64)
    for entry in range(len(actions)):
        for agent in range(len(layer.width)):
            action = layer.action[agent, occupancy.node[entry, agent]]
            if action == NONE:
                actions[entry] = NONE
                break
            actions[entry] = actions[entry] * tables.actions[agent] + action
    return actions


@kernel
def advance(tables: Tables, layer: Layer, occupancy: Occupancy, next_width: Ints) -> Occupancy:
    """The next layer's occupancy. Mass that meets an action or an edge of NONE is left out."""
    agents, states = len(next_width), len(tables.start)
    actions = joint_actions_of(tables, layer, occupancy)
    outcomes, combinations = 0, float(states)
    for entry in range(len(actions)):
        if actions[entry] != NONE:
            row = actions[entry] * states + occupancy.state[entry]
            outcomes += tables.first[row + 1] - tables.first[row]
    for width in next_width:
        combinations *= width
    room = int(min(outcomes, combinations))
    if room > MOST_ENTRIES or combinations > 2.0**62:
        raise MemoryError("too many combinations of states and nodes")

    following, count = empty_occupancy(room, agents), 0
    slots, keys = hash_slots(room), np.zeros(room, np.int64)
    for entry in range(len(actions)):
        if actions[entry] == NONE:
            continue
        row = actions[entry] * states + occupancy.state[entry]
        for outcome in outcomes_of(tables.first, row):
            seen, key = tables.observation[outcome], int(tables.next_state[outcome])
            mass = occupancy.mass[entry] * tables.probability[outcome]
            for agent in range(agents):
                own = unsigned(tables.parts[seen, agent])
                node = layer.next_node[agent, unsigned(occupancy.node[entry, agent]), own]
                key = key * next_width[agent] + node
                if node == NONE:
                    mass = 0.0
            if mass < 1e-250:  # also spares us subnormal numbers, which are very slow
                continue
            slot = find_slot(slots, keys, key)
            if not slots[slot]:
                keys[count], following.state[count] = key, tables.next_state[outcome]
                for agent in range(agents):
                    edges = layer.next_node[agent, occupancy.node[entry, agent]]
                    following.node[count, agent] = edges[tables.parts[seen, agent]]
                count += 1
                slots[slot] = count
            following.mass[slots[slot] - 1] += mass
    return section(following, 0, count)


@kernel
def expected_reward(tables: Tables, layer: Layer, occupancy: Occupancy) -> float:
    actions, total = joint_actions_of(tables, layer, occupancy), 0.0
    for entry in range(len(actions)):
        total += occupancy.mass[entry] * tables.reward[actions[entry], occupancy.state[entry]]
    return total


@kernel
def heaviest(occupancy: Occupancy, most: int) -> Occupancy:
    """At most so many entries, and none of negligible mass."""
    lightest, count = NEGLIGIBLE / 2, most + 1
    while count > most:
        lightest, count = 2 * lightest, 0
        for mass in occupancy.mass:
            count += mass >= lightest
    if count == len(occupancy.mass):
        return occupancy
    spare = most - count if lightest > NEGLIGIBLE else 0  # goes to the next heaviest
    kept, count = empty_occupancy(count + spare, occupancy.node.shape[1]), 0
    for entry, mass in enumerate(occupancy.mass):
        if mass >= lightest or (spare > 0 and mass >= lightest / 2):
            spare -= mass < lightest
            copy_entry(occupancy, entry, kept, count)
            count += 1
    return kept


@kernel
def record(many: Occupancies, index: int, occupancy: Occupancy, most: int) -> Occupancies:
    """Append the heaviest entries as number `index`. The arrays may move."""
    kept, end, entries = heaviest(occupancy, most), many.first[index], many.entries
    many.first[index + 1] = end + len(kept.mass)
    if many.first[index + 1] > len(entries.mass):
        room = min(2 * many.first[index + 1], most * (len(many.first) - 1))
        entries = empty_occupancy(room, kept.node.shape[1])
        for entry in range(end):
            copy_entry(many.entries, entry, entries, entry)
    for entry in range(len(kept.mass)):
        copy_entry(kept, entry, entries, end + entry)
    return Occupancies(many.first, entries)


@kernel
def copy_entry(source: Occupancy, entry: int, target: Occupancy, place: int) -> None:
    target.state[place], target.mass[place] = source.state[entry], source.mass[entry]
    for agent in range(source.node.shape[1]):
        target.node[place, agent] = source.node[entry, agent]


@kernel
def no_occupancies(count: int, agents: int) -> Occupancies:
    return Occupancies(np.zeros(count + 1, np.int64), empty_occupancy(count, agents))


@kernel
def roll_forward(
    tables: Tables, graph: Graph, entry: Occupancy, exit: Values, most: int, stop: Flags
) -> Course:
    """Follow a graph exactly, from the occupancy of its first layer to the values after its last.

    Of each layer's occupancy, at most so many entries are recorded.
    """
    steps, agents = graph.width.shape
    kept, earned = no_occupancies(steps, agents), np.zeros(steps + 1)
    visited = np.zeros(graph.action.shape, np.int64)
    occupancy, weight = entry, 1.0
    for step in range(steps):
        if stop[0]:
            return Course(np.nan, kept, earned, visited)
        layer = layer_at(graph, step)
        kept = record(kept, step, occupancy, most)
        for index in range(len(occupancy.mass)):
            for agent in range(agents):
                visited[step, agent, occupancy.node[index, agent]] = 1
        earned[step + 1] = earned[step] + weight * expected_reward(tables, layer, occupancy)
        weight *= tables.discount
        next_width = graph.width[step + 1] if step + 1 < steps else exit.width
        occupancy = advance(tables, layer, occupancy, next_width)
    return Course(float(earned[steps]) + weight * value_of(occupancy, exit), kept, earned, visited)
