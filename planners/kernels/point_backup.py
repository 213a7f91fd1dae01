"""The best joint node for a belief: for each joint action, a Bayesian game over the next nodes."""

import numpy as np

from decpomdp.planners.kernels.exact_games import best_rule
from decpomdp.planners.kernels.games import blank_rule, climb_rule, observation_game
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import descending, empty_layer, largest, outcomes_of, strides
from decpomdp.planners.kernels.types import (
    Flags,
    Floats,
    Game,
    Ints,
    Layer,
    Occupancy,
    Tables,
    Values,
)


@kernel
def best_joint_node(
    tables: Tables,
    belief: Occupancy,
    future: Values,
    ceiling: Floats,
    searched: Ints | None,
    stop: Flags,
) -> tuple[float, Layer]:
    """The value, and a layer with one node for each agent.

    The edges of the observations where searched[agent, observation] is 1 are tried in every
    combination. The others, or with None all, are found by hill climbing. Observations that cannot
    occur lead to node 0. `ceiling` is best_values(future.table).
    """
    agents, observations = len(tables.actions), largest(tables.observations)
    reward, hope = _rewards_and_hopes(tables, belief, ceiling)
    best, node, stride = -np.inf, empty_layer(tables, 1), strides(tables.actions)
    for joint_action in descending(hope):
        if hope[joint_action] <= best + tables.noise or (stop[0] and best > -np.inf):
            break
        game = observation_game(tables, belief, joint_action, future)
        rule = blank_rule(agents, observations)
        if searched is not None:
            covered = restricted(game, searched)
            best_rule(covered, rule, climb_rule(covered, rule), np.inf, stop)
        value = reward[joint_action] + tables.discount * climb_rule(game, rule)
        if value > best:
            best = value
            for agent in range(agents):
                node.width[agent] = 1
                node.action[agent, 0] = joint_action // stride[agent] % tables.actions[agent]
                for seen in range(observations):
                    node.next_node[agent, 0, seen] = max(rule[agent, seen], 0)
    return best, node


@kernel
def _rewards_and_hopes(tables: Tables, belief: Occupancy, ceiling: Floats) -> tuple[Floats, Floats]:
    """Each joint action's reward, and its value if the agents could see the next state."""
    reward, hope = np.zeros(len(tables.reward)), np.zeros(len(tables.reward))
    for joint_action in range(len(reward)):
        onward = 0.0
        for entry in range(len(belief.mass)):
            state, mass = belief.state[entry], belief.mass[entry]
            reward[joint_action] += mass * tables.reward[joint_action, state]
            row = joint_action * len(tables.start) + state
            for outcome in outcomes_of(tables.first, row):
                onward += mass * tables.probability[outcome] * ceiling[tables.next_state[outcome]]
        hope[joint_action] = reward[joint_action] + tables.discount * onward
    return reward, hope


@kernel
def restricted(game: Game, allowed: Ints) -> Game:
    """The cases in which allowed[agent, type] is 1 for every agent."""
    cases, agents = game.types.shape
    kept, count = np.zeros(cases, np.int64), 0
    for case in range(cases):
        kept[count], inside = case, 1
        for agent in range(agents):
            inside *= allowed[agent, game.types[case, agent]]
        count += inside
    if count == cases:
        return game
    types, mass = np.zeros((count, agents), np.int64), np.zeros(count)
    payoff = np.zeros((count, game.payoff.shape[1]))
    for index in range(count):
        mass[index] = game.mass[kept[index]]
        for agent in range(agents):
            types[index, agent] = game.types[kept[index], agent]
        for choice in range(payoff.shape[1]):
            payoff[index, choice] = game.payoff[kept[index], choice]
    return Game(game.choices, types, mass, payoff)
