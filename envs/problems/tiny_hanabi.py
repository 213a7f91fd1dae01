"""The Tiny Hanabi suite (Sokota and others, 2021), with a `game` from A to F.

Each of two agents is dealt a private card. The first agent acts, and the second sees that action
and then acts. The payoff depends on both cards and both actions, so the first action can serve as
a signal.

The full rules are in docs/problems.md#small-games.
"""

import math
from collections.abc import Iterator
from itertools import product

from decpomdp.core.errors import unknown
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

# Each game has one payoff matrix for each pair of cards, with the second card varying fastest. A
# matrix is written as one hexadecimal digit for each pair of actions, in the same order.
PAYOFFS = {
    "A": "0100 0132 3332 2033",
    "B": "1010 0101 0100 1010",
    "C": "3003 2033 2230 0102",
    "D": "3013 3030 3202 0100",
    "E": "a00484a00 00a48400a 00a484000 a00484a00",
    "F": "0332 0001 3121 0201 1212 0103 1312 0322 3130",
}
WAIT = "wait"

HanabiHistory = tuple[int, ...]  # both cards, then the actions so far; () at the end


def tiny_hanabi(*, game: str = "E") -> Model:
    if game.upper() not in PAYOFFS:
        raise unknown("game", game, PAYOFFS)
    matrices = PAYOFFS[game.upper()].split()
    card_count = math.isqrt(len(matrices))
    play_count = math.isqrt(len(matrices[0]))
    card_names = [f"card-{card}" for card in range(card_count)]
    plays = [f"play-{play}" for play in range(play_count)]

    def outcomes(history: HanabiHistory, actions: tuple[str, ...]) -> Iterator[Result]:
        mover = len(history) - 2
        next_history = (*history, plays.index(actions[mover]))
        if mover == 0:
            yield next_history, ("nothing", actions[mover]), 1, 0
        else:
            first_card, second_card, first_play, second_play = next_history
            matrix = matrices[first_card * card_count + second_card]
            payoff = int(matrix[first_play * play_count + second_play], 16)
            yield (), ("nothing", "nothing"), 1, payoff

    return Model.from_rules(
        dict.fromkeys(product(range(card_count), repeat=2), 1 / card_count**2),
        outcomes,
        actions=[[*plays, WAIT]] * 2,
        # Both agents have the same observations, so that they can share a network.
        observations=[[*card_names, *plays, "nothing"]] * 2,
        first_observations=lambda history: [card_names[card] for card in history],
        terminal=lambda history: not history,
        legal=lambda history, agent: plays if agent == len(history) - 2 else [WAIT],
        state_name=state_name,
    )


def state_name(history: HanabiHistory) -> str:
    played = "".join(f"_play-{play}" for play in history[2:])
    return f"cards-{history[0]}-{history[1]}{played}" if history else "over"
