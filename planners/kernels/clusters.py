"""Lossless clustering of histories (Oliehoek, Whiteson and Spaan, 2009).

Two of an agent's histories may share a node if they give the same distribution over the state and
the other agents' histories. A pseudo-random projection finds the candidates, and their
distributions are then compared entry by entry.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.forward import advance
from decpomdp.planners.kernels.games import blank_rule
from decpomdp.planners.kernels.indices import descending, first_like, slot_of
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.layers import branch_out, empty_layer, redirect
from decpomdp.planners.kernels.occupancy import copy_entry, empty_occupancy, merged, widths_of
from decpomdp.planners.kernels.rounding import close
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Occupancy, Tables

NEAR = 1e-12  # projections that differ by a smaller share make their histories candidates
TILT = 1e-3  # by this share of its mass, a cluster's belief decides among equally likely ones


class Profile(NamedTuple):
    """What tells an agent's histories apart at a glance. All arrays are [history]."""

    mass: Floats
    entries: Ints
    projection: Floats  # of the distribution, of its support, and of the given action
    belief: Floats  # a projection of the state's distribution, which no numbering changes


@inlined
def scrambled(key: int) -> float:
    """A number from 0 to 1 that depends on the key in no useful way."""
    mixed = (np.uint64(key) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    return float(np.int64(mixed >> np.uint64(11)) / 2**53)


@inlined
def scrambled_entry(occupancy: Occupancy, entry: int, without: int) -> float:
    """The same for an entry's state and nodes, less one agent's."""
    key = occupancy.state[entry]
    for agent in range(occupancy.node.shape[1]):
        key = key * 1_000_003 + (0 if agent == without else occupancy.node[entry, agent])
    return scrambled(key)


@kernel
def next_stage(tables: Tables, occupancy: Occupancy, rule: Ints) -> tuple[Layer, Occupancy]:
    """Act by rule[agent, node], give each node and observation a node of its own, and cluster.

    Returns the layer that does so, and the occupancy after it.
    """
    layer, scratch = empty_layer(tables, rule.shape[1], heap()), new_scratch()
    for agent, width in enumerate(widths_of(occupancy, scratch)):
        layer.width[agent] = width
        for node in range(width):
            layer.action[agent, node] = rule[agent, node]
    histories = branch_out(layer, scratch)
    following = advance(tables, layer, occupancy, histories, scratch)
    free = blank_rule(len(histories), rule.shape[1] * tables.most_observations, scratch)
    cluster = clusters_of(following, free, scratch)
    for agent in range(len(histories)):
        redirect(layer, agent, cluster[agent])
    return layer, renamed(following, cluster, 1.0, heap())


@kernel
def clusters_of(occupancy: Occupancy, given: Ints, scratch: Scratch) -> Ints:
    """[agent, history]: its cluster. Histories that are given different actions stay apart."""
    cluster, own = ints(scratch, *given.shape), spare(scratch)
    slots = indexed(occupancy, own)
    for agent in range(len(given)):
        cluster_agent(occupancy, slots, agent, given[agent], cluster[agent], spare(own))
    return cluster


@kernel
def indexed(occupancy: Occupancy, scratch: Scratch) -> Ints:
    """A hash table for slot_of. The entries must all differ."""
    slots = ints(scratch, 2 * len(occupancy.mass) + 1)
    for entry in range(len(occupancy.mass)):
        first_like(occupancy.state, occupancy.node, slots, entry)
    return slots


@kernel
def renamed(occupancy: Occupancy, cluster: Ints, total: float, scratch: Scratch) -> Occupancy:
    """The occupancy over the clusters, with its masses divided by the total."""
    copy = empty_occupancy(len(occupancy.mass), len(cluster), scratch)
    for entry in range(len(copy.mass)):
        copy_entry(occupancy, entry, copy, entry)
        copy.mass[entry] /= total
        for agent in range(len(cluster)):
            copy.node[entry, agent] = cluster[agent, unsigned(copy.node[entry, agent])]
    return merged(copy, scratch)


@kernel
def cluster_agent(
    occupancy: Occupancy, slots: Ints, agent: int, given: Ints, cluster: Ints, scratch: Scratch
) -> None:
    """Fill in one agent's clusters, numbered from the likeliest. What cannot occur gets 0."""
    count = len(given)
    profile = Profile(
        floats(scratch, count), ints(scratch, count), floats(scratch, count), floats(scratch, count)
    )
    _describe(occupancy, agent, given, profile)
    _propose(profile, given, descending(profile.projection, scratch), cluster)
    _confirm(occupancy, slots, agent, profile.mass, cluster, ints(scratch, occupancy.node.shape[1]))
    standing, number = floats(scratch, count), ints(scratch, count)
    _rate(profile, cluster, standing, ints(scratch, count))
    for place, leader in enumerate(descending(standing, scratch)):
        number[leader] = place if standing[leader] > 0 else 0
    for own in range(count):
        cluster[own] = number[cluster[own]]


@leaf
def _describe(occupancy: Occupancy, agent: int, given: Ints, profile: Profile) -> None:
    for entry in range(len(occupancy.mass)):
        own = unsigned(occupancy.node[entry, agent])
        profile.mass[own] += occupancy.mass[entry]
        profile.entries[own] += 1
    for entry in range(len(occupancy.mass)):
        own = unsigned(occupancy.node[entry, agent])
        share = occupancy.mass[entry] / profile.mass[own]
        profile.projection[own] += (share + 2 + given[own]) * scrambled_entry(
            occupancy, entry, agent
        )
        profile.belief[own] += share * scrambled(occupancy.state[entry])


@leaf
def _propose(profile: Profile, given: Ints, order: Ints, leader: Ints) -> None:
    """Each history's leader is the first one, by their projections, that looks the same."""
    latest = order[0]
    for own in order:
        alike = profile.entries[own] == profile.entries[latest] and given[own] == given[latest]
        if not alike or profile.projection[own] < (1 - NEAR) * profile.projection[latest]:
            latest = own
        leader[own] = latest


@leaf
def _confirm(
    occupancy: Occupancy, slots: Ints, agent: int, mass: Floats, leader: Ints, nodes: Ints
) -> None:
    """A history that differs from its leader in any entry becomes its own leader."""
    for entry in range(len(occupancy.mass)):
        own = occupancy.node[entry, agent]
        if leader[own] != own:
            for other in range(len(nodes)):
                nodes[other] = leader[own] if other == agent else occupancy.node[entry, other]
            slot = slot_of(occupancy.state, occupancy.node, slots, occupancy.state[entry], nodes)
            theirs = occupancy.mass[slots[slot] - 1] / mass[leader[own]] if slots[slot] else 0.0
            if not close(occupancy.mass[entry] / mass[own], theirs):
                leader[own] = own


@leaf
def _rate(profile: Profile, leader: Ints, standing: Floats, earliest: Ints) -> None:
    """Order the leaders so that equal occupancies tend to be numbered alike, however rounded."""
    for own in range(len(leader) - 1, -1, -1):
        standing[leader[own]] += profile.mass[own] * (1 + TILT * profile.belief[own])
        earliest[leader[own]] = own
    for own in range(len(leader)):
        if standing[own] > 0:
            standing[own] = (float(np.float32(standing[own])) + 1e-50) * (1 - 1e-14 * earliest[own])
