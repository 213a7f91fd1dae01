"""Policy evaluation from the last layer backward.

    V(s, q) = R(s, a(q)) + discount * sum over s', o of P(s', o | s, a(q)) V'(s', next(q, o))

The speed of this sum is limited by loads from memory, not by arithmetic. So up to eight joint nodes
with the same joint action form a *block*, which shares one pass over the table. Their next joint
nodes are packed into two 64-bit words, each with four *lanes*.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.half_steps import emissions_of, transitions_of
from decpomdp.planners.kernels.basics.indices import (
    joint_action_at,
    largest,
    outcomes_of,
    product,
    strides,
)
from decpomdp.planners.kernels.basics.layers import layer_at
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Layers, Meter, Tables, Values

LANES = 4  # joint nodes in one word
LANE_BITS = 16
LANE_MASK = 2**LANE_BITS - 1
LOW_COLUMNS = 0x0003_0002_0001_0000  # the word whose lanes hold 0, 1, 2 and 3
HIGH_COLUMNS = 0x0007_0006_0005_0004  # the word whose lanes hold 4, 5, 6 and 7

LaneSums = tuple[float, float, float, float]


class ActionGroups(NamedTuple):
    """A layer's joint nodes, in one linked list for each joint action.

    A link is 1 + a joint node, and 0 ends a list.
    """

    nodes: Ints  # [joint node, agent]
    latest: Ints  # [joint action] a link to its last joint node
    earlier: Ints  # [joint node] a link to the previous one with the same joint action


class Block(NamedTuple):
    """Up to eight joint nodes with one joint action, which share a pass over the table."""

    members: Ints  # [word, lane] the joint nodes
    successors: Ints  # [word, joint observation] each member's next joint node, in its lane
    edges: Ints  # [observation] room for one agent's part of the successors
    stride: Ints  # [agent] in the index of the next joint node
    arrival_values: Floats  # [next state, member] the mean of V' over the emissions, if split


@leaf
def states_by(tables: Tables, step: int) -> int:
    """Return how many states can occur by a step. They are the states with the lowest indices."""
    return int(tables.reach[min(step, len(tables.reach) - 1)])


def terminal_values(tables: Tables) -> Values:
    """Return the values after the last step: zeros, for one node of each agent."""
    return Values(np.ones(len(tables.actions), np.int64), np.zeros((len(tables.start), 1)))


def back_up(tables: Tables, layer: Layer, future: Values, step: int) -> Values:
    """Compute a layer's values from the next layer's, in the states that can occur by this step."""
    return Values(layer.width, backed_up(tables, layer, future, step, HEAP))


@kernel
def backed_up(tables: Tables, layer: Layer, future: Values, step: int, scratch: Scratch) -> Floats:
    """Compute the table [state, joint node] of `back_up`. It does not lie in the scratch."""
    count, agents, actions = product(layer.width), len(layer.width), len(tables.reward)
    groups = ActionGroups(
        ints(scratch, count, agents), ints(scratch, actions), ints(scratch, count)
    )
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
def _group_by_action(tables: Tables, layer: Layer, groups: ActionGroups) -> None:
    """Fill in the groups, which start as zeros."""
    nodes, latest, earlier = groups
    for joint_node in range(len(nodes)):
        carry = 1
        for agent in range(len(layer.width) - 1 if joint_node else -1, -1, -1):
            node = nodes[unsigned(joint_node - 1), unsigned(agent)] + carry
            carry = 1 if node == layer.width[unsigned(agent)] else 0
            nodes[joint_node, unsigned(agent)] = 0 if carry else node
        joint_action = unsigned(joint_action_at(tables, layer, nodes[joint_node]))
        earlier[joint_node], latest[joint_action] = latest[joint_action], joint_node + 1


@leaf
def _sum_blocks(
    tables: Tables, layer: Layer, groups: ActionGroups, block: Block, future: Floats, values: Floats
) -> None:
    """Cut each joint action's nodes into blocks, and write their values[state, joint node]."""
    max_size = 2 * LANES if future.shape[1] <= LANE_MASK else 1
    for joint_action, link in enumerate(groups.latest):
        while link:
            size, first = 0, link - 1
            for lane in range(2 * LANES):  # spare lanes repeat the first
                taken = link > 0 and size < max_size
                block.members[lane // LANES, lane % LANES] = link - 1 if taken else first
                link, size = groups.earlier[link - 1] if taken else link, size + taken
            for word in range(2 if size > LANES else 1):
                _pack_successors(tables, layer, groups.nodes, block, word, size > 1)
            if tables.split:
                _sum_emissions(tables, joint_action, block, size, future)
                _sum_transitions(tables, joint_action, block, size > LANES, values)
            elif size > 1:
                _sum_many(tables, joint_action, block, size > LANES, future, values)
            else:
                _sum_one(tables, joint_action, block, future, values)


@leaf
def _pack_successors(
    tables: Tables, layer: Layer, nodes: Ints, block: Block, word: int, all_lanes: bool
) -> None:
    """Fill in one word of block.successors. Without `all_lanes`, one member takes all of it."""
    packed, edges, size = block.successors[word], block.edges, 1
    first, second, third, fourth = _members(block, word)
    for joint_obs in range(1 if tables.combined else len(packed)):
        packed[joint_obs] = 0
    for agent in range(len(layer.width) - 1, -1, -1):
        graph, count = layer.next_node[agent], tables.observations[agent]
        node0, node1 = unsigned(nodes[first, agent]), unsigned(nodes[second, agent])
        node2, node3 = unsigned(nodes[third, agent]), unsigned(nodes[fourth, agent])
        for obs in range(count):
            others = (
                graph[node1, obs]
                | graph[node2, obs] << LANE_BITS
                | graph[node3, obs] << 2 * LANE_BITS
            )
            edges[obs] = (
                graph[node0, obs] + (others << LANE_BITS if all_lanes else 0)
            ) * block.stride[agent]
        if not tables.combined:
            for joint_obs in range(len(packed)):
                packed[joint_obs] += edges[unsigned(tables.parts[joint_obs, agent])]
            continue
        for obs in range(count - 1, -1, -1):
            edge, target = edges[obs], packed[obs * size :]
            for later in range(size):  # the joint observations of the later agents
                target[later] = edge + packed[later]
        size *= count


@leaf
def _sum_one(
    tables: Tables, joint_action: int, block: Block, future: Floats, values: Floats
) -> None:
    """Write the values of a block with one member, by summing over the outcomes."""
    successors, node = block.successors[0], block.members[0, 0]
    for state in range(len(values)):
        total = 0.0
        for outcome in outcomes_of(tables, joint_action, state):
            successor = unsigned(successors[tables.observation[outcome]])
            total += tables.probability[outcome] * future[tables.next_state[outcome], successor]
        values[state, unsigned(node)] = tables.reward[joint_action, state] + tables.discount * total


@leaf
def _sum_many(
    tables: Tables,
    joint_action: int,
    block: Block,
    both_words: bool,
    future: Floats,
    values: Floats,
) -> None:
    """Write the values of a block with several members, by summing over the outcomes."""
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
            if both_words:
                high = _added(high, weight, onward, block.successors[1, observation[outcome]])
            outcome += unsigned(1)
            if outcome == end:
                break
        _store(values[state], low_members, reward[state], low)
        if both_words:
            _store(values[state], high_members, reward[state], high)


@leaf
def _sum_emissions(
    tables: Tables, joint_action: int, block: Block, size: int, future: Floats
) -> None:
    """Write sum over o of O(o | a, s') V'(s', next(q, o)) into block.arrival_values[s', member]."""
    _, observation, probability = tables.emissions
    for state in range(len(block.arrival_values)):
        low = high = (0.0, 0.0, 0.0, 0.0)
        for emission in emissions_of(tables, joint_action, state):
            weight, joint_obs = probability[emission], observation[emission]
            if size == 1:
                alone = low[0] + weight * future[state, unsigned(block.successors[0, joint_obs])]
                low = (alone, alone, alone, alone)
            else:
                low = _added(low, weight, future[state], block.successors[0, joint_obs])
            if size > LANES:
                high = _added(high, weight, future[state], block.successors[1, joint_obs])
        _store(block.arrival_values[state], (0, 1, 2, 3), 0.0, low)
        _store(block.arrival_values[state], (4, 5, 6, 7), 0.0, high)


@leaf
def _sum_transitions(
    tables: Tables, joint_action: int, block: Block, both_words: bool, values: Floats
) -> None:
    """Write R(s, a) + discount * sum over s' of T(s' | s, a) block.arrival_values[s', member]."""
    low_members, high_members = _members(block, 0), _members(block, 1)
    (_, next_state, probability), reward = tables.transitions, tables.reward[joint_action]
    for state in range(len(values)):
        low = high = (0.0, 0.0, 0.0, 0.0)
        for transition in transitions_of(tables, joint_action, state):
            weight = tables.discount * probability[transition]
            onward = block.arrival_values[next_state[transition]]
            low, high = (
                _added(low, weight, onward, LOW_COLUMNS),
                _added(high, weight, onward, HIGH_COLUMNS),
            )
        _store(values[state], low_members, reward[state], low)
        if both_words:
            _store(values[state], high_members, reward[state], high)


@leaf
def _members(block: Block, word: int) -> tuple[int, int, int, int]:
    lanes = block.members[word]
    return unsigned(lanes[0]), unsigned(lanes[1]), unsigned(lanes[2]), unsigned(lanes[3])


@leaf
def _added(sums: LaneSums, weight: float, values: Floats, word: int) -> LaneSums:
    """Add to each lane's sum the weight times the value whose index is in that lane of the word."""
    return (
        sums[0] + weight * values[word & LANE_MASK],
        sums[1] + weight * values[word >> LANE_BITS & LANE_MASK],
        sums[2] + weight * values[word >> 2 * LANE_BITS & LANE_MASK],
        sums[3] + weight * values[word >> 3 * LANE_BITS & LANE_MASK],
    )


@leaf
def _store(row: Floats, members: tuple[int, int, int, int], reward: float, sums: LaneSums) -> None:
    row[members[0]], row[members[1]] = reward + sums[0], reward + sums[1]
    row[members[2]], row[members[3]] = reward + sums[2], reward + sums[3]


@kernel
def values_through(
    tables: Tables, policy: Layers, future: Values, first_step: int, meter: Meter
) -> Values:
    """Back up from `future`, the values after the last of some layers, to those of the first.

    `first_step` is the step at which that first layer acts. The result is invalid if the meter
    stops the work.
    """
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
    """Return the maximum of each row of a matrix."""
    best = floats(scratch, len(values))
    for row in range(len(values)):
        best[row] = largest(values[row])
    return best


@leaf
def action_value(tables: Tables, state: int, joint_action: int, future: Floats) -> float:
    """Return Q(s, a) = R(s, a) + discount * sum over s' of T(s' | s, a) future[s']."""
    total = 0.0
    _, next_state, probability = tables.transitions
    for transition in transitions_of(tables, joint_action, state):
        total += probability[transition] * future[next_state[transition]]
    return float(tables.reward[joint_action, state] + tables.discount * total)


@kernel
def action_values(tables: Tables, future: Floats) -> Values:
    """Return every `action_value`, as the Values of a layer with one node for each action."""
    table = floats(heap(), len(tables.start), len(tables.reward))
    for joint_action in range(len(tables.reward)):
        for state in range(len(table)):
            table[state, joint_action] = action_value(tables, state, joint_action, future)
    return Values(tables.actions, table)
