"""Meeting in the corners of a 3 x 3 grid (Amato, Dibangoye and Zilberstein, 2009).

Two agents start at the top right and the bottom left. They earn `reward` for each step that begins
with both in the top left corner, or both in the bottom right one. A move succeeds with probability
`success`; otherwise the agent makes one of the other moves or stays. Staying never fails. Each
agent sees its own cell.
"""

import itertools
from collections.abc import Iterator
from functools import partial

from decpomdp.core.errors import probability
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.rules import Result, independent
from decpomdp.envs.problems.grid import MOVES, Cells, all_cells, cells_name, grid_scene, wander

SIDE = 3
CORNERS = ((0, 0), (2, 2))


def grid_corners(*, success: float = 0.6, reward: float = 1.0) -> Model:
    probability("success", success)
    sight = {cell: cells_name((cell,)) for cell in all_cells(SIDE)}

    def outcomes(cells: Cells, moves: tuple[str, ...]) -> Iterator[Result]:
        met = cells[0] == cells[1] and cells[0] in CORNERS
        walks = (wander(*walk, SIDE, success) for walk in zip(cells, moves, strict=True))
        for after, chance in independent(walks):
            yield after, [sight[cell] for cell in after], chance, reward * met

    return Model.from_rules(
        ((0, 2), (2, 0)),
        outcomes,
        actions=[list(MOVES)] * 2,
        observations=[list(sight.values())] * 2,
        states=itertools.product(all_cells(SIDE), repeat=2),
        state_name=cells_name,
        scene=partial(grid_scene, SIDE, CORNERS),
    )
