"""Removes a layer's needless nodes, and fills it with nodes that the layer before might lead to."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import descending, draw_outcome, joint_action_at, pick
from decpomdp.planners.kernels.basics.layers import (
    add_node,
    copied,
    copy_node,
    empty_layer,
    follow_stand_ins,
    redirect,
)
from decpomdp.planners.kernels.basics.occupancy import heaviest, normalise, section
from decpomdp.planners.kernels.evaluation.forward import advance
from decpomdp.planners.kernels.improvement.best_responses import best_node, gains_of
from decpomdp.planners.kernels.improvement.point_backup import best_joint_node, future_of
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Layer, Meter, Occupancy, Tables, Values

CROWDED_FACTOR = 8  # the lightest node of a full layer is so much likelier to be dropped
BELIEF_ENTRIES = 64  # the likeliest entries of a sampled belief suffice to propose a joint node
EDGE_ENTRIES = 512  # or to propose one agent's node

# The probabilities of what a sampled belief is conditioned on. They mix the beliefs that the policy
# meets with sharper ones and with those just off its path, since each kind helps on some models.
GIVEN_ALL_NODES = 0.7
GIVEN_AGENT_NODE = 0.5  # for each agent, if not all nodes are given
GIVEN_OBSERVATIONS = 0.6  # the next ones, of the agents whose nodes are given
GIVEN_STATE = 0.15
ANY_DEVIATION = 0.4  # that those agents may take a random action
AGENT_DEVIATION = 0.7  # that each of them then does


class PreviousStep(NamedTuple):
    layer: Layer
    occupancy: Occupancy


class Tries(NamedTuple):
    """How many new nodes of each kind are proposed for a layer."""

    joint: int  # a node for every agent, by a point backup, which can break out of an equilibrium
    single: int  # a node for one agent, as the best response along one of its edges


@leaf
def random_index(count: int, rng: Generator) -> int:
    """Return a random index below `count`. rng.integers would take seconds to compile."""
    return int(rng.random() * count)


@kernel
def thin_out(
    layer: Layer,
    taken: Layer,
    occupancy: Occupancy,
    previous: Layer,
    drop: float,
    rng: Generator,
    scratch: Scratch,
) -> None:
    """Remove unused nodes, merge like ones, and drop each of the rest with probability `drop`.

    `taken` is the layer with NONE for the edges that are never taken, and is overwritten.
    """
    agents, room = layer.action.shape
    for agent in range(agents):
        mass, count = floats(scratch, layer.width[agent]), 0
        renamed, kept = ints(scratch, room), ints(scratch, room)
        for entry in range(len(occupancy.mass)):
            mass[occupancy.node[entry, agent]] += occupancy.mass[entry]
        for node in descending(mass, scratch):
            if mass[node] == 0 and count:
                break
            slot = 0
            while slot < count and not _absorb(layer, taken, agent, kept[slot], node):
                slot += 1
            if slot < count:
                renamed[node] = slot
            elif count == 0 or rng.random() >= drop * (1 if count < room - 1 else CROWDED_FACTOR):
                renamed[node], kept[count], count = count, node, count + 1
        for slot in range(count):
            copy_node(layer, agent, kept[slot], taken, slot)
        for slot in range(count):
            copy_node(taken, agent, slot, layer, slot)
        layer.width[agent] = count
        redirect(previous, agent, renamed)


@leaf
def _absorb(layer: Layer, taken: Layer, agent: int, node: int, other: int) -> bool:
    """Merge `other` into `node`, if they agree in the action and on every edge that both take."""
    if layer.action[agent, node] != layer.action[agent, other]:
        return False
    edges, others = taken.next_node[agent, node], taken.next_node[agent, other]
    for obs in range(len(edges)):
        if edges[obs] != others[obs] and edges[obs] != NONE and others[obs] != NONE:
            return False
    for obs in range(len(edges)):
        if edges[obs] == NONE and others[obs] != NONE:
            edges[obs] = layer.next_node[agent, node, obs] = others[obs]
    return True


@kernel
def refill(
    tables: Tables,
    layer: Layer,
    values: Values,
    previous: PreviousStep,
    tries: Tries,
    rng: Generator,
    meter: Meter,
    scratch: Scratch,
) -> None:
    """Add the best nodes for some sampled beliefs that the previous layer can lead to."""
    (agents, room), (joint, single) = layer.action.shape, tries
    future, odds = future_of(values, scratch), floats(scratch, len(previous.occupancy.mass))
    total = _root_odds(previous.occupancy.mass, odds)
    for agent in range(agents):
        for node in range(layer.width[agent]):
            follow_stand_ins(tables, layer, agent, node)
    while joint + single and len(odds) and not (meter.stop[0] or _is_full(layer)):
        entry, free = int(pick(odds, 0, len(odds), total * rng.random())), spare(scratch)
        if random_index(joint + single, rng) < joint:
            joint -= 1
            belief = _sample_belief(tables, previous, entry, layer.width, rng, free)
            proposal = best_joint_node(tables, belief, future, None, meter, free)
            for agent in range(agents):
                add_node(proposal, agent, 0, layer)
        else:
            single, agent = single - 1, random_index(agents, rng)
            if layer.width[agent] < room:
                edge = _sample_edge(tables, previous, entry, agent, layer.width, rng, free)
                proposal = empty_layer(tables, 1, free)
                copy_node(layer, agent, random_index(layer.width[agent], rng), proposal, 0)
                best_node(gains_of(tables, layer, edge, agent, 1, values, free), 0, proposal, 0)
                follow_stand_ins(tables, proposal, agent, 0)
                add_node(proposal, agent, 0, layer)


@leaf
def _is_full(layer: Layer) -> bool:
    full = True
    for width in layer.width:
        full &= width == layer.action.shape[1]
    return full


@leaf
def _root_odds(mass: Floats, odds: Floats) -> float:
    """Write the masses' roots into `odds`, so that rare entries get a turn. Returns their sum."""
    total = 0.0
    for entry in range(len(mass)):
        odds[entry] = np.sqrt(mass[entry])
        total += odds[entry]
    return total


@kernel
def _sample_belief(
    tables: Tables,
    previous: PreviousStep,
    entry: int,
    width: Ints,
    rng: Generator,
    scratch: Scratch,
) -> Occupancy:
    """Sample a belief over the next state, given some of what holds in one occupancy entry."""
    probe, given = copied(tables, previous.layer, scratch), ints(scratch, len(width))
    everyone, before = rng.random() < GIVEN_ALL_NODES, previous.occupancy
    for agent in range(len(width)):
        given[agent] = everyone or rng.random() < GIVEN_AGENT_NODE
        _join_edges(probe, agent)
    _condition(tables, probe, before, entry, given, rng.random() < GIVEN_OBSERVATIONS, rng)
    if rng.random() < GIVEN_STATE:
        before = section(before, entry, entry + 1)
    belief = advance(tables, probe, before, width, scratch)
    normalise(belief)
    return heaviest(belief, BELIEF_ENTRIES, scratch)


@kernel
def _sample_edge(
    tables: Tables,
    previous: PreviousStep,
    entry: int,
    agent: int,
    width: Ints,
    rng: Generator,
    scratch: Scratch,
) -> Occupancy:
    """Sample one of the agent's edges, and return its belief over state and others' nodes there."""
    probe, given = copied(tables, previous.layer, scratch), ints(scratch, len(width))
    given[agent] = 1
    _join_edges(probe, agent)
    _condition(tables, probe, previous.occupancy, entry, given, True, rng)
    belief = advance(tables, probe, previous.occupancy, width, scratch)
    normalise(belief)
    return heaviest(belief, EDGE_ENTRIES, scratch)


@leaf
def _join_edges(layer: Layer, agent: int) -> None:
    for node in range(layer.width[agent]):
        for obs in range(layer.next_node.shape[2]):
            layer.next_node[agent, node, obs] = 0


@leaf
def _condition(
    tables: Tables,
    probe: Layer,
    before: Occupancy,
    entry: int,
    given: Ints,
    observed: bool,
    rng: Generator,
) -> None:
    """Cut the layer down to the given agents' nodes in one entry, perhaps with random actions.

    If `observed`, those nodes keep only their edges for one sampled outcome.
    """
    nodes, deviate = before.node[entry], rng.random() < ANY_DEVIATION
    for agent in range(len(nodes)):
        for node in range(probe.width[agent] if given[agent] else 0):
            if node != nodes[agent]:
                probe.action[agent, node] = NONE
            elif deviate and rng.random() < AGENT_DEVIATION:
                probe.action[agent, node] = random_index(tables.actions[agent], rng)
    joint_action = joint_action_at(tables, probe, nodes)
    outcome = draw_outcome(tables, joint_action, before.state[entry], rng.random())
    for agent in range(len(nodes)):
        for obs in range(probe.next_node.shape[2] if given[agent] and observed else 0):
            if obs != tables.parts[tables.observation[outcome], agent]:
                probe.next_node[agent, nodes[agent], obs] = NONE
