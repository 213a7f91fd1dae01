"""A bound from letting each transition and each reward pick its own parents' values, at a price.

At each step, each such *block* pays a price for each parent's value. An action's prices go to its
agent, who takes the action that earns most. A variable's go to the block of its transition, or to
the start. In any real episode the payments cancel in expectation, so the sum of what each block can
earn at best bounds every policy, whatever the prices are. The lowest such bound is that of a linear
program over local marginals, a relaxation of the underlying MDP. We approach it by smoothing the
maxima and following the gradient.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, geometric_sum, offsets, owners
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import ROUNDING

HEAD, TAIL = 7, 4  # steps with prices of their own. Those between share one set
TEMPERATURES = (0.1, 0.02, 0.004)  # times a typical reward's range
ROUNDS = 100  # of L-BFGS at each temperature, at most
ENTRY_WORK, LINK_WORK = 25, 2.5  # for a step of one round; as measured


class Stage(NamedTuple):
    """Steps whose prices are equal, as are those of the steps after them."""

    first: int
    now: int  # the set of prices
    later: int  # the last set is all zeros
    weight: float  # the sum of their discounts


class Market:
    """A block's *entries* are the joint values of its parents."""

    def __init__(
        self, network: Network, rewards: Sequence[Factor], horizon: float, discount: float
    ) -> None:
        self.network, self.discount, self.stages = network, discount, _stages(horizon, discount)
        blocks = _blocks(network, rewards)
        self.scale = float(
            np.median([np.ptp(own.table) for own in rewards if np.ptp(own.table)] or 0)
        )
        self.value_at = offsets(np.array(network.sizes[: network.next_slots.stop]))  # [slot]
        counts = [*(own.table.size for own in blocks), *network.spaces.action_counts]
        self.first = offsets(np.array(counts))  # [block + 1]; the agents come last
        self.block = owners(self.first)
        self.rewards = np.zeros(self.first[-1])
        self.rewards[: self.first[len(blocks)]] = np.concatenate(
            [own.table.ravel() for own in blocks]
        )
        paying, self.total = self._payments(blocks)
        variables = self.value_at[len(network.variables)]
        earning = self._earnings(len(blocks), variables)
        # From prices to each entry's balance, in their own step and in the one before.
        self.now = earning @ self.total - paying
        self.before = discount * earning[:, -variables:] @ self.total[:variables]
        self.start = np.concatenate(network.start) @ self.total[:variables]
        self.prices = np.zeros((self.total.shape[1], self.stages[-1].later + 1))  # [price, set]

    def _payments(self, blocks: list[Factor]) -> tuple[Any, Any]:
        """[entry, price] that it pays; and [a slot's value, price] for that value."""
        entry, price, value, count = list[Ints](), list[Ints](), list[Ints](), 0
        for first, (parents, table) in zip(self.first, blocks, strict=False):
            for slot, values in zip(parents, np.indices(table.shape), strict=True):
                entry.append(first + np.arange(table.size))
                price.append(count + values.ravel())
                value.append(np.arange(*self.value_at[slot : slot + 2]))
                count += len(value[-1])
        paying = _matrix(entry, price, None, (self.first[-1], count))
        return paying, _matrix(value, [np.arange(count)], None, (self.value_at[-1], count))

    def _earnings(self, blocks: int, variables: int) -> Any:
        """[entry, a slot's value]: the probability with which the entry brings that value about."""
        actions = np.arange(self.first[-1] - self.first[blocks])
        entry, value, chance = (
            [self.first[blocks] + actions],
            [variables + actions],
            [1.0 + 0 * actions],
        )
        for first, slot, own in zip(
            self.first, self.network.next_slots, self.network.transitions, strict=False
        ):
            table = own.table.reshape(-1, own.table.shape[-1])
            row, column = np.nonzero(table)
            entry.append(first + row)
            value.append(self.value_at[slot] + column)
            chance.append(table[row, column])
        return _matrix(entry, value, chance, (self.first[-1], self.value_at[-1]))

    def balances(self, prices: Floats) -> Floats:
        """[entry, stage]"""
        _, now, later, _ = map(list, zip(*self.stages, strict=True))
        return np.asarray(
            self.rewards[:, None] + self.now @ prices[:, now] + self.before @ prices[:, later]
        )

    def rest(self, step: int) -> float:
        """With `worth`, it bounds the rewards from this step on, as the start discounts them."""
        weights = np.array([own.weight * (own.first >= step) for own in self.stages])
        best = np.maximum.reduceat(self.balances(self.prices), self.first[:-1])
        largest = np.abs(self.prices).max(axis=1)
        turnover = ((abs(self.now) + abs(self.before)) @ largest) + np.abs(
            self.rewards
        ) * largest.any()
        noise = np.maximum.reduceat(turnover, self.first[:-1]).sum() + np.abs(best).sum(axis=0)
        return math.fsum((best * weights).ravel()) + 4 * ROUNDING * float(noise @ weights)

    def worth(self, step: int) -> list[Factor]:
        """Rewards for the step before: the prices that the variables' new values then fetch."""
        (now,) = (own.now for own in self.stages if own.first == step)
        worth, at = self.discount * (self.total @ self.prices[:, now]), self.value_at
        return [
            Factor((slot,), worth[at[own] : at[own + 1]])
            for own, slot in enumerate(self.network.next_slots)
        ]

    def bound(self) -> float:
        return float(self.start @ self.prices[:, 0]) + self.rest(0)

    def lower_prices(self, budget: Budget) -> None:
        """Look for prices with a lower bound, as long as the budget lasts."""
        from scipy.optimize import minimize  # slow to load, and tables do not need it

        _, now, later, weights = map(np.array, zip(*self.stages, strict=True))
        links = self.now.nnz + self.before.nnz
        work = len(weights) * (ENTRY_WORK * len(self.rewards) + LINK_WORK * links)
        rounds = int(min(ROUNDS, budget.left / work / len(TEMPERATURES)))
        if not (self.scale and rounds and len(self.prices)):
            return
        sets = np.eye(self.prices.shape[1])[:, :-1]
        # In these units the curvature is about the same in all directions.
        unit = self.scale / np.sqrt(np.maximum(weights @ sets[now], 1e-6))
        lowest = self.bound()

        def smoothed(point: Floats, temperature: float) -> tuple[float, Floats]:
            nonlocal lowest
            budget.check()
            budget.spend(work)
            prices = (point.reshape(-1, len(unit)) * unit) @ sets.T
            balances, paid = self.balances(prices), self.start @ prices[:, 0]
            best = np.maximum.reduceat(balances, self.first[:-1])
            if (bound := paid + best.sum(axis=0) @ weights) < lowest:
                lowest, self.prices = bound, prices
            odds = np.exp(np.maximum((balances - best[self.block]) / temperature, -50))
            sums = np.add.reduceat(odds, self.first[:-1])
            odds *= (weights / sums)[self.block]
            slope = (self.now.T @ odds) @ sets[now] + (self.before.T @ odds) @ sets[later]
            slope[:, 0] += self.start
            value = bound + temperature * np.log(sums).sum(axis=0) @ weights
            return value / self.scale, (slope * unit).ravel() / self.scale

        point = np.zeros(len(self.prices) * len(unit))
        for share in TEMPERATURES:
            options: Any = {"maxfun": rounds, "maxcor": 5}
            point = minimize(
                smoothed, point, (share * self.scale,), "L-BFGS-B", True, options=options
            ).x


def _stages(horizon: float, discount: float) -> list[Stage]:
    steps = int(min(horizon, HEAD + TAIL + 1))
    stages = [Stage(step, step, step + 1, discount**step) for step in range(steps)]
    if horizon == steps:
        return stages
    extra = horizon - steps
    middle = Stage(HEAD, HEAD, HEAD, discount**HEAD * geometric_sum(discount, extra))
    if horizon == math.inf:
        return [*stages[:HEAD], middle, Stage(HEAD + 1, HEAD + 1, HEAD + 1, 0.0)]
    late = (
        own._replace(first=own.first + int(extra), weight=own.weight * discount**extra)
        for own in stages[HEAD:]
    )
    return [*stages[:HEAD], middle, *late]


def _blocks(network: Network, rewards: Sequence[Factor]) -> list[Factor]:
    """One for each variable, in order. A reward joins a block that has all its parents, if any."""
    blocks = [Factor(own.parents, np.zeros(own.table.shape[:-1])) for own in network.transitions]
    holders: dict[int, list[Factor]] = {}
    for block in blocks:
        for slot in block.parents:
            holders.setdefault(slot, []).append(block)
    for parents, table in sorted(rewards, key=lambda own: -len(own.parents)):
        near = holders.get(parents[0], []) if parents else blocks
        hosts = [own for own in near if {*parents} <= {*own.parents}]
        if hosts:
            host = min(hosts, key=lambda own: own.parents != parents)
            lengths = dict(zip(parents, table.shape, strict=True))
            moved = table.transpose([parents.index(own) for own in host.parents if own in lengths])
            host.table[...] += moved.reshape([lengths.get(own, 1) for own in host.parents])
        else:
            blocks.append(Factor(parents, table.copy()))
            for slot in parents:
                holders.setdefault(slot, []).append(blocks[-1])
    return blocks


def _matrix(rows: list[Ints], columns: list[Ints], values: Any, shape: tuple[int, int]) -> Any:
    """Without values, they are ones."""
    from scipy.sparse import csr_array

    row, column = (np.concatenate([np.zeros(0, np.int64), *own]) for own in (rows, columns))
    return csr_array(
        (np.concatenate(values) if values else np.ones(len(row)), (row, column)), shape
    )
