"""Removing nodes from a graph. The first layer keeps its numbering, since something leads to it."""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import alike, copy_node, layer_at, redirect
from decpomdp.planners.kernels.occupancy import find_slot, hash_slots
from decpomdp.planners.kernels.types import Graph, Ints


@kernel
def drop_nodes(graph: Graph, keep: Ints) -> None:
    """Keep the nodes where keep[step, agent, node] is 1. Edges to the others go to node 0."""
    steps, agents, room = graph.action.shape
    renamed = np.zeros(room, np.int64)
    for step in range(1, steps):
        layer = layer_at(graph, step)
        for agent in range(agents):
            count = 0
            for node in range(layer.width[agent]):
                renamed[node] = count * keep[step, agent, node]
                if keep[step, agent, node]:
                    copy_node(layer, agent, node, layer, count)
                    count += 1
            layer.width[agent] = max(count, 1)
            redirect(layer_at(graph, step - 1), agent, renamed)


@kernel
def merge_duplicates(graph: Graph) -> None:
    """Let equal subtrees be one. This changes nothing in what the agents do."""
    steps, agents, room = graph.action.shape
    renamed, keys = np.zeros(room, np.int64), np.zeros(room, np.int64)
    for step in range(steps - 1, 0, -1):
        layer = layer_at(graph, step)
        for agent in range(agents):
            slots, count = hash_slots(layer.width[agent]), 0
            for node in range(layer.width[agent]):
                key = layer.action[agent, node]
                for target in layer.next_node[agent, node]:
                    key = key * 1_000_003 + target
                slot = find_slot(slots, keys, key)
                if not slots[slot] or not alike(layer, agent, node, layer, slots[slot] - 1):
                    copy_node(layer, agent, node, layer, count)
                    keys[count], slots[slot] = key, count + 1
                    count += 1
                renamed[node] = slots[slot] - 1
            layer.width[agent] = count
            redirect(layer_at(graph, step - 1), agent, renamed)
