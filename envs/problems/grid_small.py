"""Meeting in a 2 x 2 grid (Bernstein, Hansen and Zilberstein, 2005), with two observations.

Its rules are in docs/problems.md#grid_small.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.grid import Cells, meeting

START = ((0, 1), (1, 0))
COLUMNS = ("left-column", "right-column")


def grid_small(*, success: float = 0.6, reward: float = 1.0) -> Model:
    def earned(before: Cells, after: Cells) -> float:
        return reward * (after[0] == after[1])

    return meeting(START, 2, success, lambda cell: COLUMNS[cell[1]], earned)
