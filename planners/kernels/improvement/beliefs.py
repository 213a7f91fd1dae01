"""One agent's beliefs over extended states, for its best response at a finite horizon.

An extended state is a state together with the other agents' nodes. Many beliefs are held as one
occupancy, in which the agent's node says to which belief an entry belongs.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import joint_action_at
from decpomdp.planners.kernels.basics.layers import copy_layer, empty_layer
from decpomdp.planners.kernels.basics.occupancy import (
    copy_entry,
    empty_occupancy,
    section,
    widths_of,
)
from decpomdp.planners.kernels.evaluation.clusters import cluster_agent, hash_table_of
from decpomdp.planners.kernels.evaluation.forward import advance
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch
from decpomdp.planners.kernels.types import Layer, Occupancy, Tables


class BeliefStep(NamedTuple):
    """One step of the belief MDP, whose states are the agent's beliefs."""

    reward: Floats  # [belief, action]
    chance: Floats  # [belief, action, observation] the probability of the observation
    successor: Ints  # [belief, action, observation] a belief of the next step


@kernel
def expand_beliefs(
    tables: Tables, others: Layer, beliefs: Occupancy, agent: int, next_width: Ints
) -> tuple[BeliefStep, Occupancy]:
    """Apply Bayes' rule to each belief, action and observation, while teammates follow `others`.

    Returns that step of the belief MDP, and the distinct next beliefs. next_width[agent] is the
    number of nodes in the next layer; it is empty at the last step.
    """
    scratch, lasting = new_scratch(), heap()
    shape = (widths_of(beliefs, scratch)[agent], tables.actions[agent], tables.observations[agent])
    layer, tried = _try_every_action(tables, others, beliefs, agent, shape[0], scratch)
    reward = floats(lasting, shape[0] * shape[1])
    for entry in range(len(tried.mass)):
        joint_action, state = joint_action_at(tables, layer, tried.node[entry]), tried.state[entry]
        reward[tried.node[entry, agent]] += tried.mass[entry] * tables.reward[joint_action, state]

    histories = len(reward) * shape[2]
    chance, successor, following = floats(lasting, histories), ints(lasting, histories), beliefs
    if len(next_width):
        width = next_width.copy()
        width[agent] = histories
        following = advance(tables, layer, tried, width, lasting)
        slots, no_actions = hash_table_of(following, scratch), ints(scratch, histories)
        cluster_agent(following, slots, agent, no_actions, successor, scratch)
        following = _one_of_each_cluster(following, agent, successor, chance, scratch)
    step = BeliefStep(reward.reshape(shape[:2]), chance.reshape(shape), successor.reshape(shape))
    return step, following


@kernel
def _try_every_action(
    tables: Tables, others: Layer, beliefs: Occupancy, agent: int, count: int, scratch: Scratch
) -> tuple[Layer, Occupancy]:
    """Give the agent a node for each of `count` beliefs and each action, with distinct successors.

    Returns that layer, and the occupancy that has a copy of each belief for each action.
    """
    actions, observations = tables.actions[agent], tables.observations[agent]
    layer = empty_layer(tables, max(count * actions, others.action.shape[1]), scratch)
    copy_layer(others, layer)
    for node in range(count * actions):
        layer.action[agent, node] = node % actions
        for obs in range(observations):
            layer.next_node[agent, node, obs] = node * observations + obs
    tried = empty_occupancy(len(beliefs.mass) * actions, len(others.width), scratch)
    for entry in range(len(tried.mass)):
        copy_entry(beliefs, entry // actions, tried, entry)
        tried.node[entry, agent] = tried.node[entry, agent] * actions + entry % actions
    return layer, tried


@kernel
def _one_of_each_cluster(
    arrivals: Occupancy, agent: int, cluster: Ints, chance: Floats, scratch: Scratch
) -> Occupancy:
    """Return the normalised belief after one history of each cluster, and fill in chance[history].

    The result overwrites `arrivals`.
    """
    example, count = ints(scratch, len(cluster)), 0
    for entry in range(len(arrivals.mass)):
        history = arrivals.node[entry, agent]
        chance[history] += arrivals.mass[entry]
        example[cluster[history]] = history
    for entry in range(len(arrivals.mass)):
        history = arrivals.node[entry, agent]
        if example[cluster[history]] == history:
            copy_entry(arrivals, entry, arrivals, count)
            arrivals.node[count, agent] = cluster[history]
            arrivals.mass[count] /= chance[history]
            count += 1
    return section(arrivals, 0, count)
