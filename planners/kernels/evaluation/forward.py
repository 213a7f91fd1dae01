"""Occupancies from the first step forward, and policy evaluation by them.

W'(s', q') = sum over s, q and o with next(q, o) = q' of W(s, q) P(s', o | s, a(q))
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.basics.indices import find_or_insert, joint_action_at, outcomes_of
from decpomdp.planners.kernels.basics.layers import layer_at
from decpomdp.planners.kernels.basics.occupancy import (
    empty_occupancy,
    no_occupancies,
    record,
    section,
)
from decpomdp.planners.kernels.evaluation.dense_forward import advance_densely
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import (
    NONE,
    UNDERFLOW,
    ForwardPass,
    Layer,
    Layers,
    Meter,
    Occupancy,
    Tables,
    Values,
)

CELLS_PER_OUTCOME = 10  # clearing and reading so many cells costs about one look-up by hash
STEADY_TOLERANCE = 1e-14  # an entry that changes by a smaller share has only been rounded


class Tally(NamedTuple):
    """An occupancy under construction, with a hash table that finds its entries.

    It has one entry to spare, in which a new entry is drafted before it is looked up.
    """

    entries: Occupancy
    slots: Ints  # the hash table of find_or_insert
    used: Ints  # [1] the number of entries. If it includes the spare one, some mass found no room


@kernel
def empty_tally(room: int, agents: int, scratch: Scratch) -> Tally:
    """Make a tally with room for so many entries."""
    entries = empty_occupancy(room + 1, agents, scratch)
    return Tally(entries, ints(scratch, 2 * room + 2), ints(scratch, 1))


@leaf
def is_full(tally: Tally) -> bool:
    """Return whether a tally has overflowed, so that it is incomplete."""
    return bool(tally.used[0] == len(tally.entries.mass))


@inlined
def flow(tables: Tables, layer: Layer, nodes: Ints, outcome: int, mass: float, tally: Tally) -> int:
    """Add mass to the tally at the state and joint node to which an outcome leads from `nodes`.

    Returns that entry. Returns NONE instead if the mass underflows, the tally is full, or an
    agent's edge is NONE.
    """
    if mass < UNDERFLOW or is_full(tally):
        return NONE
    following, draft, obs = tally.entries, tally.used[0], tables.observation[outcome]
    following.state[unsigned(draft)] = tables.next_state[outcome]
    for agent in range(len(nodes)):
        node = layer.next_node[agent, unsigned(nodes[agent]), unsigned(tables.parts[obs, agent])]
        if node == NONE:
            return NONE
        following.node[unsigned(draft), agent] = node
    entry = find_or_insert(following.state, following.node, tally.slots, draft)
    following.mass[unsigned(entry)] += mass
    tally.used[0] = draft + (entry == draft)
    return entry


@kernel
def advance(
    tables: Tables, layer: Layer, occupancy: Occupancy, next_width: Ints, scratch: Scratch
) -> Occupancy:
    """Compute the next layer's occupancy. Mass that meets an action or edge of NONE is left out.

    next_width[agent] is the number of nodes in the next layer. Raises MemoryError if the result
    would have more than tables.most_entries entries.
    """
    outcomes, cells = _outcomes_from(tables, layer, occupancy), float(len(tables.start))
    for width in next_width:
        cells *= width
    if tables.split and cells <= min(CELLS_PER_OUTCOME * outcomes, tables.most_entries):
        return advance_densely(tables, layer, occupancy, next_width, scratch)
    tally = empty_tally(int(min(outcomes, cells, tables.most_entries)), len(next_width), scratch)
    _flow_all(tables, layer, occupancy, tally)
    if is_full(tally):
        raise MemoryError("a policy reaches too many combinations of states and nodes")
    return section(tally.entries, 0, tally.used[0])


@leaf
def _outcomes_from(tables: Tables, layer: Layer, occupancy: Occupancy) -> int:
    """Count the outcomes that follow all entries of an occupancy."""
    outcomes = 0
    for entry in range(len(occupancy.mass)):
        joint_action = joint_action_at(tables, layer, occupancy.node[entry])
        if joint_action != NONE:
            row = joint_action * len(tables.start) + occupancy.state[entry]
            outcomes += tables.first[row + 1] - tables.first[row]
    return outcomes


@leaf
def _flow_all(tables: Tables, layer: Layer, occupancy: Occupancy, tally: Tally) -> None:
    for entry in range(len(occupancy.mass)):
        nodes, mass = occupancy.node[entry], occupancy.mass[entry]
        joint_action = joint_action_at(tables, layer, nodes)
        if joint_action != NONE:
            for outcome in outcomes_of(tables, joint_action, occupancy.state[entry]):
                flow(tables, layer, nodes, outcome, mass * tables.probability[outcome], tally)


@leaf
def expected_reward(tables: Tables, layer: Layer, occupancy: Occupancy) -> float:
    """Return the sum over s and q of W(s, q) R(s, a(q))."""
    total = 0.0
    for entry in range(len(occupancy.mass)):
        joint_action = joint_action_at(tables, layer, occupancy.node[entry])
        total += occupancy.mass[entry] * tables.reward[joint_action, occupancy.state[entry]]
    return total


@leaf
def expected_value(occupancy: Occupancy, values: Values) -> float:
    """Return the sum over s and q of W(s, q) V(s, q)."""
    total = 0.0
    for entry in range(len(occupancy.mass)):
        joint_node = 0
        for agent in range(len(values.width)):
            joint_node = joint_node * values.width[agent] + occupancy.node[entry, agent]
        total += occupancy.mass[entry] * values.table[occupancy.state[entry], joint_node]
    return total


@kernel
def roll_forward(
    tables: Tables,
    policy: Layers,
    occupancy: Occupancy,
    exit: Values,
    max_recorded: int,
    meter: Meter,
) -> ForwardPass:
    """Evaluate some layers exactly, by following the occupancy of the first forward.

    `exit` holds the values after the last layer. At most `max_recorded` entries of each step's
    occupancy are recorded. Once a layer leaves the occupancy as it was, repeats of that layer cost
    next to nothing.
    """
    steps, agents, room = policy.action.shape
    kept, earned = no_occupancies(steps, agents), floats(heap(), steps + 1)
    visited, weight, steady = ints(heap(), steps, agents, room), 1.0, False
    free, in_use = new_scratch(), new_scratch()  # the occupancy lies in the one in use
    for step in range(steps):
        if meter.stop[0]:
            return ForwardPass(np.nan, kept, earned, visited)
        layer = layer_at(policy, step)
        if max_recorded:
            kept = record(kept, step, occupancy, max_recorded, spare(free))
        _mark_nodes(occupancy, visited[step])
        earned[step + 1] = earned[step] + weight * expected_reward(tables, layer, occupancy)
        weight = next_weight(tables, weight)
        if not (steady and _repeats(policy, step)):
            next_width = policy.width[step + 1] if step + 1 < steps else exit.width
            following = advance(tables, layer, occupancy, next_width, spare(free))
            steady, occupancy = same_occupancy(occupancy, following), following
            free, in_use = in_use, free
    value = float(earned[steps]) + weight * expected_value(occupancy, exit)
    return ForwardPass(value, kept, earned, visited)


@leaf
def same_occupancy(before: Occupancy, after: Occupancy) -> bool:
    """Return whether two occupancies have the same entries in the same order, up to rounding."""
    if len(before.mass) != len(after.mass):
        return False
    for entry in range(len(after.mass)):
        same = before.state[entry] == after.state[entry]
        for agent in range(after.node.shape[1]):
            same &= before.node[entry, agent] == after.node[entry, agent]
        if (
            not same
            or abs(after.mass[entry] - before.mass[entry]) > STEADY_TOLERANCE * before.mass[entry]
        ):
            return False
    return True


@leaf
def _repeats(policy: Layers, step: int) -> bool:
    """Return whether a step's layer has the same actions and edges as the layer before it."""
    same = True
    for agent, width in enumerate(policy.width[step]):
        for node in range(width):
            same &= policy.action[step, agent, node] == policy.action[step - 1, agent, node]
            for obs, edge in enumerate(policy.next_node[step, agent, node]):
                same &= edge == policy.next_node[step - 1, agent, node, obs]
    return same


@leaf
def next_weight(tables: Tables, weight: float) -> float:
    """Return the weight of the next step's reward: this one's times the discount, or 0 if tiny."""
    return weight * tables.discount if weight > UNDERFLOW else 0.0


@leaf
def _mark_nodes(occupancy: Occupancy, visited: Ints) -> None:
    for entry in range(len(occupancy.mass)):
        for agent in range(len(visited)):
            visited[agent, occupancy.node[entry, agent]] = 1
