"""Numbering joint observations: all that could be combined, or where few occur, only those."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.table import Table

FEW, SPARSE = 1024, 4  # all combinations are numbered if they are so few, or one in so many occurs


def numbered(parts: Ints, counts: Sequence[int]) -> tuple[Ints | None, Ints]:
    """For joint observations as [case, agent]: those to list in Names, and each case's number."""
    occurring, number = np.unique(parts, axis=0, return_inverse=True)
    if math.prod(counts) > min(max(FEW, SPARSE * len(occurring)), limits.JOINT_CHOICES):
        return occurring, number.ravel()
    return None, np.asarray(np.ravel_multi_index(tuple(parts.T), counts))


def renumber(table: Table, number: Ints) -> None:
    """Give the joint observations new numbers, and put each row in order again."""
    for _, block in table.blocks():
        block.observation[:] = number[block.observation]
        order = np.lexsort((block.reward, block.observation, block.next_state, block.rows()))
        for column in block[1:]:
            column[:] = column[order]


class JointIndex(dict[tuple[Hashable, ...], int]):
    """From a tuple of observations to its number. Unless it is `complete`, they are numbered as
    they turn up, and so are each agent's own if none were listed."""

    def __init__(self, listed: list[Sequence[Hashable]] | None, agents: int) -> None:
        self.listed, self.parts = listed, list[list[int]]()
        self.complete = listed is not None and math.prod(map(len, listed)) <= limits.JOINT_CHOICES
        try:
            self.own = [dict(zip(own, itertools.count())) for own in listed or [()] * agents]
        except TypeError:
            raise DecPomdpError("observations must be hashable: use tuples, not lists") from None
        if self.complete:
            self.update(zip(itertools.product(*listed or ()), itertools.count()))

    def __missing__(self, seen: tuple[Hashable, ...]) -> int:
        known = self.listed is None or all(map(dict.__contains__, self.own, seen))
        if len(seen) != len(self.own) or not known:
            choices = "" if self.listed is None else f" out of {self.listed!s:.400}"
            raise DecPomdpError(f"{seen!r:.200} is not one observation for each agent{choices}")
        limits.check_size("joint observations", len(self) + 1, limits.JOINT_CHOICES)
        pairs = zip(self.own, seen, strict=True)
        self.parts.append([own.setdefault(part, len(own)) for own, part in pairs])
        return self.setdefault(seen, len(self))

    def observations(self) -> list[Sequence[Hashable]]:
        return self.listed or [tuple(own) or (None,) for own in self.own]

    def finish(self, *tables: Table) -> Ints | None:
        """Give the tables their final numbers. Returns what Names is to list."""
        if self.complete:
            return None
        parts = np.array(self.parts or [[0] * len(self.own)])
        occurring, number = numbered(parts, [*map(len, self.observations())])
        for table in tables:
            renumber(table, number)
        return occurring
