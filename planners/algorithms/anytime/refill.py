"""Making room in a layer, and filling it with nodes that the layer before might want."""

import numpy as np
from numpy.random import Generator

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import add_node, copy_node, descending, empty_layer, redirect
from decpomdp.planners.kernels.occupancy import advance, heaviest, section
from decpomdp.planners.kernels.point_backup import best_joint_node
from decpomdp.planners.kernels.responses import best_node, gains_of
from decpomdp.planners.kernels.types import (
    NONE,
    Flags,
    Floats,
    Ints,
    Layer,
    Occupancy,
    Tables,
    Values,
)
from decpomdp.planners.kernels.values import best_values

BELIEF_STATES = 64  # a proposal need not be exact, so it looks at the likeliest only


@kernel
def thin_out(
    layer: Layer, taken: Layer, occupancy: Occupancy, previous: Layer, drop: float, rng: Generator
) -> None:
    """Remove unused nodes, merge those that agree on every edge that both take, and drop each of
    the rest with probability `drop`, or more if it is the lightest of a full layer."""
    agents, room, _ = layer.next_node.shape
    mass = np.zeros((agents, room))
    for entry in range(len(occupancy.mass)):
        for agent in range(agents):
            mass[agent, occupancy.node[entry, agent]] += occupancy.mass[entry]
    for agent in range(agents):
        order = descending(mass[agent, : layer.width[agent]])
        renamed, kept, count = np.zeros(room, np.int64), np.zeros(room, np.int64), 0
        for node in order:
            if mass[agent, node] == 0 and count:
                break
            slot = 0
            while slot < count and not _absorb(layer, taken, agent, kept[slot], node):
                slot += 1
            if slot < count:
                renamed[node] = slot
            elif count == 0 or rng.random() >= drop * (1 if count < room - 1 else 8):
                renamed[node], kept[count] = count, node
                count += 1
        for slot in range(count):
            copy_node(layer, agent, kept[slot], taken, slot)
        for slot in range(count):
            copy_node(taken, agent, slot, layer, slot)
        layer.width[agent] = count
        redirect(previous, agent, renamed)


@kernel
def _absorb(layer: Layer, taken: Layer, agent: int, node: int, other: int) -> bool:
    """Let the node do the other one's job as well, if the two never disagree."""
    if layer.action[agent, node] != layer.action[agent, other]:
        return False
    edges, others = taken.next_node[agent, node], taken.next_node[agent, other]
    for seen in range(len(edges)):
        if edges[seen] != others[seen] and edges[seen] != NONE and others[seen] != NONE:
            return False
    for seen in range(len(edges)):
        if edges[seen] == NONE and others[seen] != NONE:
            edges[seen] = layer.next_node[agent, node, seen] = others[seen]
    return True


@kernel
def refill(
    tables: Tables,
    layer: Layer,
    future: Values,
    previous: Layer,
    before: Occupancy,
    joint_tries: int,
    single_tries: int,
    rng: Generator,
    stop: Flags,
) -> None:
    """Add nodes for situations that the previous layer, with occupancy `before`, can lead to.

    A joint try gives every agent a node, from a point backup. That is what breaks out of an
    equilibrium. A single try gives one edge of one agent a best response of its own.
    """
    agents, room = layer.action.shape
    if not len(before.mass):
        return
    ceiling = best_values(future.table)
    weights = np.zeros(len(before.mass))
    for entry in range(len(weights)):  # flattened, so that rare situations get their turn
        weights[entry] = np.sqrt(before.mass[entry]) + (weights[entry - 1] if entry else 0.0)
    while joint_tries + single_tries and not stop[0]:
        entry = _pick(weights, rng)
        if rng.random() * (joint_tries + single_tries) < joint_tries:
            joint_tries -= 1
            belief = _glimpse(tables, previous, before, entry, NONE, layer.width, rng)
            _, proposal = best_joint_node(tables, belief, future, ceiling, None, stop)
            for agent in range(agents):
                add_node(proposal, agent, 0, layer)
        else:
            single_tries -= 1
            agent = int(rng.random() * agents)
            if layer.width[agent] < room:
                edge = _glimpse(tables, previous, before, entry, agent, layer.width, rng)
                proposal = empty_layer(tables, 1)
                copy_node(layer, agent, int(rng.random() * layer.width[agent]), proposal, 0)
                best_node(gains_of(tables, layer, edge, agent, 1, future), 0, proposal, agent, 0)
                add_node(proposal, agent, 0, layer)


@kernel
def _pick(cumulative: Floats, rng: Generator) -> int:
    draw, index = rng.random() * cumulative[-1], 0
    while index + 1 < len(cumulative) and cumulative[index] <= draw:
        index += 1
    return index


@kernel
def _glimpse(
    tables: Tables,
    previous: Layer,
    before: Occupancy,
    entry: int,
    single: int,
    width: Ints,
    rng: Generator,
) -> Occupancy:
    """What follows `before`, given that some agents are as in one entry and see what they might.

    Those agents may also try another action. For a `single` agent the result is over the others'
    nodes; for NONE it is a belief.
    """
    agents, _, observations = previous.next_node.shape
    probe = empty_layer(tables, previous.action.shape[1])
    bold, informed = rng.random() < 0.4, rng.random() < 0.7
    known, joint_action = np.zeros(agents, np.int64), 0
    for agent in range(agents):
        known[agent] = agent == single or (single == NONE and (informed or rng.random() < 0.5))
        own = before.node[entry, agent]
        for node in range(previous.width[agent]):
            probe.action[agent, node] = (
                NONE if known[agent] and node != own else previous.action[agent, node]
            )
            for seen in range(observations if single != NONE and single != agent else 0):
                probe.next_node[agent, node, seen] = previous.next_node[agent, node, seen]
        if known[agent] and bold and rng.random() < 0.7:
            probe.action[agent, own] = int(rng.random() * tables.actions[agent])
        joint_action = joint_action * tables.actions[agent] + probe.action[agent, own]

    row = joint_action * len(tables.start) + before.state[entry]
    outcome, draw = tables.first[row], rng.random()
    while outcome + 1 < tables.first[row + 1] and draw >= tables.probability[outcome]:
        draw -= tables.probability[outcome]
        outcome += 1
    observed = single != NONE or rng.random() < 0.6
    for agent in range(agents):
        for seen in range(observations if known[agent] and observed else 0):
            if seen != tables.parts[tables.observation[outcome], agent]:
                probe.next_node[agent, before.node[entry, agent], seen] = NONE
    sure = single == NONE and rng.random() < 0.15
    following = advance(tables, probe, section(before, entry, entry + 1) if sure else before, width)
    total = 0.0
    for mass in following.mass:
        total += mass
    for index in range(len(following.mass)):
        following.mass[index] /= total
    return heaviest(following, BELIEF_STATES * (1 if single == NONE else 8))
