"""One agent's best response in one layer, while its teammates' nodes and later layers are fixed.

The value is then a sum over the agent's nodes. Each node earns a reward that depends on its action,
plus one term for each observation that depends on the action and on that observation's edge. So the
best edges can be chosen one by one.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.half_steps import (
    EntryChains,
    MovedMass,
    chains_of,
    clear,
    emissions_of,
    empty_moved_mass,
    move,
)
from decpomdp.planners.kernels.basics.indices import (
    best_index,
    largest,
    outcomes_of,
    product,
    strides,
)
from decpomdp.planners.kernels.basics.layers import copied, copy_node
from decpomdp.planners.kernels.basics.rounding import beats
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Layer, Occupancy, Tables, Values

MOST_ROUNDS = 8  # of best responses in one layer: the next pass goes on with what is left


class LayerGains(NamedTuple):
    """The terms of what each of an agent's nodes would earn, all weighted by the occupancy."""

    agent: int
    reward: Floats  # [node, action]
    onward: Floats  # [node, action, observation, next node] the discounted value of that edge
    chance: Floats  # [node, action, observation] the probability of taking that edge


class TeammateNodes(NamedTuple):
    """The other agents' joint nodes that occur, called teams, and their parts of joint indices."""

    number: Ints  # [entry] its team
    action: Ints  # [team] its part of the joint action
    next_node: Ints  # [team, joint observation] its part of the next joint node
    action_stride: Ints  # [agent]
    node_stride: Ints  # [agent]


@kernel
def gains_of(
    tables: Tables,
    layer: Layer,
    occupancy: Occupancy,
    agent: int,
    nodes: int,
    future: Values,
    scratch: Scratch,
) -> LayerGains:
    """Compute the terms of an agent's value for every node, action, observation and next node.

    The agent's actions and edges in the layer are not read. `nodes` is the number of its nodes in
    the occupancy.
    """
    actions, observations = tables.actions[agent], tables.observations[agent]
    reward, chance = floats(scratch, nodes, actions), floats(scratch, nodes, actions, observations)
    onward = floats(scratch, nodes, actions, observations, future.width[agent])
    gains = LayerGains(agent, reward, onward, chance)

    entries, combinations = len(occupancy.mass), product(layer.width) // layer.width[agent]
    most = min(entries, combinations)
    others = TeammateNodes(
        ints(scratch, entries),
        ints(scratch, most),
        ints(scratch, most, len(tables.parts)),
        strides(tables.actions, scratch),
        strides(future.width, scratch),
    )
    _number_teammates(tables, layer, occupancy, agent, others, ints(scratch, combinations))
    if tables.split:
        teams, moved = (
            chains_of(others.number, most, scratch),
            empty_moved_mass(tables, nodes, scratch),
        )
        sums = floats(scratch, observations, future.width[agent] + 1)
        _add_split_gains(tables, occupancy, others, teams, moved, sums, future, gains)
    else:
        _add_gains(tables, occupancy, others, future, gains)
    return gains


@leaf
def _number_teammates(
    tables: Tables,
    layer: Layer,
    occupancy: Occupancy,
    agent: int,
    others: TeammateNodes,
    known: Ints,
) -> None:
    """Fill in `others`. `known` must be zeros, one for each combination of the teammates' nodes."""
    count, agents = 0, len(layer.width)
    for entry in range(len(occupancy.mass)):
        key = 0
        for other in range(agents):
            if other != agent:
                key = key * layer.width[other] + occupancy.node[entry, other]
        if not known[key]:
            for other in range(agents):
                if other != agent:
                    node = occupancy.node[entry, other]
                    others.action[count] += others.action_stride[other] * layer.action[other, node]
                    for obs in range(len(tables.parts)):
                        target = layer.next_node[other, node, unsigned(tables.parts[obs, other])]
                        others.next_node[count, obs] += others.node_stride[other] * target
            count += 1
            known[key] = count
        others.number[entry] = known[key] - 1


@leaf
def _add_gains(
    tables: Tables, occupancy: Occupancy, others: TeammateNodes, future: Values, gains: LayerGains
) -> None:
    """Fill in the gains by summing over the outcomes of each entry and action."""
    agent, stride = unsigned(gains.agent), unsigned(others.node_stride[gains.agent])
    for entry in range(len(occupancy.mass)):
        state, mass = occupancy.state[entry], occupancy.mass[entry]
        node, team = unsigned(occupancy.node[entry, agent]), unsigned(others.number[entry])
        for action in range(gains.reward.shape[1]):
            joint_action = others.action[team] + action * others.action_stride[agent]
            gains.reward[node, action] += mass * tables.reward[joint_action, state]
            for outcome in outcomes_of(tables, joint_action, state):
                joint, weight = tables.observation[outcome], mass * tables.probability[outcome]
                obs, column = (
                    unsigned(tables.parts[joint, agent]),
                    unsigned(others.next_node[team, joint]),
                )
                gains.chance[node, action, obs] += weight
                onward, values = (
                    gains.onward[node, action, obs],
                    future.table[tables.next_state[outcome]],
                )
                weight *= tables.discount
                for option in range(len(onward)):
                    onward[option] += weight * values[column]
                    column += stride


@leaf
def _add_split_gains(
    tables: Tables,
    occupancy: Occupancy,
    others: TeammateNodes,
    teams: EntryChains,
    moved: MovedMass,
    sums: Floats,
    future: Values,
    gains: LayerGains,
) -> None:
    """Fill in the gains from split tables.

    All mass of one team first passes through the transitions, and then as one through the
    emissions.
    """
    agent = gains.agent
    for team, head in enumerate(teams.head):
        for action in range(gains.reward.shape[1] if head else 0):
            joint_action, link = others.action[team] + action * others.action_stride[agent], head
            while link:
                entry = unsigned(link - 1)
                state, mass = occupancy.state[entry], occupancy.mass[entry]
                node, link = occupancy.node[entry, agent], teams.link[entry]
                gains.reward[node, action] += mass * tables.reward[joint_action, state]
                move(tables, joint_action, state, mass, moved, node)
            for state in moved.states[: moved.used[0]]:
                _sum_emissions(tables, joint_action, state, others, team, agent, future, sums)
                _share_out(sums, moved.mass[state], tables.discount, action, gains)
            clear(moved)


@inlined
def _sum_emissions(
    tables: Tables,
    joint_action: int,
    state: int,
    others: TeammateNodes,
    team: int,
    agent: int,
    future: Values,
    sums: Floats,
) -> None:
    """Add to sums[observation, next node] the sum of O(o | a, s') V'(s', q') for one next state.

    The last column gets the probability of the agent's observation.
    """
    values, stride = future.table[unsigned(state)], unsigned(others.node_stride[agent])
    options = unsigned(sums.shape[1] - 1)
    for emission in emissions_of(tables, joint_action, state):
        obs, chance = tables.emissions.column[emission], tables.emissions.probability[emission]
        row = sums[unsigned(tables.parts[obs, unsigned(agent)])]
        column = unsigned(others.next_node[unsigned(team), obs])
        row[options] += chance
        for option in range(options):
            row[option] += chance * values[column]
            column += stride


@inlined
def _share_out(
    sums: Floats, masses: Floats, discount: float, action: int, gains: LayerGains
) -> None:
    """Add masses[node] times the sums to each node's gains, and clear the sums."""
    options = unsigned(sums.shape[1] - 1)
    for obs in range(len(sums)):
        if sums[obs, options] > 0:
            for node in range(len(masses)):
                if masses[node] > 0:
                    gains.chance[node, unsigned(action), obs] += masses[node] * sums[obs, options]
                    onward = gains.onward[node, unsigned(action), obs]
                    weight = discount * masses[node]
                    for option in range(options):
                        onward[option] += weight * sums[obs, option]
            for option in range(sums.shape[1]):
                sums[obs, option] = 0.0


@leaf
def node_value(gains: LayerGains, node: int, layer: Layer, slot: int) -> float:
    """Return what `node` would earn with the action and edges of node `slot` of the layer."""
    action, edges = layer.action[gains.agent, slot], layer.next_node[gains.agent, slot]
    total = gains.reward[node, action]
    for obs in range(gains.chance.shape[2]):
        total += gains.onward[node, action, obs, edges[obs]]
    return float(total)


@leaf
def best_node(gains: LayerGains, node: int, layer: Layer, slot: int) -> float:
    """Write the best action and edges for `node` into the layer's `slot`. Returns their value."""
    best = -np.inf
    for action in range(gains.reward.shape[1]):
        total = gains.reward[node, action]
        for obs in range(gains.chance.shape[2]):
            if gains.chance[node, action, obs] > 0:
                total += largest(gains.onward[node, action, obs])
        if total > best:
            best, layer.action[gains.agent, slot] = total, action
    choose_best_edges(gains, node, layer, slot)
    return best


@leaf
def choose_best_edges(gains: LayerGains, node: int, layer: Layer, slot: int) -> None:
    """Give node `slot` of the layer the edges that are best for `node`, after the slot's action.

    In a tie an edge stays as it was.
    """
    onward = gains.onward[node, layer.action[gains.agent, slot]]
    edges = layer.next_node[gains.agent, slot]
    for obs in range(len(onward)):
        best = best_index(onward[obs])
        if onward[obs, best] > onward[obs, edges[obs]]:
            edges[obs] = best


@kernel
def best_nodes(
    tables: Tables,
    layer: Layer,
    occupancy: Occupancy,
    agent: int,
    future: Values,
    scratch: Scratch = HEAP,
) -> None:
    """Make each of an agent's nodes in the layer a best response, in place."""
    gains = gains_of(tables, layer, occupancy, agent, layer.width[agent], future, scratch)
    for node in range(layer.width[agent]):
        best_node(gains, node, layer, node)


@kernel
def improve_layer(
    tables: Tables, layer: Layer, occupancy: Occupancy, future: Values, scratch: Scratch
) -> tuple[float, Layer]:
    """Alternate best responses in a layer, in place, until no agent gains. It never loses value.

    Returns the value, and a copy of the layer with NONE for the edges that are never taken. In the
    layer itself those lead to the node that suits their observation best overall.
    """
    agents, taken = len(layer.width), copied(tables, layer, scratch)
    value, settled, turn = 0.0, 0, 0
    while settled < agents and turn < MOST_ROUNDS * agents:
        agent, free = turn % agents, spare(scratch)
        gains = gains_of(tables, layer, occupancy, agent, layer.width[agent], future, free)
        before = value = 0.0
        for node in range(layer.width[agent]):
            before += node_value(gains, node, layer, node)
            value += best_node(gains, node, layer, node)
            copy_node(layer, agent, node, taken, node)
        _choose_unused_edges(gains, layer, taken, floats(free, future.width[agent]))
        settled, turn = 1 if beats(value, before) else settled + 1, turn + 1
    return value, taken


@leaf
def _choose_unused_edges(gains: LayerGains, layer: Layer, taken: Layer, overall: Floats) -> None:
    """Lead the edges that are never taken to the best node overall, and mark them in `taken`.

    They still matter, because they decide how good a change in an earlier layer looks.
    """
    action, edges = layer.action[gains.agent], layer.next_node[gains.agent]
    for obs in range(gains.chance.shape[2]):
        best = NONE
        for node in range(len(gains.chance)):
            if gains.chance[node, action[node], obs] == 0:
                if best == NONE:
                    best = _best_overall(gains, obs, edges[node, obs], overall)
                edges[node, obs], taken.next_node[gains.agent, node, obs] = best, NONE


@leaf
def _best_overall(gains: LayerGains, obs: int, current: int, overall: Floats) -> int:
    """Return the best next node after an observation, summed over all nodes and actions.

    In a tie it is `current`. overall[next node] is working memory.
    """
    for option in range(len(overall)):
        overall[option] = 0.0
    for node in range(len(gains.reward)):
        for action in range(gains.reward.shape[1]):
            for option in range(len(overall)):
                overall[option] += gains.onward[node, action, obs, option]
    best = best_index(overall)
    return best if overall[best] > overall[current] else current
