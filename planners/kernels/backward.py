"""Values, from the last layer backward.

V[s, q] = R(s, a(q)) + discount * sum over outcomes (s', o) of P(s', o | s, a(q)) V'[s', next(q, o)]

The sum is held up by loads from memory, not by arithmetic. So up to eight joint nodes with one
joint action share a pass over the table, and their next joint nodes are packed four to a word.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import (
    joint_action_at,
    largest,
    outcomes_of,
    product,
    strides,
)
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.layers import layer_at
from decpomdp.planners.kernels.moving import sightings_of, transitions_of
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Layers, Meter, Tables, Values

LANES, BITS = 4, 16  # in one word
MASK = 2**BITS - 1
LOW, HIGH = 0x0003_0002_0001_0000, 0x0007_0006_0005_0004  # the words of columns 0 to 3, and 4 to 7

Four = tuple[float, float, float, float]


class Groups(NamedTuple):
    """A layer's joint nodes, linked where they share a joint action. A link is 1 + a joint node."""

    nodes: Ints  # [joint node, agent]
    latest: Ints  # [joint action] a link to its last joint node
    earlier: Ints  # [joint node] a link to the one before it


class Block(NamedTuple):
    """Joint nodes that share a pass over the table."""

    members: Ints  # [word, lane]
    successors: Ints  # [word, joint observation] each member's next joint node, BITS apart
    edges: Ints  # [observation] one agent's part of that
    stride: Ints  # [agent] of the next joint node
    arrived: Floats  # [next state, member] its value before the observation, if tables are split


@leaf
def states_by(tables: Tables, step: int) -> int:
    """How many states can occur by a step. They are the first ones."""
    return int(tables.reach[min(step, len(tables.reach) - 1)])


def terminal_values(tables: Tables) -> Values:
    return Values(np.ones(len(tables.actions), np.int64), np.zeros((len(tables.start), 1)))


def back_up(tables: Tables, layer: Layer, future: Values, step: int) -> Values:
    """The layer's values, from the next layer's, in the states that can occur by this step."""
    return Values(layer.width, backed_up(tables, layer, future, step, HEAP))


@kernel
def backed_up(tables: Tables, layer: Layer, future: Values, step: int, scratch: Scratch) -> Floats:
    """The table of back_up. It outlasts the scratch."""
    count, agents, actions = product(layer.width), len(layer.width), len(tables.reward)
    groups = Groups(ints(scratch, count, agents), ints(scratch, actions), ints(scratch, count))
    _group_by_action(tables, layer, groups)
    successors, edges = ints(scratch, 2, len(tables.parts)), ints(scratch, tables.most_observations)
    arrived = floats(scratch, states_by(tables, step + 1) if tables.split else 0, 2 * LANES)
    block = Block(
        ints(scratch, 2, LANES), successors, edges, strides(future.width, scratch), arrived
    )
    values = np.empty((states_by(tables, step), count))
    _sum_blocks(tables, layer, groups, block, future.table, values)
    return values


@leaf
def _group_by_action(tables: Tables, layer: Layer, groups: Groups) -> None:
    nodes, latest, earlier = groups
    for joint in range(len(nodes)):
        carry = 1
        for agent in range(len(layer.width) - 1 if joint else -1, -1, -1):
            node = nodes[unsigned(joint - 1), unsigned(agent)] + carry
            carry = 1 if node == layer.width[unsigned(agent)] else 0
            nodes[joint, unsigned(agent)] = 0 if carry else node
        joint_action = unsigned(joint_action_at(tables, layer, nodes[joint]))
        earlier[joint], latest[joint_action] = latest[joint_action], joint + 1


@leaf
def _sum_blocks(
    tables: Tables, layer: Layer, groups: Groups, block: Block, future: Floats, values: Floats
) -> None:
    most = 2 * LANES if future.shape[1] <= MASK else 1
    for joint_action, link in enumerate(groups.latest):
        while link:
            size, first = 0, link - 1
            for lane in range(2 * LANES):  # spare lanes repeat the first
                taken = link > 0 and size < most
                block.members[lane // LANES, lane % LANES] = link - 1 if taken else first
                link, size = groups.earlier[link - 1] if taken else link, size + taken
            for word in range(2 if size > LANES else 1):
                _pack_successors(tables, layer, groups.nodes, block, word, size > 1)
            if tables.split:
                _sum_sightings(tables, joint_action, block, size, future)
                _sum_transitions(tables, joint_action, block, size > LANES, values)
            elif size > 1:
                _sum_many(tables, joint_action, block, size > LANES, future, values)
            else:
                _sum_one(tables, joint_action, block, future, values)


@leaf
def _pack_successors(
    tables: Tables, layer: Layer, nodes: Ints, block: Block, word: int, four: bool
) -> None:
    packed, edges, size = block.successors[word], block.edges, 1
    first, second, third, fourth = _members(block, word)
    for joint in range(1 if tables.combined else len(packed)):
        packed[joint] = 0
    for agent in range(len(layer.width) - 1, -1, -1):
        own, count = layer.next_node[agent], tables.observations[agent]
        node0, node1 = unsigned(nodes[first, agent]), unsigned(nodes[second, agent])
        node2, node3 = unsigned(nodes[third, agent]), unsigned(nodes[fourth, agent])
        for seen in range(count):
            others = own[node1, seen] | own[node2, seen] << BITS | own[node3, seen] << 2 * BITS
            edges[seen] = (own[node0, seen] + (others << BITS if four else 0)) * block.stride[agent]
        if not tables.combined:
            for joint in range(len(packed)):
                packed[joint] += edges[unsigned(tables.parts[joint, agent])]
            continue
        for seen in range(count - 1, -1, -1):
            edge, target = edges[seen], packed[seen * size :]
            for later in range(size):  # the joint observations of the later agents
                target[later] = edge + packed[later]
        size *= count


@leaf
def _sum_one(
    tables: Tables, joint_action: int, block: Block, future: Floats, values: Floats
) -> None:
    successors, node = block.successors[0], block.members[0, 0]
    for state in range(len(values)):
        total = 0.0
        for outcome in outcomes_of(tables, joint_action, state):
            successor = unsigned(successors[tables.observation[outcome]])
            total += tables.probability[outcome] * future[tables.next_state[outcome], successor]
        values[state, unsigned(node)] = tables.reward[joint_action, state] + tables.discount * total


@leaf
def _sum_many(
    tables: Tables, joint_action: int, block: Block, both: bool, future: Floats, values: Floats
) -> None:
    low_members, high_members = _members(block, 0), _members(block, 1)
    first, reward = tables.first[joint_action * len(tables.start) :], tables.reward[joint_action]
    next_state, observation, probability = tables.next_state, tables.observation, tables.probability
    outcome, discount = unsigned(first[0]), tables.discount
    for state in range(len(values)):
        low = high = (0.0, 0.0, 0.0, 0.0)
        end = unsigned(first[unsigned(state + 1)])
        while True:  # no row is empty
            weight, onward = discount * probability[outcome], future[next_state[outcome]]
            low = _added(low, weight, onward, block.successors[0, observation[outcome]])
            if both:
                high = _added(high, weight, onward, block.successors[1, observation[outcome]])
            outcome += unsigned(1)
            if outcome == end:
                break
        _store(values[state], low_members, reward[state], low)
        if both:
            _store(values[state], high_members, reward[state], high)


@leaf
def _sum_sightings(
    tables: Tables, joint_action: int, block: Block, size: int, future: Floats
) -> None:
    _, observation, probability = tables.sightings
    for state in range(len(block.arrived)):
        low = high = (0.0, 0.0, 0.0, 0.0)
        for sighting in sightings_of(tables, joint_action, state):
            weight, seen = probability[sighting], observation[sighting]
            if size == 1:
                alone = low[0] + weight * future[state, unsigned(block.successors[0, seen])]
                low = (alone, alone, alone, alone)
            else:
                low = _added(low, weight, future[state], block.successors[0, seen])
            if size > LANES:
                high = _added(high, weight, future[state], block.successors[1, seen])
        _store(block.arrived[state], (0, 1, 2, 3), 0.0, low)
        _store(block.arrived[state], (4, 5, 6, 7), 0.0, high)


@leaf
def _sum_transitions(
    tables: Tables, joint_action: int, block: Block, both: bool, values: Floats
) -> None:
    low_members, high_members = _members(block, 0), _members(block, 1)
    (_, next_state, probability), reward = tables.transitions, tables.reward[joint_action]
    for state in range(len(values)):
        low = high = (0.0, 0.0, 0.0, 0.0)
        for transition in transitions_of(tables, joint_action, state):
            weight = tables.discount * probability[transition]
            onward = block.arrived[next_state[transition]]
            low, high = _added(low, weight, onward, LOW), _added(high, weight, onward, HIGH)
        _store(values[state], low_members, reward[state], low)
        if both:
            _store(values[state], high_members, reward[state], high)


@leaf
def _members(block: Block, word: int) -> tuple[int, int, int, int]:
    own = block.members[word]
    return unsigned(own[0]), unsigned(own[1]), unsigned(own[2]), unsigned(own[3])


@leaf
def _added(sums: Four, weight: float, values: Floats, word: int) -> Four:
    return (
        sums[0] + weight * values[word & MASK],
        sums[1] + weight * values[word >> BITS & MASK],
        sums[2] + weight * values[word >> 2 * BITS & MASK],
        sums[3] + weight * values[word >> 3 * BITS & MASK],
    )


@leaf
def _store(row: Floats, members: tuple[int, int, int, int], reward: float, sums: Four) -> None:
    row[members[0]], row[members[1]] = reward + sums[0], reward + sums[1]
    row[members[2]], row[members[3]] = reward + sums[2], reward + sums[3]


@kernel
def values_through(
    tables: Tables, policy: Layers, future: Values, first_step: int, meter: Meter
) -> Values:
    """The values of some layers' first, from those after their last. Useless if stopped."""
    scratch = new_scratch()
    for step in range(len(policy.width) - 1, -1, -1):
        if meter.stop[0]:
            break
        layer = layer_at(policy, step)
        table = backed_up(tables, layer, future, first_step + step, spare(scratch))
        future = Values(layer.width.copy(), table)
    return future


@kernel
def best_values(values: Floats, scratch: Scratch = HEAP) -> Floats:
    """The largest entry of each row."""
    best = floats(scratch, len(values))
    for row in range(len(values)):
        best[row] = largest(values[row])
    return best


@leaf
def action_value(tables: Tables, state: int, joint_action: int, future: Floats) -> float:
    """One step's reward, and then the given value of the next state."""
    total = 0.0
    _, next_state, probability = tables.transitions
    for transition in transitions_of(tables, joint_action, state):
        total += probability[transition] * future[next_state[transition]]
    return float(tables.reward[joint_action, state] + tables.discount * total)


@kernel
def action_values(tables: Tables, future: Floats) -> Values:
    """The value of each joint action, as if it were a joint node."""
    table = floats(heap(), len(tables.start), len(tables.reward))
    for joint_action in range(len(tables.reward)):
        for state in range(len(table)):
            table[state, joint_action] = action_value(tables, state, joint_action, future)
    return Values(tables.actions, table)
