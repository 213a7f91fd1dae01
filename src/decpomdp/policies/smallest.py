"""A deterministic controller without the nodes that it does not need."""

import numpy as np

from decpomdp.core.arrays import Flags, Ints, distinct_rows
from decpomdp.policies.graph import Graph, controller


def smallest(graph: Graph, taken: Flags) -> Graph:
    """Nodes that act alike become one, and are numbered in the order in which they are reached.

    `taken` is [node, observation]: the edges that can be taken. Any other stays if its node does.
    Else it follows an edge that is taken for its observation, or leads back to where it began.
    """
    order = _reached(graph, taken)
    number = np.full(graph.nodes, -1)
    number[order] = np.arange(len(order))
    action, edges, taken = graph.action[order], number[graph.next_node[order]], taken[order]
    usual = edges[taken.argmax(axis=0), np.arange(edges.shape[1])]
    edges = np.where(edges < 0, np.where(usual < 0, number[order, None], usual), edges)
    kind, count = action, 0
    while count < (count := len(np.unique(kind))):  # Moore's algorithm
        kind, _ = distinct_rows([kind, *kind[edges].T])
    _, example, kind = np.unique(kind, return_index=True, return_inverse=True)
    kind, example = np.argsort(np.argsort(example))[kind], np.sort(example)
    start = kind[number[np.asarray(graph.start)]].tolist()
    start = start if isinstance(start, int) else tuple(start)
    return controller(action[example], kind[edges[example]], start)


def _reached(graph: Graph, taken: Flags) -> Ints:
    order = [*dict.fromkeys(np.ravel(graph.start).tolist())]
    known = set(order)
    for node in order:
        for target in graph.next_node[node, taken[node]].tolist():
            if target not in known:
                known.add(target)
                order.append(target)
    return np.array(order)
