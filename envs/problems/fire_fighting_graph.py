"""Fire fighting on a line (Oliehoek, Spaan, Whiteson and Vlassis, 2008).

This is the factored form of fire fighting, for teams of any size. Each agent stands between two
houses, and fights the fire on its left or on its right.

The full rules are in docs/problems.md#fire_fighting_graph.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems import fires
from decpomdp.envs.problems.factors import (
    ActionNames,
    Chances,
    VariableValues,
    checked_team,
    either,
    neighbourhood,
)

ACTIONS = ("left", "right")
RULES = fires.FireRules()
LEVELS = [f"f{level}" for level in range(RULES.levels)]


def fire_fighting_graph(*, agents: int = 3) -> FactoredModel:
    team = checked_team(agents)
    houses = [f"house_{house}" for house in range(agents + 1)]
    first, inner, last = (partial(_burn, *sides) for sides in ((0, 1), (1, 1), (1, 0)))
    burns = [first, *[inner] * (agents - 1), last]
    return FactoredModel(
        start={name: dict.fromkeys(LEVELS, 1 / RULES.levels) for name in houses},
        actions=dict.fromkeys(team, ACTIONS),
        transitions={
            name: (
                [*neighbourhood(houses, house), *team[max(house - 1, 0) : house + 1]],
                burns[house],
            )
            for house, name in enumerate(houses)
        },
        observations={
            name: (
                [f"{houses[agent]}'", f"{houses[agent + 1]}'", name],
                _flames,
                fires.OBSERVATIONS,
            )
            for agent, name in enumerate(team)
        },
        rewards=[([f"{name}'"], _cost) for name in houses],
        scene=scene,
    )


def _burn(left: int, right: int, *parents: str) -> Mapping[str, float]:
    """Give the next level of a house that has so many neighbours to its left and to its right.

    The parents are the levels of those houses, and then the actions of the agents between them.
    """
    levels, actions = [*map(LEVELS.index, parents[: left + 1 + right])], parents[left + 1 + right :]
    fighters = actions[:left].count("right") + actions[left:].count("left")
    level, chances = levels.pop(left), defaultdict[str, float](float)
    for after, chance in RULES.burn(level, any(levels), fighters):
        chances[LEVELS[after]] += chance
    return chances


def _flames(left: str, right: str, action: str) -> Chances:
    visited = left if action == "left" else right
    return either(fires.flames_probability(LEVELS.index(visited)), *fires.OBSERVATIONS)


def _cost(level: str) -> float:
    return -LEVELS.index(level)


def scene(levels: VariableValues, actions: ActionNames) -> Scene:
    """Draw each agent between its two houses. It faces the one that it has just visited."""
    sprites = [sprite._replace(column=2 * sprite.column) for sprite in fires.house_sprites(levels)]
    for agent in range(len(levels) - 1):
        facing = {"left": "W", "right": "E"}[actions[agent]] if actions else ""
        sprites.append(Sprite("agent", 0, 2 * agent + 1, agent, facing))
    return Scene(1, 2 * len(levels) - 1, sprites)
