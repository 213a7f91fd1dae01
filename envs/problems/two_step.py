"""The two-step game of QMIX (Rashid and others, 2018).

The first agent's first action picks one of two matrix games, which both agents then observe and
play. One game always pays 7. The other pays 8, but only if both agents choose B.

The full rules are in docs/problems.md#small-games.
"""

from collections.abc import Iterator

from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

ACTIONS = ("A", "B")
PAYOFFS = {"2A": ((7, 7), (7, 7)), "2B": ((0, 1), (1, 8))}


def two_step() -> Model:
    def outcomes(state: str, actions: tuple[str, ...]) -> Iterator[Result]:
        if state in PAYOFFS:
            row, column = map(ACTIONS.index, actions)
            yield "over", ("over", "over"), 1, PAYOFFS[state][row][column]
        else:
            game = f"2{actions[0]}"
            yield game, (game, game), 1, 0

    return Model.from_rules(
        "1", outcomes, actions=[ACTIONS] * 2, terminal=lambda state: state == "over"
    )
