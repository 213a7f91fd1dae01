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
from decpomdp.planners.bounds.factored.descent import descend
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import ROUNDING

EARLY_STEPS = 7  # the first steps have prices of their own
LATE_STEPS = 4  # so have the last ones; the steps between share one set
TEMPERATURES = (0.1, 0.02, 0.004)  # times a typical reward's range
MOST_ROUNDS = 100  # of L-BFGS at each temperature
ENTRY_WORK = 25  # for an entry at one stage of one round, as measured
LINK_WORK = 2.5  # likewise for a link between an entry and a price


class PriceStage(NamedTuple):
    """Steps whose prices are equal, as are those of the steps after them."""

    first: int
    now: int  # the index of their set of prices
    later: int  # that of the next step's set; the last set is all zeros
    weight: float  # the sum of their discounts


class PriceRelaxation:
    """The prices, and the bound that they give. A block's *entries* are its parents' values."""

    def __init__(
        self, network: Network, rewards: Sequence[Factor], horizon: float, discount: float
    ) -> None:
        self.network = network
        self.discount = discount
        self.stages = _stages(horizon, discount)
        blocks = _blocks(network, rewards)
        self.scale = float(
            np.median([np.ptp(reward.table) for reward in rewards if np.ptp(reward.table)] or 0)
        )
        self.value_at = offsets(np.array(network.sizes[: network.next_slots.stop]))  # [slot]
        counts = [*(block.table.size for block in blocks), *network.spaces.action_counts]
        self.first = offsets(np.array(counts))  # [block + 1]; the agents come last
        self.block = owners(self.first)
        self.rewards = np.zeros(self.first[-1])
        self.rewards[: self.first[len(blocks)]] = np.concatenate(
            [block.table.ravel() for block in blocks]
        )
        paying, self.total = self._payments(blocks)
        variables = self.value_at[len(network.variables)]
        earning = self._earnings(len(blocks), variables)
        # From prices to each entry's balance, in their own step and in the one before.
        self.now = earning @ self.total - paying
        self.before = discount * earning[:, -variables:] @ self.total[:variables]
        start = np.concatenate([factor.table for factor in network.start])
        self.start = start @ self.total[:variables]
        self.prices = np.zeros((self.total.shape[1], self.stages[-1].later + 1))  # [price, set]

    def _payments(self, blocks: list[Factor]) -> tuple[Any, Any]:
        """Return which prices are paid, as [entry, price], and for what, as [value, price]."""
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
        """Return [entry, a slot's value]: the probability that the entry brings the value about."""
        actions = np.arange(self.first[-1] - self.first[blocks])
        entry = [self.first[blocks] + actions]
        value = [variables + actions]
        chance = [1.0 + 0 * actions]
        for first, slot, factor in zip(
            self.first, self.network.next_slots, self.network.transitions, strict=False
        ):
            table = factor.table.reshape(-1, factor.table.shape[-1])
            row, column = np.nonzero(table)
            entry.append(first + row)
            value.append(self.value_at[slot] + column)
            chance.append(table[row, column])
        return _matrix(entry, value, chance, (self.first[-1], self.value_at[-1]))

    def balances(self, prices: Floats) -> Floats:
        """Return each entry's reward plus its earnings less its payments, as [entry, stage]."""
        _, now, later, _ = map(list, zip(*self.stages, strict=True))
        return np.asarray(
            self.rewards[:, None] + self.now @ prices[:, now] + self.before @ prices[:, later]
        )

    def bound_from(self, step: int) -> float:
        """With final_rewards(step), bound the rewards from this step on, discounted to step 0."""
        weights = np.array([stage.weight * (stage.first >= step) for stage in self.stages])
        best = np.maximum.reduceat(self.balances(self.prices), self.first[:-1])
        largest = np.abs(self.prices).max(axis=1)
        turnover = ((abs(self.now) + abs(self.before)) @ largest) + np.abs(
            self.rewards
        ) * largest.any()
        noise = np.maximum.reduceat(turnover, self.first[:-1]).sum() + np.abs(best).sum(axis=0)
        return math.fsum((best * weights).ravel()) + 4 * ROUNDING * float(noise @ weights)

    def final_rewards(self, step: int) -> list[Factor]:
        """Return rewards for the step before: the prices that the variables' new values fetch."""
        (now,) = (stage.now for stage in self.stages if stage.first == step)
        worth = self.discount * (self.total @ self.prices[:, now])
        at = self.value_at
        return [
            Factor((slot,), worth[at[variable] : at[variable + 1]])
            for variable, slot in enumerate(self.network.next_slots)
        ]

    def bound(self) -> float:
        return float(self.start @ self.prices[:, 0]) + self.bound_from(0)

    def lower_prices(self, budget: Budget) -> None:
        """Look for prices with a lower bound, as long as the budget lasts."""
        _, now, later, weights = map(np.array, zip(*self.stages, strict=True))
        links = self.now.nnz + self.before.nnz
        work = len(weights) * (ENTRY_WORK * len(self.rewards) + LINK_WORK * links)
        rounds = int(min(MOST_ROUNDS, budget.left / work / len(TEMPERATURES)))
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
            softmax = np.exp(np.maximum((balances - best[self.block]) / temperature, -50))
            sums = np.add.reduceat(softmax, self.first[:-1])
            softmax *= (weights / sums)[self.block]
            gradient = (self.now.T @ softmax) @ sets[now] + (self.before.T @ softmax) @ sets[later]
            gradient[:, 0] += self.start
            value = bound + temperature * np.log(sums).sum(axis=0) @ weights
            return value / self.scale, (gradient * unit).ravel() / self.scale

        point = np.zeros(len(self.prices) * len(unit))
        descend(smoothed, point, [share * self.scale for share in TEMPERATURES], rounds, budget)


def _stages(horizon: float, discount: float) -> list[PriceStage]:
    steps = int(min(horizon, EARLY_STEPS + LATE_STEPS + 1))
    stages = [PriceStage(step, step, step + 1, discount**step) for step in range(steps)]
    if horizon == steps:
        return stages
    extra = horizon - steps
    middle = PriceStage(
        EARLY_STEPS,
        EARLY_STEPS,
        EARLY_STEPS,
        discount**EARLY_STEPS * geometric_sum(discount, extra),
    )
    if horizon == math.inf:
        return [
            *stages[:EARLY_STEPS],
            middle,
            PriceStage(EARLY_STEPS + 1, EARLY_STEPS + 1, EARLY_STEPS + 1, 0.0),
        ]
    late = (
        stage._replace(first=stage.first + int(extra), weight=stage.weight * discount**extra)
        for stage in stages[EARLY_STEPS:]
    )
    return [*stages[:EARLY_STEPS], middle, *late]


def _blocks(network: Network, rewards: Sequence[Factor]) -> list[Factor]:
    """Make a block for each variable. A reward joins one with all its parents, or becomes one."""
    blocks = [
        Factor(factor.parents, np.zeros(factor.table.shape[:-1])) for factor in network.transitions
    ]
    holders: dict[int, list[Factor]] = {}
    for block in blocks:
        for slot in block.parents:
            holders.setdefault(slot, []).append(block)
    for parents, table in sorted(rewards, key=lambda reward: -len(reward.parents)):
        near = holders.get(parents[0], []) if parents else blocks
        hosts = [holder for holder in near if {*parents} <= {*holder.parents}]
        if hosts:
            host = min(hosts, key=lambda holder: holder.parents != parents)
            lengths = dict(zip(parents, table.shape, strict=True))
            moved = table.transpose([parents.index(p) for p in host.parents if p in lengths])
            host.table[...] += moved.reshape([lengths.get(parent, 1) for parent in host.parents])
        else:
            blocks.append(Factor(parents, table.copy()))
            for slot in parents:
                holders.setdefault(slot, []).append(blocks[-1])
    return blocks


def _matrix(rows: list[Ints], columns: list[Ints], values: Any, shape: tuple[int, int]) -> Any:
    """Build a sparse matrix from pieces. If `values` is None, its entries are ones."""
    from scipy.sparse import csr_array

    row, column = (np.concatenate([np.zeros(0, np.int64), *pieces]) for pieces in (rows, columns))
    return csr_array(
        (np.concatenate(values) if values else np.ones(len(row)), (row, column)), shape
    )
