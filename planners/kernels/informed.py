"""The fast informed bound on the centralised POMDP (Hauskrecht, 2000).

Q(s, a) = R(s, a) + discount * sum_o max_a' sum_s' P(s', o | s, a) Q'(s', a')
"""

import numpy as np

from decpomdp.planners.kernels.games import observation_game
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.occupancy import empty_occupancy
from decpomdp.planners.kernels.types import Floats, Tables, Values
from decpomdp.planners.kernels.values import best_values


@kernel
def informed_backup(tables: Tables, future: Floats) -> Floats:
    """Q from Q', both as [state, joint action]."""
    values, belief = np.zeros(future.shape), empty_occupancy(1, len(tables.actions))
    belief.mass[0] = 1.0
    for state in range(len(future)):
        belief.state[0] = state
        for joint_action in range(future.shape[1]):
            game = observation_game(tables, belief, joint_action, Values(tables.actions, future))
            values[state, joint_action] = tables.reward[joint_action, state]
            for best in best_values(game.payoff):
                values[state, joint_action] += tables.discount * best
    return values
