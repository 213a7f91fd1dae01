"""A grid of sensors (after Nair, Varakantham, Tambe and Yokoo, 2005).

An area lies between each two neighbouring sensors, and targets come and go in it. A sensor is off,
or pays to scan one of its areas and gets a noisy report. The team earns a reward when both sensors
of an area scan it while it holds a target. The numbers are ours, so published values do not apply.

The full rules are in docs/problems.md#sensor_grid.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import ActionNames, VariableValues, checked_team, either

OBSERVATIONS = ("nothing", "target")
START = {"empty": 0.8, "target": 0.2}
AREA_TRANSITIONS = ((0.95, 0.05), (0.2, 0.8))  # [empty or target now, and next]
REPORT_PROBABILITIES = (0.1, 0.9)  # of reporting a target, if the area is empty or holds one
SCAN_COST = 1.0
TRACKING_REWARD = 10.0
OPPOSITE = {"east": "west", "south": "north"}


class Area(NamedTuple):
    """The area between two neighbouring sensors."""

    first: int
    second: int
    direction: str  # in which it lies from the first sensor


def sensor_grid(*, rows: int = 2, columns: int = 2) -> FactoredModel:
    team = checked_team(whole_number("rows", rows) * whole_number("columns", columns))
    if len(team) < 2:
        raise DecPomdpError("a grid needs two sensors at least, so that it has an area")
    areas = {f"area_{area.first}_{area.second}": area for area in _areas(rows, columns)}
    areas_beside: dict[str, dict[str, str]] = {agent: {} for agent in team}  # by direction
    for name, area in areas.items():
        areas_beside[team[area.first]][area.direction] = name
        areas_beside[team[area.second]][OPPOSITE[area.direction]] = name
    actions = {agent: ["off", *areas_beside[agent]] for agent in team}

    def observation_factor(agent: str) -> tuple[Any, ...]:
        parents = [*(f"{name}'" for name in areas_beside[agent].values()), agent]
        return parents, _reports(tuple(areas_beside[agent])), OBSERVATIONS

    def tracking_factor(name: str, area: Area) -> tuple[Any, ...]:
        return [name, team[area.first], team[area.second]], tracking[area.direction]

    tracking = {direction: partial(_tracking_reward, direction) for direction in OPPOSITE}
    costs = [([agent], [0] + [-SCAN_COST] * len(areas_beside[agent])) for agent in team]
    return FactoredModel(
        start=dict.fromkeys(areas, START),
        actions=actions,
        transitions={name: ([name], AREA_TRANSITIONS) for name in areas},
        observations={agent: observation_factor(agent) for agent in team},
        rewards=[tracking_factor(name, area) for name, area in areas.items()] + costs,
        scene=partial(scene, rows, columns),
    )


@cache
def _reports(directions: tuple[str, ...]) -> Callable[..., Any]:
    """Return the observation function of a sensor with an area in each of these directions."""

    def report(*areas_and_action: str) -> Any:
        *areas, action = areas_and_action
        if action == "off":
            return "nothing"
        has_target = areas[directions.index(action)] == "target"
        return either(REPORT_PROBABILITIES[has_target], "target", "nothing")

    return report


def _tracking_reward(direction: str, area: str, first: str, second: str) -> float:
    return TRACKING_REWARD * ((area, first, second) == ("target", direction, OPPOSITE[direction]))


def _areas(rows: int, columns: int) -> list[Area]:
    areas = []
    for sensor in range(rows * columns):
        row, column = divmod(sensor, columns)
        if column + 1 < columns:
            areas.append(Area(sensor, sensor + 1, "east"))
        if row + 1 < rows:
            areas.append(Area(sensor, sensor + columns, "south"))
    return areas


def scene(rows: int, columns: int, targets: VariableValues, actions: ActionNames) -> Scene:
    """Draw the targets between the sensors. A sensor faces the area that it has just scanned."""
    sprites = [
        Sprite("target", first // columns + second // columns, first % columns + second % columns)
        for (first, second, _), has_target in zip(_areas(rows, columns), targets, strict=True)
        if has_target
    ]
    for sensor, action in enumerate(actions or ["off"] * (rows * columns)):
        row, column = divmod(sensor, columns)
        facing = "" if action == "off" else action[0].upper()
        sprites.append(Sprite("agent", 2 * row, 2 * column, sensor, facing))
    return Scene(2 * rows - 1, 2 * columns - 1, sprites)
