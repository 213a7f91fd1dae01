"""The point-based backup: the best joint node for one belief, given the next layer's values.

For each joint action, choosing the edges is a Bayesian game whose types are observations and whose
choices are next nodes. Joint actions are tried in the order of an upper bound, until that bound
shows that no further one can be better.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.half_steps import transitions_of
from decpomdp.planners.kernels.basics.indices import descending, exhausted, largest
from decpomdp.planners.kernels.basics.layers import empty_layer, follow_stand_ins
from decpomdp.planners.kernels.basics.rounding import beats
from decpomdp.planners.kernels.bayesian.climbing import arrivals_of, climb
from decpomdp.planners.kernels.bayesian.exact_games import best_rule
from decpomdp.planners.kernels.bayesian.games import alternate, blank_rule, observation_game
from decpomdp.planners.kernels.evaluation.backward import best_values
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import Game, Layer, Meter, Occupancy, Tables, Values

CLIMB_COST = 8  # of summing one node's payoffs in every round, in payoffs of a joint node


class NextValues(NamedTuple):
    """The next layer's values, with the maxima that bound what a joint action can earn."""

    values: Values
    best: Floats  # [state] the value of its best joint node


@kernel
def future_of(values: Values, scratch: Scratch = HEAP) -> NextValues:
    return NextValues(values, best_values(values.table, scratch))


@kernel
def best_joint_node(
    tables: Tables,
    belief: Occupancy,
    future: NextValues,
    searched: Ints | None,
    meter: Meter,
    scratch: Scratch = HEAP,
) -> Layer:
    """Return the best layer of one node an agent for a belief, or the best so far if work runs out.

    The edges of the observations where searched[agent, observation] is 1 are optimised exactly. The
    others, or with None all, are found by local search. Observations that cannot occur lead to node
    0.
    """
    reward, bound = floats(scratch, len(tables.reward)), floats(scratch, len(tables.reward))
    _bound_actions(tables, belief, future, reward, bound)
    best, node = -np.inf, empty_layer(tables, 1, scratch)
    exact = False if searched is None else largest(searched[0]) > 0
    for joint_action in descending(bound, scratch):
        if best > -np.inf and (not beats(bound[joint_action], best) or exhausted(meter)):
            break
        free = spare(scratch)
        rule = blank_rule(len(tables.actions), tables.most_observations, free)
        if not exact and too_large_to_write(tables, future.values):
            arrivals = arrivals_of(tables, belief, joint_action, free)
            onward = climb(arrivals, future.values, rule, meter, free)
        else:
            game = observation_game(tables, belief, joint_action, future.values, free)
            if searched is not None and exact:
                covered = _restricted(game, searched, free)
                best_rule(covered, rule, alternate(covered, rule, free), meter, free)
            onward = alternate(game, rule, free)
        value = reward[joint_action] + tables.discount * onward
        if value > best:
            best = value
            _write_node(tables, joint_action, rule, node)
    return node


@leaf
def too_large_to_write(tables: Tables, future: Values) -> bool:
    """Return whether local search is quicker without building the payoffs, as `climb` does it."""
    nodes = 0
    for width in future.width:
        nodes += width
    return tables.split or future.table.shape[1] > CLIMB_COST * nodes


@leaf
def _bound_actions(
    tables: Tables, belief: Occupancy, future: NextValues, reward: Floats, bound: Floats
) -> None:
    """Fill in each joint action's expected reward, and its value if the next state were known."""
    for joint_action in range(len(reward)):
        onward = 0.0
        for entry in range(len(belief.mass)):
            state, mass = belief.state[entry], belief.mass[entry]
            reward[joint_action] += mass * tables.reward[joint_action, state]
            for transition in transitions_of(tables, joint_action, state):
                best = future.best[tables.transitions.column[transition]]
                onward += mass * tables.transitions.probability[transition] * best
        bound[joint_action] = reward[joint_action] + tables.discount * onward


@leaf
def _write_node(tables: Tables, joint_action: int, rule: Ints, node: Layer) -> None:
    """Write a joint action and the edges rule[agent, observation] as a layer's only joint node."""
    for agent in range(len(rule) - 1, -1, -1):
        node.width[agent], node.action[agent, 0] = 1, joint_action % tables.actions[agent]
        joint_action //= tables.actions[agent]
        for obs in range(rule.shape[1]):
            node.next_node[agent, 0, obs] = max(rule[agent, obs], 0)
        follow_stand_ins(tables, node, agent, 0)


@kernel
def _restricted(game: Game, allowed: Ints, scratch: Scratch) -> Game:
    """Return the game of only those cases in which allowed[agent, type] is 1 for every agent."""
    cases, agents = game.types.shape
    kept, count = ints(scratch, cases), 0
    for case in range(cases):
        kept[count], inside = case, 1
        for agent in range(agents):
            inside *= allowed[agent, game.types[case, agent]]
        count += inside
    if count == cases:
        return game
    types, mass = ints(scratch, count, agents), floats(scratch, count)
    payoff = floats(scratch, count, game.payoff.shape[1])
    for index in range(count):
        mass[index] = game.mass[kept[index]]
        for agent in range(agents):
            types[index, agent] = game.types[kept[index], agent]
        for choice in range(payoff.shape[1]):
            payoff[index, choice] = game.payoff[kept[index], choice]
    return Game(game.choices, types, mass, payoff)
