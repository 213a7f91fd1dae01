"""A grid of sensors (after Nair, Varakantham, Tambe and Yokoo, 2005).

Its rules are in docs/problems.md#sensor_grid.
"""

from functools import partial
from typing import Any

from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import Actions, Levels, factor, team_of

OBSERVATIONS = ("nothing", "target")
START = {"empty": 0.8, "target": 0.2}
MOVES = ((0.95, 0.05), (0.2, 0.8))  # [area, next area]
REPORTS = (0.1, 0.9)  # the probability of reporting a target, by what the area holds
SCAN_COST, TRACKING_REWARD = 1.0, 10.0
OPPOSITE = {"east": "west", "south": "north"}

Area = tuple[int, int, str]  # its two sensors, and where it lies from the first


def sensor_grid(*, rows: int = 2, columns: int = 2) -> FactoredModel:
    team = team_of(whole_number("rows", rows) * whole_number("columns", columns))
    if len(team) < 2:
        raise DecPomdpError("a grid needs two sensors at least, so that it has an area")
    areas = {f"area_{area[0]}_{area[1]}": area for area in _areas(rows, columns)}
    scans: list[dict[str, str]] = [{} for _ in team]  # [sensor][direction] an area
    for name, (one, other, direction) in areas.items():
        scans[one][direction] = scans[other][OPPOSITE[direction]] = name
    actions = {agent: ["off", *own] for agent, own in zip(team, scans, strict=True)}

    def sensor(agent: str, own: dict[str, str]) -> tuple[Any, ...]:
        def report(given: dict[str, Any]) -> tuple[float, float]:
            chance = 0.0 if given[agent] == "off" else REPORTS[given[f"{own[given[agent]]}'"]]
            return 1 - chance, chance

        parents = {f"{area}'": range(2) for area in own.values()} | {agent: actions[agent]}
        return *factor(parents, report), OBSERVATIONS

    def tracking(name: str, area: Area) -> tuple[Any, ...]:
        one, other = team[area[0]], team[area[1]]
        tracked = {name: 1, one: area[2], other: OPPOSITE[area[2]]}
        parents = {name: range(2), one: actions[one], other: actions[other]}
        return factor(parents, lambda given: TRACKING_REWARD * (given == tracked))

    costs = [([agent], [0] + [-SCAN_COST] * (len(own) - 1)) for agent, own in actions.items()]
    return FactoredModel(
        start=dict.fromkeys(areas, START),
        actions=actions,
        transitions={name: ([name], MOVES) for name in areas},
        observations=dict(zip(team, map(sensor, team, scans), strict=True)),
        rewards=[*map(tracking, areas, areas.values()), *costs],
        scene=partial(scene, rows, columns),
    )


def _areas(rows: int, columns: int) -> list[Area]:
    areas = []
    for sensor in range(rows * columns):
        areas += [(sensor, sensor + 1, "east")] * ((sensor + 1) % columns > 0)
        areas += [(sensor, sensor + columns, "south")] * (sensor // columns + 1 < rows)
    return areas


def scene(rows: int, columns: int, targets: Levels, actions: Actions) -> Scene:
    """Each sensor faces the area that it has just scanned."""
    sprites = [
        Sprite("target", one // columns + other // columns, one % columns + other % columns)
        for (one, other, _), held in zip(_areas(rows, columns), targets, strict=True)
        if held
    ]
    for sensor, action in enumerate(actions or ["off"] * (rows * columns)):
        row, column = divmod(sensor, columns)
        facing = "" if action == "off" else action[0].upper()
        sprites.append(Sprite("agent", 2 * row, 2 * column, sensor, facing))
    return Scene(2 * rows - 1, 2 * columns - 1, sprites)
