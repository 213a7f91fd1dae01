"""Cells and moves on a square grid, for the problems that take place on one."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

from decpomdp.core.errors import probability
from decpomdp.envs.builders.rules import Result, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite

Cell = tuple[int, int]  # row, column
Cells = tuple[Cell, ...]  # one for each agent

MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}


def moved(cell: Cell, move: str, side: int) -> Cell:
    """The neighbouring cell, or the same one at the grid's edge."""
    row, column = cell[0] + MOVES[move][0], cell[1] + MOVES[move][1]
    return (row, column) if 0 <= row < side and 0 <= column < side else cell


def wander(cell: Cell, move: str, side: int, success: float) -> list[tuple[Cell, float]]:
    """Where an unreliable move ends. If it fails, each other move or staying is equally likely."""
    if move == "stay":
        return [(cell, 1.0)]
    slip = (1 - success) / (len(MOVES) - 1)
    return [(moved(cell, made, side), success if made == move else slip) for made in MOVES]


def meeting(
    start: Cells,
    side: int,
    success: float,
    sight: Callable[[Cell], str],
    reward: Callable[[Cells, Cells], float],
    goals: Cells = (),
) -> Model:
    """Two agents who wander and see sight(own cell), for reward(cells before, cells after)."""
    probability("success", success)
    seen = {cell: sight(cell) for cell in itertools.product(range(side), range(side))}

    def outcomes(cells: Cells, moves: tuple[str, ...]) -> Iterator[Result]:
        walks = (wander(*walk, side, success) for walk in zip(cells, moves, strict=True))
        for after, chance in independent(walks):
            yield after, [seen[cell] for cell in after], chance, reward(cells, after)

    return Model.from_rules(
        start,
        outcomes,
        actions=[list(MOVES)] * 2,
        observations=[list(dict.fromkeys(seen.values()))] * 2,
        states=itertools.product(seen, repeat=2),
        state_name=cells_name,
        scene=partial(scene, side, goals),
    )


def cells_name(cells: Cells) -> str:
    return "-".join(f"r{row}c{column}" for row, column in cells)


def scene(side: int, goals: Cells, cells: Cells, actions: tuple[str, ...]) -> Scene:
    sprites = [Sprite("goal", *cell) for cell in goals]
    sprites += [Sprite("agent", *cell, agent) for agent, cell in enumerate(cells)]
    return Scene(side, side, sprites)
