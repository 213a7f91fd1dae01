"""Upper bounds for a factored model, and the openings that come with them.

- `local`: each factor picks its own parents' values, at a price (prices.py).
- `opening`: the first steps are solved by elimination (openings.py). The later ones are bounded by
  those prices, and by each reward's largest value.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from decpomdp.core.arrays import geometric_sum
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.bounds.factored.openings import Opening, opening
from decpomdp.planners.bounds.factored.prices import HEAD, Market
from decpomdp.planners.budget import Budget
from decpomdp.planners.values.factored.rewards import expected, margin_of, raised

PLAIN_SHARE, PRICES_SHARE = 0.7, 0.5  # of the work that is left
LONGEST = 30  # steps of an opening, which only agents that see nothing come near


class Finding(NamedTuple):
    kind: str
    bound: float
    opening: Opening | None = None


def all_bounds(
    network: Network, horizon: float, discount: float, budget: Budget
) -> Iterator[tuple[str, float]]:
    """Each bound with its kind, as it is found."""
    if whole := solved(network, horizon, discount, budget):
        yield "opening", whole.bound
    if not (whole and whole.exact):
        for bounds, share in ((plain_bounds, PLAIN_SHARE), (priced_bounds, 1)):
            yield from (own[:2] for own in bounds(network, horizon, discount, budget.share(share)))


def solved(network: Network, horizon: float, discount: float, budget: Budget) -> Opening | None:
    """The opening that is as long as the horizon, if that is within the budget."""
    if horizon > LONGEST:
        return None
    return opening(network, _rewards(network), int(horizon), discount, (), budget)


def plain_bounds(
    network: Network, horizon: float, discount: float, budget: Budget
) -> Iterator[Finding]:
    """From ever longer openings that are shorter than the horizon."""
    rewards = _rewards(network)
    best = math.fsum(own.table.max() for own in expected(network, rewards))
    for steps in range(1, int(min(horizon, HEAD + 1))):
        if not (found := opening(network, rewards, steps, discount, (), budget)):
            return
        rest = best * discount**steps * geometric_sum(discount, horizon - steps)
        yield Finding("opening", found.bound + rest, found)


def priced_bounds(
    network: Network, horizon: float, discount: float, budget: Budget
) -> Iterator[Finding]:
    """These openings cost more: prices differ from place to place, and so then do all cones."""
    rewards = _rewards(network)
    market = Market(network, expected(network, rewards), horizon, discount)
    market.lower_prices(budget.share(PRICES_SHARE))
    yield Finding("local", market.bound())
    for steps in range(1, int(min(horizon, HEAD + 1))):
        if not (found := opening(network, rewards, steps, discount, market.worth(steps), budget)):
            return
        yield Finding("opening", found.bound + market.rest(steps), found)


def _rewards(network: Network) -> list[Factor]:
    return raised(network.rewards, margin_of(network))
