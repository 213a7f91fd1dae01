"""A table from transitions P(s' | s, a), observations O(o | a, s') and rewards."""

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

Rewards = Callable[[Ints, Ints, Ints], Floats]  # of rows, next states and joint observations


class Entries(NamedTuple):
    """A sparse matrix, whose row joint action * states + state begins at first[row]."""

    first: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, cells: Iterable[tuple[Ints, Floats]], rows: int, columns: int) -> "Entries":
        """From blocks of flat indices, in order, and their values."""
        first, all_columns, all_values = np.zeros(rows + 1, np.int64), array("i"), array("d")
        for cell, value in cells:
            row, column = np.divmod(cell, columns)
            np.add.at(first, row + 1, 1)
            all_columns.frombytes(column.astype("i").tobytes())
            all_values.frombytes(value.tobytes())
        return cls(np.cumsum(first, out=first), np.asarray(all_columns), np.asarray(all_values))

    def rescale(self) -> Rescaler:
        rescaler = Rescaler()
        for begin, end in row_blocks(self.first):
            own = self.value[self.first[begin] : self.first[end]]
            own[:] = rescaler.rescaled(self.first[begin : end + 1], own)
        return rescaler

    def nonzero(self, begin: int, end: int) -> tuple[Ints, Ints, Floats]:
        """The row, column and value of the entries in these rows."""
        own = slice(self.first[begin], self.first[end])
        row, kept = begin + owners(self.first[begin : end + 1]), self.value[own] != 0
        return row[kept], self.column[own][kept], self.value[own][kept]


def joined(
    validator: Validator, transitions: Entries, observations: Entries, rewards: Rewards
) -> Table:
    """The checked table. The entries are rescaled in place."""
    _check(validator, transitions, observations)
    observations, states = _completed(observations), len(validator.start)

    def moves(begin: int, end: int) -> tuple[Ints, Ints, Floats, Ints, Ints]:
        """These rows' transitions, with where each one's observations begin, and how many."""
        row, next_state, chance = transitions.nonzero(begin, end)
        arrival = row - row % states + next_state
        seen_from = observations.first[arrival]
        return row, next_state, chance, seen_from, observations.first[arrival + 1] - seen_from

    first = np.zeros_like(transitions.first)
    for begin, end in row_blocks(transitions.first):
        row, *_, count = moves(begin, end)
        np.add.at(first, row + 1, count)
    limits.check_entries(int(np.cumsum(first, out=first)[-1]))

    assembler = Assembler()
    for begin, end in row_blocks(first):
        row, next_state, chance, seen_from, count = moves(begin, end)
        picked = spans(seen_from, count)
        next_state, seen = next_state.repeat(count), observations.column[picked]
        probability = chance.repeat(count) * observations.value[picked]
        reward = rewards(row.repeat(count), next_state, seen)
        raw = Table(first[begin : end + 1] - first[begin], next_state, seen, probability, reward)
        assembler.add(raw, np.arange(begin, end) % states)
    assembler.check_rewards(validator.names)
    validator.warn(stacklevel=5)  # the line that called from_arrays
    return assembler.table()


def _check(validator: Validator, transitions: Entries, observations: Entries) -> None:
    states = len(validator.start)

    @cache
    def reached() -> Flags:
        return np.isfinite(steps_along_rows(validator.start, transitions.first, transitions.column))

    def arrived(rows: Ints) -> Flags:
        found = np.zeros(len(transitions.first) - 1, bool)
        for begin, end in row_blocks(transitions.first):
            row, next_state, _ = transitions.nonzero(begin, end)
            found[(row - row % states + next_state)[reached()[row % states]]] = True
        return found[rows]

    validator.check("transition", transitions.rescale(), lambda rows: reached()[rows % states])
    validator.check("observation", observations.rescale(), arrived)


def _completed(observations: Entries) -> Entries:
    """Transitions out of unreachable states may have no observations: they get the first."""
    first, column, value = observations
    empty = first[1:] == first[:-1]
    if not empty.any():
        return observations
    places = first[:-1][empty]
    return Entries(
        first + offsets(empty), np.insert(column, places, 0), np.insert(value, places, 1)
    )
