"""Fire fighting on a line (Oliehoek, Spaan, Whiteson and Vlassis, 2008).

This is the factored form of fire fighting, for teams of any size. Each agent stands between two
houses, and fights the fire on its left or on its right.

The full rules are in docs/problems.md#fire_fighting_graph.
"""

from functools import cache
from typing import Any

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems import fires
from decpomdp.envs.problems.factors import (
    ActionNames,
    VariableValues,
    checked_team,
    factor,
    neighbourhood,
)

ACTIONS = ("left", "right")
RULES = fires.FireRules()
LEVELS = range(RULES.levels)


def fire_fighting_graph(*, agents: int = 3) -> FactoredModel:
    team = checked_team(agents)
    houses = [f"house_{house}" for house in range(agents + 1)]
    transitions = {
        name: (
            [*neighbourhood(houses, house), *team[max(house - 1, 0) : house + 1]],
            _transition_table(house > 0, house < agents),
        )
        for house, name in enumerate(houses)
    }
    _, flames = factor({"left": LEVELS, "right": LEVELS, "action": ACTIONS}, _observation)
    observations = {
        name: ([f"{houses[agent]}'", f"{houses[agent + 1]}'", name], flames, fires.OBSERVATIONS)
        for agent, name in enumerate(team)
    }
    return FactoredModel(
        start={name: {f"f{level}": 1 / RULES.levels for level in LEVELS} for name in houses},
        actions=dict.fromkeys(team, ACTIONS),
        transitions=transitions,
        observations=observations,
        rewards=[([f"{name}'"], [-level for level in LEVELS]) for name in houses],
        scene=scene,
    )


@cache
def _transition_table(has_left: bool, has_right: bool) -> Floats:
    """Tabulate P(next level) for a house with or without a neighbour on each side.

    The axes are the levels of the house and its neighbours from left to right, the actions of the
    agents beside it from left to right, and the next level.
    """

    def burn(parents: dict[str, Any]) -> list[float]:
        fighters = (parents.get("left agent") == "right") + (parents.get("right agent") == "left")
        neighbour_burns = bool(parents.get("left") or parents.get("right"))
        chances = [0.0] * RULES.levels
        for level, chance in RULES.burn(parents["house"], neighbour_burns, fighters):
            chances[level] += chance
        return chances

    houses = ["left"] * has_left + ["house"] + ["right"] * has_right
    team = ["left agent"] * has_left + ["right agent"] * has_right
    return factor({**dict.fromkeys(houses, LEVELS), **dict.fromkeys(team, ACTIONS)}, burn)[1]


def _observation(parents: dict[str, Any]) -> tuple[float, float]:
    visited_side = parents["action"]
    flames = fires.flames_probability(parents[visited_side])
    return flames, 1 - flames


def scene(levels: VariableValues, actions: ActionNames) -> Scene:
    """Draw each agent between its two houses. It faces the one that it has just visited."""
    sprites = [sprite._replace(column=2 * sprite.column) for sprite in fires.house_sprites(levels)]
    for agent in range(len(levels) - 1):
        facing = {"left": "W", "right": "E"}[actions[agent]] if actions else ""
        sprites.append(Sprite("agent", 0, 2 * agent + 1, agent, facing))
    return Scene(1, 2 * len(levels) - 1, sprites)
