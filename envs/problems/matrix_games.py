"""Builds a game of one step from its payoff matrix."""

from collections.abc import Iterator, Sequence

from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

ACTIONS = ("A", "B", "C")


def matrix_game(payoffs: Sequence[Sequence[float]]) -> Model:
    """Build the game in which the first agent picks a row and the second a column, once."""

    def outcomes(state: str, actions: tuple[str, ...]) -> Iterator[Result]:
        row, column = map(ACTIONS.index, actions)
        yield "over", ("nothing",) * 2, 1, payoffs[row][column]

    return Model.from_rules(
        "play", outcomes, actions=[ACTIONS] * 2, terminal=lambda state: state == "over"
    )
