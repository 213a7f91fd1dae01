"""Scratch memory, from which kernels take their arrays instead of allocating each one.

A kernel's results lie in the scratch that it was given. A loop calls `spare` for each round, and so
uses the same memory again. What does not fit is allocated, and HEAP, which is what a call from
Python gets, has room for nothing.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.extensions import shaped
from decpomdp.planners.kernels.jit import kernel

Scratch = Ints  # word 0 says how many words are taken; the last word is never given out

WORDS = 2**17  # 1 MB. Filling a larger array takes far longer than allocating it
HEAP: Scratch = np.ones(1, np.int64)


@kernel
def new_scratch() -> Scratch:
    return _emptied(np.empty(WORDS, np.int64))


@kernel
def heap() -> Scratch:
    """HEAP, for a kernel whose results must outlast its scratch."""
    return _emptied(np.empty(1, np.int64))


@kernel
def spare(scratch: Scratch) -> Scratch:
    """The free part. What is taken from it lasts until the scratch itself is used again."""
    return _emptied(scratch[min(scratch[0], len(scratch) - 1) :])


@kernel
def ints(scratch: Scratch, *shape: int) -> Ints:
    size = 1
    for length in shape:
        size *= length
    return shaped(_zeros(scratch, size), shape, np.int64)  # type: ignore[no-any-return]


@kernel
def floats(scratch: Scratch, *shape: int) -> Floats:
    return shaped(ints(scratch, *shape), shape, np.float64)  # type: ignore[no-any-return]


@kernel
def _emptied(scratch: Scratch) -> Scratch:
    scratch[0] = 1
    return scratch


@kernel
def _zeros(scratch: Scratch, size: int) -> Ints:
    taken = scratch[0]
    if taken + size < len(scratch):
        words, scratch[0] = scratch[taken : taken + size], taken + size
    else:
        words = np.empty(size, np.int64)
    for index in range(size):
        words[index] = 0
    return words
