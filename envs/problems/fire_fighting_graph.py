"""Fire fighting on a line (Oliehoek, Spaan, Whiteson and Vlassis, 2008).

The `agents` stand between houses, one more than they are, and each goes to the house on its left or
on its right. Fires start, spread, are seen and are paid for as in `fire_fighting`, with its default
parameters.
"""

from functools import cache

from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems import fires
from decpomdp.envs.problems.components import (
    Actions,
    Chances,
    Levels,
    check_team,
    from_components,
)

ACTIONS = ("left", "right")
RULES = fires.FireRules()
MOST_AGENTS = 5


def fire_fighting_graph(*, agents: int = 3) -> Model:
    check_team(agents, MOST_AGENTS)

    @cache
    def burn(level: int, neighbour_burns: bool, fighters: int) -> list[float]:
        chances = [0.0] * RULES.levels
        for next_level, chance in RULES.burn(level, neighbour_burns, fighters):
            chances[next_level] += chance
        return chances

    def changes(levels: Levels, actions: Actions) -> Chances:
        visited = _visited(actions)
        return [
            burn(level, fires.neighbour_burns(levels, house), visited.count(house))
            for house, level in enumerate(levels)
        ]

    def views(levels: Levels, actions: Actions) -> Chances:
        flames = (fires.sees_flames(levels[house]) for house in _visited(actions))
        return [(chance, 1 - chance) for chance in flames]

    return from_components(
        [[1 / RULES.levels] * RULES.levels] * (agents + 1),
        changes,
        views,
        actions=[ACTIONS] * agents,
        observations=[fires.OBSERVATIONS] * agents,
        cost_of_arriving=sum,
        state_name=lambda levels: "_".join(f"f{level}" for level in levels),
        scene=scene,
    )


def _visited(actions: Actions) -> list[int]:
    return [agent + (action == "right") for agent, action in enumerate(actions)]


def scene(levels: Levels, actions: Actions) -> Scene:
    """Each agent stands between its two houses, and faces the one that it has just been to."""
    sprites = [own._replace(column=2 * own.column) for own in fires.street(levels)]
    for agent in range(len(levels) - 1):
        facing = {"left": "W", "right": "E"}[actions[agent]] if actions else ""
        sprites.append(Sprite("agent", 0, 2 * agent + 1, agent, facing))
    return Scene(1, 2 * len(levels) - 1, sprites)
