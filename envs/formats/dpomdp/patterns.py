"""A many-dimensional table written as patterns with wildcards, where the latest pattern wins.

Wildcards are expanded only where a value is not zero, and rewards are only ever looked up. So
`T: * : * : * : 0` or `R: * : * : * : * : -1` costs nothing, however large the model.
"""

import math
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, Ints, run_starts, slices
from decpomdp.core.errors import DecPomdpError


class PatternTable:
    """The patterns of one table, numbered in the order in which they were set.

    A pattern has a mask, a cell and a value. The mask has a bit for each axis with a wildcard, and
    bit 0 is the last axis. The cell is a flat index, which is at 0 along those axes.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        if math.prod(shape) >= 2**63:
            raise DecPomdpError("too many combinations of states, actions and observations")
        # The size and the stride of the axis that each bit of a mask stands for.
        self.axes = [(size, math.prod(shape[axis + 1 :])) for axis, size in enumerate(shape)][::-1]
        self.masks = array("q")
        self.cells = array("q")
        self.values = array("d")

    def set(self, mask: int, cell: int, value: float) -> None:
        self.masks.append(mask)
        self.cells.append(cell)
        self.values.append(value)

    def set_many(self, mask: int | Ints, cells: Ints, values: Floats) -> None:
        limits.check_entries(len(self.cells) + len(cells))
        self.masks.frombytes(np.full(len(cells), mask, dtype=np.int64).tobytes())
        self.cells.frombytes(cells.astype(np.int64).tobytes())
        self.values.frombytes(values.tobytes())

    def expanded_size(self) -> int:
        """Count the cells that nonzero() would have to look at."""
        return sum(
            len(cells) * math.prod(size for size, _ in self._wildcard_axes(mask))
            for mask, cells in self._nonzero_patterns()
        )

    def nonzero(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield the cells whose final value is not zero, and those values, in sorted blocks."""
        expansions: list[Ints] = [np.zeros(0, dtype=np.int64)]
        for mask, cells in self._nonzero_patterns():
            for size, stride in self._wildcard_axes(mask):
                cells = (cells[:, None] + stride * np.arange(size)).ravel()
            expansions.append(cells)
        cells = np.concatenate(expansions)
        expansions.clear()  # frees their memory
        cells = _distinct(cells)
        for block in slices(len(cells)):
            latest, _ = self.latest_patterns(cells[block])
            values = self.values_of(latest)
            yield cells[block][values != 0], values[values != 0]

    def latest_patterns(self, cells: Ints, with_previous: bool = False) -> tuple[Ints, Ints]:
        """Find the latest pattern that covers each cell and, if asked, the one that it overrides.

        Patterns are given by number, with -1 for none. No pattern may be set after this call.
        """
        latest = previous = np.full(len(cells), -1)
        for mask, patterns, pattern_cells in self._by_mask:
            keys = cells
            for size, stride in self._wildcard_axes(mask):
                keys = keys - cells // stride % size * stride
            end = np.searchsorted(pattern_cells, keys, side="right")
            for position in (end - 1, end - 2) if with_previous else (end - 1,):
                covers = (position >= 0) & (pattern_cells.take(position, mode="clip") == keys)
                pattern = np.where(covers, patterns.take(position, mode="clip"), -1)
                if with_previous:
                    previous = np.maximum(previous, np.minimum(latest, pattern))
                latest = np.maximum(latest, pattern)
        return latest, previous

    def values_of(self, patterns: Ints) -> Floats:
        """Return the values of the patterns with these numbers, and 0 for the number -1."""
        if not self.values:
            return np.zeros(len(patterns))
        return np.where(patterns >= 0, np.asarray(self.values)[patterns], 0.0)

    @cached_property
    def _by_mask(self) -> list[tuple[int, Ints, Ints]]:
        """Each mask with its patterns' numbers and cells, sorted by cell and then by number."""
        masks, cells = np.asarray(self.masks), np.asarray(self.cells)
        groups: list[tuple[int, Ints, Ints]] = []
        for mask in np.unique(masks).tolist():
            patterns = np.flatnonzero(masks == mask)
            patterns = patterns[np.argsort(cells[patterns], kind="stable")]
            groups.append((mask, patterns, cells[patterns]))
        return groups

    def _wildcard_axes(self, mask: int) -> list[tuple[int, int]]:
        return [axis for bit, axis in enumerate(self.axes) if mask >> bit & 1]

    def _nonzero_patterns(self) -> list[tuple[int, Ints]]:
        """Return each mask with the cells of its patterns whose value is not zero."""
        nonzero = np.asarray(self.values) != 0
        masks, cells = np.asarray(self.masks)[nonzero], np.asarray(self.cells)[nonzero]
        return [(mask, _distinct(cells[masks == mask])) for mask in np.unique(masks).tolist()]


def _distinct(cells: Ints) -> Ints:
    """Sort the cells in place and return each once. On millions, np.unique is many times slower."""
    cells.sort()
    return cells[run_starts(cells)]
