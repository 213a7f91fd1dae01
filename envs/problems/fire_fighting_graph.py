"""Fire fighting on a line (Oliehoek, Spaan, Whiteson and Vlassis, 2008).

Its rules are in docs/problems.md#fire_fighting_graph.
"""

from functools import cache
from typing import Any

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems import fires
from decpomdp.envs.problems.factors import Actions, Levels, around, factor, team_of

ACTIONS = ("left", "right")
RULES = fires.FireRules()
LEVELS = range(RULES.levels)


def fire_fighting_graph(*, agents: int = 3) -> FactoredModel:
    team = team_of(agents)
    houses = [f"house_{house}" for house in range(agents + 1)]
    transitions = {
        name: (
            [*around(houses, house), *team[max(house - 1, 0) : house + 1]],
            _burning(house > 0, house < agents),
        )
        for house, name in enumerate(houses)
    }
    _, sights = factor({"left": LEVELS, "right": LEVELS, "action": ACTIONS}, _sight)
    return FactoredModel(
        start={name: {f"f{level}": 1 / RULES.levels for level in LEVELS} for name in houses},
        actions=dict.fromkeys(team, ACTIONS),
        transitions=transitions,
        observations={
            name: ([f"{houses[agent]}'", f"{houses[agent + 1]}'", name], sights, fires.OBSERVATIONS)
            for agent, name in enumerate(team)
        },
        rewards=[([f"{name}'"], [-level for level in LEVELS]) for name in houses],
        scene=scene,
    )


@cache
def _burning(has_left: bool, has_right: bool) -> Floats:
    """[the house and its neighbours from left to right..., its agents likewise..., next level]"""

    def burn(given: dict[str, Any]) -> list[float]:
        fighters = (given.get("left agent") == "right") + (given.get("right agent") == "left")
        threatened, chances = bool(given.get("left") or given.get("right")), [0.0] * RULES.levels
        for level, chance in RULES.burn(given["house"], threatened, fighters):
            chances[level] += chance
        return chances

    houses = ["left"] * has_left + ["house"] + ["right"] * has_right
    team = ["left agent"] * has_left + ["right agent"] * has_right
    return factor({**dict.fromkeys(houses, LEVELS), **dict.fromkeys(team, ACTIONS)}, burn)[1]


def _sight(given: dict[str, Any]) -> tuple[float, float]:
    flames = fires.sees_flames(given[given["action"]])
    return flames, 1 - flames


def scene(levels: Levels, actions: Actions) -> Scene:
    """Each agent stands between its two houses, and faces the one that it has just been to."""
    sprites = [own._replace(column=2 * own.column) for own in fires.street(levels)]
    for agent in range(len(levels) - 1):
        facing = {"left": "W", "right": "E"}[actions[agent]] if actions else ""
        sprites.append(Sprite("agent", 0, 2 * agent + 1, agent, facing))
    return Scene(1, 2 * len(levels) - 1, sprites)
