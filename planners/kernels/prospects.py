"""Upper bounds from Bayesian games: on a partly chosen rule, and on a state's value."""

import numpy as np

from decpomdp.planners.kernels.exact_games import best_rule
from decpomdp.planners.kernels.games import blank_rule, observation_game
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import descending, largest, strides
from decpomdp.planners.kernels.occupancy import empty_occupancy
from decpomdp.planners.kernels.types import NONE, Flags, Floats, Game, Ints, Tables, Values


@kernel
def prospect(game: Game, rule: Ints) -> tuple[float, Ints]:
    """A bound on every completion of the rule, and the joint choice that it counts on in each case.

    One agent is held to a single choice for each type, while the others' open types know
    everything. That gives a bound for each agent, and we take the least.
    """
    (cases, joint_choices), stride = game.payoff.shape, strides(game.choices)
    agents, types = rule.shape
    hope = np.zeros((agents, cases, largest(game.choices)), np.int64)  # 1 + the best joint choice
    part = np.zeros((joint_choices, agents), np.int64)
    for joint in range(joint_choices):
        for agent in range(agents):
            part[joint, agent] = joint // stride[agent] % game.choices[agent]
    for case in range(cases):
        for joint in range(joint_choices):
            allowed = True
            for agent in range(agents):
                chosen = rule[agent, game.types[case, agent]]
                allowed &= (chosen == NONE) | (chosen == part[joint, agent])
            for agent in range(agents if allowed else 0):
                rival = hope[agent, case, part[joint, agent]]
                if not rival or game.payoff[case, joint] > game.payoff[case, rival - 1]:
                    hope[agent, case, part[joint, agent]] = joint + 1

    least, counted_on, best = np.inf, np.zeros(cases, np.int64), np.zeros(types, np.int64)
    for agent in range(agents):
        earns, bound = np.zeros((types, game.choices[agent])), 0.0
        for case in range(cases):
            for choice in range(game.choices[agent]):
                joint = hope[agent, case, choice]
                earns[game.types[case, agent], choice] += (
                    game.payoff[case, joint - 1] if joint else -np.inf
                )
        for own in range(types):
            best[own] = 0
            for choice in range(game.choices[agent]):
                if earns[own, choice] > earns[own, best[own]]:
                    best[own] = choice
            bound += earns[own, best[own]]
        if bound < least:
            least = bound
            for case in range(cases):
                counted_on[case] = hope[agent, case, best[game.types[case, agent]]] - 1
    return least, counted_on


@kernel
def reveal_after_two(
    tables: Tables, hope: Floats, second: Values, bound: Floats, allowance: float, stop: Flags
) -> float:
    """Lower each state's bound to the best that two steps from it can earn without telling anyone.

    `second` pays the second step's joint actions, and hope[state, joint action] is the first's
    value if the next state were known. Returns what is left of the allowance, as best_rule does.
    """
    agents, belief = len(tables.actions), empty_occupancy(1, len(tables.actions))
    belief.mass[0] = 1.0
    for state in range(len(bound)):
        belief.state[0], best = state, -np.inf
        for joint_action in descending(hope[state]):
            if hope[state, joint_action] <= best or best >= bound[state]:
                break
            game = observation_game(tables, belief, joint_action, second)
            rule = blank_rule(agents, largest(tables.observations))
            onward, allowance = best_rule(game, rule, -np.inf, allowance, stop)
            if allowance < 0:
                return allowance
            best = max(best, tables.reward[joint_action, state] + tables.discount * onward)
        bound[state] = min(bound[state], best)
    return allowance
