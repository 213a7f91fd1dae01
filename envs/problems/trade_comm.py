"""Trade Comm (Sokota and others, 2021), as in OpenSpiel.

Each of two agents is dealt a private item. In turn each says one word, which both hear, and then
in turn each makes a private offer. The team earns 1 if both offer their own item for the other's,
so the agents must agree on what the words mean.

The full rules are in docs/problems.md#small-games.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from decpomdp.core.errors import whole_number
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

WAIT = "wait"
TURNS = 4  # two words, then two offers
MAX_ITEMS = 12


class TradeState(NamedTuple):
    turn: int
    items: tuple[int, ...]  # each agent's item; () after a wrong offer and at the end


def trade_comm(*, items: int = 3) -> Model:
    deals = list(product(range(whole_number("items", items, 1, MAX_ITEMS)), repeat=2))
    words = [f"say-{word}" for word in range(items)]
    offers = {deal: "give-{}-for-{}".format(*deal) for deal in deals}

    def outcomes(state: TradeState, actions: tuple[str, ...]) -> Iterator[Result]:
        turn, held = state
        action = actions[turn % 2]
        if turn < 2:
            heard = action.replace("say", ("first-said", "second-said")[turn])
            yield TradeState(turn + 1, held), (heard, heard), 1, 0
        elif turn == 2:
            is_correct = action == offers[held[0], held[1]]
            yield TradeState(3, held if is_correct else ()), ("offered", "offered"), 1, 0
        else:
            is_correct = bool(held) and action == offers[held[1], held[0]]
            yield TradeState(TURNS, ()), ("over", "over"), 1, is_correct

    def legal(state: TradeState, agent: int) -> list[str]:
        if agent != state.turn % 2:
            return [WAIT]
        return words if state.turn < 2 else [*offers.values()]

    return Model.from_rules(
        {TradeState(0, deal): 1 / len(deals) for deal in deals},
        outcomes,
        actions=[[*words, *offers.values(), WAIT]] * 2,
        first_observations=lambda state: [f"item-{item}" for item in state.items],
        terminal=lambda state: state.turn == TURNS,
        legal=legal,
        state_name=state_name,
    )


def state_name(state: TradeState) -> str:
    return f"turn-{state.turn}" + "".join(f"_item-{item}" for item in state.items)
