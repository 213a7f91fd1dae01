"""Making room in a layer, and filling it with nodes that the layer before might want."""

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

CROWDED = 8  # how much likelier the lightest node of a full layer is dropped: it is in the way
BELIEF_ENTRIES, EDGE_ENTRIES = 64, 512  # a proposal need not be exact, so the likeliest will do

# The odds of what a sampled belief is conditioned on. They mix the beliefs that the policy meets
# with sharper ones and with those just off its path, since each kind helps on some models.
ALL_NODES, OWN_NODE = 0.7, 0.5  # every agent's node; or else, each agent's
OBSERVATION = 0.6  # those agents' next observations
STATE = 0.15
DEVIATION, OWN_DEVIATION = 0.4, 0.7  # that some of them try a random action; and then, each


class Previous(NamedTuple):
    layer: Layer
    occupancy: Occupancy


class Tries(NamedTuple):
    joint: int  # to give every agent a node, by a point backup: that breaks out of an equilibrium
    single: int  # to give one edge of one agent a best response of its own


@leaf
def below(count: int, rng: Generator) -> int:
    """A random index. rng.integers takes seconds to compile."""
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
    """Remove unused nodes, merge those that agree on every edge that both take, and drop each of
    the rest with probability `drop`."""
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
            elif count == 0 or rng.random() >= drop * (1 if count < room - 1 else CROWDED):
                renamed[node], kept[count], count = count, node, count + 1
        for slot in range(count):
            copy_node(layer, agent, kept[slot], taken, slot)
        for slot in range(count):
            copy_node(taken, agent, slot, layer, slot)
        layer.width[agent] = count
        redirect(previous, agent, renamed)


@leaf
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
    values: Values,
    previous: Previous,
    tries: Tries,
    rng: Generator,
    meter: Meter,
    scratch: Scratch,
) -> None:
    """Add nodes for situations that the previous layer can lead to."""
    (agents, room), (joint, single) = layer.action.shape, tries
    future, odds = future_of(values, scratch), floats(scratch, len(previous.occupancy.mass))
    total = _flatten(previous.occupancy.mass, odds)
    for agent in range(agents):
        for node in range(layer.width[agent]):
            follow_stand_ins(tables, layer, agent, node)
    while joint + single and len(odds) and not (meter.stop[0] or _is_full(layer)):
        entry, own = int(pick(odds, 0, len(odds), total * rng.random())), spare(scratch)
        if below(joint + single, rng) < joint:
            joint -= 1
            belief = _sample_belief(tables, previous, entry, layer.width, rng, own)
            proposal = best_joint_node(tables, belief, future, None, meter, own)
            for agent in range(agents):
                add_node(proposal, agent, 0, layer)
        else:
            single, agent = single - 1, below(agents, rng)
            if layer.width[agent] < room:
                edge = _sample_edge(tables, previous, entry, agent, layer.width, rng, own)
                proposal = empty_layer(tables, 1, own)
                copy_node(layer, agent, below(layer.width[agent], rng), proposal, 0)
                best_node(gains_of(tables, layer, edge, agent, 1, values, own), 0, proposal, 0)
                follow_stand_ins(tables, proposal, agent, 0)
                add_node(proposal, agent, 0, layer)


@leaf
def _is_full(layer: Layer) -> bool:
    full = True
    for width in layer.width:
        full &= width == layer.action.shape[1]
    return full


@leaf
def _flatten(mass: Floats, odds: Floats) -> float:
    """Odds that give rare situations their turn. Returns their sum."""
    total = 0.0
    for entry in range(len(mass)):
        odds[entry] = np.sqrt(mass[entry])
        total += odds[entry]
    return total


@kernel
def _sample_belief(
    tables: Tables, previous: Previous, entry: int, width: Ints, rng: Generator, scratch: Scratch
) -> Occupancy:
    """A belief over the next state, given some of what holds in one entry."""
    probe, given = copied(tables, previous.layer, scratch), ints(scratch, len(width))
    everyone, before = rng.random() < ALL_NODES, previous.occupancy
    for agent in range(len(width)):
        given[agent] = everyone or rng.random() < OWN_NODE
        _join_edges(probe, agent)
    _condition(tables, probe, before, entry, given, rng.random() < OBSERVATION, rng)
    if rng.random() < STATE:
        before = section(before, entry, entry + 1)
    belief = advance(tables, probe, before, width, scratch)
    normalise(belief)
    return heaviest(belief, BELIEF_ENTRIES, scratch)


@kernel
def _sample_edge(
    tables: Tables,
    previous: Previous,
    entry: int,
    agent: int,
    width: Ints,
    rng: Generator,
    scratch: Scratch,
) -> Occupancy:
    """The agent's belief over the next state and the others' next nodes, along one of its edges."""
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
        for seen in range(layer.next_node.shape[2]):
            layer.next_node[agent, node, seen] = 0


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
    """Cut the layer down to the given agents' nodes in one entry, whose actions may change, and
    if `observed` to their edges for one sampled outcome."""
    nodes, deviate = before.node[entry], rng.random() < DEVIATION
    for agent in range(len(nodes)):
        for node in range(probe.width[agent] if given[agent] else 0):
            if node != nodes[agent]:
                probe.action[agent, node] = NONE
            elif deviate and rng.random() < OWN_DEVIATION:
                probe.action[agent, node] = below(tables.actions[agent], rng)
    joint_action = joint_action_at(tables, probe, nodes)
    outcome = draw_outcome(tables, joint_action, before.state[entry], rng.random())
    for agent in range(len(nodes)):
        for seen in range(probe.next_node.shape[2] if given[agent] and observed else 0):
            if seen != tables.parts[tables.observation[outcome], agent]:
                probe.next_node[agent, nodes[agent], seen] = NONE
