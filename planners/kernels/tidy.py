"""Removing nodes from a policy. The first layer keeps its numbers, since something leads to it."""

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.indices import first_like
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import copy_node, layer_at, redirect
from decpomdp.planners.kernels.scratch import ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layers


@kernel
def tidy(policy: Layers, keep: Ints, merge: bool) -> None:
    """Keep the nodes where keep[step, agent, node] is 1; edges to the others go to node 0.

    With `merge`, equal subtrees become one, which changes nothing in what the agents do.
    """
    scratch = new_scratch()
    for step in range(len(policy.width) - 1, 0, -1):
        layer = layer_at(policy, step)
        for agent, width in enumerate(layer.width):
            own, count = spare(scratch), 0
            renamed, slots = ints(own, width), ints(own, 2 * width)
            for node in range(width):
                if keep[step, agent, node]:
                    copy_node(layer, agent, node, layer, count)
                    twin = first_like(layer.action[agent], layer.next_node[agent], slots, count)
                    renamed[node] = twin if merge else count
                    count += renamed[node] == count
            layer.width[agent] = max(count, 1)
            redirect(layer_at(policy, step - 1), agent, renamed)
