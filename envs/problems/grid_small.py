"""Meeting in a 2 x 2 grid (Bernstein, Hansen and Zilberstein, 2005), with two observations.

Two agents with noisy moves start in opposite corners. The team earns a reward for each step that
ends with both in one cell. An agent observes only its own column.

The full rules are in docs/problems.md#grid_small.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.grid import GridCells, meeting_problem

START = ((0, 1), (1, 0))
COLUMNS = ("left-column", "right-column")


def grid_small(*, success: float = 0.6, reward: float = 1.0) -> Model:
    def reward_of(before: GridCells, after: GridCells) -> float:
        return reward * (after[0] == after[1])

    return meeting_problem(START, 2, success, lambda cell: COLUMNS[cell[1]], reward_of)
