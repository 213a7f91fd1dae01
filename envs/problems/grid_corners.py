"""Meeting in the corners of a 3 x 3 grid (Amato, Dibangoye and Zilberstein, 2009).

Its rules are in docs/problems.md#grid_corners.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.grid import Cells, cells_name, meeting

START = ((0, 2), (2, 0))
CORNERS = ((0, 0), (2, 2))


def grid_corners(*, success: float = 0.6, reward: float = 1.0) -> Model:
    def earned(before: Cells, after: Cells) -> float:
        return reward * (before[0] == before[1] and before[0] in CORNERS)

    return meeting(START, 3, success, lambda cell: cells_name((cell,)), earned, CORNERS)
