"""Values, from the last layer backward.

V[s, q] = R(s, a(q)) + discount * sum over outcomes (s', o) of P(s', o | s, a(q)) V'[s', next(q, o)]

The sum is held up by loads from memory, not by arithmetic. So four joint nodes with one joint
action share a pass over the table, and their next joint nodes are packed into one word.
"""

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
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Layers, Meter, Tables, Values

LANES, BITS = 4, 16
MASK = 2**BITS - 1


@leaf
def states_by(tables: Tables, step: int) -> int:
    """How many states can occur by a step. They are the first ones."""
    return int(tables.reach[min(step, len(tables.reach) - 1)])


def terminal_values(tables: Tables) -> Values:
    return Values(np.ones(len(tables.actions), np.int64), np.zeros((len(tables.start), 1)))


@kernel
def back_up(
    tables: Tables, layer: Layer, future: Values, step: int, scratch: Scratch = HEAP
) -> Values:
    """The layer's values, from the next layer's, in the states that can occur by this step.

    They outlast the scratch.
    """
    count, agents = product(layer.width), len(layer.width)
    values = np.empty((states_by(tables, step), count))
    nodes, successors = ints(scratch, count, agents), ints(scratch, len(tables.parts))
    latest, earlier = ints(scratch, len(tables.reward)), ints(scratch, count)
    _chain_by_action(tables, layer, nodes, latest, earlier)
    block, edges = ints(scratch, LANES), ints(scratch, tables.most_observations)
    stride, lanes = strides(future.width, scratch), LANES if future.table.shape[1] <= MASK else 1
    for joint_action in range(len(latest)):
        link = latest[joint_action]
        while link:
            size = 0
            while link and size < lanes:
                block[size], link, size = link - 1, earlier[link - 1], size + 1
            _pack_successors(tables, layer, nodes, block[:size], stride, edges, successors)
            if size == 1:
                _sum_one(tables, joint_action, successors, future.table, values, block[0])
            else:
                _sum_four(tables, joint_action, successors, future.table, values, block[:size])
    return Values(layer.width.copy(), values)


@leaf
def _chain_by_action(
    tables: Tables, layer: Layer, nodes: Ints, latest: Ints, earlier: Ints
) -> None:
    """Fill in nodes[joint node, agent], and link the joint nodes that share a joint action.

    A link is 1 + a joint node: latest[joint action] to the last, earlier[joint node] to the one
    before it.
    """
    for joint in range(len(nodes)):
        carry = int(joint > 0)
        for agent in range(len(layer.width) - 1, -1, -1):
            node = nodes[joint - 1, agent] + carry if joint else 0
            carry = int(node == layer.width[agent])
            nodes[joint, agent] = 0 if carry else node
        joint_action = joint_action_at(tables, layer, nodes[joint])
        earlier[joint], latest[joint_action] = latest[joint_action], joint + 1


@leaf
def _pack_successors(
    tables: Tables, layer: Layer, nodes: Ints, block: Ints, stride: Ints, edges: Ints, packed: Ints
) -> None:
    """packed[joint observation] holds the next joint node of each of the block's, BITS apart."""
    packed[0], size = 0, 1
    for agent in range(len(stride) - 1, -1, -1):
        for seen in range(tables.observations[agent]):
            edges[seen] = 0
            for lane in range(len(block)):
                node = unsigned(nodes[unsigned(block[lane]), agent])
                edges[seen] += layer.next_node[agent, node, seen] * stride[agent] << lane * BITS
        for seen in range(tables.observations[agent] - 1, -1, -1):
            for later in range(size):  # the joint observations of the later agents
                packed[unsigned(seen * size + later)] = edges[seen] + packed[later]
        size *= tables.observations[agent]


@leaf
def _sum_one(
    tables: Tables, joint_action: int, successors: Ints, future: Floats, values: Floats, node: int
) -> None:
    for state in range(len(values)):
        total = 0.0
        for outcome in outcomes_of(tables, joint_action, state):
            successor = unsigned(successors[tables.observation[outcome]])
            total += tables.probability[outcome] * future[tables.next_state[outcome], successor]
        values[state, unsigned(node)] = tables.reward[joint_action, state] + tables.discount * total


@leaf
def _sum_four(
    tables: Tables, joint_action: int, packed: Ints, future: Floats, values: Floats, block: Ints
) -> None:
    """A block of two or three repeats its first node, whose own sum is then written last."""
    node0, node1 = unsigned(block[0]), unsigned(block[1])
    node2, node3 = unsigned(block[2 * (len(block) > 2)]), unsigned(block[3 * (len(block) > 3)])
    first, reward = tables.first[joint_action * len(tables.start) :], tables.reward[joint_action]
    next_state, observation, probability = tables.next_state, tables.observation, tables.probability
    outcome, discount = unsigned(first[0]), tables.discount
    for state in range(len(values)):
        sum0 = sum1 = sum2 = sum3 = 0.0
        end = unsigned(first[unsigned(state + 1)])
        while True:  # no row is empty
            weight = probability[outcome]
            onward, word = future[next_state[outcome]], packed[observation[outcome]]
            sum0 += weight * onward[word & MASK]
            sum1 += weight * onward[word >> BITS & MASK]
            sum2 += weight * onward[word >> 2 * BITS & MASK]
            sum3 += weight * onward[word >> 3 * BITS & MASK]
            outcome += unsigned(1)
            if outcome == end:
                break
        row, now = values[state], reward[state]
        row[node3], row[node2] = now + discount * sum3, now + discount * sum2
        row[node1], row[node0] = now + discount * sum1, now + discount * sum0


@kernel
def values_through(
    tables: Tables, policy: Layers, future: Values, first_step: int, meter: Meter
) -> Values:
    """The values of some layers' first, from those after their last. Useless if stopped."""
    scratch = new_scratch()
    for step in range(len(policy.width) - 1, -1, -1):
        if meter.stop[0]:
            break
        future = back_up(tables, layer_at(policy, step), future, first_step + step, spare(scratch))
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
    for outcome in outcomes_of(tables, joint_action, state):
        total += tables.probability[outcome] * future[tables.next_state[outcome]]
    return float(tables.reward[joint_action, state] + tables.discount * total)


@kernel
def action_values(tables: Tables, future: Floats) -> Values:
    """The value of each joint action, as if it were a joint node."""
    table = floats(heap(), len(tables.start), len(tables.reward))
    for joint_action in range(len(tables.reward)):
        for state in range(len(table)):
            table[state, joint_action] = action_value(tables, state, joint_action, future)
    return Values(tables.actions, table)
