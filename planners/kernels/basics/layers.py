"""Making, reading and editing the layers of a policy."""

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import HEAP, Scratch, ints
from decpomdp.planners.kernels.types import Layer, Layers, Tables


@kernel
def empty_layer(tables: Tables, room: int, scratch: Scratch = HEAP) -> Layer:
    """Make a layer of width 0, with room for so many nodes of each agent."""
    agents = len(tables.actions)
    edges = ints(scratch, agents, room, tables.most_observations)
    return Layer(ints(scratch, agents), ints(scratch, agents, room), edges)


@kernel
def layer_at(policy: Layers, step: int) -> Layer:
    """Return a view of one step's layer: changes to it change the policy."""
    return Layer(policy.width[step], policy.action[step], policy.next_node[step])


@leaf
def copy_node(source: Layer, agent: int, node: int, target: Layer, slot: int) -> None:
    """Copy an agent's node, its action and edges, to node number `slot` of the target."""
    target.action[agent, slot] = source.action[agent, node]
    for obs in range(source.next_node.shape[2]):
        target.next_node[agent, slot, obs] = source.next_node[agent, node, obs]


@leaf
def copy_layer(source: Layer, target: Layer) -> None:
    for agent in range(len(source.width)):
        target.width[agent] = source.width[agent]
        for node in range(source.width[agent]):
            copy_node(source, agent, node, target, node)


@kernel
def copied(tables: Tables, layer: Layer, scratch: Scratch) -> Layer:
    """Return a copy of a layer."""
    copy = empty_layer(tables, layer.action.shape[1], scratch)
    copy_layer(layer, copy)
    return copy


@leaf
def follow_stand_ins(tables: Tables, layer: Layer, agent: int, node: int) -> None:
    """Give each observation its stand-in's edge, so that nodes that act alike compare equal."""
    if len(tables.stand_in):
        edges = layer.next_node[agent, node]
        for obs, stand_in in enumerate(tables.stand_in[agent, layer.action[agent, node]]):
            edges[obs] = edges[stand_in]


@leaf
def same_node(layer: Layer, agent: int, node: int, other_layer: Layer, other: int) -> bool:
    """Return whether two of an agent's nodes have the same action and the same edges."""
    if layer.action[agent, node] != other_layer.action[agent, other]:
        return False
    for obs in range(layer.next_node.shape[2]):
        if layer.next_node[agent, node, obs] != other_layer.next_node[agent, other, obs]:
            return False
    return True


@leaf
def has_node(layer: Layer, agent: int, source: Layer, node: int) -> bool:
    """Return whether the agent has a node in the layer that equals its given node in the source."""
    for other in range(layer.width[agent]):  # noqa: SIM110 (kernels have no generators)
        if same_node(layer, agent, other, source, node):
            return True
    return False


@leaf
def add_node(source: Layer, agent: int, node: int, target: Layer) -> bool:
    """Append a node to the target if that has room and no equal node. Returns whether it did."""
    if target.width[agent] == target.action.shape[1] or has_node(target, agent, source, node):
        return False
    copy_node(source, agent, node, target, target.width[agent])
    target.width[agent] += 1
    return True


@kernel
def branch_out(layer: Layer, scratch: Scratch) -> Ints:
    """Lead each edge to a next node of its own, which is node * observations + observation.

    Returns each agent's number of next nodes.
    """
    observations, count = layer.next_node.shape[2], ints(scratch, len(layer.width))
    for agent in range(len(count)):
        count[agent] = layer.width[agent] * observations
        for node in range(layer.width[agent]):
            for obs in range(observations):
                layer.next_node[agent, node, obs] = node * observations + obs
    return count


@leaf
def redirect(layer: Layer, agent: int, new_index: Ints) -> None:
    """Update an agent's edges after each node n of the next layer has become new_index[n]."""
    for node in range(layer.width[agent]):
        for obs in range(layer.next_node.shape[2]):
            layer.next_node[agent, node, obs] = new_index[layer.next_node[agent, node, obs]]
