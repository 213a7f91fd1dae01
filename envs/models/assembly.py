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
    """Rescales, sorts and merges the outcomes of each row. An empty row stays, for no reward."""

    def __init__(self) -> None:
        self.rescaler = Rescaler()
        self._wrong_reward: tuple[int, float] | None = None  # the first, by row
        # Unlike NumPy's arrays, these grow in place.
        self._columns: list[array[Any]] = [array("q", [0]), *(array(kind) for kind in "iidd")]

    def add(self, raw: Table, state: Ints) -> None:
        """Add rows whose outcomes are in any order. `state` is the one that each row leaves."""
        row = raw.rows()
        if len(wrong := np.flatnonzero(~(np.abs(raw.reward) <= limits.REWARD))):
            found = (self.rescaler.rows + row[wrong[0]], raw.reward[wrong[0]])
            self._wrong_reward = self._wrong_reward or found
        chance = self.rescaler.rescaled(raw.first, raw.probability)
        possible = chance > 0
        empty = np.flatnonzero(np.bincount(row[possible], minlength=len(state)) == 0)
        given = (row, raw.next_state, raw.observation, chance, raw.reward)
        stay = np.broadcast_arrays(empty, state[empty], 0, 1.0, 0.0)
        row, next_state, observation, chance, reward = (
            np.concatenate([column[possible], filler])
            for column, filler in zip(given, stay, strict=True)
        )
        # One key sorts faster than three. It fits in 64 bits for up to four million rows a block.
        key = (row * limits.STATES + next_state) * limits.JOINT_CHOICES + observation
        if not (key[1:] > key[:-1]).all():
            order = np.lexsort((reward, key))
            begins = run_starts(key[order], reward[order])
            chance = np.add.reduceat(chance[order], begins)
            row, next_state, observation, reward = (
                column[order[begins]] for column in (row, next_state, observation, reward)
            )
        ends = self._columns[0][-1] + np.bincount(row).cumsum()
        finished = (ends, next_state, observation, chance, reward + 0.0)  # no negative zeros
        for column, values in zip(self._columns, finished, strict=True):
            column.frombytes(values.astype(column.typecode).tobytes())

    def check_rewards(self, names: Names, table_row: Callable[[Ints], Ints] = np.asarray) -> None:
        if self._wrong_reward:
            row, reward = self._wrong_reward
            raise DecPomdpError(
                f"the reward of {names.place(int(table_row(np.array(row))))} is {reward:g}; "
                f"rewards must be finite and within ±{limits.REWARD:g}"
            )

    def table(self) -> Table:
        """The rows in the order in which they were added."""
        return Table._make(map(np.asarray, self._columns))

    def reordered_table(self, added_as: Callable[[Ints], Ints]) -> Table:
        """The table whose row r was added as row added_as(r). This empties the assembler."""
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

        # Each column is let go before the next is copied.
        columns = [reordered(np.asarray(self._columns.pop(0))) for _ in Table._fields[1:]]
        return Table._make([first, *columns])
