"""Scratch memory, from which kernels take their arrays instead of allocating each one.

A kernel's results lie in the scratch that it was given. A loop calls `spare` in each round, and so
uses the same memory again. An array that does not fit is allocated. HEAP, the default for calls
from Python, has no room at all, so every array taken from it is allocated.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.extensions import shaped
from decpomdp.planners.kernels.jit import kernel

Scratch = Ints  # word 0 says how many words are taken; the last word is never given out

SCRATCH_WORDS = 2**17  # 1 MB. Filling a larger array takes far longer than allocating it
HEAP: Scratch = np.ones(1, np.int64)


@kernel
def new_scratch() -> Scratch:
    """Allocate an empty scratch."""
    return _emptied(np.empty(SCRATCH_WORDS, np.int64))


@kernel
def heap() -> Scratch:
    """Return a scratch without room, like HEAP, for results that must outlast other scratches."""
    return _emptied(np.empty(1, np.int64))


@kernel
def spare(scratch: Scratch) -> Scratch:
    """Return the free part of a scratch as a scratch of its own.

    Arrays taken from that part are valid until the given scratch is used again.
    """
    return _emptied(scratch[min(scratch[0], len(scratch) - 1) :])


@kernel
def ints(scratch: Scratch, *shape: int) -> Ints:
    """Take an array of integer zeros from the scratch."""
    size = 1
    for length in shape:
        size *= length
    return shaped(_zeros(scratch, size), shape, np.int64)  # type: ignore[no-any-return]


@kernel
def floats(scratch: Scratch, *shape: int) -> Floats:
    """Take an array of floating-point zeros from the scratch."""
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
