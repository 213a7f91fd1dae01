"""Where an infinite horizon is cut, and the most that this can change."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.limits import HORIZON, check_any_horizon
from decpomdp.envs.models.model import Model
from decpomdp.planners.values.infinite import steps_until

# The discount weight of the first step that is left out.
SAMPLED_CUT_WEIGHT = 1e-6  # far below the noise of episodes
EXACT_CUT_WEIGHT = 1e-15  # as small as rounding


class Cut(NamedTuple):
    steps: int
    error: float  # the most that the later steps can add to a value, or take from it


def cut_after(model: Model, steps: int | Ints) -> Cut:
    """Cut after these steps. Given each episode's steps, report the fewest and the mean error."""
    largest = model.largest_reward()
    weight = np.mean(model.discount**steps)
    return Cut(int(np.min(steps)), float(weight * largest / (1 - model.discount)))


def cut_of(model: Model, weight: float = SAMPLED_CUT_WEIGHT) -> Cut:
    """Cut where the discount leaves this weight. Refuses a model with no infinite-horizon value."""
    check_any_horizon(np.inf, model.horizon, model.discount)
    return cut_after(model, min(steps_until(model.discount, weight), HORIZON))
