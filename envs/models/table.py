"""The outcome table: all that can follow each state and joint action."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets, owners, row_blocks, spans


class Table(NamedTuple):
    """A sparse table of outcomes, with the row joint action * states + state.

    A row has the outcomes from first[row] up to first[row + 1], sorted by next state and then
    by joint observation. Two outcomes of a row agree in both only if their rewards differ.
    """

    first: Ints  # [rows + 1]
    next_state: Ints
    observation: Ints
    probability: Floats
    reward: Floats

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self)

    def rows(self) -> Ints:
        """The row of each outcome."""
        return owners(self.first)

    def block(self, begin: int, end: int) -> "Table":
        """A view of the rows from begin up to end, numbered from 0."""
        span = slice(self.first[begin], self.first[end])
        columns = [column[span] for column in self[1:]]
        return Table._make([self.first[begin : end + 1] - span.start, *columns])

    def blocks(self) -> Iterator[tuple[int, "Table"]]:
        """Yield the whole table as small blocks, each after the number of its first row."""
        return ((begin, self.block(begin, end)) for begin, end in row_blocks(self.first))


def steps_along_rows(start: Floats, first: Ints, next_state: Ints) -> Floats:
    """Find the fewest steps from the start to each state, or inf, in rows laid out as a table's."""
    first_rows = np.arange(0, len(first) - 1, len(start))[:, None]  # [joint action, 1]
    steps = np.where(start > 0, 0, np.inf)
    frontier, step = np.flatnonzero(start), 1
    while len(frontier):
        rows = (first_rows + frontier).ravel()
        length = first[rows + 1] - first[rows]
        new_states = []
        for begin, end in row_blocks(offsets(length)):
            reached = next_state[spans(first[rows[begin:end]], length[begin:end])]
            new_states.append(np.unique(reached[steps[reached] > step]))
            steps[new_states[-1]] = step
        frontier, step = np.concatenate(new_states), step + 1
    return steps
