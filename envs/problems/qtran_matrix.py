"""The matrix game of QTRAN (Son and others, 2019).

Two agents play one matrix game. No monotonic mix of the agents' own action values fits its payoffs.

The full rules are in docs/problems.md#small-games.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.matrix_games import matrix_game


def qtran_matrix() -> Model:
    return matrix_game([[8, -12, -12], [-12, 0, 0], [-12, 0, 0]])
