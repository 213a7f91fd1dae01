"""Monte Carlo returns of a policy, from the compiled simulator."""

from collections.abc import Sequence

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.kernels.returns import sample_returns
from decpomdp.planners.kernels.types import Meter, Occupancy, Tables
from decpomdp.planners.values.exact import packed
from decpomdp.policies.graph import Graph

BATCH = 2**16  # episodes whose starts are drawn at once


def sampled_returns(
    tables: Tables,
    graphs: Sequence[Graph],
    horizon: int,
    episodes: int,
    rng: np.random.Generator,
    meter: Meter,
) -> Floats:
    """Fewer than were asked for if it is stopped."""
    (joint, start), returns = packed(tables, graphs), []
    for done in range(0, episodes, BATCH):
        drawn = rng.choice(len(start.mass), min(BATCH, episodes - done), p=start.mass)
        starts = Occupancy._make(part[drawn] for part in start)
        returns.append(sample_returns(tables, joint, starts, horizon, rng, meter))
        if meter.stop[0]:
            break
    return np.concatenate(returns)
