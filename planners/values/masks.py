"""Whether a policy keeps to a model's masks, and the random policy that does."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints, offsets
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.conditions import first_symbols, forbidden
from decpomdp.envs.models.model import Model
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.exact import edge_chances, first_nodes
from decpomdp.planners.values.histories import beginnings, local_transitions
from decpomdp.planners.values.infinite import edge_shares
from decpomdp.policies.graph import END, Graph, controller


def random_graph_of(model: Model, agent: int) -> Graph:
    """Make the graph that is uniform over the allowed actions, with a node for each mask."""
    shape = (len(model.observations[agent]) + 1, len(model.actions[agent]))
    masks = np.ones(shape, bool) if model.masks is None else model.masks[agent]
    distinct, node = np.unique(masks, axis=0, return_inverse=True)
    *edges, first = node.ravel().tolist()
    choices = distinct.sum(axis=1)
    return Graph(
        offsets(choices),
        distinct.nonzero()[1],
        (1 / choices).repeat(choices),
        np.tile(edges, (choices.sum(), 1)),
        tuple(edges) if model.has_first_observations else first,
    )


def within_masks(model: Model, agent: int, graph: Graph) -> Graph:
    """Make a deterministic graph take the first allowed action in place of a forbidden one.

    Native controllers do the same. Such an edge leads to a copy of its node that has that action.
    """
    if model.masks is None or not graph.deterministic or isinstance(graph.start, int):
        return graph
    masks, symbols = model.masks[agent], np.arange(graph.next_node.shape[1])
    edges = np.vstack([graph.next_node, graph.start])
    faulty = (edges != END) & ~masks[symbols, graph.action[edges]]
    if not faulty.any():
        return graph
    codes = (edges.astype(np.int64) * masks.shape[1] + masks[symbols].argmax(axis=1))[faulty]
    codes, copy = np.unique(codes, return_inverse=True)
    node, action = np.divmod(codes, masks.shape[1])
    edges[faulty] = graph.nodes + copy
    start = tuple(edges[-1].tolist())
    return controller(np.append(graph.action, action), np.vstack([edges[:-1], edges[node]]), start)


def check_allowed(model: Model, graphs: Sequence[Graph], horizon: float) -> None:
    """Refuse a policy that can come to take a forbidden action. Most have no such edge at all."""
    if model.masks is None:
        return
    if not model.tabular:
        for agent, graph in enumerate(graphs):
            _check_every_path(model, agent, graph, horizon)
        return
    model = model.flatten()
    names = model.names
    assert model.masks is not None
    state, symbols, _ = first_symbols(names, model.start, model.conditions.opening)
    symbols = symbols[model.conditions.non_terminal(names)[state]]
    chances = None
    for agent, (graph, masks) in enumerate(zip(graphs, model.masks, strict=True)):
        faulty = np.logical_or.reduceat(~masks[:, graph.action], graph.first[:-1], axis=1)
        check = partial(_check, model, agent, graph, faulty)
        check(symbols[:, agent], first_nodes(graph, symbols[:, agent]))
        edges = faulty[np.arange(len(masks) - 1), graph.next_node] & (graph.next_node != END)
        if edges.any() and horizon > 1:
            chances = chances or interruptible(partial(_edge_use, model, graphs, horizon))
            choice, observation = np.nonzero(edges & (chances[agent][: len(edges), :-1] > 0))
            check(observation, graph.next_node[choice, observation])


def _check_every_path(model: Model, agent: int, graph: Graph, horizon: float) -> None:
    """Without a table, every observation that an action allows counts as possible."""
    assert model.masks is not None
    faulty = np.logical_or.reduceat(~model.masks[agent][:, graph.action], graph.first[:-1], axis=1)
    possible, symbols = local_transitions(model, agent).toarray(), beginnings(model, agent)[0]
    nodes, visited, steps = first_nodes(graph, symbols), np.zeros(graph.nodes, bool), 0
    while len(nodes) and steps < horizon:
        _check(model, agent, graph, faulty, symbols, nodes)
        fresh = np.unique(nodes[~visited[nodes]])
        visited[fresh], choices, steps = True, graph.choices_of(fresh), steps + 1
        edges = graph.next_node[choices]
        choice, symbols = np.nonzero(possible[graph.action[choices]] & (edges != END))
        nodes = edges[choice, symbols]


def _edge_use(model: Model, graphs: Sequence[Graph], horizon: float, meter: Meter) -> list[Floats]:
    if horizon == math.inf:
        return edge_shares(model, graphs, 0.5, meter)  # any discount tells which are taken
    return edge_chances(model.flatten(), graphs, 0, int(horizon) - 1, meter)


def _check(
    model: Model, agent: int, graph: Graph, faulty: Flags, symbols: Ints, nodes: Ints
) -> None:
    """Refuse the first pair of a symbol and a node that faulty[symbol, node] flags."""
    assert model.masks is not None
    for case in np.flatnonzero(faulty[symbols, nodes])[:1]:
        mask = model.masks[agent][symbols[case]]
        actions = graph.action[graph.choices_of(nodes[[case]])]
        raise _refusal(model, agent, symbols[case], actions[~mask[actions]][0])


def check_probabilities(model: Model, agent: int, symbols: Ints, probabilities: Floats) -> None:
    """Refuse rows of action probabilities that do not keep to their symbols' masks."""
    if model.masks is not None:
        for row, action in np.argwhere((probabilities > 0) & ~model.masks[agent][symbols])[:1]:
            raise _refusal(model, agent, symbols[row], action)


def _refusal(model: Model, agent: int, symbol: int, action: int) -> DecPomdpError:
    assert model.masks is not None
    reason = forbidden(model.spaces, agent, symbol, action, model.masks[agent][symbol])
    return DecPomdpError(f"this policy can take a forbidden action: {reason}")
