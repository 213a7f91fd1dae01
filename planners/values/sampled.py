"""Monte Carlo returns of a policy's graphs, from compiled simulators."""

from collections.abc import Sequence

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.transforms.factored_reduction import factored_reduction_of
from decpomdp.planners.kernels.evaluation.returns import sample_returns
from decpomdp.planners.kernels.types import Meter, Occupancy
from decpomdp.planners.values.exact import packed
from decpomdp.planners.values.factored.sampled import ReturnSampler
from decpomdp.planners.values.tables import whole_tables
from decpomdp.policies.graph import Graph

BATCH = 2**16  # episodes whose starts are drawn at once


def returns_of(
    model: Model,
    graphs: Sequence[Graph],
    steps: int,
    episodes: int,
    rng: np.random.Generator,
    meter: Meter,
) -> Floats:
    """Sample the return of each episode. There are fewer than asked for if the meter stops."""
    if isinstance(model, FactoredModel):
        plain = factored_reduction_of(model)
        problem = plain.model.network, plain.translated(graphs), steps + plain.lead, model.discount
        return ReturnSampler(*problem).returns(episodes, rng, meter)
    tables = whole_tables(model.flatten())
    (joint, start), returns = packed(tables, graphs), []
    for done in range(0, episodes, BATCH):
        drawn = rng.choice(len(start.mass), min(BATCH, episodes - done), p=start.mass)
        starts = Occupancy._make(part[drawn] for part in start)
        returns.append(sample_returns(tables, joint, starts, steps, rng, meter))
        if meter.stop[0]:
            break
    return np.concatenate(returns)
