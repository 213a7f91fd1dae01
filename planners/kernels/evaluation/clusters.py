"""Lossless clustering of histories (Oliehoek, Whiteson and Spaan, 2009).

Two of an agent's histories may share a node if they give the same distribution over the state and
the other agents' histories. A pseudo-random projection finds the candidates, and their
distributions are then compared entry by entry. One history of each cluster is its *leader*.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import descending, find_or_insert, slot_of
from decpomdp.planners.kernels.basics.layers import branch_out, empty_layer, redirect
from decpomdp.planners.kernels.basics.occupancy import (
    copy_entry,
    empty_occupancy,
    merged,
    widths_of,
)
from decpomdp.planners.kernels.basics.rounding import close
from decpomdp.planners.kernels.bayesian.games import blank_rule
from decpomdp.planners.kernels.evaluation.forward import advance
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Occupancy, Tables

PROJECTION_TOLERANCE = 1e-12  # histories whose projections differ by a smaller share are compared
TIE_BREAK_SHARE = 1e-3  # of a cluster's mass: so far its belief orders equally likely clusters


class HistoryProfile(NamedTuple):
    """Summaries by which most of an agent's histories can be told apart. All are [history]."""

    mass: Floats
    entries: Ints  # the number of its entries in the occupancy
    projection: Floats  # of its distribution, of that distribution's support, and of its action
    belief: Floats  # a projection of its belief over states, which no renumbering of nodes changes


@inlined
def unit_hash(key: int) -> float:
    """Hash an integer to a pseudo-random number from 0 to 1."""
    mixed = (np.uint64(key) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    return float(np.int64(mixed >> np.uint64(11)) / 2**53)


@inlined
def entry_hash(occupancy: Occupancy, entry: int, without: int) -> float:
    """Hash an entry's state and nodes to a number from 0 to 1, leaving out the agent `without`."""
    key = occupancy.state[entry]
    for agent in range(occupancy.node.shape[1]):
        key = key * 1_000_003 + (0 if agent == without else occupancy.node[entry, agent])
    return unit_hash(key)


@kernel
def next_stage(tables: Tables, occupancy: Occupancy, rule: Ints) -> tuple[Layer, Occupancy]:
    """Act by rule[agent, node], extend each history by each observation, and cluster the results.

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
    return layer, over_clusters(following, cluster, 1.0, heap())


@kernel
def clusters_of(occupancy: Occupancy, fixed: Ints, scratch: Scratch) -> Ints:
    """Return the cluster of each [agent, history].

    fixed[agent, history] is an action or NONE. Histories that differ in it stay apart.
    """
    cluster, free = ints(scratch, *fixed.shape), spare(scratch)
    slots = hash_table_of(occupancy, free)
    for agent in range(len(fixed)):
        cluster_agent(occupancy, slots, agent, fixed[agent], cluster[agent], spare(free))
    return cluster


@kernel
def hash_table_of(occupancy: Occupancy, scratch: Scratch) -> Ints:
    """Build a hash table for `slot_of` of an occupancy's entries, which must all differ."""
    slots = ints(scratch, 2 * len(occupancy.mass) + 1)
    for entry in range(len(occupancy.mass)):
        find_or_insert(occupancy.state, occupancy.node, slots, entry)
    return slots


@kernel
def over_clusters(occupancy: Occupancy, cluster: Ints, total: float, scratch: Scratch) -> Occupancy:
    """Return the occupancy over cluster[agent, node], with its masses divided by the total."""
    copy = empty_occupancy(len(occupancy.mass), len(cluster), scratch)
    for entry in range(len(copy.mass)):
        copy_entry(occupancy, entry, copy, entry)
        copy.mass[entry] /= total
        for agent in range(len(cluster)):
            copy.node[entry, agent] = cluster[agent, unsigned(copy.node[entry, agent])]
    return merged(copy, scratch)


@kernel
def cluster_agent(
    occupancy: Occupancy, slots: Ints, agent: int, fixed: Ints, cluster: Ints, scratch: Scratch
) -> None:
    """Fill in cluster[history] for one agent, with the clusters numbered from the likeliest.

    `slots` comes from `hash_table_of`. Histories that differ in fixed[history] stay apart, and
    those that cannot occur get cluster 0.
    """
    count = len(fixed)
    profile = HistoryProfile(
        floats(scratch, count), ints(scratch, count), floats(scratch, count), floats(scratch, count)
    )
    _fill_profile(occupancy, agent, fixed, profile)
    _propose_leaders(profile, fixed, descending(profile.projection, scratch), cluster)
    _confirm_leaders(
        occupancy, slots, agent, profile.mass, cluster, ints(scratch, occupancy.node.shape[1])
    )
    standing, number = floats(scratch, count), ints(scratch, count)
    _rank_leaders(profile, cluster, standing, ints(scratch, count))
    for place, leader in enumerate(descending(standing, scratch)):
        number[leader] = place if standing[leader] > 0 else 0
    for history in range(count):
        cluster[history] = number[cluster[history]]


@leaf
def _fill_profile(occupancy: Occupancy, agent: int, fixed: Ints, profile: HistoryProfile) -> None:
    for entry in range(len(occupancy.mass)):
        history = unsigned(occupancy.node[entry, agent])
        profile.mass[history] += occupancy.mass[entry]
        profile.entries[history] += 1
    for entry in range(len(occupancy.mass)):
        history = unsigned(occupancy.node[entry, agent])
        share = occupancy.mass[entry] / profile.mass[history]
        profile.projection[history] += (share + 2 + fixed[history]) * entry_hash(
            occupancy, entry, agent
        )
        profile.belief[history] += share * unit_hash(occupancy.state[entry])


@leaf
def _propose_leaders(profile: HistoryProfile, fixed: Ints, order: Ints, leader: Ints) -> None:
    """Make each history's leader the first one, in order of projection, with a like profile."""
    latest = order[0]
    for history in order:
        alike = (
            profile.entries[history] == profile.entries[latest] and fixed[history] == fixed[latest]
        )
        if (
            not alike
            or profile.projection[history] < (1 - PROJECTION_TOLERANCE) * profile.projection[latest]
        ):
            latest = history
        leader[history] = latest


@leaf
def _confirm_leaders(
    occupancy: Occupancy, slots: Ints, agent: int, mass: Floats, leader: Ints, nodes: Ints
) -> None:
    """Make each history that differs from its leader in any entry its own leader."""
    for entry in range(len(occupancy.mass)):
        history = occupancy.node[entry, agent]
        if leader[history] != history:
            for other in range(len(nodes)):
                nodes[other] = leader[history] if other == agent else occupancy.node[entry, other]
            slot = slot_of(occupancy.state, occupancy.node, slots, occupancy.state[entry], nodes)
            theirs = occupancy.mass[slots[slot] - 1] / mass[leader[history]] if slots[slot] else 0.0
            if not close(occupancy.mass[entry] / mass[history], theirs):
                leader[history] = history


@leaf
def _rank_leaders(profile: HistoryProfile, leader: Ints, standing: Floats, earliest: Ints) -> None:
    """Fill in standing[leader], the key by which the clusters are numbered.

    It is the cluster's mass, coarsely rounded and with ties broken, so that occupancies that are
    equal up to rounding tend to be numbered alike.
    """
    for history in range(len(leader) - 1, -1, -1):
        standing[leader[history]] += profile.mass[history] * (
            1 + TIE_BREAK_SHARE * profile.belief[history]
        )
        earliest[leader[history]] = history
    for history in range(len(leader)):
        if standing[history] > 0:
            standing[history] = (float(np.float32(standing[history])) + 1e-50) * (
                1 - 1e-14 * earliest[history]
            )
