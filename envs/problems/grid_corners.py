"""Meeting in the corners of a 3 x 3 grid (Amato, Dibangoye and Zilberstein, 2009).

Two agents with noisy moves start in two opposite corners. The team earns a reward for each step
that begins with both in the same one of the other two. An agent observes only its own cell.

The full rules are in docs/problems.md#grid_corners.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.grid import GridCells, cells_name, meeting_problem

START = ((0, 2), (2, 0))
GOAL_CORNERS = ((0, 0), (2, 2))


def grid_corners(*, success: float = 0.6, reward: float = 1.0) -> Model:
    def reward_of(before: GridCells, after: GridCells) -> float:
        return reward * (before[0] == before[1] and before[0] in GOAL_CORNERS)

    return meeting_problem(
        START, 3, success, lambda cell: cells_name((cell,)), reward_of, GOAL_CORNERS
    )
