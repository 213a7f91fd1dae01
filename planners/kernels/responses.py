"""One agent's best nodes, while the other agents' nodes and the next layer stay as they are."""

from typing import NamedTuple

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import copied, outcomes_of, product, strides, unsigned
from decpomdp.planners.kernels.types import NONE, Floats, Ints, Layer, Occupancy, Tables, Values


class Gains(NamedTuple):
    """What each of an agent's nodes would earn: one reward, plus one onward term an observation."""

    reward: Floats  # [node, action]
    onward: Floats  # [node, action, observation, next node]
    chance: Floats  # [node, action, observation]


@kernel
def gains_of(
    tables: Tables, layer: Layer, occupancy: Occupancy, agent: int, nodes: int, future: Values
) -> Gains:
    """The agent's own part of the layer is not read: `nodes` says how many the occupancy has."""
    actions, observations, options = (
        tables.actions[agent],
        tables.observations[agent],
        future.width[agent],
    )
    gains = Gains(
        np.zeros((nodes, actions)),
        np.zeros((nodes, actions, observations, options)),
        np.zeros((nodes, actions, observations)),
    )
    action_stride, node_stride = strides(tables.actions), strides(future.width)
    others, others_action, others_next = _teammates(
        tables, layer, occupancy, agent, action_stride, node_stride
    )
    step = unsigned(node_stride[agent])
    for entry in range(len(occupancy.mass)):
        state, mass = unsigned(occupancy.state[entry]), occupancy.mass[entry]
        node, team = unsigned(occupancy.node[entry, agent]), unsigned(others[entry])
        for action in range(actions):
            joint_action = others_action[team] + action * action_stride[agent]
            gains.reward[node, action] += mass * tables.reward[joint_action, state]
            for outcome in outcomes_of(
                tables.first, joint_action * len(tables.start) + occupancy.state[entry]
            ):
                seen, arrival = tables.observation[outcome], tables.next_state[outcome]
                own, column = unsigned(tables.parts[seen, agent]), unsigned(others_next[team, seen])
                weight = mass * tables.probability[outcome]
                gains.chance[node, action, own] += weight
                weight *= tables.discount
                for option in range(options):
                    gains.onward[node, action, own, option] += (
                        weight * future.table[arrival, column]
                    )
                    column += step
    return gains


@kernel
def _teammates(
    tables: Tables,
    layer: Layer,
    occupancy: Occupancy,
    agent: int,
    action_stride: Ints,
    node_stride: Ints,
) -> tuple[Ints, Ints, Ints]:
    """Number the other agents' joint nodes that occur. Returns each entry's number, and for each
    number their part of the joint action and, by joint observation, of the next joint node."""
    entries, agents = occupancy.node.shape
    combinations = product(layer.width) // layer.width[agent]
    known, number, count = np.zeros(combinations, np.int64), np.zeros(entries, np.int64), 0
    action = np.zeros(min(entries, combinations), np.int64)
    following = np.zeros((len(action), len(tables.parts)), np.int64)
    for entry in range(entries):
        key = 0
        for other in range(agents):
            if other != agent:
                key = key * layer.width[other] + occupancy.node[entry, other]
        if not known[key]:
            for other in range(agents):
                if other != agent:
                    node = occupancy.node[entry, other]
                    action[count] += action_stride[other] * layer.action[other, node]
                    for seen in range(len(tables.parts)):
                        target = layer.next_node[other, node, unsigned(tables.parts[seen, other])]
                        following[count, seen] += node_stride[other] * target
            count += 1
            known[key] = count
        number[entry] = known[key] - 1
    return number, action, following


@kernel
def node_value(gains: Gains, node: int, layer: Layer, agent: int, slot: int) -> float:
    """What the node in a slot of the layer would earn in the place of the given one."""
    action = layer.action[agent, slot]
    total = gains.reward[node, action]
    for seen in range(gains.chance.shape[2]):
        total += gains.onward[node, action, seen, layer.next_node[agent, slot, seen]]
    return float(total)


@kernel
def best_node(gains: Gains, node: int, layer: Layer, agent: int, slot: int) -> float:
    """Write the best node into a slot of the layer, and return what it earns.

    An edge for an observation that cannot occur is left as it was.
    """
    _, actions, observations, options = gains.onward.shape
    best = -np.inf
    for action in range(actions):
        total = gains.reward[node, action]
        for seen in range(observations):
            if gains.chance[node, action, seen] > 0:
                most = -np.inf
                for option in range(options):
                    most = max(most, gains.onward[node, action, seen, option])
                total += most
        if total > best:
            best, layer.action[agent, slot] = total, action
    aim_edges(gains, node, layer, agent, slot)
    return best


@kernel
def aim_edges(gains: Gains, node: int, layer: Layer, agent: int, slot: int) -> None:
    """Give the node in a slot the best edges for its action."""
    onward = gains.onward[node, layer.action[agent, slot]]
    for seen in range(len(onward)):
        for option in range(onward.shape[1]):
            if onward[seen, option] > onward[seen, layer.next_node[agent, slot, seen]]:
                layer.next_node[agent, slot, seen] = option


@kernel
def best_nodes(
    tables: Tables, layer: Layer, occupancy: Occupancy, agent: int, future: Values
) -> None:
    """Make each of the agent's nodes a best response."""
    gains = gains_of(tables, layer, occupancy, agent, layer.width[agent], future)
    for node in range(layer.width[agent]):
        best_node(gains, node, layer, agent, node)


@kernel
def improve_layer(
    tables: Tables, layer: Layer, occupancy: Occupancy, future: Values
) -> tuple[float, Layer]:
    """Let the agents respond to each other in turn until none gains. This never loses value.

    Returns the value, and a copy of the layer with NONE for the edges that are never taken. In the
    layer itself those lead to the node that suits their observation best overall.
    """
    agents = len(layer.width)
    taken = copied(layer)
    value, settled, turn = 0.0, 0, 0
    while settled < agents and turn < 8 * agents:
        agent = turn % agents
        gains = gains_of(tables, layer, occupancy, agent, layer.width[agent], future)
        before = value = 0.0
        for node in range(layer.width[agent]):
            before += node_value(gains, node, layer, agent, node)
            value += best_node(gains, node, layer, agent, node)
        _aim_idle_edges(gains, layer, agent, taken)
        settled = 1 if value > before + tables.noise else settled + 1
        turn += 1
    return value, taken


@kernel
def _aim_idle_edges(gains: Gains, layer: Layer, agent: int, taken: Layer) -> None:
    """Edges that are never taken still decide how good a change in an earlier layer looks."""
    nodes, actions, observations, options = gains.onward.shape
    overall = np.zeros(options)
    for seen in range(observations):
        best = NONE
        for node in range(nodes):
            action = taken.action[agent, node] = layer.action[agent, node]
            taken.next_node[agent, node, seen] = layer.next_node[agent, node, seen]
            if gains.chance[node, action, seen] > 0:
                continue
            if best == NONE:
                best = layer.next_node[agent, node, seen]
                for option in range(options):
                    overall[option] = 0.0
                for source in range(nodes):
                    for tried in range(actions):
                        for option in range(options):
                            overall[option] += gains.onward[source, tried, seen, option]
                for option in range(options):
                    if overall[option] > overall[best]:
                        best = option
            layer.next_node[agent, node, seen], taken.next_node[agent, node, seen] = best, NONE
