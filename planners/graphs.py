"""Policies as planners hold them, in Layers: making them, tidying them, and to and from graphs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import Spaces
from decpomdp.planners.kernels.basics.tidy import tidy
from decpomdp.planners.kernels.types import Layer, Layers, Tables
from decpomdp.policies.graph import Graph, controller, layered, unrolled
from decpomdp.policies.policy import Policy

LAYER_BYTES = 700  # of the Python objects around three arrays


class Candidate(NamedTuple):
    """A policy that a search has found."""

    policy: Layers
    value: float  # exact


def random_controllers(spaces: Spaces, nodes: int, rng: np.random.Generator) -> tuple[Graph, ...]:
    """Make a controller for each agent, with random actions and edges. It serves any horizon."""
    sizes = zip(spaces.action_counts, spaces.observation_counts, strict=True)
    return tuple(
        controller(rng.integers(actions, size=nodes), rng.integers(nodes, size=(nodes, symbols)))
        for actions, symbols in sizes
    )


def checked_graphs(spaces: Spaces, policy: object, horizon: float) -> tuple[Graph, ...]:
    """Check a planner's graphs, and return copies, so that the planner may go on editing."""
    graphs = policy if isinstance(policy, Sequence) else ()
    if len(graphs) != len(spaces.agents) or not all(isinstance(graph, Graph) for graph in graphs):
        raise DecPomdpError(
            f"a planner must offer Layers, or a Graph for each agent, not {policy!r:.80}"
        )
    return Policy(spaces, tuple(map(_as_controller, graphs)), horizon).graphs


def _as_controller(graph: Graph) -> Graph:
    """Copy the actions, the edges and the start. Any layers are dropped, as nothing checks them."""
    action, next_node = np.asarray(graph.action), np.asarray(graph.next_node)
    if action.dtype.kind not in "iu" or next_node.dtype.kind not in "iu" or action.ndim != 1:
        raise DecPomdpError(
            "an offered graph needs whole numbers, as action[node] and next_node[node, observation]"
        )
    if not isinstance(graph.start, int | np.integer):
        raise DecPomdpError(f"an offered graph must start at one node, not at {graph.start!r:.80}")
    copy = controller(action.astype(np.int64), next_node.astype(np.int64), int(graph.start))
    if not all(
        map(np.array_equal, (graph.first, graph.probability), (copy.first, copy.probability))
    ):
        raise DecPomdpError("an offered graph must be deterministic")
    return copy


def blank_graph(tables: Tables, horizon: int, room: int) -> Layers:
    """Make the policy that always takes the first action, with room for `room` nodes a layer."""
    shape = (horizon, len(tables.actions), room)
    edges = np.zeros((*shape, tables.most_observations), np.int64)
    return Layers(np.ones(shape[:2], np.int64), np.zeros(shape, np.int64), edges)


def random_graph(tables: Tables, horizon: int, width: int, rng: np.random.Generator) -> Layers:
    """Draw a policy. Half the time its layers are independent, and else one layer is repeated."""
    policy = blank_graph(tables, horizon, width)
    steps = horizon if rng.random() < 0.5 else 1
    policy.width[1:] = width
    policy.action[:] = rng.integers(tables.actions[:, None], size=(steps, *policy.action.shape[1:]))
    policy.next_node[:] = rng.integers(width, size=(steps, *policy.next_node.shape[1:]))
    return _cleared(tables, policy)


def checked_layers(tables: Tables, policy: object, horizon: int) -> Layers:
    """Return a planner's policy as kernels take it. They trust every index, so each is checked."""
    if not isinstance(policy, Layers) or any(
        np.asarray(part).dtype.kind not in "iu" for part in policy
    ):
        raise DecPomdpError(f"a planner must offer Layers of whole numbers, not {policy!r:.80}")
    width, action, next_node = (np.ascontiguousarray(part, np.int64) for part in policy)
    shape = (horizon, len(tables.actions), *action.shape[-1:], tables.most_observations)
    given, wanted = (width.shape, action.shape, next_node.shape), (shape[:2], shape[:3], shape)
    if given != wanted:
        raise DecPomdpError(
            f"the offered policy's width, action and next_node have the shapes {given}, but "
            f"task.horizon and task.tables ask for {wanted}"
        )
    in_use = np.arange(action.shape[2]) < width[:, :, None]  # [step, agent, node]
    can_occur = np.arange(tables.most_observations) < tables.observations[:, None, None]
    following = np.vstack([width[1:], np.full_like(width[:1], action.shape[2])])
    faults = {
        "a width below 1 or beyond its room": (width < 1) | (width > action.shape[2]),
        "an action out of range": in_use & ((action < 0) | (action >= tables.actions[:, None])),
        "an edge to no node": (in_use[..., None] & can_occur)
        & ((next_node < 0) | (next_node >= following[:, :, None, None])),
    }
    for fault, places in faults.items():
        if places.any():
            step, agent, *_ = np.argwhere(places)[0]
            raise DecPomdpError(f"the offered policy has {fault}, at step {step} of agent {agent}")
    return Layers(width, action, next_node)


def graph_bytes(tables: Tables, horizon: int, room: int) -> int:
    return 8 * horizon * len(tables.actions) * room * (tables.most_observations + 2)


def stacked_bytes(tables: Tables, horizon: int, room: int) -> int:
    """Estimate the bytes to build a policy as a list of layers, then join, evaluate and tidy it."""
    return LAYER_BYTES * horizon + 5 * graph_bytes(tables, horizon, room)


def from_layers(tables: Tables, layers: Sequence[Layer]) -> Layers:
    policy = blank_graph(tables, len(layers), max(int(layer.width.max()) for layer in layers))
    for step, layer in enumerate(layers):
        room = layer.width.max()
        policy.width[step] = layer.width
        policy.action[step, :, :room] = layer.action[:, :room]
        policy.next_node[step, :, :room] = layer.next_node[:, :room]
    return _cleared(tables, policy)


def with_room(policy: Layers, room: int) -> Layers:
    """Copy a policy with room for `room` nodes a layer, or for those it has if they are more."""
    steps, agents, _, observations = policy.next_node.shape
    used = int(policy.width.max())
    edges = np.zeros((steps, agents, max(room, used), observations), np.int64)
    roomy = Layers(policy.width.copy(), np.zeros(edges.shape[:3], np.int64), edges)
    roomy.action[:, :, :used] = policy.action[:, :, :used]
    edges[:, :, :used] = policy.next_node[:, :, :used]
    return roomy


def narrowed(policy: Layers, room: int) -> Layers:
    """Keep only the first `room` nodes of each layer. Edges to the others lead to node 0."""
    edges = policy.next_node[:, :, :room]
    return Layers(
        np.minimum(policy.width, room), policy.action[:, :, :room].copy(), edges * (edges < room)
    )


def tidied(tables: Tables, policy: Layers, visited: Ints | None = None) -> Layers:
    """Return the same policy with equal nodes merged, and without those that are not visited.

    Each observation gets its stand-in's edge, so that the model and the tables agree on the value.
    """
    policy = _cleared(tables, with_room(policy, 0))
    for agent in range(len(tables.stand_in)):
        policy.next_node[:, agent] = _edges_of_stand_ins(tables, policy, agent)
    tidy(policy, np.ones_like(policy.action) if visited is None else visited, True)
    return with_room(policy, 0)


def heeds_noise(tables: Tables, policy: Layers) -> bool:
    """Whether any observation has another edge than its stand-in."""
    return any(
        (policy.next_node[:, agent] != _edges_of_stand_ins(tables, policy, agent)).any()
        for agent in range(len(tables.stand_in))
    )


def _edges_of_stand_ins(tables: Tables, policy: Layers, agent: int) -> Ints:
    stand_in = tables.stand_in[agent, policy.action[:, agent]]
    return np.take_along_axis(policy.next_node[:, agent], stand_in, axis=2)


def _cleared(tables: Tables, policy: Layers) -> Layers:
    """Set to 0 the edges after the last step, and those for observations that an agent lacks."""
    policy.next_node[-1] = 0
    for agent, observations in enumerate(tables.observations):
        policy.next_node[:, agent, :, observations:] = 0
    return policy


def graphs_of(spaces: Spaces, policy: Layers) -> tuple[Graph, ...]:
    graphs = []
    for agent, observations in enumerate(spaces.observation_counts):
        width, action, next_node = (part[:, agent] for part in policy)
        used = np.arange(action.shape[1]) < width[:, None]
        graphs.append(layered(width, action[used], next_node[:, :, :observations][used]))
    return tuple(graphs)


def layers_of(tables: Tables, graphs: Sequence[Graph], horizon: int) -> Layers:
    """Pack the first `horizon` steps of deterministic graphs."""
    graphs = [unrolled(graph, horizon) for graph in graphs]
    firsts = np.array([graph.layers[: horizon + 1] for graph in graphs if graph.layers is not None])
    policy = blank_graph(tables, horizon, np.diff(firsts).max())
    policy.width[:] = np.diff(firsts).T
    for agent, (graph, first) in enumerate(zip(graphs, firsts, strict=True)):
        step, node = np.nonzero(np.arange(policy.action.shape[2]) < policy.width[:, agent, None])
        edges = graph.next_node[: len(step)] - first[step + 1, None]
        policy.action[step, agent, node] = graph.action[: len(step)]
        policy.next_node[step, agent, node, : edges.shape[1]] = edges
    return _cleared(tables, policy)
