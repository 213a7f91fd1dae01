"""Summing a product of tensors, two at a time.

opt_einsum finds the order. We multiply for ourselves, as stacks of matrices: an axis here often
belongs to three tensors or more, and NumPy's einsum is then up to a hundred times slower.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from opt_einsum.paths import greedy

from decpomdp.core.arrays import Floats

Axes = tuple[int, ...]

# As measured, for a multiply-add, for an entry, and for a pair of tensors.
PRODUCT_WORK, MOVE_WORK, PAIR_WORK = 0.3, 4, 2e4


class Operand(NamedTuple):
    """How a tensor becomes a stack of matrices."""

    tensor: int
    summed: Axes  # first of all: those that no other tensor has
    order: Axes
    shape: tuple[int, int, int]


class Contraction:
    def __init__(self, tensors: Sequence[Axes], output: Axes, sizes: dict[int, int]) -> None:
        self.work, self.largest = 0.0, 1
        self._pairs: list[tuple[Operand, Operand, list[int]]] = []
        self._sizes, axes = sizes, [*tensors, ()]  # with a 1, so that there is always a pair
        uses = Counter(axis for own in (*tensors, output) for axis in own)
        waiting = [*range(len(axes))]
        problem: Any = [*map(frozenset, axes)], frozenset(output), sizes  # it expects letters
        for places in greedy(*problem):
            one, other = (waiting.pop(place) for place in sorted(places, reverse=True))
            uses.subtract(axes[one] + axes[other])
            shared = [own for own in axes[one] if own in axes[other]]
            stack, inner = ([own for own in shared if bool(uses[own]) == kept] for kept in (1, 0))
            left, right = (
                [own for own in axes[t] if uses[own] and own not in shared] for t in (one, other)
            )
            axes.append((*stack, *left, *right))
            uses.update(axes[-1])
            waiting.append(len(axes) - 1)
            operands = (
                self._operand(one, axes, stack, left, inner),
                self._operand(other, axes, stack, inner, right),
            )
            self._pairs.append((*operands, [sizes[own] for own in axes[-1]]))
            moved = [self._count(own) for own in (axes[one], axes[other], axes[-1])]
            self.work += (
                PAIR_WORK + MOVE_WORK * sum(moved) + PRODUCT_WORK * moved[-1] * self._count(inner)
            )
            self.largest = max(self.largest, *moved)
        self._order = [*map(axes[-1].index, output)]

    def __call__(self, tables: Sequence[Floats]) -> Floats:
        held = dict(enumerate([*tables, np.ones(())]))
        for number, (*operands, shape) in enumerate(self._pairs, len(held)):
            one, other = (
                (held.pop(tensor).sum(summed) if summed else held.pop(tensor))
                .transpose(order)
                .reshape(matrices)
                for tensor, summed, order, matrices in operands
            )
            held[number] = (one * other if one.shape[2] == 1 else one @ other).reshape(shape)
        return held.popitem()[1].transpose(self._order)

    def _count(self, axes: Sequence[int]) -> int:
        return math.prod(self._sizes[own] for own in axes)

    def _operand(self, tensor: int, axes: list[Axes], *parts: list[int]) -> Operand:
        wanted = [own for part in parts for own in part]
        summed = tuple(place for place, own in enumerate(axes[tensor]) if own not in wanted)
        left = [own for own in axes[tensor] if own in wanted]
        stack, rows, columns = map(self._count, parts)
        return Operand(tensor, summed, tuple(map(left.index, wanted)), (stack, rows, columns))
