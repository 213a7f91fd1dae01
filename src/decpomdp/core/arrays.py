"""Names for the kinds of array, and three operations on sparse ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Vectors = NDArray[np.float32]  # what a learner's network takes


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
