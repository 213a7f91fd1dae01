"""Where an infinite horizon is cut, and the most that this can change."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.limits import HORIZON, check_any_horizon
from decpomdp.envs.models.model import Model
from decpomdp.planners.values.infinite import steps_until

# The weights of the first step that is left out: far below the noise of episodes, and rounding.
SAMPLED, EXACT = 1e-6, 1e-15


class Cut(NamedTuple):
    steps: int
    error: float  # the most that the later steps can add to a value, or take from it


def cut_after(model: Model, steps: int | Ints) -> Cut:
    """Of episodes with steps of their own, it has the fewest, and the error of their mean."""
    largest, weight = model.largest_reward(), np.mean(model.discount**steps)
    return Cut(int(np.min(steps)), float(weight * largest / (1 - model.discount)))


def cut_of(model: Model, weight: float = SAMPLED) -> Cut:
    """It refuses a model that has no value at an infinite horizon."""
    check_any_horizon(np.inf, model.horizon, model.discount)
    return cut_after(model, min(steps_until(model.discount, weight), HORIZON))
