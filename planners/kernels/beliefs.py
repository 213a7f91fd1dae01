"""One agent's beliefs over the state and the other agents' nodes."""

import numpy as np

from decpomdp.planners.kernels.clusters import clusters_of
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import copy_layer, empty_layer, largest
from decpomdp.planners.kernels.occupancy import (
    advance,
    copy_entry,
    empty_occupancy,
    joint_actions_of,
    section,
    widths_of,
)
from decpomdp.planners.kernels.types import Floats, Ints, Layer, Occupancy, Tables


@kernel
def expand_beliefs(
    tables: Tables, others: Layer, beliefs: Occupancy, agent: int, next_width: Ints
) -> tuple[Floats, Floats, Ints, Occupancy]:
    """Try each action in each belief. In an occupancy the agent's node says which belief it is.

    Returns reward[belief, action], chance and successor [belief, action, observation], and the
    distinct next beliefs. An empty next_width means that this is the last step.
    """
    count, actions, observations = (
        widths_of(beliefs)[agent],
        tables.actions[agent],
        tables.observations[agent],
    )
    layer = empty_layer(tables, max(count * actions, largest(others.width)))
    copy_layer(others, layer)
    tried = empty_occupancy(len(beliefs.mass) * actions, len(others.width))
    for entry in range(len(tried.mass)):
        copy_entry(beliefs, entry // actions, tried, entry)
        tried.node[entry, agent] = tried.node[entry, agent] * actions + entry % actions
    for node in range(count * actions):
        layer.action[agent, node] = node % actions
        for seen in range(observations):
            layer.next_node[agent, node, seen] = node * observations + seen
    reward, chance = np.zeros(count * actions), np.zeros(count * actions * observations)
    for entry, joint_action in enumerate(joint_actions_of(tables, layer, tried)):
        reward[tried.node[entry, agent]] += (
            tried.mass[entry] * tables.reward[joint_action, tried.state[entry]]
        )

    successor: Ints = np.zeros(len(chance), np.int64)
    distinct, kept = tried, 0
    if len(next_width):
        width = next_width.copy()
        width[agent] = len(chance)
        distinct = advance(tables, layer, tried, width)
        successor = clusters_of(distinct, agent, width)
        stands_for = np.zeros(len(chance), np.int64)  # 1 + the history that a cluster keeps
        for entry in range(len(distinct.mass)):
            chance[distinct.node[entry, agent]] += distinct.mass[entry]
            stands_for[successor[distinct.node[entry, agent]]] = distinct.node[entry, agent] + 1
        for entry in range(len(distinct.mass)):
            history = distinct.node[entry, agent]
            if stands_for[successor[history]] == history + 1:
                copy_entry(distinct, entry, distinct, kept)
                distinct.node[kept, agent] = successor[history]
                distinct.mass[kept] /= chance[history]
                kept += 1
    shape = (count, actions, observations)
    return (
        reward.reshape(shape[:2]),
        chance.reshape(shape),
        successor.reshape(shape),
        section(distinct, 0, kept),
    )
