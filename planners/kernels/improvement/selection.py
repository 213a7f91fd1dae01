"""One level of memory-bounded dynamic programming (MBDP): the few trees that each agent keeps.

A tree is a node of the new layer. The trees come from point-based backups at the step's beliefs, so
the full backup is never built.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import descending, joint_action_at, outcomes_of
from decpomdp.planners.kernels.basics.layers import (
    add_node,
    copy_node,
    empty_layer,
    follow_stand_ins,
    has_node,
)
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.improvement.best_responses import (
    LayerGains,
    choose_best_edges,
    gains_of,
    node_value,
)
from decpomdp.planners.kernels.improvement.point_backup import best_joint_node, future_of
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, new_scratch, spare
from decpomdp.planners.kernels.types import Layer, Meter, Occupancies, Occupancy, Tables, Values


@by_reference
class Beliefs(NamedTuple):
    """The beliefs of every step, in the order in which to try them."""

    first: Ints  # [step + 1] where each step's beliefs begin
    each: Occupancies  # all the beliefs
    action: Ints  # [belief] the joint action that its heuristic takes


class Limits(NamedTuple):
    """The parameters of MBDP's selection."""

    max_trees: int  # that an agent keeps at one step
    max_obs: int  # of an agent, whose edges are optimised exactly; the rest by local search
    pooled: int  # the number of beliefs by which the observations are ranked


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

    `values` are those of the next layer. Returns the mean and the minimum, over the backups, of the
    probability that every agent gets one of its exactly searched observations.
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
        belief, free = occupancy_at(beliefs.each, index), spare(scratch)
        trees = best_joint_node(tables, belief, future, searched, meter, free)
        chance = _coverage(tables, belief, trees, searched)
        covered, least, backups = covered + chance, min(least, chance), backups + 1
        for agent in range(agents):
            if layer.width[agent] < wanted[agent]:
                missing -= add_node(trees, agent, 0, layer)
        if not missing:
            break
    for agent in range(agents):
        if layer.width[agent] < wanted[agent]:
            belief, free = occupancy_at(beliefs.each, first), spare(scratch)
            gains = gains_of(tables, layer, belief, agent, 1, values, free)
            _fill_up(tables, gains, layer, wanted[agent], empty_layer(tables, 2, free))
    return covered / backups, least


@kernel
def _likeliest_observations(
    tables: Tables, beliefs: Beliefs, step: int, limits: Limits, scratch: Scratch
) -> Ints:
    """Return searched[agent, observation], which is 1 for the edges to optimise exactly.

    Joint observations are ranked by their probability after the step's first beliefs, and each
    agent takes the first max_obs observations that it has in them.
    """
    agents, first = len(tables.actions), beliefs.first[step]
    searched, count = ints(scratch, agents, tables.most_observations), ints(scratch, agents)
    chance = floats(scratch, len(tables.parts))
    for index in range(first, min(first + limits.pooled, beliefs.first[step + 1])):
        of_belief = floats(spare(scratch), len(chance))
        _add_observations(
            tables, occupancy_at(beliefs.each, index), beliefs.action[index], of_belief
        )
        for obs in range(len(chance)):
            chance[obs] += of_belief[obs]
    for obs in descending(chance, scratch):
        for agent in range(agents):
            if count[agent] < limits.max_obs and not searched[agent, tables.parts[obs, agent]]:
                searched[agent, tables.parts[obs, agent]] = 1
                count[agent] += 1
    return searched


@leaf
def _add_observations(tables: Tables, belief: Occupancy, joint_action: int, chance: Floats) -> None:
    """Add P(o | belief, joint action) to chance[o], for each joint observation o."""
    for entry in range(len(belief.mass)):
        for outcome in outcomes_of(tables, joint_action, belief.state[entry]):
            chance[tables.observation[outcome]] += belief.mass[entry] * tables.probability[outcome]


@leaf
def _coverage(tables: Tables, belief: Occupancy, trees: Layer, searched: Ints) -> float:
    """Return the probability that all observations after the trees' action are searched ones."""
    joint_action, covered = joint_action_at(tables, trees, belief.node[0]), 0.0
    for entry in range(len(belief.mass)):
        for outcome in outcomes_of(tables, joint_action, belief.state[entry]):
            chance = belief.mass[entry] * tables.probability[outcome]
            for agent in range(len(searched)):
                chance *= searched[agent, tables.parts[tables.observation[outcome], agent]]
            covered += chance
    return covered


@leaf
def _fill_up(tables: Tables, gains: LayerGains, layer: Layer, wanted: int, drafts: Layer) -> None:
    """Add the agent's best unchosen trees to the layer, until it has `wanted` or there are no more.

    The best unchosen tree is the best one for its action, or one edge away from a chosen tree.
    Otherwise changing one of its edges for the better would give a better unchosen tree.
    """
    (_, actions, observations, options), agent = gains.onward.shape, gains.agent
    trial, best = 0, 1  # the two drafts
    while layer.width[agent] < wanted:
        most = -np.inf
        for candidate in range(actions + layer.width[agent] * observations * options):
            if candidate < actions:
                drafts.action[agent, trial] = candidate
                choose_best_edges(gains, 0, drafts, trial)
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
