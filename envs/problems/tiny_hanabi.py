"""The Tiny Hanabi suite (Sokota and others, 2021), with a `game` from A to F.

Its rules are in docs/problems.md#small-games.
"""

from collections.abc import Iterator
from itertools import product

from decpomdp.core.errors import unknown
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

# A word for each pair of cards, with the second card varying fastest. It has a hexadecimal digit
# for each pair of actions, in the same order.
PAYOFFS = {
    "A": "0100 0132 3332 2033",
    "B": "1010 0101 0100 1010",
    "C": "3003 2033 2230 0102",
    "D": "3013 3030 3202 0100",
    "E": "a00484a00 00a48400a 00a484000 a00484a00",
    "F": "0332 0001 3121 0201 1212 0103 1312 0322 3130",
}
WAIT = "wait"

History = tuple[int, ...]  # both cards, and then the actions so far


def tiny_hanabi(*, game: str = "E") -> Model:
    if game.upper() not in PAYOFFS:
        raise unknown("game", game, PAYOFFS)
    words = PAYOFFS[game.upper()].split()
    cards, choices = round(len(words) ** 0.5), round(len(words[0]) ** 0.5)
    faces = [f"card-{card}" for card in range(cards)]
    moves = [f"play-{choice}" for choice in range(choices)]

    def outcomes(history: History, actions: tuple[str, ...]) -> Iterator[Result]:
        move = actions[len(history) - 2]
        history = (*history, moves.index(move))
        if len(history) == 3:
            yield history, ("nothing", move), 1, 0
        else:
            first_card, second_card, first, second = history
            digit = words[first_card * cards + second_card][first * choices + second]
            yield (), ("nothing", "nothing"), 1, int(digit, 16)

    return Model.from_rules(
        dict.fromkeys(product(range(cards), repeat=2), 1 / cards**2),
        outcomes,
        actions=[[*moves, WAIT]] * 2,
        observations=[[*faces, *moves, "nothing"]] * 2,  # alike, so that agents can share a network
        first_observations=lambda history: [faces[card] for card in history],
        terminal=lambda history: not history,
        legal=lambda history, agent: moves if agent == len(history) - 2 else [WAIT],
        state_name=_name,
    )


def _name(history: History) -> str:
    played = "".join(f"_play-{move}" for move in history[2:])
    return f"cards-{history[0]}-{history[1]}{played}" if history else "over"
