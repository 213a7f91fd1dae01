"""Robots that fetch ordered goods from shelves, and bring them to docks without colliding.

A robot sees its own cell and whether it is loaded. It learns of an order only by trying to load.

The full rules are in docs/problems.md#warehouse.
"""

from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

from decpomdp.core.errors import probability, whole_number
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import (
    COMPASS,
    ActionNames,
    Chances,
    VariableValues,
    checked_team,
    either,
    place_of,
    sure,
    walked,
)

ACTIONS = (*COMPASS, "handle")
SHELVES = ((2, 3), (4, 7), (6, 2), (8, 5))  # east and north, in tenths of the side
DOCKS = (3, 7)  # likewise east, along the southern wall
SUCCESS = 0.9  # of a move
DELIVERY_REWARD = 10.0
COLLISION_COST = 5.0
LARGEST_SIDE = 20


def warehouse(*, robots: int = 3, side: int = 10, order_rate: float = 0.08) -> FactoredModel:
    side = whole_number("side", side, 5, LARGEST_SIDE)
    floor = Floor(side, probability("order_rate", order_rate))
    team = checked_team(whole_number("robots", robots, 1, side), "robots")
    shelves = {f"order_{index}": shelf for index, shelf in enumerate(floor.shelves)}
    parents = {robot: (f"cell_{index}", f"load_{index}", robot) for index, robot in enumerate(team)}
    start, moves, views, sums = (dict[str, Any]() for _ in range(4))
    start, rewards = start | dict.fromkeys(shelves, (0.5, 0.5)), list[Any]()
    for index, (cell, load, robot) in enumerate(parents.values()):
        start |= {cell: sure(floor.start(index), side**2), load: sure(0, 2)}
        moves[cell] = [cell, robot], floor.drive
        moves[load] = [cell, load, robot, *shelves], floor.load
        views[robot] = [f"{cell}'", f"{load}'"], lambda cell, load: (cell, load)
        rewards.append((parents[robot], floor.delivery))
    for (one, *_), (other, *_) in combinations(parents.values(), 2):
        rewards.append(([f"{one}'", f"{other}'"], _collision))
    for order, shelf in shelves.items():
        sums[f"taking_{order}"] = [(each, partial(_takes, shelf)) for each in parents.values()]
        moves[order] = [order, f"taking_{order}"], floor.order
    actions = dict.fromkeys(team, ACTIONS)
    return FactoredModel(start, actions, moves, views, rewards, sums=sums, scene=floor.scene)


class Floor(NamedTuple):
    side: int
    order_rate: float

    @property
    def shelves(self) -> list[int]:
        return [x * self.side // 10 * self.side + y * self.side // 10 for x, y in SHELVES]

    @property
    def docks(self) -> list[int]:
        return [x * self.side // 10 * self.side for x in DOCKS]

    def start(self, robot: int) -> int:
        """Robots start along the southern wall, in every fourth cell and then in those between."""
        return self.side * sorted(range(self.side), key=lambda x: (x - 1) % 4)[robot]

    def drive(self, cell: int, action: str) -> Chances:
        return either(SUCCESS, walked(cell, action, self.side), cell)

    def load(self, cell: int, loaded: int, action: str, *ordered: int) -> int:
        if action != "handle":
            return loaded
        if loaded:
            return cell not in self.docks
        return cell in self.shelves and ordered[self.shelves.index(cell)]

    def delivery(self, cell: int, loaded: int, action: str) -> float:
        return DELIVERY_REWARD * (loaded and action == "handle" and cell in self.docks)

    def order(self, ordered: int, takers: int) -> Chances:
        return either(1.0 if ordered and not takers else self.order_rate, 1, 0)

    def scene(self, values: VariableValues, actions: ActionNames) -> Scene:
        """Draw a parcel on each shelf that has an order, and under each robot that is loaded."""
        at = partial(place_of, self.side)
        sprites = [Sprite("goal", *at(dock)) for dock in self.docks]
        for shelf, ordered in zip(self.shelves, values, strict=False):
            sprites += [Sprite("wall", *at(shelf)), *[Sprite("box", *at(shelf))] * ordered]
        robots = values[len(SHELVES) :]
        for robot, (cell, loaded) in enumerate(zip(robots[::2], robots[1::2], strict=True)):
            sprites += [*[Sprite("box", *at(cell))] * loaded, Sprite("agent", *at(cell), robot)]
        return Scene(self.side, self.side, sprites)


def _takes(shelf: int, cell: int, loaded: int, action: str) -> bool:
    return cell == shelf and not loaded and action == "handle"


def _collision(cell: int, other: int) -> float:
    return -COLLISION_COST * (cell == other)
