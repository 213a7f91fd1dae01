"""The decentralised tiger (Nair, Tambe, Yokoo, Pynadath and Marsella, 2003).

A tiger waits behind one of two doors, and a treasure behind the other. Each agent either listens,
which costs a little and gives it a noisy hint, or opens a door. Opening the tiger's door costs
much, though less if several agents do it together. After any opening the tiger is hidden anew.

The full rules are in docs/problems.md#tiger.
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
    limits.check_entries(4 * 6**agents)  # pairs of states, by joint actions and observations
    probability("accuracy", accuracy)

    @cache
    def joint_observations(hear_left: float) -> list[tuple[tuple[str, ...], float]]:
        return independent([coin(*OBSERVATIONS, hear_left)] * agents)

    def outcomes(side: str, actions: tuple[str, ...]) -> Iterator[Result]:
        listeners = actions.count("listen")
        eaten = actions.count(f"open-{side}")
        door_reward = -tiger_cost / eaten if eaten else treasure * (agents - listeners)
        reward = door_reward - listen_cost * listeners
        if listeners == agents:
            next_sides = [(side, 1.0)]
            hear_left = accuracy if side == "left" else 1 - accuracy
        else:
            next_sides = coin(*SIDES, 0.5)
            hear_left = 0.5
        for next_side, chance in next_sides:
            for observations, likelihood in joint_observations(hear_left):
                yield next_side, observations, chance * likelihood, reward

    return Model.from_rules(
        dict.fromkeys(SIDES, 0.5),
        outcomes,
        actions=[ACTIONS] * agents,
        observations=[OBSERVATIONS] * agents,
        state_name="tiger-{}".format,
        scene=partial(scene, agents),
    )


def scene(agents: int, side: str, actions: tuple[str, ...]) -> Scene:
    """Draw a door at either end, and the agents between. Each faces the door it just opened."""
    door_columns = {"left": 0, "right": agents + 1}
    sprites = [Sprite("wall", 0, column) for column in range(1, agents + 1)]
    for door_side, column in door_columns.items():
        sprites.append(Sprite("tiger" if door_side == side else "treasure", 0, column))
        sprites.append(Sprite("door", 1, column))
    for agent, action in enumerate(actions or ["listen"] * agents):
        facing = {"listen": "N", "open-left": "W", "open-right": "E"}[action]
        sprites.append(Sprite("agent", 1, agent + 1, agent, facing))
    return Scene(2, agents + 2, sprites)
