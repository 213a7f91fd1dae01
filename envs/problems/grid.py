"""Cells and moves on a square grid, and the meeting problem that two benchmarks share."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

from decpomdp.core.errors import probability
from decpomdp.envs.builders.rules import Result, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite

GridCell = tuple[int, int]  # row, column
GridCells = tuple[GridCell, ...]  # of the agents, or of one box

MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}


def moved(cell: GridCell, move: str, side: int) -> GridCell:
    """Return the cell that a move leads to. A move off the grid stays where it is."""
    row = cell[0] + MOVES[move][0]
    column = cell[1] + MOVES[move][1]
    return (row, column) if 0 <= row < side and 0 <= column < side else cell


def noisy_move(
    cell: GridCell, move: str, side: int, success: float
) -> list[tuple[GridCell, float]]:
    """List the cells where a move may end, with their probabilities.

    Staying never fails. A move that fails becomes any other move or a stay, all equally likely.
    """
    if move == "stay":
        return [(cell, 1.0)]
    slip = (1 - success) / (len(MOVES) - 1)
    return [(moved(cell, made, side), success if made == move else slip) for made in MOVES]


def meeting_problem(
    start: GridCells,
    side: int,
    success: float,
    observe: Callable[[GridCell], str],
    reward: Callable[[GridCells, GridCells], float],
    goals: GridCells = (),
) -> Model:
    """Build a problem of two agents who make noisy moves on a grid of `side` by `side` cells.

    Each agent sees observe(its cell), and the team earns reward(cells before, cells after). The
    goals are only drawn.
    """
    probability("success", success)
    observation_in = {cell: observe(cell) for cell in itertools.product(range(side), range(side))}

    def outcomes(cells: GridCells, moves: tuple[str, ...]) -> Iterator[Result]:
        destinations = (
            noisy_move(cell, move, side, success) for cell, move in zip(cells, moves, strict=True)
        )
        for after, chance in independent(destinations):
            yield after, [observation_in[cell] for cell in after], chance, reward(cells, after)

    return Model.from_rules(
        start,
        outcomes,
        actions=[list(MOVES)] * 2,
        observations=[list(dict.fromkeys(observation_in.values()))] * 2,
        states=itertools.product(observation_in, repeat=2),
        state_name=cells_name,
        scene=partial(scene, side, goals),
    )


def cells_name(cells: GridCells) -> str:
    return "-".join(f"r{row}c{column}" for row, column in cells)


def scene(side: int, goals: GridCells, cells: GridCells, actions: tuple[str, ...]) -> Scene:
    sprites = [Sprite("goal", *cell) for cell in goals]
    sprites += [Sprite("agent", *cell, agent) for agent, cell in enumerate(cells)]
    return Scene(side, side, sprites)
