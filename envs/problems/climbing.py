"""The climbing game (Claus and Boutilier, 1998).

One step. The best joint action lies between two heavy losses, which scare learners away from it.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.matrix_games import matrix_game


def climbing() -> Model:
    return matrix_game([[11, -30, 0], [-30, 7, 6], [0, 0, 5]])
