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

PRODUCT_WORK = 0.3  # for a multiply-add, as measured
MOVE_WORK = 4  # for an entry
PAIR_WORK = 2e4  # for a pair of tensors


class Operand(NamedTuple):
    """How a tensor becomes a stack of matrices."""

    tensor: int
    summed: Axes  # the axes that no other tensor has, which are summed out first
    order: Axes
    shape: tuple[int, int, int]


class Contraction:
    """A planned contraction, which is called with the tables. `work` says what that costs."""

    def __init__(self, tensors: Sequence[Axes], output: Axes, sizes: dict[int, int]) -> None:
        self.work, self.largest = 0.0, 1
        self._pairs: list[tuple[Operand, Operand, list[int]]] = []
        self._sizes = sizes
        axes = [*tensors, ()]  # with a 1, so that there is always a pair
        uses = Counter(axis for group in (*tensors, output) for axis in group)
        waiting = [*range(len(axes))]
        problem: Any = [*map(frozenset, axes)], frozenset(output), sizes  # it expects letters
        for places in greedy(*problem):
            one, other = (waiting.pop(place) for place in sorted(places, reverse=True))
            uses.subtract(axes[one] + axes[other])
            shared = [axis for axis in axes[one] if axis in axes[other]]
            stack, inner = (
                [axis for axis in shared if bool(uses[axis]) == keep] for keep in (1, 0)
            )
            left, right = (
                [axis for axis in axes[t] if uses[axis] and axis not in shared]
                for t in (one, other)
            )
            axes.append((*stack, *left, *right))
            uses.update(axes[-1])
            waiting.append(len(axes) - 1)
            operands = (
                self._operand(one, axes, stack, left, inner),
                self._operand(other, axes, stack, inner, right),
            )
            self._pairs.append((*operands, [sizes[axis] for axis in axes[-1]]))
            moved = [self._count(group) for group in (axes[one], axes[other], axes[-1])]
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
        return math.prod(self._sizes[axis] for axis in axes)

    def _operand(self, tensor: int, axes: list[Axes], *parts: list[int]) -> Operand:
        wanted = [axis for part in parts for axis in part]
        summed = tuple(place for place, axis in enumerate(axes[tensor]) if axis not in wanted)
        left = [axis for axis in axes[tensor] if axis in wanted]
        stack, rows, columns = map(self._count, parts)
        return Operand(tensor, summed, tuple(map(left.index, wanted)), (stack, rows, columns))
