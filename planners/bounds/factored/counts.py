"""A bound from prices on the sums that tie a team together, such as a count of failed members.

Without its sums, many a network falls apart into small *members*. Each member pays a price at each
step for what it adds to a sum, and plans alone. The sum picks any total, and is paid for that. In a
real episode the payments cancel, so whatever the prices are, all that is earned bounds every policy
(compare Hawkins, 2003). We lower the bound by smoothing the maxima and following the gradient.

- If members read a sum, each also picks the total that it reads, at a price. What it adds is then
  priced by that total, so that a sender cannot count on a success and keep its packet.
- Any other member must pay for its knowledge too: its states are beliefs. A belief between the
  points of a grid is split among the nearest, which only tells it more (Lovejoy, 1991).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, geometric_sum, offsets, owners, totals
from decpomdp.envs.models.factored.network import Factor
from decpomdp.planners.bounds.factored.belief_grid import on_belief_grid, points_in
from decpomdp.planners.bounds.factored.descent import descend
from decpomdp.planners.bounds.factored.members import Chain, Member, members_of
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.scopes import Scopes

PRICED_STEPS = 100  # with more, the steps from the middle one on share its prices
SETTLING_STEPS = 400  # of those, so many are backed up, and the rest is extrapolated
TEMPERATURES = (3e-2, 5e-3, 1e-3, 2e-4)  # times a typical reward's range
USUAL_ROUNDS = 30  # of L-BFGS at each temperature; the grids are as fine as so many allow
MOST_ROUNDS = 150
FEWEST_ROUNDS = 4
COARSE_SHARE = 0.3  # of the budget, for the first half of the temperatures
FINE_SHARE = 0.7  # of what is then left. With the prices found, the finest grids take the rest
MOST_POINTS = 12_000  # of one member's grid
MOST_GRID_STATES = 16
FINEST_RESOLUTION = 100
GRID_WORK = 100  # to make it, for a row, an observation and a state squared
ROW_WORK = 60  # for a state and a choice, at one step of one round; as measured
STEP_WORK = 1e5  # likewise for the calls


class PricedMdp(NamedTuple):
    """Separate MDPs as one. A row is a state and a choice, and a state's rows are together."""

    first: Ints  # [state + 1]
    start: Floats  # [state]; it adds up to the number of members that an MDP stands for
    reward: Floats  # [row]
    moves: Any  # sparse [row, next state]
    usage: Any  # sparse [row, price]: how much it is paid of each


def count_bound(
    scopes: Scopes, rewards: Sequence[Factor], horizon: float, discount: float, budget: Budget
) -> float | None:
    """Return the bound, or None if the network does not fall apart, or the budget is too small."""
    if not (found := members_of(scopes, rewards, budget)):
        return None
    layout, steps = _PriceLayout(*found), int(min(horizon, PRICED_STEPS))
    ranges = [np.ptp(reward.table) for reward in rewards]
    scale = float(np.median([size for size in ranges if size] or 1))
    prices = np.zeros((steps, layout.count))
    for share, temperatures in ((COARSE_SHARE, TEMPERATURES[:2]), (FINE_SHARE, TEMPERATURES[2:])):
        part = budget.stretch(share)
        dual = _dual_of(layout, discount, 2 * USUAL_ROUNDS * steps, part)
        rounds = int(min(part.left / (2 * steps * dual.step_work), MOST_ROUNDS))
        if rounds < FEWEST_ROUNDS:
            return None
        prices = dual.lower_prices(prices, scale, temperatures, rounds, part)
    steps += SETTLING_STEPS * (horizon > steps)
    return _dual_of(layout, discount, steps, budget).bound(prices, horizon, budget)


def _dual_of(layout: "_PriceLayout", discount: float, backups: int, budget: Budget) -> "_Dual":
    """Put all members and sums together, with grids on which the budget allows so many backups."""
    from scipy.sparse import block_diag, vstack

    work = (budget.left - backups * STEP_WORK) / len(layout.members)
    mdps = [_mdp_of(layout, kind, backups, work, budget) for kind in range(len(layout.members))]
    mdps += map(layout.mdp_of_sum, range(len(layout.chains)))
    firsts, starts, rewards, moves, usage = zip(*mdps, strict=True)
    whole = PricedMdp(
        offsets(np.concatenate([*map(np.diff, firsts)])),
        np.concatenate(starts),
        np.concatenate(rewards),
        block_diag(moves, format="csr"),
        vstack(usage, format="csr"),
    )
    return _Dual(whole, offsets(np.array([*map(len, starts)])), discount)


class _PriceLayout:
    """Numbers the prices. Those of a sum that is read come in one set for each of its totals."""

    def __init__(self, members: Sequence[Member], chains: Sequence[Chain]) -> None:
        self.members, self.chains = members, chains
        # Where the prices begin for adding to each sum, and then for reading one.
        self.adding = offsets(np.array([chain.size if chain.is_read else 1 for chain in chains]))
        pairs = [(kind, read) for kind, member in enumerate(members) for read in member.totals]
        firsts = self.adding[-1] + offsets(
            np.array([chains[read].size for _, read in pairs], np.int64)
        )
        self.reading, self.count = dict(zip(pairs, firsts, strict=False)), int(firsts[-1])

    def usage_of(self, kind: int) -> Any:
        """Return [row of the member, price]."""
        member, entries = self.members[kind], list[tuple[Any, Any]]()
        for chain, added in member.added.items():
            entries.append((self.adding[chain] + member.totals.get(chain, 0), -added))
        entries += [
            (self.reading[kind, chain] + total, -1.0) for chain, total in member.totals.items()
        ]
        return self._matrix(len(member.reward), entries)

    def mdp_of_sum(self, number: int) -> PricedMdp:
        """It has one state. Its choices are the totals; the last as its least and its most."""
        from scipy.sparse import csr_array

        chain = self.chains[number]
        true_total = np.append(np.arange(min(chain.size, chain.most + 1)), chain.most)
        total = np.minimum(true_total, chain.size - 1)
        entries: list[tuple[Any, Any]] = [(self.adding[number] + total * chain.is_read, true_total)]
        for (kind, read), first in self.reading.items():
            entries += [(first + total, self.members[kind].copies)] * (read == number)
        moves, usage = csr_array(np.ones((len(total), 1))), self._matrix(len(total), entries)
        return PricedMdp(np.array([0, len(total)]), np.ones(1), chain.reward[total], moves, usage)

    def _matrix(self, rows: int, entries: list[tuple[Any, Any]]) -> Any:
        from scipy.sparse import csr_array

        each = (np.broadcast_arrays(np.arange(rows), *entry) for entry in (*entries, (0, 0.0)))
        row, price, amount = map(np.concatenate, zip(*each, strict=True))
        return csr_array((amount, (row, price)), (rows, self.count))


def _mdp_of(
    layout: _PriceLayout, kind: int, backups: int, work: float, budget: Budget
) -> PricedMdp:
    from scipy.sparse import csr_array

    budget.check()
    member, usage = layout.members[kind], layout.usage_of(kind)
    states, choices = len(member.start), len(member.reward) // len(member.start)
    making = GRID_WORK * (int(member.observation.max()) + 1) * states**2 / 2
    most_points, resolution = min(work / (choices * (making + backups * ROW_WORK)), MOST_POINTS), 1
    finest = FINEST_RESOLUTION if 1 < states <= MOST_GRID_STATES and not member.totals else 1
    while resolution < finest and points_in(states, resolution + 1) <= most_points:
        resolution += 1
    if resolution == 1:
        outcomes = member.probability, (member.row, member.next_state)
        moves = csr_array(outcomes, (len(member.reward), states))
        first = choices * np.arange(states + 1)
        return PricedMdp(first, member.copies * member.start, member.reward, moves, usage)
    start, weights, moves = on_belief_grid(member, resolution)
    budget.spend(making * choices * len(start))
    first = choices * np.arange(len(start) + 1)
    return PricedMdp(first, member.copies * start, weights @ member.reward, moves, weights @ usage)


class _Dual:
    """The bound as a function of prices[step, price]."""

    def __init__(self, mdp: PricedMdp, first_states: Ints, discount: float) -> None:
        self.mdp, self.first_states, self.discount = mdp, first_states, discount
        self.state, self.arrivals = owners(mdp.first), mdp.moves.T.tocsr()
        self.step_work = STEP_WORK + ROW_WORK * len(mdp.reward)

    def lower_prices(
        self, prices: Floats, scale: float, shares: Sequence[float], rounds: int, budget: Budget
    ) -> Floats:
        """Return better prices. The temperatures are shares of `scale`."""
        steps = len(prices)
        # In these units the curvature is about the same in all directions.
        unit = scale / np.sqrt(np.maximum(self.discount ** np.arange(steps), 1e-6))[:, None]

        def smoothed(point: Floats, temperature: float) -> tuple[float, Floats]:
            budget.check()
            budget.spend(steps * self.step_work)
            value, gradient = self._smoothed(unit * point.reshape(steps, -1), temperature)
            return value / scale, (gradient * unit).ravel() / scale

        point = descend(
            smoothed, (prices / unit).ravel(), np.multiply(scale, shares), rounds, budget
        )
        return np.asarray(unit * point.reshape(steps, -1))

    def bound(self, prices: Floats, horizon: float, budget: Budget) -> float:
        values = np.zeros(len(self.mdp.start))
        if horizon > len(prices):
            prices, lasting = prices[: len(prices) // 2], prices[len(prices) // 2]
            values = self._lasting_values(lasting, horizon - len(prices), budget)
        for at_step in prices[::-1]:
            values = self._best(self._earnings(at_step, values))
        turnover = np.abs(values) + self._best(abs(self.mdp.usage) @ np.abs(prices).max(axis=0))
        rounding = 100 * ROUNDING * len(prices) ** 2 * turnover.max() * self.mdp.start.sum()
        return float(self.mdp.start @ values + rounding)

    def _lasting_values(self, prices: Floats, horizon: float, budget: Budget) -> Floats:
        """No later backup adds more to a member than the last one did, which bounds the rest."""
        values, steps = np.zeros(len(self.mdp.start)), int(min(horizon, SETTLING_STEPS))
        for _ in range(steps):
            budget.check()
            values, before = self._best(self._earnings(prices, values)), values
        budget.spend(steps * self.step_work / 2)
        gain = np.maximum.reduceat(values - before, self.first_states[:-1])
        gain += 100 * ROUNDING * np.abs(values).max()
        later = self.discount * geometric_sum(self.discount, horizon - steps)
        return np.asarray(values + later * gain[owners(self.first_states)])

    def _earnings(self, prices: Floats, later: Floats) -> Floats:
        mdp = self.mdp
        return np.asarray(mdp.reward + mdp.usage @ prices + mdp.moves @ (self.discount * later))

    def _best(self, earnings: Floats) -> Floats:
        return np.maximum.reduceat(earnings, self.mdp.first[:-1])

    def _smoothed(self, prices: Floats, temperature: float) -> tuple[float, Floats]:
        """Return the bound with soft maxima, and its gradient, which is the expected usage."""
        values, policies = np.zeros(len(self.mdp.start)), list[Floats]()
        for at_step in prices[::-1]:
            earnings = self._earnings(at_step, values)
            best = self._best(earnings)
            odds = np.exp(np.maximum((earnings - best[self.state]) / temperature, -40))
            sums = totals(self.state, odds, len(best))
            values = best + temperature * np.log(sums)
            policies.append(odds / sums[self.state])
        mass, gradient = self.mdp.start, []
        for policy in reversed(policies):
            taken = policy * mass[self.state]
            gradient.append(taken @ self.mdp.usage)
            mass = self.discount * (self.arrivals @ taken)
        return float(self.mdp.start @ values), np.array(gradient)
