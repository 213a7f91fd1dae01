"""Tables whose axes have names."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

Axes = tuple[int, ...]


class NamedTable(NamedTuple):
    axes: Axes
    table: np.ndarray

    @property
    def sizes(self) -> dict[int, int]:
        return dict(zip(self.axes, self.table.shape, strict=True))

    def spread(self, axes: Axes) -> np.ndarray:
        """Return the table with these axes. The new ones have length 1."""
        sizes = self.sizes
        moved = self.table.transpose([self.axes.index(axis) for axis in axes if axis in sizes])
        return moved.reshape([sizes.get(axis, 1) for axis in axes])

    def looked_up(self, axis: int, index: "NamedTable") -> "NamedTable":
        """Put the axes of `index` in the place of an axis, whose value that gives."""
        sizes, row = self.sizes, index.table
        shared = tuple(other for other in index.axes if other in sizes)
        rest = tuple(other for other in self.axes if other != axis and other not in shared)
        for other in shared:
            row = row * sizes[other] + NamedTable((other,), np.arange(sizes[other])).spread(
                index.axes
            )
        rows = self.spread((axis, *shared, *rest)).reshape(-1, *(sizes[other] for other in rest))
        return NamedTable(index.axes + rest, rows.take(row, axis=0))

    def max_over(self, axis: int) -> "NamedTable":
        kept = tuple(other for other in self.axes if other != axis)
        return NamedTable(kept, self.table.max(self.axes.index(axis)))


def sum_of(terms: Iterable[NamedTable]) -> NamedTable:
    """Add the smallest first, so that few sums are large."""

    def added(one: NamedTable, other: NamedTable) -> NamedTable:
        axes = union((other.axes, one.axes))
        return NamedTable(axes, one.spread(axes) + other.spread(axes))

    return reduce(added, sorted(terms, key=lambda term: term.table.size))


def union(groups: Iterable[Iterable[int]]) -> Axes:
    return tuple(dict.fromkeys(axis for group in groups for axis in group))


def cells(axes: Iterable[int], sizes: dict[int, int]) -> int:
    return math.prod(sizes[axis] for axis in axes)
