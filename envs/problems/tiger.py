"""The decentralised tiger (Nair, Tambe, Yokoo, Pynadath and Marsella, 2003).

Its rules are in docs/problems.md#tiger.
"""

from collections.abc import Iterator
from functools import cache, partial

from decpomdp.core import limits
from decpomdp.core.errors import probability, whole_number
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite

SIDES = ("left", "right")
ACTIONS = ("listen", "open-left", "open-right")
OBSERVATIONS = ("hear-left", "hear-right")


def tiger(
    *,
    agents: int = 2,
    accuracy: float = 0.85,
    listen_cost: float = 1.0,
    tiger_cost: float = 100.0,
    treasure: float = 10.0,
) -> Model:
    whole_number("agents", agents, 1, limits.AGENTS)
    limits.check_entries(4 * 6**agents)
    probability("accuracy", accuracy)

    @cache
    def hearing(left: float) -> list[tuple[tuple[str, ...], float]]:
        return independent([coin(*OBSERVATIONS, left)] * agents)

    def outcomes(side: str, actions: tuple[str, ...]) -> Iterator[Result]:
        listeners, eaten = actions.count("listen"), actions.count(f"open-{side}")
        prize = -tiger_cost / eaten if eaten else treasure * (agents - listeners)
        reward = prize - listen_cost * listeners
        if listeners == agents:
            sides, hears_left = [(side, 1.0)], accuracy if side == "left" else 1 - accuracy
        else:
            sides, hears_left = coin(*SIDES, 0.5), 0.5
        for next_side, chance in sides:
            for heard, likelihood in hearing(hears_left):
                yield next_side, heard, chance * likelihood, reward

    return Model.from_rules(
        dict.fromkeys(SIDES, 0.5),
        outcomes,
        actions=[ACTIONS] * agents,
        observations=[OBSERVATIONS] * agents,
        state_name="tiger-{}".format,
        scene=partial(scene, agents),
    )


def scene(agents: int, side: str, actions: tuple[str, ...]) -> Scene:
    """The doors at either end. Below them each agent faces the door that it last opened."""
    door = {"left": 0, "right": agents + 1}
    sprites = [Sprite("wall", 0, column) for column in range(1, agents + 1)]
    for name, column in door.items():
        sprites.append(Sprite("tiger" if name == side else "treasure", 0, column))
        sprites.append(Sprite("door", 1, column))
    for agent, action in enumerate(actions or ["listen"] * agents):
        facing = {"listen": "N", "open-left": "W", "open-right": "E"}[action]
        sprites.append(Sprite("agent", 1, agent + 1, agent, facing))
    return Scene(2, agents + 2, sprites)
