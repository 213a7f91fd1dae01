"""How a row of houses burns, in both fire fighting problems."""

from typing import NamedTuple

from decpomdp.envs.builders.rules import coin
from decpomdp.envs.models.scene import Sprite

OBSERVATIONS = ("flames", "noFlames")
SEES_FLAMES = (0.2, 0.5, 0.8)

Fires = tuple[int, ...]  # each house's level


class FireRules(NamedTuple):
    levels: int = 3
    fight: float = 0.6
    spread: float = 0.8
    growth: float = 0.4

    def burn(self, level: int, neighbour_burns: bool, fighters: int) -> list[tuple[int, float]]:
        """A house's next levels, with their probabilities."""
        if fighters > 1:
            return [(0, 1.0)]
        if fighters == 1:
            return coin(max(level - 1, 0), level, self.fight if neighbour_burns and level else 1.0)
        if level + 1 == self.levels:
            return [(level, 1.0)]
        rise = self.spread if neighbour_burns else self.growth if level else 0.0
        return coin(level + 1, level, rise)


def neighbour_burns(fires: Fires, house: int) -> bool:
    return any(fires[:house][-1:] + fires[house + 1 : house + 2])


def sees_flames(level: int) -> float:
    return SEES_FLAMES[min(level, 2)]


def street(fires: Fires) -> list[Sprite]:
    """The houses and their fires, in the top row."""
    sprites = [Sprite("house", 0, house) for house in range(len(fires))]
    return sprites + [Sprite("fire", 0, house, level) for house, level in enumerate(fires) if level]
