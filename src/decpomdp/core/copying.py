"""How things behave when an env that holds them is copied."""

import copy
import os
from typing import Any, Self

import numpy as np


class Immutable:
    """Copies of an env share it."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class _Forks:
    count = 0  # in a child: as it was at its birth

    @classmethod
    def note(cls) -> None:
        cls.count += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_Forks.note)


class BranchingGenerator(np.random.Generator):
    """Vector wrappers clone an env by pickling it. So each pickle of this generator holds a stream
    of its own, which follows from the seed. A deep copy draws just what the original will."""

    def __init__(self, bits: np.random.BitGenerator) -> None:
        super().__init__(bits)
        self._process, self._forks = os.getpid(), _Forks.count

    @classmethod
    def seeded(cls, seed: int | np.random.SeedSequence | None) -> "BranchingGenerator":
        return cls(np.random.PCG64(seed))

    def __deepcopy__(self, memo: dict[int, Any]) -> "BranchingGenerator":
        return BranchingGenerator(copy.deepcopy(self.bit_generator))

    def __reduce__(self) -> tuple[Any, ...]:
        """Forked processes count their pickles alike, so their order of birth tells them apart."""
        (child,) = self.bit_generator.seed_seq.spawn(1)  # type: ignore[attr-defined]
        birth = 0 if os.getpid() == self._process else _Forks.count - self._forks
        return self.seeded, (
            np.random.SeedSequence(child.entropy, spawn_key=(*child.spawn_key, birth)),
        )
