"""Upper bounds on a state's value, from the Bayesian games that follow its joint actions."""

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.kernels.basics.indices import descending, exhausted
from decpomdp.planners.kernels.basics.occupancy import empty_occupancy
from decpomdp.planners.kernels.bayesian.exact_games import best_rule
from decpomdp.planners.kernels.bayesian.games import blank_rule, observation_game
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.scratch import Scratch, new_scratch, spare
from decpomdp.planners.kernels.types import Meter, Occupancy, Tables, Values


@kernel
def reveal_after_two(
    tables: Tables, first: Values, second: Values, bound: Floats, meter: Meter
) -> None:
    """Lower bound[state] to the optimum of a team that is told the state only every second step.

    second.table[state, joint action] is the value of the second step's joint action. `first` is the
    same for the first step if the next state were known, and serves to skip joint actions. It
    treats as many states as the meter allows.
    """
    scratch = new_scratch()
    belief = _point_belief(tables, scratch)
    for state in range(len(bound)):
        belief.state[0], best, for_state = state, -np.inf, spare(scratch)
        for joint_action in descending(first.table[state], for_state):
            if first.table[state, joint_action] <= best or best >= bound[state]:
                break
            free = spare(for_state)
            game = observation_game(tables, belief, joint_action, second, free)
            rule = blank_rule(len(tables.actions), tables.most_observations, free)
            onward = best_rule(game, rule, -np.inf, meter, free)
            if exhausted(meter):
                return
            best = max(best, tables.reward[joint_action, state] + tables.discount * onward)
        bound[state] = min(bound[state], best)


@kernel
def _point_belief(tables: Tables, scratch: Scratch) -> Occupancy:
    """Make a belief that is certain of one state, which the caller fills in."""
    belief = empty_occupancy(1, len(tables.actions), scratch)
    belief.mass[0] = 1.0
    return belief
