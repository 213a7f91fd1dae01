"""The matrix game of QTRAN (Son and others, 2019).

One step. No monotonic mix of the agents' own values has its best joint action on top.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.matrix_games import matrix_game


def qtran_matrix() -> Model:
    return matrix_game([[8, -12, -12], [-12, 0, 0], [-12, 0, 0]])
