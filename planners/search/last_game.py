"""The last steps of a search, solved as one Bayesian game whose choices are whole policy trees."""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.basics.rounding import beats
from decpomdp.planners.kernels.bayesian.exact_games import best_rule_by
from decpomdp.planners.kernels.bayesian.games import alternate, game_of
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.scratch import Scratch, spare
from decpomdp.planners.kernels.types import Occupancy
from decpomdp.planners.search.context import Context, attempt_over
from decpomdp.planners.search.narrowing import rule_out_choices

# A game counts as hard once it has taken this work, and that of so many passes over its payoffs.
EASY_WORK = 2e4
EASY_PASSES = 8


@kernel
def play_last_game(
    context: Context, occupancy: Occupancy, rule: Ints, floor: float, scratch: Scratch
) -> tuple[float, float]:
    """Return the best value found above the floor, or else -inf, and an upper bound.

    The rule starts blank, and gets the trees that earn that value. If branch and bound does not
    finish soon, dual decomposition rules out choices before it runs again.
    """
    game, meter = game_of(occupancy, context.last_values, scratch), context.meter
    meter.spent[0] += len(occupancy.mass) * game.payoff.shape[1]
    value = floor if floor > -np.inf else alternate(game, rule, spare(scratch))
    deadline = meter.spent[0] + EASY_WORK + EASY_PASSES * game.payoff.size
    value = bound = best_rule_by(game, rule, value, meter, deadline, spare(scratch))
    if meter.spent[0] > deadline or attempt_over(context):
        value, bound = rule_out_choices(game, rule, value, meter, spare(scratch))
        if beats(bound, value):
            value = best_rule_by(game, rule, value, meter, context.deadline[0], spare(scratch))
        bound = bound if attempt_over(context) else value
    return value if value > floor else -np.inf, bound
