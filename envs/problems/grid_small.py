"""Meeting in a 2 x 2 grid (Bernstein, Hansen and Zilberstein, 2005), with two observations.

Two agents start in opposite corners and earn `reward` for each step that ends with both in one
cell. A move succeeds with probability `success`; otherwise the agent makes one of the other moves
or stays. Staying never fails. An agent sees only whether it is in the left or the right column.
"""

import itertools
from collections.abc import Iterator
from functools import partial

from decpomdp.core.errors import probability
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.rules import Result, independent
from decpomdp.envs.problems.grid import MOVES, Cells, all_cells, cells_name, grid_scene, wander

SIDE = 2
COLUMNS = ("left-column", "right-column")


def grid_small(*, success: float = 0.6, reward: float = 1.0) -> Model:
    probability("success", success)

    def outcomes(cells: Cells, moves: tuple[str, ...]) -> Iterator[Result]:
        walks = (wander(*walk, SIDE, success) for walk in zip(cells, moves, strict=True))
        for after, chance in independent(walks):
            seen = [COLUMNS[column] for _, column in after]
            yield after, seen, chance, reward * (after[0] == after[1])

    return Model.from_rules(
        ((0, 1), (1, 0)),
        outcomes,
        actions=[list(MOVES)] * 2,
        observations=[COLUMNS] * 2,
        states=itertools.product(all_cells(SIDE), repeat=2),
        state_name=cells_name,
        scene=partial(grid_scene, SIDE, ()),
    )
