"""Trade Comm (Sokota and others, 2021), as in OpenSpiel.

Its rules are in docs/problems.md#small-games.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from decpomdp.core.errors import whole_number
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

WAIT, TURNS, MOST_ITEMS = "wait", 4, 12


class State(NamedTuple):
    turn: int
    items: tuple[int, ...]  # none once they no longer matter, after a wrong offer or at the end


def trade_comm(*, items: int = 3) -> Model:
    deals = list(product(range(whole_number("items", items, 1, MOST_ITEMS)), repeat=2))
    words = [f"say-{word}" for word in range(items)]
    offers = {deal: "give-{}-for-{}".format(*deal) for deal in deals}

    def outcomes(state: State, actions: tuple[str, ...]) -> Iterator[Result]:
        turn, held = state
        action = actions[turn % 2]
        if turn < 2:
            heard = action.replace("say", ("first-said", "second-said")[turn])
            yield State(turn + 1, held), (heard, heard), 1, 0
        elif turn == 2:
            right = action == offers[held[0], held[1]]
            yield State(3, held if right else ()), ("offered", "offered"), 1, 0
        else:
            right = bool(held) and action == offers[held[1], held[0]]
            yield State(TURNS, ()), ("over", "over"), 1, right

    def legal(state: State, agent: int) -> list[str]:
        return (
            [WAIT] if agent != state.turn % 2 else words if state.turn < 2 else [*offers.values()]
        )

    return Model.from_rules(
        {State(0, deal): 1 / len(deals) for deal in deals},
        outcomes,
        actions=[[*words, *offers.values(), WAIT]] * 2,
        first_observations=lambda state: [f"item-{item}" for item in state.items],
        terminal=lambda state: state.turn == TURNS,
        legal=legal,
        state_name=lambda state: "_".join(
            [f"turn-{state.turn}", *map("item-{}".format, state.items)]
        ),
    )
