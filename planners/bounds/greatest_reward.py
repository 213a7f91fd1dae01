"""The bound that costs nothing: the greatest reward, at every step."""

import math

import numpy as np

from decpomdp.core.arrays import geometric_sum
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.values.ending import is_undiscounted
from decpomdp.planners.values.factored.rewards import margin_of


def plain_bound(model: Model, horizon: float) -> float:
    """Bound the value, with a margin for rounding. A factored model is not flattened."""
    discount = model.discount
    if isinstance(model, FactoredModel):
        maxima = [float(reward.table.max()) for reward in model.declared.rewards]
        best = math.fsum(maxima) + margin_of(model.declared) * sum(map(abs, maxima))
        best = max(best, 0.0) if model.declared.terminal else best  # nothing is paid after an end
        return best * geometric_sum(discount, horizon)
    best = float(model.expected_rewards.max())
    best += ROUNDING * max(abs(best), float(model.flatten().table.reward.max()))
    if is_undiscounted(horizon, discount):
        return math.inf if best > 0 else 0.0
    if horizon == math.inf:
        return (best + abs(best) * ROUNDING / (1 - discount)) / (1 - discount)
    return best * (horizon if discount == 1 else float((discount ** np.arange(horizon)).sum()))
