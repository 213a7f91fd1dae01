"""What the games of one step share."""

from collections.abc import Sequence

from decpomdp.envs.models.model import Model

ACTIONS = ("A", "B", "C")


def matrix_game(payoffs: Sequence[Sequence[float]]) -> Model:
    """The first agent picks a row and the second a column. Then the episode is over."""
    return Model.from_rules(
        "play",
        lambda _, actions: [
            (
                "over",
                ("nothing",) * 2,
                1,
                payoffs[ACTIONS.index(actions[0])][ACTIONS.index(actions[1])],
            )
        ],
        actions=[ACTIONS] * 2,
        terminal=lambda state: state == "over",
    )
