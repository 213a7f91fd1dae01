"""Cells and moves on a square grid, for the problems that take place on one."""

import itertools

from decpomdp.envs.models.scene import Scene, Sprite

Cell = tuple[int, int]  # row, column
Cells = tuple[Cell, ...]  # one for each agent

MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}


def all_cells(side: int) -> list[Cell]:
    return list(itertools.product(range(side), range(side)))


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


def cells_name(cells: Cells) -> str:
    return "-".join(f"r{row}c{column}" for row, column in cells)


def grid_scene(side: int, goals: Cells, cells: Cells, actions: tuple[str, ...]) -> Scene:
    sprites = [Sprite("goal", *cell) for cell in goals]
    sprites += [Sprite("agent", *cell, agent) for agent, cell in enumerate(cells)]
    return Scene(side, side, sprites)
