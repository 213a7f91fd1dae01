"""Joining transitions P(s' | s, a), observations O(o | a, s') and rewards into one table."""

from array import array
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Floats, Ints, offsets, owners, row_blocks, spans
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.table import Table, steps_along_rows
from decpomdp.envs.models.validation import Rescaler, Validator

RewardFunction = Callable[[Ints, Ints, Ints], Floats]  # of rows, next states and observations


class SparseRows(NamedTuple):
    """A sparse matrix in CSR form, with the row joint action * states + state."""

    first: Ints  # [rows + 1] where each row begins
    column: Ints
    value: Floats

    @classmethod
    def of(cls, cells: Iterable[tuple[Ints, Floats]], rows: int, columns: int) -> "SparseRows":
        """Build the matrix from blocks of flat indices, in rising order, and their values."""
        first = np.zeros(rows + 1, np.int64)
        all_columns, all_values = array("i"), array("d")
        for cell, value in cells:
            row, column = np.divmod(cell, columns)
            np.add.at(first, row + 1, 1)
            all_columns.frombytes(column.astype("i").tobytes())
            all_values.frombytes(value.tobytes())
        return cls(np.cumsum(first, out=first), np.asarray(all_columns), np.asarray(all_values))

    def rescale(self) -> Rescaler:
        """Make the rows sum to 1 in place. The result knows which ones did not."""
        rescaler = Rescaler()
        for begin, end in row_blocks(self.first):
            values = self.value[self.first[begin] : self.first[end]]
            values[:] = rescaler.rescaled(self.first[begin : end + 1], values)
        return rescaler

    def nonzero(self, begin: int, end: int) -> tuple[Ints, Ints, Floats]:
        """Return the row, column and value of the nonzero entries in a range of rows."""
        span = slice(self.first[begin], self.first[end])
        row, kept = begin + owners(self.first[begin : end + 1]), self.value[span] != 0
        return row[kept], self.column[span][kept], self.value[span][kept]


def joined(
    validator: Validator, transitions: SparseRows, observations: SparseRows, rewards: RewardFunction
) -> Table:
    """Check the distributions and multiply them out into a table. They are rescaled in place."""
    _check(validator, transitions, observations)
    observations = _without_empty_rows(observations)
    states = len(validator.start)

    def transitions_in(begin: int, end: int) -> tuple[Ints, Ints, Floats, Ints, Ints]:
        """List these rows' transitions, each with the offset and number of its observations."""
        row, next_state, chance = transitions.nonzero(begin, end)
        observation_row = row - row % states + next_state
        offset = observations.first[observation_row]
        return row, next_state, chance, offset, observations.first[observation_row + 1] - offset

    first = np.zeros_like(transitions.first)
    for begin, end in row_blocks(transitions.first):
        row, *_, count = transitions_in(begin, end)
        np.add.at(first, row + 1, count)
    limits.check_entries(int(np.cumsum(first, out=first)[-1]))

    assembler = Assembler()
    for begin, end in row_blocks(first):
        row, next_state, chance, offset, count = transitions_in(begin, end)
        picked = spans(offset, count)
        next_state, observation = next_state.repeat(count), observations.column[picked]
        probability = chance.repeat(count) * observations.value[picked]
        reward = rewards(row.repeat(count), next_state, observation)
        block_first = first[begin : end + 1] - first[begin]
        block = Table(block_first, next_state, observation, probability, reward)
        assembler.add(block, np.arange(begin, end) % states)
    assembler.check_rewards(validator.names)
    validator.warn(stacklevel=5)  # the line that called from_arrays
    return assembler.table()


def _check(validator: Validator, transitions: SparseRows, observations: SparseRows) -> None:
    states = len(validator.start)

    @cache
    def reached() -> Flags:
        return np.isfinite(steps_along_rows(validator.start, transitions.first, transitions.column))

    def observation_row_in_use(rows: Ints) -> Flags:
        in_use = np.zeros(len(transitions.first) - 1, bool)
        for begin, end in row_blocks(transitions.first):
            row, next_state, _ = transitions.nonzero(begin, end)
            in_use[(row - row % states + next_state)[reached()[row % states]]] = True
        return in_use[rows]

    validator.check("transition", transitions.rescale(), lambda rows: reached()[rows % states])
    validator.check("observation", observations.rescale(), observation_row_in_use)


def _without_empty_rows(observations: SparseRows) -> SparseRows:
    """Give empty rows the first observation. Only unreachable states can lead to such rows."""
    first, column, value = observations
    empty = first[1:] == first[:-1]
    if not empty.any():
        return observations
    places = first[:-1][empty]
    return SparseRows(
        first + offsets(empty), np.insert(column, places, 0), np.insert(value, places, 1)
    )
