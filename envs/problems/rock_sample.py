"""RockSample (Smith and Simmons, 2004), for rovers that cannot talk to each other.

Rocks are good or bad. A rover checks one from afar with a noisy sensor, samples it on the spot, and
at last leaves by the east.

The full rules are in docs/problems.md#rock_sample.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.errors import check_seed, whole_number
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import (
    COMPASS,
    ActionNames,
    Chances,
    VariableValues,
    checked_team,
    either,
    place_of,
    sure,
    walked,
)

PUBLISHED = ((2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6))  # east and north
PUBLISHED_SIDE = 7
REWARD = 10.0  # for a good rock and for leaving; a bad rock costs as much
HALVING_DISTANCE = 20  # at which a check is half way from sure to useless
DISCOUNT = 0.95
LARGEST_SIDE = 20


def rock_sample(
    *, rovers: int = 2, side: int = 7, rocks: int = 8, layout: int = 0
) -> FactoredModel:
    field = Field.of(whole_number("side", side, 2, LARGEST_SIDE), rocks, check_seed(layout))
    cells = {rover: f"cell_{index}" for index, rover in enumerate(checked_team(rovers, "rovers"))}
    names = [f"rock_{index}" for index in range(rocks)]
    start, moves, views, sums = (dict[str, Any]() for _ in range(4))
    rewards = list[Any]()
    for rock, place in zip(names, field.places, strict=True):
        start[rock], parents = {"bad": 0.5, "good": 0.5}, [rock, f"sampling_{rock}"]
        sums[parents[1]] = [
            ([cell, rover], partial(_samples, place)) for rover, cell in cells.items()
        ]
        moves[rock] = parents, lambda kind, sampled: "bad" if sampled else kind
        rewards.append((parents, _sample_reward))
    for rover, cell in cells.items():
        start[cell], moves[cell] = sure(side // 2, field.exit + 1), ([cell, rover], field.drive)
        sums[f"good_for_{rover}"] = [([rock, rover], partial(_checks_good, rock)) for rock in names]
        views[rover] = [cell, rover, f"good_for_{rover}"], field.reading, ("bad", "good")
        rewards.append(([cell, rover], field.exit_reward))
    actions = dict.fromkeys(cells, (*COMPASS, "sample", *(f"check_{rock}" for rock in names)))
    return FactoredModel(
        start, actions, moves, views, rewards, DISCOUNT, sums=sums, scene=field.scene
    )


class Field(NamedTuple):
    side: int
    places: tuple[int, ...]  # [rock] its cell

    @staticmethod
    def of(side: int, rocks: int, layout: int) -> "Field":
        whole_number("rocks", rocks, 1, side**2)
        if (side, rocks, layout) == (PUBLISHED_SIDE, len(PUBLISHED), 0):
            return Field(side, tuple(x * side + y for x, y in PUBLISHED))
        return Field(
            side, tuple(np.random.default_rng(layout).permutation(side**2)[:rocks].tolist())
        )

    @property
    def exit(self) -> int:
        return self.side**2

    def drive(self, cell: int, action: str) -> int:
        is_out = cell == self.exit or (action == "east" and cell + self.side >= self.exit)
        return self.exit if is_out else walked(cell, action, self.side)

    def exit_reward(self, cell: int, action: str) -> float:
        return REWARD * (cell != self.exit == self.drive(cell, action))

    def reading(self, cell: int, action: str, is_good: int) -> Chances:
        if cell == self.exit or not action.startswith("check"):
            return {"bad": 1.0}
        place = self.places[int(action.removeprefix("check_rock_"))]
        distance = math.dist(divmod(cell, self.side), divmod(place, self.side))
        right = (1 + 2 ** (-distance / HALVING_DISTANCE)) / 2
        return either(right, "good", "bad") if is_good else either(right, "bad", "good")

    def scene(self, values: VariableValues, actions: ActionNames) -> Scene:
        """Draw a good rock as a treasure. The last column is the way out."""
        side, at = self.side, partial(place_of, self.side)
        sprites = [Sprite("goal", row, side) for row in range(side)]
        for place, is_good in zip(self.places, values, strict=False):
            sprites.append(Sprite("treasure" if is_good else "rock", *at(place)))
        for rover, cell in enumerate(values[len(self.places) :]):
            row, column = (rover % side, side) if cell == self.exit else at(cell)
            sprites.append(Sprite("agent", row, column, rover))
        return Scene(side, side + 1, sprites)


def _samples(place: int, cell: int, action: str) -> bool:
    return cell == place and action == "sample"


def _sample_reward(kind: str, sampled: int) -> float:
    return bool(sampled) * (REWARD if kind == "good" else -REWARD)


def _checks_good(rock: str, kind: str, action: str) -> bool:
    return kind == "good" and action == f"check_{rock}"
