"""Minimising a deterministic controller, by Moore's algorithm."""

import numpy as np

from decpomdp.core.arrays import Flags, Ints, distinct_rows
from decpomdp.policies.graph import Graph, controller


def smallest(graph: Graph, taken: Flags) -> Graph:
    """Drop the nodes that are never reached, and merge those that act alike.

    `taken` is [node, observation], and marks the edges that can be taken. Any other edge stays if
    its target does. Otherwise it copies an edge that is taken for the same observation, or else
    leads back to its own node. The new nodes are numbered in the order in which they are reached.
    """
    reached = _breadth_first(graph, taken)
    renumbered = np.full(graph.nodes, -1)
    renumbered[reached] = np.arange(len(reached))
    action = graph.action[reached]
    edges = renumbered[graph.next_node[reached]]
    substitute = edges[taken[reached].argmax(axis=0), np.arange(edges.shape[1])]  # [observation]
    substitute = np.where(substitute < 0, renumbered[reached, None], substitute)
    edges = np.where(edges < 0, substitute, edges)

    # Group nodes by action. Then split the groups by where their edges lead, until none splits.
    group = action
    groups = 0
    while groups < (groups := len(np.unique(group))):
        group, _ = distinct_rows([group, *group[edges].T])
    _, first_members, group = np.unique(group, return_index=True, return_inverse=True)
    merged = np.argsort(np.argsort(first_members))[group]  # [node] its number in the result
    kept = np.sort(first_members)
    start = merged[renumbered[np.asarray(graph.start)]].tolist()
    start = start if isinstance(start, int) else tuple(start)
    return controller(action[kept], merged[edges[kept]], start)


def _breadth_first(graph: Graph, taken: Flags) -> Ints:
    """List the nodes that the taken edges lead to from the start."""
    order = [*dict.fromkeys(np.ravel(graph.start).tolist())]
    visited = set(order)
    for node in order:
        for target in graph.next_node[node, taken[node]].tolist():
            if target not in visited:
                visited.add(target)
                order.append(target)
    return np.array(order)
