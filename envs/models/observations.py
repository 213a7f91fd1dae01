"""Numbering joint observations.

Usually every combination of the agents' observations has a number. Where only a small share of them
can occur, just those are numbered, and the model's Names lists them as `occurring`.
"""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.table import Table

# All combinations are numbered if they are within either of these limits.
MAX_DENSE_COMBINATIONS = 1024
MAX_COMBINATIONS_PER_OCCURRING = 4


def numbered(parts: Ints, counts: Sequence[int]) -> tuple[Ints | None, Ints]:
    """Number joint observations, each given as a row with an observation for each agent.

    Returns the combinations that occur, or None if all are numbered; and each row's number.
    """
    occurring, number = np.unique(parts, axis=0, return_inverse=True)
    dense_limit = max(MAX_DENSE_COMBINATIONS, MAX_COMBINATIONS_PER_OCCURRING * len(occurring))
    if math.prod(counts) > min(dense_limit, limits.JOINT_CHOICES):
        return occurring, number.ravel()
    return None, np.asarray(np.ravel_multi_index(tuple(parts.T), counts))


def _renumber(table: Table, number: Ints) -> None:
    """Give the joint observations new numbers, and put each row in order again."""
    for _, block in table.blocks():
        block.observation[:] = number[block.observation]
        order = np.lexsort((block.reward, block.observation, block.next_state, block.rows()))
        for column in block[1:]:
            column[:] = column[order]


class JointIndex(dict[tuple[Hashable, ...], int]):
    """Maps a tuple of observations to its number, while a table is being built.

    If it is `complete`, the user listed the observations, and all their combinations were numbered
    in advance. Otherwise they are numbered as they turn up, and `numbered` decides in the end.
    """

    def __init__(self, listed: list[Sequence[Hashable]] | None, agents: int) -> None:
        self.listed = listed
        self.parts: list[list[int]] = []  # [number][agent], unless it is complete
        self.complete = listed is not None and math.prod(map(len, listed)) <= limits.JOINT_CHOICES
        try:
            self.indices = [  # [agent] by observation
                dict(zip(values, itertools.count())) for values in listed or [()] * agents
            ]
        except TypeError:
            raise DecPomdpError("observations must be hashable: use tuples, not lists") from None
        if self.complete:
            self.update(zip(itertools.product(*listed or ()), itertools.count()))

    def __missing__(self, observations: tuple[Hashable, ...]) -> int:
        known = self.listed is None or all(map(dict.__contains__, self.indices, observations))
        if len(observations) != len(self.indices) or not known:
            choices = "" if self.listed is None else f" out of {self.listed!s:.400}"
            raise DecPomdpError(
                f"{observations!r:.200} is not one observation for each agent{choices}"
            )
        limits.check_size("joint observations", len(self) + 1, limits.JOINT_CHOICES)
        pairs = zip(self.indices, observations, strict=True)
        self.parts.append([index.setdefault(part, len(index)) for index, part in pairs])
        return self.setdefault(observations, len(self))

    def observations(self) -> list[Sequence[Hashable]]:
        """List each agent's observations. An agent for which none has turned up gets None."""
        return self.listed or [tuple(index) or (None,) for index in self.indices]

    def finish(self, *tables: Table) -> Ints | None:
        """Give the tables their final numbers, and return the first result of `numbered`."""
        if self.complete:
            return None
        parts = np.array(self.parts or [[0] * len(self.indices)])
        occurring, number = numbered(parts, [*map(len, self.observations())])
        for table in tables:
            _renumber(table, number)
        return occurring
