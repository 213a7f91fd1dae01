"""How many trials stand behind a table that was sampled from an env."""

from typing import NamedTuple

from decpomdp.core.arrays import Floats


class Trials(NamedTuple):
    """Each array has an entry for every row of the table, and a last one for the reset."""

    made: Floats  # 0 where nothing is random
    unmet: Floats  # the share that brought an observation which the model lacks
    reward_range: float  # from the least to the greatest reward that any trial brought, or 0
