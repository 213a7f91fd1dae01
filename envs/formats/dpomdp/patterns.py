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


class Patterns:
    """Cells are flat indices. A pattern is a cell, at 0 along its wild axes, and a mask of those.

    Bit 0 of a mask is the last axis.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        if math.prod(shape) >= 2**63:
            raise DecPomdpError("too many combinations of states, actions and observations")
        self.axes = [(size, math.prod(shape[axis + 1 :])) for axis, size in enumerate(shape)][::-1]
        self.masks, self.cells, self.values = array("q"), array("q"), array("d")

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
        """How many cells nonzero() would have to look at."""
        return sum(
            len(cells) * math.prod(size for size, _ in self._wild(mask))
            for mask, cells in self._nonzero_patterns()
        )

    def nonzero(self) -> Iterator[tuple[Ints, Floats]]:
        """The cells whose final value is not zero, and those values, in order and in blocks."""
        found: list[Ints] = [np.zeros(0, dtype=np.int64)]
        for mask, cells in self._nonzero_patterns():
            for size, stride in self._wild(mask):
                cells = (cells[:, None] + stride * np.arange(size)).ravel()
            found.append(cells)
        cells = np.concatenate(found)
        found.clear()
        cells = _distinct(cells)
        for block in slices(len(cells)):
            values = self.values_of(self.covering(cells[block])[0])
            yield cells[block][values != 0], values[values != 0]

    def covering(self, cells: Ints, both: bool = False) -> tuple[Ints, Ints]:
        """Each cell's latest pattern, and with `both` the one before; -1 where there is none.

        Set no pattern after this.
        """
        latest = before = np.full(len(cells), -1)
        for mask, patterns, own_cells in self._by_mask:
            keys = cells
            for size, stride in self._wild(mask):
                keys = keys - cells // stride % size * stride
            after = np.searchsorted(own_cells, keys, side="right")
            for match in (after - 1, after - 2)[: 1 + both]:
                found = (match >= 0) & (own_cells.take(match, mode="clip") == keys)
                number = np.where(found, patterns.take(match, mode="clip"), -1)
                before = np.maximum(before, np.minimum(latest, number)) if both else before
                latest = np.maximum(latest, number)
        return latest, before

    def values_of(self, patterns: Ints) -> Floats:
        """0 for none."""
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

    def _wild(self, mask: int) -> list[tuple[int, int]]:
        return [axis for bit, axis in enumerate(self.axes) if mask >> bit & 1]

    def _nonzero_patterns(self) -> list[tuple[int, Ints]]:
        nonzero = np.asarray(self.values) != 0
        masks, cells = np.asarray(self.masks)[nonzero], np.asarray(self.cells)[nonzero]
        return [(mask, _distinct(cells[masks == mask])) for mask in np.unique(masks).tolist()]


def _distinct(cells: Ints) -> Ints:
    """Sorts them in place. For millions of cells, np.unique takes many times as long."""
    cells.sort()
    return cells[run_starts(cells)]
