"""Upper bounds for a factored model, and the openings that come with them.

- `mdp`: agents who see the state, by backups on the factors (relaxations.py).
- `optima`: the sum of what each agent can earn in its local model, if all else is as it likes.
- `counts`: each member of a team plans alone, and pays for what it adds to a sum (counts.py).
- `local`: each factor picks its own parents' values, at a price (prices.py).
- `opening`: the first steps are solved by elimination (openings.py). The later ones are bounded by
  those prices, and by each reward's largest value.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from decpomdp.core.arrays import geometric_sum
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.bounds.factored.counts import count_bound
from decpomdp.planners.bounds.factored.openings import OpeningPlan, opening
from decpomdp.planners.bounds.factored.prices import EARLY_STEPS, PriceRelaxation
from decpomdp.planners.bounds.factored.relaxations import local_optima_bound, whole_mdp_bound
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes
from decpomdp.planners.values.factored.rewards import expected, margin_of, raised

# Shares of the work that is left.
RELAXED_SHARE = 0.7
OPTIMA_SHARE = 0.8  # of that; they seldom need it
PLAIN_SHARE = 0.7  # for openings without prices
PRICES_SHARE = 0.5  # for lowering the prices
LONGEST_OPENING = 30  # steps; only agents that observe nothing come near it


class FactoredBound(NamedTuple):
    kind: str
    bound: float
    opening: OpeningPlan | None = None


def all_bounds(
    scopes: Scopes, horizon: float, discount: float, budget: Budget
) -> Iterator[tuple[str, float]]:
    """Yield each bound with its kind, as it is found."""
    if whole := solved(scopes.network, horizon, discount, budget):
        yield "opening", whole.bound
    if not (whole and whole.exact):
        for find, share in (
            (relaxed_bounds, RELAXED_SHARE),
            (plain_bounds, PLAIN_SHARE),
            (priced_bounds, 1),
        ):
            yield from (item[:2] for item in find(scopes, horizon, discount, budget.stretch(share)))


def relaxed_bounds(
    scopes: Scopes, horizon: float, discount: float, budget: Budget
) -> Iterator[FactoredBound]:
    """Yield the bounds that come from dynamic programming, as far as they are within reach."""
    problem = scopes, _raised_rewards(scopes.network), horizon, discount
    for kind, find, share in (
        ("optima", local_optima_bound, OPTIMA_SHARE),
        ("mdp", whole_mdp_bound, 1),
        ("counts", count_bound, 1),
    ):
        if budget.used < 1 and (bound := find(*problem, budget.stretch(share))) is not None:
            yield FactoredBound(kind, bound)


def solved(network: Network, horizon: float, discount: float, budget: Budget) -> OpeningPlan | None:
    """Return the opening that is as long as the horizon, if that is within the budget."""
    if horizon > LONGEST_OPENING:
        return None
    return opening(network, _raised_rewards(network), int(horizon), discount, (), budget)


def plain_bounds(
    scopes: Scopes, horizon: float, discount: float, budget: Budget
) -> Iterator[FactoredBound]:
    """Yield the bounds of ever longer openings, with the largest rewards at the later steps."""
    network, rewards = scopes.network, _raised_rewards(scopes.network)
    best = math.fsum(reward.table.max() for reward in expected(network, rewards))
    for steps in range(1, int(min(horizon, EARLY_STEPS + 1))):
        if not (found := opening(network, rewards, steps, discount, (), budget)):
            return
        rest = best * discount**steps * geometric_sum(discount, horizon - steps)
        yield FactoredBound("opening", found.bound + rest, found)


def priced_bounds(
    scopes: Scopes, horizon: float, discount: float, budget: Budget
) -> Iterator[FactoredBound]:
    """Yield the bound of the prices, and then those of ever longer openings that end in prices.

    These openings cost more: prices differ from place to place, and so then do all cones.
    """
    network, rewards = scopes.network, _raised_rewards(scopes.network)
    prices = PriceRelaxation(network, expected(network, rewards), horizon, discount)
    prices.lower_prices(budget.stretch(PRICES_SHARE))
    yield FactoredBound("local", prices.bound())
    for steps in range(1, int(min(horizon, EARLY_STEPS + 1))):
        after = prices.final_rewards(steps)
        if not (found := opening(network, rewards, steps, discount, after, budget)):
            return
        yield FactoredBound("opening", found.bound + prices.bound_from(steps), found)


def _raised_rewards(network: Network) -> list[Factor]:
    return raised(network.rewards, margin_of(network))
