"""Making, reading and editing the layers of a policy."""

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import HEAP, Scratch, ints
from decpomdp.planners.kernels.types import Layer, Layers, Tables


@kernel
def empty_layer(tables: Tables, room: int, scratch: Scratch = HEAP) -> Layer:
    agents = len(tables.actions)
    edges = ints(scratch, agents, room, tables.most_observations)
    return Layer(ints(scratch, agents), ints(scratch, agents, room), edges)


@kernel
def layer_at(policy: Layers, step: int) -> Layer:
    """A view: changes to it change the policy."""
    return Layer(policy.width[step], policy.action[step], policy.next_node[step])


@leaf
def copy_node(source: Layer, agent: int, node: int, target: Layer, slot: int) -> None:
    target.action[agent, slot] = source.action[agent, node]
    for seen in range(source.next_node.shape[2]):
        target.next_node[agent, slot, seen] = source.next_node[agent, node, seen]


@leaf
def copy_layer(source: Layer, target: Layer) -> None:
    for agent in range(len(source.width)):
        target.width[agent] = source.width[agent]
        for node in range(source.width[agent]):
            copy_node(source, agent, node, target, node)


@kernel
def copied(tables: Tables, layer: Layer, scratch: Scratch) -> Layer:
    copy = empty_layer(tables, layer.action.shape[1], scratch)
    copy_layer(layer, copy)
    return copy


@leaf
def follow_stand_ins(tables: Tables, layer: Layer, agent: int, node: int) -> None:
    """Give each observation its stand-in's edge, so that nodes that act alike look alike."""
    if len(tables.stand_in):
        edges = layer.next_node[agent, node]
        for seen, stand_in in enumerate(tables.stand_in[agent, layer.action[agent, node]]):
            edges[seen] = edges[stand_in]


@leaf
def alike(layer: Layer, agent: int, node: int, other_layer: Layer, other: int) -> bool:
    if layer.action[agent, node] != other_layer.action[agent, other]:
        return False
    for seen in range(layer.next_node.shape[2]):
        if layer.next_node[agent, node, seen] != other_layer.next_node[agent, other, seen]:
            return False
    return True


@leaf
def has_node(layer: Layer, agent: int, source: Layer, node: int) -> bool:
    for own in range(layer.width[agent]):  # noqa: SIM110 (kernels have no generators)
        if alike(layer, agent, own, source, node):
            return True
    return False


@leaf
def add_node(source: Layer, agent: int, node: int, target: Layer) -> bool:
    """Append a node to the target, if that has room and no such node yet."""
    if target.width[agent] == target.action.shape[1] or has_node(target, agent, source, node):
        return False
    copy_node(source, agent, node, target, target.width[agent])
    target.width[agent] += 1
    return True


@kernel
def branch_out(layer: Layer, scratch: Scratch) -> Ints:
    """Give each edge its own next node, node * observations + observation. Returns how many."""
    observations, count = layer.next_node.shape[2], ints(scratch, len(layer.width))
    for agent in range(len(count)):
        count[agent] = layer.width[agent] * observations
        for node in range(layer.width[agent]):
            for seen in range(observations):
                layer.next_node[agent, node, seen] = node * observations + seen
    return count


@leaf
def redirect(layer: Layer, agent: int, renamed: Ints) -> None:
    """Follow a renumbering of the next layer's nodes."""
    for node in range(layer.width[agent]):
        for seen in range(layer.next_node.shape[2]):
            layer.next_node[agent, node, seen] = renamed[layer.next_node[agent, node, seen]]
