"""Names for the kinds of array, and operations on sparse ones."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Vectors = NDArray[np.float32]  # what a learner's network takes

BLOCK = 2**15  # entries at a time: NumPy's overhead is small, and temporaries stay in the cache


def offsets(length: Ints | Flags) -> Ints:
    """Where each row of these lengths begins, and where the last ends."""
    return np.concatenate([[0], np.cumsum(length)])


def owners(first: Ints) -> Ints:
    """The row of each entry, where rows begin at these offsets."""
    return np.repeat(np.arange(len(first) - 1), first[1:] - first[:-1])


def row_blocks(first: Ints, size: int | None = None) -> Iterator[tuple[int, int]]:
    """Ranges of rows, as (begin, end), with at most `size` entries and rows, or else one row."""
    begin, size = 0, size or BLOCK
    while begin < len(first) - 1:
        ends = first[begin + 1 : begin + size + 1]
        end = begin + max(int(ends.searchsorted(first[begin] + size, "right")), 1)
        yield begin, end
        begin = end


def slices(length: int) -> Iterator[slice]:
    """The blocks of a plain array."""
    return (slice(begin, begin + BLOCK) for begin in range(0, length, BLOCK))


def spans(first: Ints, length: Ints) -> Ints:
    """The ranges from first[i] to first[i] + length[i], end to end."""
    ends = np.cumsum(length)
    return np.asarray(np.repeat(first - ends + length, length) + np.arange(length.sum()))


def totals(index: Ints, weights: Floats, size: int) -> Floats:
    return np.bincount(index, weights, size).astype(np.float64, copy=False)


def run_starts(*keys: NDArray[Any]) -> Ints:
    """Where each run of equal keys begins, in arrays that are sorted by those keys."""
    begins = np.zeros(len(keys[0]), dtype=bool)
    begins[:1] = True
    for key in keys:
        begins[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(begins)


def joint_numbers(columns: Sequence[Ints]) -> Ints:
    """Numbers that are equal where the rows of these columns are. No entry may be below -1."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        size = int(column.max(initial=0)) + 2
        if int(number.max(initial=0) + 1) * size >= 2**62:
            number = np.unique(number, return_inverse=True)[1]
        number = number * size + column + 1
    return number


def distinct_rows(columns: Sequence[Ints]) -> tuple[Ints, Ints]:
    """A number for each distinct row of the columns, and for each number one row that has it."""
    _, example, number = np.unique(joint_numbers(columns), return_index=True, return_inverse=True)
    return number, example


def geometric_sum(ratio: float, terms: float) -> float:
    """Of a series that begins with 1."""
    if ratio in (0, 1):
        return terms if ratio else 1.0
    return -math.expm1(terms * math.log(ratio)) / (1 - ratio)
