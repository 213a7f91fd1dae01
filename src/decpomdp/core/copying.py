"""What becomes of a model and of a random generator when the env that holds them is copied."""

import copy
import os
from typing import Any, Self

import numpy as np


class Immutable:
    """A base for objects that never change, which a deep copy therefore shares."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class _Forks:
    """Counts forks. A child inherits the count, which thus tells it from its siblings."""

    count = 0

    @classmethod
    def add_one(cls) -> None:
        cls.count += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_Forks.add_one)


class BranchingGenerator(np.random.Generator):
    """A random generator that gives each of its pickles a new stream, derived from the seed.

    Vector wrappers clone an env by pickling it, and the clones must not all play the same episode.
    A deep copy draws just what the original will.
    """

    def __init__(self, bits: np.random.BitGenerator) -> None:
        super().__init__(bits)
        self._creator_pid = os.getpid()
        self._forks_at_creation = _Forks.count

    @classmethod
    def seeded(cls, seed: int | np.random.SeedSequence | None) -> "BranchingGenerator":
        return cls(np.random.PCG64(seed))

    def __deepcopy__(self, memo: dict[int, Any]) -> "BranchingGenerator":
        return BranchingGenerator(copy.deepcopy(self.bit_generator))

    def __reduce__(self) -> tuple[Any, ...]:
        (child,) = self.bit_generator.seed_seq.spawn(1)  # type: ignore[attr-defined]
        # Forked processes would all spawn the same child, so the key also says which fork this is.
        fork = 0 if os.getpid() == self._creator_pid else _Forks.count - self._forks_at_creation
        seed = np.random.SeedSequence(child.entropy, spawn_key=(*child.spawn_key, fork))
        return self.seeded, (seed,)
