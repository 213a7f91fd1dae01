"""One agent's policy as a graph: a node chooses an action, and its observation picks an edge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, Ints, spans
from decpomdp.core.errors import DecPomdpError

END = -1  # in place of an edge, where no step follows


class Graph(NamedTuple):
    """A choice is one action that a node may take. A deterministic node has just one."""

    first: Ints  # [node + 1] where each node's choices begin
    action: Ints  # [choice]
    probability: Floats  # [choice]
    next_node: Ints  # [choice, observation]
    start: int | tuple[int, ...] = 0  # a node, or one for each first observation
    layers: Ints | None = None  # [step + 1] where each step's nodes begin, if no node serves two

    @property
    def deterministic(self) -> bool:
        return len(self.action) == len(self.first) - 1

    @property
    def nodes(self) -> int:
        return len(self.first) - 1

    def choices_of(self, nodes: Ints) -> Ints:
        return spans(self.first[nodes], self.first[nodes + 1] - self.first[nodes])


class Level(NamedTuple):
    """One step of a layered graph. Its nodes count from 0, and so do those of the next."""

    node: Ints  # [choice] in rising order
    action: Ints  # [choice]
    probability: Floats  # [choice]
    next_node: Ints  # [choice, observation]


def from_levels(levels: Sequence[Level], order: Ints | None = None) -> Graph:
    """`order` says which level serves each step, if they do not take one each."""
    counts = [np.bincount(level.node) for level in levels]
    widths, sizes = np.array([*map(len, counts)]), np.array([len(own.node) for own in levels])
    _, action, probability, next_node = map(np.concatenate, zip(*levels, strict=True))
    order = np.arange(len(levels)) if order is None else order
    limits.check_size("edges", int(sizes[order].sum()) * next_node.shape[1], limits.POLICY_EDGES)
    nodes, choices = (spans((own.cumsum() - own)[order], own[order]) for own in (widths, sizes))
    first = np.append(0, np.concatenate(counts)[nodes].cumsum())
    graph = Graph(first, action[choices], probability[choices], next_node[choices])
    return _linked(graph, widths[order])


def controller(action: Ints, next_node: Ints, start: int | tuple[int, ...] = 0) -> Graph:
    """A deterministic graph, whose edges may lead anywhere."""
    return Graph(np.arange(len(action) + 1), action, np.ones(len(action)), next_node, start)


def layered(widths: Ints, action: Ints, next_node: Ints) -> Graph:
    """A deterministic graph from its layers end to end, whose edges count from the next layer."""
    return _linked(controller(action, next_node), widths)


def _linked(graph: Graph, widths: Ints) -> Graph:
    layers = np.append(0, widths.cumsum())
    graph.next_node[:] += np.repeat(layers[1:], np.diff(graph.first[layers]))[:, None]
    graph.next_node[graph.first[layers[-2]] :] = END
    return graph._replace(layers=layers)


def unrolled(graph: Graph, steps: int) -> Graph:
    """The same behaviour with layers, for so many steps at least."""
    if graph.layers is not None:
        return graph
    start = np.searchsorted(np.unique(graph.start), graph.start).tolist()
    start = start if isinstance(start, int) else tuple(start)
    return from_levels(*_levels(graph, steps))._replace(start=start)


def widest(graph: Graph, steps: int) -> int:
    """The most nodes that a layer has, among the first so many of the unrolled graph."""
    if graph.layers is not None:
        return int(np.diff(graph.layers[: steps + 1]).max())
    return max(int(level.node[-1]) + 1 for level in _levels(graph, steps)[0])


def _levels(graph: Graph, steps: int) -> tuple[list[Level], Ints]:
    """The levels until a step has the nodes of an earlier one, and which level serves each step."""
    nodes, levels, order = np.unique(graph.start), list[Level](), np.arange(steps)
    step_of = dict[bytes, int]()
    for step in range(steps):
        if (earlier := step_of.setdefault(nodes.tobytes(), step)) < step:
            order[step:] = earlier + (order[step:] - step) % (step - earlier)
            break
        choices = graph.choices_of(nodes)
        owner = np.repeat(np.arange(len(nodes)), graph.first[nodes + 1] - graph.first[nodes])
        nodes, edges = np.unique(graph.next_node[choices], return_inverse=True)
        edges = edges.reshape(len(choices), -1)
        levels.append(Level(owner, graph.action[choices], graph.probability[choices], edges))
    return levels, order


def likeliest(graph: Graph) -> Graph:
    """Each node with its likeliest action alone."""
    owner = np.repeat(np.arange(len(graph.first) - 1), np.diff(graph.first))
    best = np.lexsort((graph.action, -graph.probability, owner))[graph.first[:-1]]
    sure = controller(graph.action[best], graph.next_node[best], graph.start)
    return sure._replace(layers=graph.layers)


def check_graph(graph: Graph, actions: int, observations: int, horizon: float) -> None:
    """Kernels trust every index in a graph that passes, so it becomes read-only."""
    first, action, probability, next_node, start, layers = graph
    nodes, choices = len(first) - 1, len(action)
    sizes = (first[0], first[-1], len(probability), next_node.shape)
    if sizes != (0, choices, choices, (choices, observations)):
        raise DecPomdpError("its arrays do not fit each other and its names")
    if np.diff(first).min(initial=1) < 1 or action.min() < 0 or action.max() >= actions:
        raise DecPomdpError("it has a node without an action, or an action out of range")
    if (
        next_node.min() < END
        or next_node.max() >= nodes
        or not 0 <= np.min(start) <= np.max(start) < nodes
    ):
        raise DecPomdpError("it has a start or an edge that leads to no node")
    if (steps := _steps_to_end(graph)) < horizon:
        raise DecPomdpError(f"it can end after {steps} steps, but the horizon is {horizon}")
    for array in (first, action, probability, next_node, first if layers is None else layers):
        array.flags.writeable = False


def _steps_to_end(graph: Graph) -> float:
    """The fewest steps after which the agent may find no edge to follow."""
    ends = np.flatnonzero((graph.next_node == END).any(axis=1))
    if not len(ends):
        return np.inf
    if graph.layers is not None:
        return int(graph.first[graph.layers].searchsorted(ends[0], side="right"))
    nodes, seen, steps = np.unique(graph.start), np.zeros(len(graph.first), bool), 1
    while len(nodes):
        seen[nodes], nodes = True, np.unique(graph.next_node[graph.choices_of(nodes)])
        if nodes[0] == END:
            return steps
        nodes, steps = nodes[~seen[nodes]], steps + 1
    return np.inf
