"""Lossless clustering of histories (Oliehoek, Whiteson and Spaan, 2009), and keys for caches.

Two of an agent's histories may share a node if they give the same distribution over the state and
the other agents' histories. Distributions are compared through two pseudo-random projections.
"""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import branch_out, descending, empty_layer, redirect
from decpomdp.planners.kernels.occupancy import (
    advance,
    empty_occupancy,
    find_slot,
    hash_slots,
    section,
    widths_of,
)
from decpomdp.planners.kernels.types import Ints, Layer, Occupancy, Tables

SAME = 1e-13  # between projections


@kernel
def projection(key: int) -> complex:
    """Two numbers from 0 to 1 that depend on the key in no useful way."""
    mixed = np.uint64(key) + np.uint64(0x9E3779B97F4A7C15)
    for _ in range(3):
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    high = mixed >> np.uint64(32)
    return complex(high / 2**32, ((mixed ^ high) & np.uint64(2**32 - 1)) / 2**32)


@kernel
def next_stage(tables: Tables, occupancy: Occupancy, rule: Ints) -> tuple[Layer, Occupancy]:
    """Act by rule[agent, node], give each node and observation a node of its own, and cluster.

    Returns the layer that does so, and the occupancy after it.
    """
    layer = empty_layer(tables, rule.shape[1])
    for agent, width in enumerate(widths_of(occupancy)):
        layer.width[agent] = width
        for node in range(width):
            layer.action[agent, node] = rule[agent, node]
    histories = branch_out(layer)
    following = advance(tables, layer, occupancy, histories)
    for agent in range(len(histories)):
        cluster = clusters_of(following, agent, histories)
        for entry in range(len(following.mass)):
            following.node[entry, agent] = cluster[following.node[entry, agent]]
        redirect(layer, agent, cluster)
    return layer, merged(following)


@kernel
def clusters_of(occupancy: Occupancy, agent: int, histories: Ints) -> Ints:
    """Each history's cluster. They are numbered from the likeliest."""
    count = histories[agent]
    mass, first, second = np.zeros(count), np.zeros(count), np.zeros(count)
    for entry in range(len(occupancy.mass)):
        key = occupancy.state[entry]
        for other in range(len(histories)):
            if other != agent:
                key = key * histories[other] + occupancy.node[entry, other]
        own, point = occupancy.node[entry, agent], occupancy.mass[entry] * projection(key)
        mass[own] += occupancy.mass[entry]
        first[own] += point.real
        second[own] += point.imag
    for own in range(count):
        first[own] = first[own] / mass[own] if mass[own] > 0 else -1.0
        second[own] = second[own] / mass[own] if mass[own] > 0 else -1.0
    leader, weight, latest = np.zeros(count, np.int64), np.zeros(count), -1
    for own in descending(first):
        if (
            latest < 0
            or first[latest] - first[own] > SAME
            or abs(second[latest] - second[own]) > SAME
        ):
            latest = own
        leader[own] = latest
        weight[latest] += mass[own]
    rank = np.zeros(count, np.int64)
    for place, own in enumerate(descending(weight)):
        rank[own] = place if weight[own] > 0 else 0
    for own in range(count):
        leader[own] = rank[leader[own]]
    return leader


@kernel
def merged(occupancy: Occupancy) -> Occupancy:
    """Entries with one state and one joint node become one."""
    entries, agents = occupancy.node.shape
    width, slots, keys = widths_of(occupancy), hash_slots(entries), np.zeros(entries, np.int64)
    kept, count = empty_occupancy(entries, agents), 0
    for entry in range(entries):
        key = occupancy.state[entry]
        for agent in range(agents):
            key = key * width[agent] + occupancy.node[entry, agent]
        slot = find_slot(slots, keys, key)
        if not slots[slot]:
            keys[count], kept.state[count] = key, occupancy.state[entry]
            for agent in range(agents):
                kept.node[count, agent] = occupancy.node[entry, agent]
            count += 1
            slots[slot] = count
        kept.mass[slots[slot] - 1] += occupancy.mass[entry]
    return section(kept, 0, count)


@kernel
def keys_of(occupancy: Occupancy, case: Ints, cases: int) -> tuple[Ints, int]:
    """A key for the belief in each case, and one for the whole occupancy, whatever their mass."""
    whole, total = 0j, 0.0
    mass, first, second = np.zeros(cases), np.zeros(cases), np.zeros(cases)
    for entry in range(len(case)):
        key, weight = occupancy.state[entry], occupancy.mass[entry]
        point = weight * projection(key)
        mass[case[entry]] += weight
        first[case[entry]] += point.real
        second[case[entry]] += point.imag
        for agent in range(occupancy.node.shape[1]):
            key = key * 1_000_003 + occupancy.node[entry, agent]
        whole += weight * projection(key)
        total += weight
    keys = np.zeros(cases, np.int64)
    for own in range(cases):
        keys[own] = _rounded(first[own] / mass[own], second[own] / mass[own])
    return keys, _rounded(whole.real / total, whole.imag / total)


@kernel
def _rounded(first: float, second: float) -> int:
    return int(first / SAME) * 0x2545F4914F6CDD1D + int(second / SAME)
