"""Values, from the last layer backward.

V[s, q] = R(s, a(q)) + discount * sum over outcomes (s', o) of P(s', o | s, a(q)) V'[s', next(q, o)]
"""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import (
    descending,
    layer_at,
    outcomes_of,
    product,
    strides,
    unsigned,
)
from decpomdp.planners.kernels.types import (
    Flags,
    Floats,
    Graph,
    Ints,
    Layer,
    Occupancy,
    Tables,
    Values,
)


@kernel
def states_by(tables: Tables, step: int) -> int:
    """How many states can occur by a step. They are the first ones."""
    return int(tables.reach[min(step, len(tables.reach) - 1)])


def terminal_values(tables: Tables) -> Values:
    return Values(np.ones(len(tables.actions), np.int64), np.zeros((len(tables.start), 1)))


@kernel
def back_up(tables: Tables, layer: Layer, future: Values, step: int) -> Values:
    """The layer's values, from the next layer's, in the states that can occur by this step."""
    states, joint_nodes = states_by(tables, step), product(layer.width)
    values = np.empty((states, joint_nodes))
    action = _joint_actions(tables, layer)
    order = descending(action)
    total = np.zeros(joint_nodes)
    begin = 0
    while begin < joint_nodes:  # joint nodes with one joint action share its pass over the table
        joint_action, end = int(action[order[begin]]), begin
        while end < joint_nodes and action[order[end]] == joint_action:
            end += 1
        members = order[begin:end]
        successor = _successors(tables, layer, members, future.width)
        for state in range(states):
            row = joint_action * len(tables.start) + state
            for outcome in outcomes_of(tables.first, row):
                chance, arrival = tables.probability[outcome], tables.next_state[outcome]
                seen = tables.observation[outcome]
                for member in range(len(members)):
                    total[member] += chance * future.table[arrival, successor[seen, member]]
            reward = tables.reward[joint_action, state]
            for member in range(len(members)):
                values[state, unsigned(members[member])] = reward + tables.discount * total[member]
                total[member] = 0.0
        begin = end
    return Values(layer.width.copy(), values)


@kernel
def values_through(
    tables: Tables, graph: Graph, future: Values, first_step: int, stop: Flags
) -> Values:
    """The values of some layers' first, from those after their last. Useless if stopped."""
    for step in range(len(graph.width) - 1, -1, -1):
        if stop[0]:
            break
        future = back_up(tables, layer_at(graph, step), future, first_step + step)
    return future


@kernel
def _joint_actions(tables: Tables, layer: Layer) -> Floats:
    """Each joint node's joint action, as a key to sort by."""
    action, size = np.zeros(product(layer.width)), 1
    for agent in range(len(layer.width)):
        width = layer.width[agent]
        for earlier in range(size - 1, -1, -1):
            base = action[earlier] * tables.actions[agent]
            for node in range(width):
                action[earlier * width + node] = base + layer.action[agent, node]
        size *= width
    return action


@kernel
def _successors(tables: Tables, layer: Layer, joint_nodes: Ints, next_width: Ints) -> np.ndarray:
    """The next joint node, as [joint observation, one of the given joint nodes]."""
    successor = np.zeros((len(tables.parts), len(joint_nodes)), np.uint32)
    edge = np.zeros((layer.next_node.shape[2], len(joint_nodes)), np.uint32)
    stride, next_stride = strides(layer.width), strides(next_width)
    for agent in range(len(stride)):
        for member in range(len(joint_nodes)):
            node = joint_nodes[member] // stride[agent] % layer.width[agent]
            for own in range(tables.observations[agent]):
                edge[own, member] = layer.next_node[agent, node, own] * next_stride[agent]
        for seen in range(len(tables.parts)):
            own = tables.parts[seen, agent]
            for member in range(len(joint_nodes)):
                successor[seen, member] += edge[own, member]
    return successor


@kernel
def value_of(occupancy: Occupancy, values: Values) -> float:
    total = 0.0
    for entry in range(len(occupancy.mass)):
        joint_node = 0
        for agent in range(len(values.width)):
            joint_node = joint_node * values.width[agent] + occupancy.node[entry, agent]
        total += occupancy.mass[entry] * values.table[occupancy.state[entry], joint_node]
    return total


@kernel
def best_values(values: Floats) -> Floats:
    """The largest entry of each row."""
    best = np.zeros(len(values))
    for row in range(len(values)):
        most = -np.inf
        for column in range(values.shape[1]):
            most = max(most, values[row, column])
        best[row] = most
    return best


@kernel
def action_values(tables: Tables, future: Floats) -> Floats:
    """[state, joint action]: one step's reward, and then the given value of the next state."""
    joint_actions, states = tables.reward.shape
    values = np.empty((states, joint_actions))
    for joint_action in range(joint_actions):
        for state in range(states):
            row, total = joint_action * states + state, 0.0
            for outcome in outcomes_of(tables.first, row):
                total += tables.probability[outcome] * future[tables.next_state[outcome]]
            values[state, joint_action] = (
                tables.reward[joint_action, state] + tables.discount * total
            )
    return values
