"""How a row of houses burns, in both fire fighting problems."""

from typing import NamedTuple

from decpomdp.envs.builders.rules import coin
from decpomdp.envs.models.scene import Sprite

OBSERVATIONS = ("flames", "noFlames")
FLAMES_PROBABILITIES = (0.2, 0.5, 0.8)  # of observing flames at level 0, at 1, and above

Fires = tuple[int, ...]  # each house's level


class FireRules(NamedTuple):
    """The number of fire levels, and the probabilities with which a house's level changes."""

    levels: int = 3
    fight: float = 0.6  # that one agent lowers it although a neighbour burns
    spread: float = 0.8  # that it rises with no agent there, if a neighbour burns
    growth: float = 0.4  # that it rises with no agent there, if the house burns and no neighbour

    def burn(self, level: int, neighbour_burns: bool, fighters: int) -> list[tuple[int, float]]:
        """List a house's next levels, with their probabilities."""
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


def flames_probability(level: int) -> float:
    return FLAMES_PROBABILITIES[min(level, 2)]


def house_sprites(fires: Fires) -> list[Sprite]:
    """Draw the houses and their fires, in the top row."""
    sprites = [Sprite("house", 0, house) for house in range(len(fires))]
    return sprites + [Sprite("fire", 0, house, level) for house, level in enumerate(fires) if level]
