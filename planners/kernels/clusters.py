"""Lossless clustering of histories (Oliehoek, Whiteson and Spaan, 2009), and keys for caches.

Two of an agent's histories may share a node if they give the same distribution over the state and
the other agents' histories. Distributions are compared through two pseudo-random projections.
"""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.forward import advance
from decpomdp.planners.kernels.indices import descending
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.layers import branch_out, empty_layer, redirect
from decpomdp.planners.kernels.occupancy import merged, widths_of
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Occupancy, Tables

SAME = 1e-13  # projections this near differ by rounding alone


@leaf
def projection(key: int) -> complex:
    """Two numbers from 0 to 1 that depend on the key in no useful way, as in SplitMix64."""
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
    layer, scratch = empty_layer(tables, rule.shape[1], heap()), new_scratch()
    for agent, width in enumerate(widths_of(occupancy, scratch)):
        layer.width[agent] = width
        for node in range(width):
            layer.action[agent, node] = rule[agent, node]
    histories = branch_out(layer, scratch)
    following = advance(tables, layer, occupancy, histories, scratch)
    for agent in range(len(histories)):
        cluster = clusters_of(following, agent, histories, spare(scratch))
        for entry in range(len(following.mass)):
            following.node[entry, agent] = cluster[following.node[entry, agent]]
        redirect(layer, agent, cluster)
    return layer, merged(following, heap())


@kernel
def clusters_of(occupancy: Occupancy, agent: int, histories: Ints, scratch: Scratch) -> Ints:
    """Each history's cluster. They are numbered from the likeliest."""
    count = histories[agent]
    mass, first, second = floats(scratch, count), floats(scratch, count), floats(scratch, count)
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
    leader, weight, latest = ints(scratch, count), floats(scratch, count), -1
    for own in descending(first, scratch):
        if (
            latest < 0
            or first[latest] - first[own] > SAME
            or abs(second[latest] - second[own]) > SAME
        ):
            latest = own
        leader[own] = latest
        weight[latest] += mass[own]
    rank = ints(scratch, count)
    for place, own in enumerate(descending(weight, scratch)):
        rank[own] = place if weight[own] > 0 else 0
    for own in range(count):
        leader[own] = rank[leader[own]]
    return leader


@kernel
def keys_of(occupancy: Occupancy, case: Ints, cases: int) -> tuple[Ints, int]:
    """A key for the belief in each case, and one for the whole occupancy, whatever their mass."""
    whole, total, scratch = 0j, 0.0, new_scratch()
    mass, first, second = floats(scratch, cases), floats(scratch, cases), floats(scratch, cases)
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
    keys = ints(heap(), cases)
    for own in range(cases):
        keys[own] = _rounded(first[own] / mass[own], second[own] / mass[own])
    return keys, _rounded(whole.real / total, whole.imag / total)


@leaf
def _rounded(first: float, second: float) -> int:
    return int(np.int64(first / SAME) * 0x2545F4914F6CDD1D + np.int64(second / SAME))
