"""One agent's policy as a graph: a node chooses an action, and its observation picks an edge.

A graph is either a finite-state controller, whose edges may lead anywhere, or it is *layered*: a
policy tree whose equal subtrees may be shared, in which each node belongs to one step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, Ints, offsets, owners, spans
from decpomdp.core.errors import DecPomdpError

END = -1  # in place of an edge, where no step follows


class Graph(NamedTuple):
    """The nodes and edges of one agent's policy.

    A *choice* is one action that a node may take, with an edge for each observation. A
    deterministic node has just one, so in a deterministic graph choices and nodes coincide.
    """

    first: Ints  # [node + 1] where each node's choices begin
    action: Ints  # [choice]
    probability: Floats  # [choice]
    next_node: Ints  # [choice, observation]
    start: int | tuple[int, ...] = 0  # a node, or one for each first observation
    layers: Ints | None = None  # [step + 1] where each step's nodes begin, if it is layered

    @property
    def deterministic(self) -> bool:
        return len(self.action) == self.nodes

    @property
    def nodes(self) -> int:
        return len(self.first) - 1

    def choices_of(self, nodes: Ints) -> Ints:
        """List the choices of these nodes, one node after another."""
        return spans(self.first[nodes], self.first[nodes + 1] - self.first[nodes])


class Level(NamedTuple):
    """One step of a layered graph. Its nodes count from 0, and so do those of the next."""

    node: Ints  # [choice] in rising order
    action: Ints  # [choice]
    probability: Floats  # [choice]
    next_node: Ints  # [choice, observation]


def from_levels(levels: Sequence[Level], order: Ints | None = None) -> Graph:
    """Make a layered graph. Step t is a copy of levels[order[t]], or by default of levels[t]."""
    order = np.arange(len(levels)) if order is None else order
    choices_by_node = [np.bincount(level.node) for level in levels]
    widths = np.array([*map(len, choices_by_node)])
    choices_by_level = np.array([len(level.node) for level in levels])
    _, action, probability, next_node = map(np.concatenate, zip(*levels, strict=True))
    edges = int(choices_by_level[order].sum()) * next_node.shape[1]
    limits.check_size("edges", edges, limits.POLICY_EDGES)
    nodes = spans(offsets(widths)[order], widths[order])
    choices = spans(offsets(choices_by_level)[order], choices_by_level[order])
    first = offsets(np.concatenate(choices_by_node)[nodes])
    graph = Graph(first, action[choices], probability[choices], next_node[choices])
    return _link_layers(graph, widths[order])


def controller(action: Ints, next_node: Ints, start: int | tuple[int, ...] = 0) -> Graph:
    """Make a deterministic graph, whose edges may lead anywhere."""
    return Graph(np.arange(len(action) + 1), action, np.ones(len(action)), next_node, start)


def layered(widths: Ints, action: Ints, next_node: Ints) -> Graph:
    """Make a deterministic layered graph, with widths[t] nodes at step t.

    The arrays hold the layers end to end. `next_node` counts from the next layer's first node,
    and is changed in place.
    """
    return _link_layers(controller(action, next_node), widths)


def _link_layers(graph: Graph, widths: Ints) -> Graph:
    """Make edges that count from the next layer count from node 0, and end the last layer's."""
    layers = offsets(widths)
    graph.next_node[:] += np.repeat(layers[1:], np.diff(graph.first[layers]))[:, None]
    graph.next_node[graph.first[layers[-2]] :] = END
    return graph._replace(layers=layers)


def unrolled(graph: Graph, steps: int) -> Graph:
    """Return a layered graph that acts like this one, with layers for at least so many steps."""
    if graph.layers is not None:
        return graph
    start = np.searchsorted(np.unique(graph.start), graph.start).tolist()
    start = start if isinstance(start, int) else tuple(start)
    return from_levels(*_levels(graph, steps))._replace(start=start)


def widest(graph: Graph, steps: int) -> int:
    """Count the nodes of the widest layer among the first `steps` of the unrolled graph."""
    if graph.layers is not None:
        return int(np.diff(graph.layers[: steps + 1]).max())
    levels, _ = _levels(graph, steps)
    return max(int(level.node[-1]) + 1 for level in levels)


def _levels(graph: Graph, steps: int) -> tuple[list[Level], Ints]:
    """Unroll the graph into distinct levels, and say which of them serves each step.

    Once a step reaches the same nodes as an earlier one, the levels between them repeat.
    """
    levels: list[Level] = []
    order = np.arange(steps)
    first_step_with: dict[bytes, int] = {}  # by set of nodes
    nodes = np.unique(graph.start)
    for step in range(steps):
        if (earlier := first_step_with.setdefault(nodes.tobytes(), step)) < step:
            order[step:] = earlier + (order[step:] - step) % (step - earlier)
            break
        choices = graph.choices_of(nodes)
        node = np.repeat(np.arange(len(nodes)), graph.first[nodes + 1] - graph.first[nodes])
        nodes, edges = np.unique(graph.next_node[choices], return_inverse=True)
        edges = edges.reshape(len(choices), -1)
        levels.append(Level(node, graph.action[choices], graph.probability[choices], edges))
    return levels, order


def likeliest(graph: Graph) -> Graph:
    """Keep only each node's likeliest action. A tie goes to the lowest index."""
    best = np.lexsort((graph.action, -graph.probability, owners(graph.first)))[graph.first[:-1]]
    greedy = controller(graph.action[best], graph.next_node[best], graph.start)
    return greedy._replace(layers=graph.layers)


def check_graph(graph: Graph, actions: int, observations: int, horizon: float) -> None:
    """Refuse a graph that has an index out of range, or that can end before the horizon.

    Kernels trust every index of a graph that passes, so its arrays are made read-only.
    """
    first, action, probability, next_node, start, layers = graph
    choices = len(action)
    sizes = (first[0], first[-1], len(probability), next_node.shape)
    if sizes != (0, choices, choices, (choices, observations)):
        raise DecPomdpError(
            f"its arrays do not fit each other and its names: next_node has the shape "
            f"{next_node.shape}, for {choices} choices of an action and {observations} observations"
        )
    if np.diff(first).min(initial=1) < 1 or action.min() < 0 or action.max() >= actions:
        raise DecPomdpError("it has a node without an action, or an action out of range")
    if (
        next_node.min() < END
        or next_node.max() >= graph.nodes
        or not 0 <= np.min(start) <= np.max(start) < graph.nodes
    ):
        raise DecPomdpError("it has a start or an edge that leads to no node")
    if (steps := _steps_to_end(graph)) < horizon:
        raise DecPomdpError(f"it can end after {steps} steps, but the horizon is {horizon}")
    for array in (first, action, probability, next_node, layers):
        if array is not None:
            array.flags.writeable = False


def _steps_to_end(graph: Graph) -> float:
    """Find the fewest steps after which the agent may have no edge to follow."""
    ending_choices = np.flatnonzero((graph.next_node == END).any(axis=1))
    if not len(ending_choices):
        return np.inf
    if graph.layers is not None:
        return int(graph.first[graph.layers].searchsorted(ending_choices[0], side="right"))
    nodes = np.unique(graph.start)
    visited = np.zeros(graph.nodes, bool)
    steps = 1
    while len(nodes):  # breadth first
        visited[nodes] = True
        nodes = np.unique(graph.next_node[graph.choices_of(nodes)])
        if nodes[0] == END:
            return steps
        nodes = nodes[~visited[nodes]]
        steps += 1
    return np.inf
