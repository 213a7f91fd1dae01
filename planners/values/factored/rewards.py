"""A network's rewards, in the forms that bounds and searches want."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.kernels.basics.rounding import ROUNDING

MOST_ENTRIES = 4096  # of an expected reward: a larger table would fall out of the cache


class Interner(dict[tuple[tuple[int, ...], bytes], Floats]):
    """Gives equal tables as one object."""

    def __call__(self, table: Floats) -> Floats:
        return self.setdefault((table.shape, table.tobytes()), table)


def margin_of(network: Network) -> float:
    """Return the share by which bounds raise the rewards. It grows with the size of their sums."""
    return ROUNDING * (64 + len(network.sizes) + len(network.rewards))


def raised(rewards: Iterable[Factor], margin: float) -> list[Factor]:
    """Raise the rewards by a margin, for bounds. See kernels/basics/rounding.py."""
    return [Factor(parents, table + margin * np.abs(table)) for parents, table in rewards]


def expected(
    network: Network, rewards: Iterable[Factor], most_entries: int = MOST_ENTRIES
) -> list[Factor]:
    """Return rewards with the same expectation, with new values summed out where that is cheap.

    Rewards with equal parents become one.
    """
    summed, interned = dict[tuple[int, ...], Floats](), Interner()
    for parents, table in rewards:
        summed[parents] = summed[parents] + table if parents in summed else table
    found, rank = [], network.rank
    for parents, table in summed.items():
        while new := [parent for parent in parents if parent in rank]:
            slot = max(new, key=rank.__getitem__)  # no other parent depends on it
            causes, probabilities = network.drawn[slot]
            every = [*dict.fromkeys((*parents, *causes))]
            kept = tuple(other for other in every if other != slot)
            if (
                len(every) > 32
                or np.prod([network.sizes[other] for other in kept], dtype=float) > most_entries
            ):
                break
            axes = [[*map(every.index, slots)] for slots in (parents, (*causes, slot), kept)]
            operands: Any = table, axes[0], probabilities, axes[1], axes[2]
            parents, table = kept, np.einsum(*operands)
        if np.any(table):
            found.append(Factor(parents, interned(np.array(table, order="C"))))
    return found
