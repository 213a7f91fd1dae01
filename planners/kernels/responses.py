"""One agent's best nodes, while the other agents' nodes and the next layer stay as they are."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import best_index, largest, outcomes_of, product, strides
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.layers import copied, copy_node
from decpomdp.planners.kernels.moving import (
    Chains,
    Moved,
    chains_of,
    clear,
    move,
    nothing_moved,
    sightings_of,
)
from decpomdp.planners.kernels.rounding import beats
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Layer, Occupancy, Tables, Values

MOST_ROUNDS = 8  # of best responses in one layer: the next pass goes on with what is left


class Gains(NamedTuple):
    """What each of an agent's nodes would earn: one reward, plus one onward term an observation."""

    agent: int
    reward: Floats  # [node, action]
    onward: Floats  # [node, action, observation, next node]
    chance: Floats  # [node, action, observation]


class Teammates(NamedTuple):
    """The other agents' joint nodes that occur, by number, and their parts of the joint indices."""

    number: Ints  # [entry]
    action: Ints  # [number]
    next_node: Ints  # [number, joint observation]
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
) -> Gains:
    """The agent's own part of the layer is not read: `nodes` says how many the occupancy has."""
    actions, observations = tables.actions[agent], tables.observations[agent]
    reward, chance = floats(scratch, nodes, actions), floats(scratch, nodes, actions, observations)
    onward = floats(scratch, nodes, actions, observations, future.width[agent])
    gains = Gains(agent, reward, onward, chance)

    entries, combinations = len(occupancy.mass), product(layer.width) // layer.width[agent]
    most = min(entries, combinations)
    others = Teammates(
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
            nothing_moved(tables, nodes, scratch),
        )
        sums = floats(scratch, observations, future.width[agent] + 1)
        _add_gains_by_team(tables, occupancy, others, teams, moved, sums, future, gains)
    else:
        _add_gains(tables, occupancy, others, future, gains)
    return gains


@leaf
def _number_teammates(
    tables: Tables, layer: Layer, occupancy: Occupancy, agent: int, others: Teammates, known: Ints
) -> None:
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
                    for seen in range(len(tables.parts)):
                        target = layer.next_node[other, node, unsigned(tables.parts[seen, other])]
                        others.next_node[count, seen] += others.node_stride[other] * target
            count += 1
            known[key] = count
        others.number[entry] = known[key] - 1


@leaf
def _add_gains(
    tables: Tables, occupancy: Occupancy, others: Teammates, future: Values, gains: Gains
) -> None:
    agent, stride = unsigned(gains.agent), unsigned(others.node_stride[gains.agent])
    for entry in range(len(occupancy.mass)):
        state, mass = occupancy.state[entry], occupancy.mass[entry]
        node, team = unsigned(occupancy.node[entry, agent]), unsigned(others.number[entry])
        for action in range(gains.reward.shape[1]):
            joint_action = others.action[team] + action * others.action_stride[agent]
            gains.reward[node, action] += mass * tables.reward[joint_action, state]
            for outcome in outcomes_of(tables, joint_action, state):
                seen, weight = tables.observation[outcome], mass * tables.probability[outcome]
                own, column = (
                    unsigned(tables.parts[seen, agent]),
                    unsigned(others.next_node[team, seen]),
                )
                gains.chance[node, action, own] += weight
                onward, values = (
                    gains.onward[node, action, own],
                    future.table[tables.next_state[outcome]],
                )
                weight *= tables.discount
                for option in range(len(onward)):
                    onward[option] += weight * values[column]
                    column += stride


@leaf
def _add_gains_by_team(
    tables: Tables,
    occupancy: Occupancy,
    others: Teammates,
    teams: Chains,
    moved: Moved,
    sums: Floats,
    future: Values,
    gains: Gains,
) -> None:
    """In split tables, all mass with the same teammates moves first and is then observed as one."""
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
                _sum_sightings(tables, joint_action, state, others, team, agent, future, sums)
                _share_out(sums, moved.mass[state], tables.discount, action, gains)
            clear(moved)


@inlined
def _sum_sightings(
    tables: Tables,
    joint_action: int,
    state: int,
    others: Teammates,
    team: int,
    agent: int,
    future: Values,
    sums: Floats,
) -> None:
    """Add to sums[own observation] what each next node earns in a state, and last the chance."""
    values, stride = future.table[unsigned(state)], unsigned(others.node_stride[agent])
    options = unsigned(sums.shape[1] - 1)
    for sighting in sightings_of(tables, joint_action, state):
        seen, chance = tables.sightings.column[sighting], tables.sightings.probability[sighting]
        own = sums[unsigned(tables.parts[seen, unsigned(agent)])]
        column = unsigned(others.next_node[unsigned(team), seen])
        own[options] += chance
        for option in range(options):
            own[option] += chance * values[column]
            column += stride


@inlined
def _share_out(sums: Floats, masses: Floats, discount: float, action: int, gains: Gains) -> None:
    """Give each node its mass times the sums, which are then zeros again."""
    options = unsigned(sums.shape[1] - 1)
    for seen in range(len(sums)):
        if sums[seen, options] > 0:
            for node in range(len(masses)):
                if masses[node] > 0:
                    gains.chance[node, unsigned(action), seen] += masses[node] * sums[seen, options]
                    onward = gains.onward[node, unsigned(action), seen]
                    weight = discount * masses[node]
                    for option in range(options):
                        onward[option] += weight * sums[seen, option]
            for option in range(sums.shape[1]):
                sums[seen, option] = 0.0


@leaf
def node_value(gains: Gains, node: int, layer: Layer, slot: int) -> float:
    """What the node in a slot of the layer would earn in the place of the given one."""
    action, edges = layer.action[gains.agent, slot], layer.next_node[gains.agent, slot]
    total = gains.reward[node, action]
    for seen in range(gains.chance.shape[2]):
        total += gains.onward[node, action, seen, edges[seen]]
    return float(total)


@leaf
def best_node(gains: Gains, node: int, layer: Layer, slot: int) -> float:
    """Write the best node into a slot of the layer, and return what it earns."""
    best = -np.inf
    for action in range(gains.reward.shape[1]):
        total = gains.reward[node, action]
        for seen in range(gains.chance.shape[2]):
            if gains.chance[node, action, seen] > 0:
                total += largest(gains.onward[node, action, seen])
        if total > best:
            best, layer.action[gains.agent, slot] = total, action
    aim_edges(gains, node, layer, slot)
    return best


@leaf
def aim_edges(gains: Gains, node: int, layer: Layer, slot: int) -> None:
    """Give the node in a slot the best edges for its action. In a tie an edge stays as it was."""
    onward = gains.onward[node, layer.action[gains.agent, slot]]
    edges = layer.next_node[gains.agent, slot]
    for seen in range(len(onward)):
        best = best_index(onward[seen])
        if onward[seen, best] > onward[seen, edges[seen]]:
            edges[seen] = best


@kernel
def best_nodes(
    tables: Tables,
    layer: Layer,
    occupancy: Occupancy,
    agent: int,
    future: Values,
    scratch: Scratch = HEAP,
) -> None:
    """Make each of the agent's nodes a best response."""
    gains = gains_of(tables, layer, occupancy, agent, layer.width[agent], future, scratch)
    for node in range(layer.width[agent]):
        best_node(gains, node, layer, node)


@kernel
def improve_layer(
    tables: Tables, layer: Layer, occupancy: Occupancy, future: Values, scratch: Scratch
) -> tuple[float, Layer]:
    """Let the agents respond to each other in turn until none gains. This never loses value.

    Returns the value, and a copy of the layer with NONE for the edges that are never taken. In the
    layer itself those lead to the node that suits their observation best overall.
    """
    agents, taken = len(layer.width), copied(tables, layer, scratch)
    value, settled, turn = 0.0, 0, 0
    while settled < agents and turn < MOST_ROUNDS * agents:
        agent, own = turn % agents, spare(scratch)
        gains = gains_of(tables, layer, occupancy, agent, layer.width[agent], future, own)
        before = value = 0.0
        for node in range(layer.width[agent]):
            before += node_value(gains, node, layer, node)
            value += best_node(gains, node, layer, node)
            copy_node(layer, agent, node, taken, node)
        _aim_idle_edges(gains, layer, taken, floats(own, future.width[agent]))
        settled, turn = 1 if beats(value, before) else settled + 1, turn + 1
    return value, taken


@leaf
def _aim_idle_edges(gains: Gains, layer: Layer, taken: Layer, overall: Floats) -> None:
    """Edges that are never taken still decide how good a change in an earlier layer looks."""
    action, edges = layer.action[gains.agent], layer.next_node[gains.agent]
    for seen in range(gains.chance.shape[2]):
        best = NONE
        for node in range(len(gains.chance)):
            if gains.chance[node, action[node], seen] == 0:
                if best == NONE:
                    best = _best_overall(gains, seen, edges[node, seen], overall)
                edges[node, seen], taken.next_node[gains.agent, node, seen] = best, NONE


@leaf
def _best_overall(gains: Gains, seen: int, current: int, overall: Floats) -> int:
    """The best next node after an observation, over all nodes and actions."""
    for option in range(len(overall)):
        overall[option] = 0.0
    for node in range(len(gains.reward)):
        for action in range(gains.reward.shape[1]):
            for option in range(len(overall)):
                overall[option] += gains.onward[node, action, seen, option]
    best = best_index(overall)
    return best if overall[best] > overall[current] else current
