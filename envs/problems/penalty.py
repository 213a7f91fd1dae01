"""The penalty game (Claus and Boutilier, 1998).

Two agents play one matrix game with two best joint actions. If each aims for a different one, the
team gets the penalty. A third joint action is safe, and pays less.

The full rules are in docs/problems.md#small-games.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.matrix_games import matrix_game


def penalty(*, penalty: float = -100.0) -> Model:
    return matrix_game([[10, 0, penalty], [0, 2, 0], [penalty, 0, 10]])
