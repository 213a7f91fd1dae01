"""The last steps of a search are one Bayesian game, whose choices are whole trees."""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.exact_games import best_rule_by
from decpomdp.planners.kernels.games import alternate, game_of
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.rounding import beats
from decpomdp.planners.kernels.scratch import Scratch, spare
from decpomdp.planners.kernels.types import Occupancy
from decpomdp.planners.search.context import Context, halted
from decpomdp.planners.search.narrowing import narrow

EASY_WORK, EASY_PASSES = 2e4, 8  # a game is hard if it takes more, and so many passes over it


@kernel
def play_last_game(
    context: Context, occupancy: Occupancy, rule: Ints, floor: float, scratch: Scratch
) -> tuple[float, float]:
    """The best value found above the floor, or -inf, and a bound. It fills in the blank rule."""
    game, meter = game_of(occupancy, context.last_values, scratch), context.meter
    meter.spent[0] += len(occupancy.mass) * game.payoff.shape[1]
    value = floor if floor > -np.inf else alternate(game, rule, spare(scratch))
    soon = meter.spent[0] + EASY_WORK + EASY_PASSES * game.payoff.size
    value = bound = best_rule_by(game, rule, value, meter, soon, spare(scratch))
    if meter.spent[0] > soon or halted(context):
        value, bound = narrow(game, rule, value, meter, spare(scratch))
        if beats(bound, value):
            value = best_rule_by(game, rule, value, meter, context.deadline[0], spare(scratch))
        bound = bound if halted(context) else value
    return value if value > floor else -np.inf, bound
