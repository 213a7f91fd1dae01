"""The two-step game of QMIX (Rashid and others, 2018).

Its rules are in docs/problems.md#small-games.
"""

from collections.abc import Iterator

from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

ACTIONS = ("A", "B")
PAYOFFS = {"2A": ((7, 7), (7, 7)), "2B": ((0, 1), (1, 8))}


def two_step() -> Model:
    def outcomes(state: str, actions: tuple[str, ...]) -> Iterator[Result]:
        row, column = map(ACTIONS.index, actions)
        following = "over" if state in PAYOFFS else f"2{actions[0]}"
        yield following, (following,) * 2, 1, PAYOFFS[state][row][column] if state in PAYOFFS else 0

    return Model.from_rules(
        "1", outcomes, actions=[ACTIONS] * 2, terminal=lambda state: state == "over"
    )
