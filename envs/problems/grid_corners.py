"""Meeting in the corners of a 3 x 3 grid (Amato, Dibangoye and Zilberstein, 2009).

Two agents start at the top right and the bottom left. They earn `reward` for each step that begins
with both in the top left corner, or both in the bottom right one. A move succeeds with probability
`success`; otherwise the agent makes one of the other moves or stays. Staying never fails. Each
agent sees its own cell.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.grid import Cells, cells_name, meeting

START = ((0, 2), (2, 0))
CORNERS = ((0, 0), (2, 2))


def grid_corners(*, success: float = 0.6, reward: float = 1.0) -> Model:
    def earned(before: Cells, after: Cells) -> float:
        return reward * (before[0] == before[1] and before[0] in CORNERS)

    return meeting(START, 3, success, lambda cell: cells_name((cell,)), earned, CORNERS)
