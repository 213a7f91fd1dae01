"""The climbing game (Claus and Boutilier, 1998).

Two agents play one matrix game. The best joint action lies beside heavy losses, which drive
independent learners to a safer and worse one.

The full rules are in docs/problems.md#small-games.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.matrix_games import matrix_game


def climbing() -> Model:
    return matrix_game([[11, -30, 0], [-30, 7, 6], [0, 0, 5]])
