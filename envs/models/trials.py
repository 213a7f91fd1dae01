"""How many trials stand behind a table that was sampled from an env."""

from typing import NamedTuple

from decpomdp.core.arrays import Floats


class Trials(NamedTuple):
    """The trials of each row of a table. Each array has one more entry, for the reset."""

    made: Floats  # their number, or 0 where nothing is random
    unmet: Floats  # the share that brought an observation which the model lacks
    reward_range: float  # from the least to the greatest reward of any trial, 0 included
