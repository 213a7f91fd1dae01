"""Type names for arrays, and operations on ragged arrays.

A ragged array stores rows of different lengths end to end, as a CSR matrix does. Its offsets are
called `first`: row i has the entries from first[i] up to first[i + 1].
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Vectors = NDArray[np.float32]  # what a learner's network takes

BLOCK = 2**15  # entries at a time: NumPy's overhead is small, and temporaries stay in the cache


def offsets(lengths: Ints | Flags) -> Ints:
    """Return where each row of these lengths begins, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths)])


def owners(first: Ints) -> Ints:
    """Return the row of each entry of a ragged array with these offsets."""
    return np.repeat(np.arange(len(first) - 1), first[1:] - first[:-1])


def row_blocks(first: Ints, size: int | None = None) -> Iterator[tuple[int, int]]:
    """Split the rows into ranges (begin, end) of at most `size` entries and `size` rows.

    A row that is longer than that gets a range to itself.
    """
    size = size or BLOCK
    begin = 0
    while begin < len(first) - 1:
        ends = first[begin + 1 : begin + size + 1]
        end = begin + max(int(ends.searchsorted(first[begin] + size, "right")), 1)
        yield begin, end
        begin = end


def slices(length: int) -> Iterator[slice]:
    """Split a flat array of this length into slices of BLOCK entries."""
    return (slice(begin, begin + BLOCK) for begin in range(0, length, BLOCK))


def spans(begins: Ints, lengths: Ints) -> Ints:
    """Concatenate the ranges from begins[i] up to begins[i] + lengths[i]."""
    ends = np.cumsum(lengths)
    return np.asarray(np.repeat(begins - ends + lengths, lengths) + np.arange(lengths.sum()))


def totals(index: Ints, weights: Floats, size: int) -> Floats:
    """Sum the weights by index. The sums are floats even if there are no weights."""
    return np.bincount(index, weights, size).astype(np.float64, copy=False)


def run_starts(*keys: NDArray[Any]) -> Ints:
    """Return where each run of equal keys begins, in arrays that are sorted by those keys."""
    begins = np.zeros(len(keys[0]), dtype=bool)
    begins[:1] = True
    for key in keys:
        begins[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(begins)


def row_keys(columns: Sequence[Ints]) -> Ints:
    """Give each row of the columns an integer that only equal rows share. Entries must be >= -1."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        size = int(column.max(initial=0)) + 2
        if int(number.max(initial=0) + 1) * size >= 2**62:  # renumber before it overflows
            number = np.unique(number, return_inverse=True)[1]
        number = number * size + column + 1
    return number


def distinct_rows(columns: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Number the distinct rows from 0. Return each row's number, and each number's first row."""
    _, example, number = np.unique(row_keys(columns), return_index=True, return_inverse=True)
    return number, example


def geometric_sum(ratio: float, terms: float) -> float:
    """Return 1 + ratio + ratio**2 + ..., with this many terms."""
    if ratio in (0, 1):
        return terms if ratio else 1.0
    return -math.expm1(terms * math.log(ratio)) / (1 - ratio)


def connected_groups(nodes: int, joined: Iterable[Sequence[int]]) -> list[list[int]]:
    """List the connected components of a graph, given sets of nodes that are joined. Nodes rise."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    edges = np.array([(0, 0), *((group[0], node) for group in joined for node in group[1:])])
    graph = csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (nodes, nodes))
    count, component = connected_components(graph, directed=False)
    groups: list[list[int]] = [[] for _ in range(count)]
    for node, number in enumerate(component.tolist()):
        groups[number].append(node)
    return groups
