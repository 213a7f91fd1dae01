"""One agent's best nodes, while the other agents' nodes and the next layer stay as they are."""

from typing import NamedTuple

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import copied, strides
from decpomdp.planners.kernels.types import NONE, Floats, Layer, Occupancy, Tables, Values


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
    agents, actions, options = len(layer.width), tables.actions[agent], future.width[agent]
    reward = np.zeros((nodes, actions))
    onward = np.zeros((nodes, actions, tables.observations[agent], options))
    chance = np.zeros((nodes, actions, tables.observations[agent]))
    action_stride, node_stride = strides(tables.actions), strides(future.width)
    step = np.uint64(node_stride[agent])
    for entry in range(len(occupancy.mass)):
        state, mass, node = occupancy.state[entry], occupancy.mass[entry], occupancy.node[entry, agent]
        others_action = 0
        for other in range(agents):
            if other != agent:
                others_action += action_stride[other] * layer.action[other, occupancy.node[entry, other]]
        for action in range(actions):
            joint_action = others_action + action * action_stride[agent]
            reward[node, action] += mass * tables.reward[joint_action, state]
            row = joint_action * len(tables.start) + state
            for outcome in range(tables.first[row], tables.first[row + 1]):
                seen, others_next = tables.observation[outcome], 0
                for other in range(agents):
                    if other != agent:
                        at, heard = occupancy.node[entry, other], tables.parts[seen, other]
                        others_next += node_stride[other] * layer.next_node[other, at, heard]
                own, arrival = tables.parts[seen, agent], tables.next_state[outcome]
                chance[node, action, own] += mass * tables.probability[outcome]
                weight, column = tables.discount * mass * tables.probability[outcome], np.uint64(others_next)
                for option in range(options):
                    onward[node, action, own, option] += weight * future.table[arrival, column]
                    column += step
    return Gains(reward, onward, chance)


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
def improve_layer(tables: Tables, layer: Layer, occupancy: Occupancy, future: Values) -> tuple[float, Layer]:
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
