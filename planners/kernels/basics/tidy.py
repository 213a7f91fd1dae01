"""Removing unused and duplicate nodes from a policy."""

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.basics.indices import find_or_insert
from decpomdp.planners.kernels.basics.layers import copy_node, layer_at, redirect
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.scratch import ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layers


@kernel
def tidy(policy: Layers, keep: Ints, merge: bool) -> None:
    """Keep only the nodes where keep[step, agent, node] is 1. Edges to the others go to node 0.

    With `merge`, equal subtrees become one, which changes nothing in what the agents do. The first
    layer keeps its nodes and their numbers, since something outside the policy leads to it.
    """
    scratch = new_scratch()
    for step in range(len(policy.width) - 1, 0, -1):
        layer = layer_at(policy, step)
        for agent, width in enumerate(layer.width):
            free, count = spare(scratch), 0
            new_index, slots = ints(free, width), ints(free, 2 * width)
            for node in range(width):
                if keep[step, agent, node]:
                    copy_node(layer, agent, node, layer, count)
                    twin = find_or_insert(layer.action[agent], layer.next_node[agent], slots, count)
                    new_index[node] = twin if merge else count
                    count += new_index[node] == count
            layer.width[agent] = max(count, 1)
            redirect(layer_at(policy, step - 1), agent, new_index)
