"""One level of MBDP: the few trees that each agent keeps out of a backup."""

from typing import NamedTuple

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import (
    add_node,
    copy_node,
    descending,
    empty_layer,
    has_node,
    largest,
    outcomes_of,
)
from decpomdp.planners.kernels.occupancy import joint_actions_of, occupancy_at
from decpomdp.planners.kernels.point_backup import best_joint_node
from decpomdp.planners.kernels.responses import Gains, aim_edges, gains_of, node_value
from decpomdp.planners.kernels.types import (
    Flags,
    Ints,
    Layer,
    Occupancies,
    Occupancy,
    Tables,
    Values,
)
from decpomdp.planners.kernels.values import best_values


class Beliefs(NamedTuple):
    """Each step's beliefs, in the order in which to try them."""

    first: Ints  # [step + 1]
    each: Occupancies
    action: Ints  # [belief] the joint action that its heuristic takes


class Limits(NamedTuple):
    max_trees: int
    max_obs: int
    pooled: int  # how many beliefs rank the observations


@kernel
def select_trees(
    tables: Tables,
    beliefs: Beliefs,
    step: int,
    future: Values,
    limits: Limits,
    layer: Layer,
    stop: Flags,
) -> tuple[float, float]:
    """Fill the layer with the best trees for the step's beliefs, the first belief's as node 0.

    Returns the mean and the least probability of the searched observations, over those trees.
    """
    agents, first = len(layer.width), beliefs.first[step]
    searched = _likeliest_observations(tables, beliefs, step, limits)
    ceiling, covered, least, backups, missing = best_values(future.table), 0.0, 1.0, 0, 0
    wanted = np.zeros(agents, np.int64)
    for agent in range(agents):
        candidates = tables.actions[agent] * float(future.width[agent]) ** float(
            tables.observations[agent]
        )
        wanted[agent] = min(candidates, limits.max_trees if step else 1)
        layer.width[agent] = 0
        missing += wanted[agent]
    for index in range(first, beliefs.first[step + 1]):
        belief = occupancy_at(beliefs.each, index)
        _, trees = best_joint_node(tables, belief, future, ceiling, searched, stop)
        chance = _coverage(tables, belief, trees, searched)
        covered, least, backups = covered + chance, min(least, chance), backups + 1
        for agent in range(agents):
            if layer.width[agent] < wanted[agent]:
                missing -= add_node(trees, agent, 0, layer)
        if not missing:
            break
    for agent in range(agents):
        if layer.width[agent] < wanted[agent]:
            belief = occupancy_at(beliefs.each, first)
            _fill_up(
                tables,
                gains_of(tables, layer, belief, agent, 1, future),
                layer,
                agent,
                wanted[agent],
            )
    return covered / backups, least


@kernel
def _observations_after(tables: Tables, belief: Occupancy, joint_action: int) -> np.ndarray:
    chance = np.zeros(len(tables.parts))
    for entry in range(len(belief.mass)):
        row = joint_action * len(tables.start) + belief.state[entry]
        for outcome in outcomes_of(tables.first, row):
            chance[tables.observation[outcome]] += belief.mass[entry] * tables.probability[outcome]
    return chance


@kernel
def _likeliest_observations(tables: Tables, beliefs: Beliefs, step: int, limits: Limits) -> Ints:
    """1 for each agent's first max_obs observations in a ranking of the joint ones."""
    agents, first = len(tables.actions), beliefs.first[step]
    chance = np.zeros(len(tables.parts))
    for index in range(first, min(first + limits.pooled, beliefs.first[step + 1])):
        own = _observations_after(tables, occupancy_at(beliefs.each, index), beliefs.action[index])
        for seen in range(len(chance)):
            chance[seen] += own[seen]
    searched, count = (
        np.zeros((agents, largest(tables.observations)), np.int64),
        np.zeros(agents, np.int64),
    )
    for seen in descending(chance):
        for agent in range(agents):
            if count[agent] < limits.max_obs and not searched[agent, tables.parts[seen, agent]]:
                searched[agent, tables.parts[seen, agent]] = 1
                count[agent] += 1
    return searched


@kernel
def _coverage(tables: Tables, belief: Occupancy, trees: Layer, searched: Ints) -> float:
    chance = _observations_after(tables, belief, joint_actions_of(tables, trees, belief)[0])
    covered = 0.0
    for seen in range(len(chance)):
        for agent in range(len(searched)):
            chance[seen] *= searched[agent, tables.parts[seen, agent]]
        covered += chance[seen]
    return covered


@kernel
def _fill_up(tables: Tables, gains: Gains, layer: Layer, agent: int, wanted: int) -> None:
    """Add the agent's best unchosen trees. Each is the best for its action, or one edge away from
    a chosen tree: else changing one of its edges for the better would give a better unchosen one.
    """
    _, actions, observations, options = gains.onward.shape
    trial, best, origin = empty_layer(tables, 1), empty_layer(tables, 1), 0
    while layer.width[agent] < wanted:
        most, width = -np.inf, layer.width[agent]
        for candidate in range(actions + width * observations * options):
            if candidate < actions:
                trial.action[agent, 0] = candidate
                aim_edges(gains, origin, trial, agent, origin)
            else:
                node, change = divmod(candidate - actions, observations * options)
                copy_node(layer, agent, node, trial, origin)
                trial.next_node[agent, 0, change // options] = change % options
            value = node_value(gains, origin, trial, agent, origin)
            if value > most and not has_node(layer, agent, trial, origin):
                most = value
                copy_node(trial, agent, origin, best, origin)
        if not add_node(best, agent, origin, layer):
            return
