"""Putting a table together from blocks of rows, in little more memory than it will take."""

from array import array
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decpomdp.core import limits
from decpomdp.core.arrays import Ints, row_blocks, run_starts, spans
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.validation import Rescaler


class Assembler:
    """Builds a table from blocks of rows, whose outcomes it rescales, sorts and merges.

    A row without outcomes gets one that stays in the same state, for no reward.
    """

    def __init__(self) -> None:
        self.rescaler = Rescaler()
        self._first_bad_reward: tuple[int, float] | None = None  # its row, and its value
        # Unlike NumPy's arrays, these grow in place.
        self._columns: list[array[Any]] = [array("q", [0]), *(array(kind) for kind in "iidd")]

    def add(self, block: Table, state: Ints) -> None:
        """Add rows whose outcomes are in any order. `state` is the one that each row leaves."""
        row = block.rows()
        if len(bad := np.flatnonzero(~(np.abs(block.reward) <= limits.REWARD))):
            bad_reward = (self.rescaler.rows + row[bad[0]], block.reward[bad[0]])
            self._first_bad_reward = self._first_bad_reward or bad_reward
        probability = self.rescaler.rescaled(block.first, block.probability)
        possible = probability > 0
        empty = np.flatnonzero(np.bincount(row[possible], minlength=len(state)) == 0)
        columns = (row, block.next_state, block.observation, probability, block.reward)
        fillers = np.broadcast_arrays(empty, state[empty], 0, 1.0, 0.0)
        row, next_state, observation, probability, reward = (
            np.concatenate([column[possible], filler])
            for column, filler in zip(columns, fillers, strict=True)
        )
        # One key sorts faster than three. It fits in 64 bits for up to four million rows a block.
        key = (row * limits.STATES + next_state) * limits.JOINT_CHOICES + observation
        if not (key[1:] > key[:-1]).all():
            order = np.lexsort((reward, key))
            begins = run_starts(key[order], reward[order])
            probability = np.add.reduceat(probability[order], begins)
            row, next_state, observation, reward = (
                column[order[begins]] for column in (row, next_state, observation, reward)
            )
        ends = self._columns[0][-1] + np.bincount(row).cumsum()
        finished = (ends, next_state, observation, probability, reward + 0.0)  # no negative zeros
        for column, values in zip(self._columns, finished, strict=True):
            column.frombytes(values.astype(column.typecode).tobytes())

    def check_rewards(self, names: Names, table_row: Callable[[Ints], Ints] = np.asarray) -> None:
        """Refuse any reward that is too large or not finite. `table_row` renumbers the rows."""
        if self._first_bad_reward:
            row, reward = self._first_bad_reward
            raise DecPomdpError(
                f"the reward of {names.place(int(table_row(np.array(row))))} is {reward:g}; "
                f"rewards must be finite and within ±{limits.REWARD:g}"
            )

    def table(self) -> Table:
        """Return the table with its rows in the order in which they were added."""
        return Table._make(map(np.asarray, self._columns))

    def reordered_table(self, added_as: Callable[[Ints], Ints]) -> Table:
        """Return the table whose row r was added as row added_as(r). It empties the assembler."""
        old_first = np.asarray(self._columns.pop(0))
        first = np.zeros_like(old_first)
        for begin, end in row_blocks(old_first):
            old = added_as(np.arange(begin, end))
            first[begin + 1 : end + 1] = old_first[old + 1] - old_first[old]
        np.cumsum(first, out=first)

        def reordered(column: NDArray[Any]) -> NDArray[Any]:
            moved = np.empty_like(column)
            for begin, end in row_blocks(first):
                old = old_first[added_as(np.arange(begin, end))]
                length = np.diff(first[begin : end + 1])
                moved[first[begin] : first[end]] = column[spans(old, length)]
            return moved

        # Each column is freed before the next is copied.
        columns = [reordered(np.asarray(self._columns.pop(0))) for _ in Table._fields[1:]]
        return Table._make([first, *columns])
