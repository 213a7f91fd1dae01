"""One level of MBDP: the few trees that each agent keeps out of a backup."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.indices import descending, joint_action_at, outcomes_of
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.layers import (
    add_node,
    copy_node,
    empty_layer,
    follow_stand_ins,
    has_node,
)
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.point_backup import best_joint_node, future_of
from decpomdp.planners.kernels.responses import Gains, aim_edges, gains_of, node_value
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Meter, Occupancies, Occupancy, Tables, Values


@by_reference
class Beliefs(NamedTuple):
    """Each step's beliefs, in the order in which to try them."""

    first: Ints  # [step + 1]
    each: Occupancies
    action: Ints  # [belief] the joint action that its heuristic takes


class Limits(NamedTuple):
    max_trees: int
    max_obs: int  # with 0, all edges are found by hill climbing
    pooled: int  # how many beliefs rank the observations


@kernel
def select_trees(
    tables: Tables,
    beliefs: Beliefs,
    step: int,
    values: Values,
    limits: Limits,
    layer: Layer,
    meter: Meter,
) -> tuple[float, float]:
    """Fill the layer with the best trees for the step's beliefs, the first belief's as node 0.

    Returns the mean and the least probability of the searched observations, over those trees.
    """
    agents, first, scratch = len(layer.width), beliefs.first[step], new_scratch()
    searched = _likeliest_observations(tables, beliefs, step, limits, scratch)
    future, wanted = future_of(values, scratch), ints(scratch, agents)
    covered, least, backups, missing = 0.0, 1.0, 0, 0
    for agent in range(agents):
        edges = float(values.width[agent]) ** float(tables.observations[agent])
        wanted[agent] = min(tables.actions[agent] * edges, limits.max_trees if step else 1)
        layer.width[agent], missing = 0, missing + wanted[agent]
    for index in range(first, beliefs.first[step + 1]):
        belief, own = occupancy_at(beliefs.each, index), spare(scratch)
        trees = best_joint_node(tables, belief, future, searched, meter, own)
        chance = _coverage(tables, belief, trees, searched)
        covered, least, backups = covered + chance, min(least, chance), backups + 1
        for agent in range(agents):
            if layer.width[agent] < wanted[agent]:
                missing -= add_node(trees, agent, 0, layer)
        if not missing:
            break
    for agent in range(agents):
        if layer.width[agent] < wanted[agent]:
            belief, own = occupancy_at(beliefs.each, first), spare(scratch)
            gains = gains_of(tables, layer, belief, agent, 1, values, own)
            _fill_up(tables, gains, layer, wanted[agent], empty_layer(tables, 2, own))
    return covered / backups, least


@kernel
def _likeliest_observations(
    tables: Tables, beliefs: Beliefs, step: int, limits: Limits, scratch: Scratch
) -> Ints:
    """1 for each agent's first max_obs observations in a ranking of the joint ones."""
    agents, first = len(tables.actions), beliefs.first[step]
    searched, count = ints(scratch, agents, tables.most_observations), ints(scratch, agents)
    chance = floats(scratch, len(tables.parts))
    for index in range(first, min(first + limits.pooled, beliefs.first[step + 1])):
        own = floats(spare(scratch), len(chance))
        _add_observations(tables, occupancy_at(beliefs.each, index), beliefs.action[index], own)
        for seen in range(len(chance)):
            chance[seen] += own[seen]
    for seen in descending(chance, scratch):
        for agent in range(agents):
            if count[agent] < limits.max_obs and not searched[agent, tables.parts[seen, agent]]:
                searched[agent, tables.parts[seen, agent]] = 1
                count[agent] += 1
    return searched


@leaf
def _add_observations(tables: Tables, belief: Occupancy, joint_action: int, chance: Floats) -> None:
    for entry in range(len(belief.mass)):
        for outcome in outcomes_of(tables, joint_action, belief.state[entry]):
            chance[tables.observation[outcome]] += belief.mass[entry] * tables.probability[outcome]


@leaf
def _coverage(tables: Tables, belief: Occupancy, trees: Layer, searched: Ints) -> float:
    joint_action, covered = joint_action_at(tables, trees, belief.node[0]), 0.0
    for entry in range(len(belief.mass)):
        for outcome in outcomes_of(tables, joint_action, belief.state[entry]):
            chance = belief.mass[entry] * tables.probability[outcome]
            for agent in range(len(searched)):
                chance *= searched[agent, tables.parts[tables.observation[outcome], agent]]
            covered += chance
    return covered


@leaf
def _fill_up(tables: Tables, gains: Gains, layer: Layer, wanted: int, drafts: Layer) -> None:
    """Add the agent's best unchosen trees. Each is the best for its action, or one edge away from
    a chosen tree: else changing one of its edges for the better would give a better unchosen one.
    """
    (_, actions, observations, options), agent = gains.onward.shape, gains.agent
    trial, best = 0, 1  # the two drafts
    while layer.width[agent] < wanted:
        most = -np.inf
        for candidate in range(actions + layer.width[agent] * observations * options):
            if candidate < actions:
                drafts.action[agent, trial] = candidate
                aim_edges(gains, 0, drafts, trial)
            else:
                node, change = divmod(candidate - actions, observations * options)
                copy_node(layer, agent, node, drafts, trial)
                drafts.next_node[agent, trial, change // options] = change % options
            follow_stand_ins(tables, drafts, agent, trial)
            value = node_value(gains, 0, drafts, trial)
            if value > most and not has_node(layer, agent, drafts, trial):
                most = value
                copy_node(drafts, agent, trial, drafts, best)
        if not add_node(drafts, agent, best, layer):
            return
