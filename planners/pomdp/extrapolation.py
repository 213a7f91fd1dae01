"""From a table of upper bounds [steps to go, state] to a bound for a longer horizon."""

import math

import numpy as np

from decpomdp.core.arrays import Floats, geometric_sum

LONGEST_PERIOD = 60  # that is looked for: half of a deep table


def extrapolated(
    table: Floats, discount: float, greatest_reward: float, horizon: float, depth: int = 1
) -> Floats:
    """Return the table's row for the horizon. Each of its rows rests on `depth` before it.

    Every backup is monotone, and passes a constant through with its discount. So suppose that each
    of the last `depth` rows, k, is at most c discount^k above the one p earlier. Then so is each
    further row, if it is made as the one p earlier was.
    """
    known = len(table) - 1
    if known >= horizon:
        return np.asarray(table[int(horizon)])
    row = (
        table[known] + discount**known * geometric_sum(discount, horizon - known) * greatest_reward
    )
    for period in range(1, min(LONGEST_PERIOD, known + 1 - depth) + 1):
        rises = (table[-depth:] - table[-depth - period : -period]).max(axis=1)
        rise = (rises * discount ** np.arange(depth)[::-1]).max()  # c discount^known
        back = 0 if horizon == math.inf else int(known - horizon) % period
        periods = (horizon - known + back) / period
        rise *= discount ** (period - back) * geometric_sum(discount**period, periods)
        row = np.minimum(row, table[known - back] + rise)
    return np.asarray(row)
