"""Making, reading and editing the layers of a policy graph."""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.types import Floats, Graph, Ints, Layer, Tables


@kernel
def unsigned(index: int) -> int:
    """The same index, marked so that using it needs no test for a negative one."""
    return np.uint64(index)  # type: ignore[return-value]


@kernel
def outcomes_of(first: Ints, row: int) -> range:
    """The outcomes in a row of the tables, given tables.first."""
    return range(unsigned(first[row]), unsigned(first[row + 1]))


@kernel
def product(counts: Ints) -> int:
    total = 1
    for count in counts:
        total *= count
    return total


@kernel
def largest(counts: Ints) -> int:
    most = 0
    for count in counts:
        most = max(most, count)
    return most


@kernel
def strides(counts: Ints) -> Ints:
    """How much each agent's index weighs in the joint index."""
    stride = np.ones(len(counts), np.int64)
    for agent in range(len(counts) - 1, 0, -1):
        stride[agent - 1] = stride[agent] * counts[agent]
    return stride


@kernel
def descending(keys: Floats) -> Ints:
    """The indices from the largest key down. A Shell sort: np.argsort takes seconds to compile."""
    order = np.zeros(len(keys), np.int64)
    for index in range(len(keys)):
        order[index] = index
    gap = len(keys)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 3 else 1
        for index in range(gap, len(keys)):
            moved, place = order[index], index
            while place >= gap and keys[order[place - gap]] < keys[moved]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moved
    return order


@kernel
def empty_layer(tables: Tables, room: int) -> Layer:
    agents, observations = len(tables.actions), largest(tables.observations)
    return Layer(
        np.zeros(agents, np.int64),
        np.zeros((agents, room), np.int64),
        np.zeros((agents, room, observations), np.int64),
    )


@kernel
def layer_at(graph: Graph, step: int) -> Layer:
    """A view: changes to it change the graph."""
    return Layer(graph.width[step], graph.action[step], graph.next_node[step])


@kernel
def copy_node(source: Layer, agent: int, node: int, target: Layer, slot: int) -> None:
    target.action[agent, slot] = source.action[agent, node]
    for seen in range(source.next_node.shape[2]):
        target.next_node[agent, slot, seen] = source.next_node[agent, node, seen]


@kernel
def copy_layer(source: Layer, target: Layer) -> None:
    for agent in range(len(source.width)):
        target.width[agent] = source.width[agent]
        for node in range(source.width[agent]):
            copy_node(source, agent, node, target, node)


@kernel
def copied(layer: Layer) -> Layer:
    return Layer(layer.width.copy(), layer.action.copy(), layer.next_node.copy())


@kernel
def alike(layer: Layer, agent: int, node: int, other_layer: Layer, other: int) -> bool:
    if layer.action[agent, node] != other_layer.action[agent, other]:
        return False
    for seen in range(layer.next_node.shape[2]):
        if layer.next_node[agent, node, seen] != other_layer.next_node[agent, other, seen]:
            return False
    return True


@kernel
def has_node(layer: Layer, agent: int, source: Layer, node: int) -> bool:
    for own in range(layer.width[agent]):  # noqa: SIM110 (kernels have no generators)
        if alike(layer, agent, own, source, node):
            return True
    return False


@kernel
def add_node(source: Layer, agent: int, node: int, target: Layer) -> bool:
    """Append a node to the target, if that has room and no such node yet."""
    if target.width[agent] == target.action.shape[1] or has_node(target, agent, source, node):
        return False
    copy_node(source, agent, node, target, target.width[agent])
    target.width[agent] += 1
    return True


@kernel
def branch_out(layer: Layer) -> Ints:
    """Give each edge its own next node, node * observations + observation. Returns how many."""
    observations, count = layer.next_node.shape[2], layer.width.copy()
    for agent in range(len(count)):
        count[agent] *= observations
        for node in range(layer.width[agent]):
            for seen in range(observations):
                layer.next_node[agent, node, seen] = node * observations + seen
    return count


@kernel
def redirect(layer: Layer, agent: int, renamed: Ints) -> None:
    """Follow a renumbering of the next layer's nodes."""
    for node in range(layer.width[agent]):
        for seen in range(layer.next_node.shape[2]):
            target = layer.next_node[agent, node, seen]
            layer.next_node[agent, node, seen] = renamed[target]
