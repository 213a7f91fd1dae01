"""Whole policy graphs: making them, joining them, following them and tidying them."""

from collections.abc import Sequence

import numpy as np

from decpomdp.planners.kernels.occupancy import roll_forward
from decpomdp.planners.kernels.tidy import drop_nodes, merge_duplicates
from decpomdp.planners.kernels.types import Course, Flags, Graph, Ints, Layer, Tables
from decpomdp.planners.kernels.values import terminal_values
from decpomdp.planners.values.tables import start_of


def blank_graph(tables: Tables, horizon: int, room: int) -> Graph:
    """The policy that always takes the first action, with room for so many nodes a layer."""
    shape = (horizon, len(tables.actions), room)
    return Graph(
        np.ones(shape[:2], np.int64),
        np.zeros(shape, np.int64),
        np.zeros((*shape, tables.observations.max()), np.int64),
    )


def random_graph(tables: Tables, horizon: int, width: int, rng: np.random.Generator) -> Graph:
    """Half the time all layers are drawn apart, and half the time one layer is repeated."""
    graph = blank_graph(tables, horizon, width)
    graph.width[1:] = width
    steps = horizon if rng.random() < 0.5 else 1
    graph.action[:] = rng.integers(tables.actions[:, None], size=(steps, *graph.action.shape[1:]))
    graph.next_node[:] = rng.integers(width, size=(steps, *graph.next_node.shape[1:]))
    graph.next_node[-1] = 0
    graph.next_node[:] *= np.arange(tables.observations.max()) < tables.observations[:, None, None]
    return graph


def graph_bytes(tables: Tables, horizon: int, room: int) -> int:
    return 8 * horizon * len(tables.actions) * room * (int(tables.observations.max()) + 2)


def from_layers(tables: Tables, layers: Sequence[Layer]) -> Graph:
    graph = blank_graph(tables, len(layers), max(int(layer.width.max()) for layer in layers))
    for step, layer in enumerate(layers):
        room = layer.width.max()
        graph.width[step] = layer.width
        graph.action[step, :, :room] = layer.action[:, :room]
        graph.next_node[step, :, :room] = layer.next_node[:, :room]
    graph.next_node[-1] = 0
    return graph


def with_room(graph: Graph, room: int) -> Graph:
    """A copy with room for so many nodes a layer, or for those that it has if they are more."""
    used = int(graph.width.max())
    spare = ((0, 0), (0, 0), (0, max(room - used, 0)), (0, 0))
    return Graph(
        graph.width.copy(),
        np.pad(graph.action[:, :, :used], spare[:3]),
        np.pad(graph.next_node[:, :, :used], spare),
    )


def steps_of(graph: Graph, begin: int, end: int) -> Graph:
    """A view of some layers."""
    return Graph(*(part[begin:end] for part in graph))


def follow(tables: Tables, graph: Graph, most: int = 1, stop: Flags | None = None) -> Course:
    """Follow a policy from the start, keeping at most so many entries of each occupancy."""
    stop = np.zeros(1, bool) if stop is None else stop
    return roll_forward(tables, graph, start_of(tables), terminal_values(tables), most, stop)


def tidied(graph: Graph, visited: Ints | None = None) -> Graph:
    """The same policy with no two nodes alike, and without those that are not visited."""
    graph = with_room(graph, 0)
    if visited is not None:
        drop_nodes(graph, visited)
    merge_duplicates(graph)
    return with_room(graph, 0)
