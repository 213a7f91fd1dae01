"""Counts and sums over many parents.

A sum's table would have an axis for each term. So it becomes a chain of *links*: variables that
each add one term to the total so far, within the step. Totals that no factor tells apart are one
value, so a count of a thousand members of which at most two may fail has four values.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.factored.network import Factor, Sum


def totals_of(name: str, terms: Iterable[Factor]) -> range:
    """Return the totals that a sum can have. They begin at 0, unless a term can be negative."""
    extremes = [(min(int(table.min()), 0), int(table.max())) for _, table in terms]
    lowest, highest = map(sum, zip(*extremes, strict=True))
    limits.check_size(f"totals that {name} can have", highest - lowest + 1, limits.STATES)
    return range(lowest, highest + 1)


def link_names(name: str, terms: int) -> list[str]:
    """Name a sum's links. The last one is the sum itself."""
    return [*(f"{name} up to term {term}" for term in range(terms - 1)), name]


def cropped(table: Floats, axis: int) -> Floats:
    """Drop the highest totals along an axis, as far as they are like the one before."""
    by_total = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1)
    differs = np.flatnonzero((by_total != by_total[-1]).any(axis=1))
    return table.take(np.arange(differs.max(initial=-1) + 2), axis)


def padded(factor: Factor, sizes: Mapping[int, int]) -> Floats:
    """Repeat the highest total of each parent that is a sum, up to its size in `sizes`."""
    table = factor.table
    for axis, slot in enumerate(factor.parents):
        if slot in sizes and table.shape[axis] < sizes[slot]:
            table = table.take(np.arange(sizes[slot]), axis, mode="clip")
    return table


def links_of(total: Sum, size: int, shared: Callable[[Floats], Floats]) -> Sequence[Factor]:
    """Return the transitions of a sum's links, which count up from the lowest total."""
    tables, links, cells = dict[tuple[int, bool], Floats](), [], 0
    for slot, (parents, term) in zip(total.links, total.terms, strict=True):
        is_first = slot == total.links.start
        if (key := (id(term), is_first)) not in tables:
            cells += term.size * size**2
            if cells > limits.ENTRIES:
                raise DecPomdpError(
                    f"the sum {total.name} is too large: the factors that read it tell {size:,} "
                    f"totals apart, and adding its terms takes over {limits.ENTRIES:,} table "
                    "cells. Let high totals count as one, or give its terms fewer parents"
                )
            reached = added_by(term) if is_first else np.add.outer(np.arange(size), added_by(term))
            tables[key] = shared(np.eye(size)[np.minimum(reached, size - 1)])
        links.append(Factor(parents if is_first else (slot - 1, *parents), tables[key]))
    return links


def added_by(term: Floats) -> np.ndarray:
    """Return how far each of a term's values raises the total above the lowest one."""
    return np.asarray(term - min(term.min(), 0), np.int64)
