"""The horizons that the search plans for, and the best policy of each.

Short horizons are cheap to solve well, and splices and tilings carry their policies to longer ones.
A policy's *merit* is its value above a line through the better values, plotted against the horizon.
"""

import math
from collections import defaultdict

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.graphs import Candidate
from decpomdp.planners.kernels.types import Layers

EVERY_HORIZON_BELOW = 12
TILE_BEYOND = 200  # a longer horizon is reached by repeating the middle of a shorter policy
TILING_BASE = 130  # those policies are up to about half so long, which holds a rhythm several times
MOST_PAIRS = 8  # of parents, that one splice tries
MOST_PAIR_STEPS = 2000  # in all those pairs beyond the first
LINE_FITS = 3  # the line is fitted again with less weight on the values below it
WEIGHT_BELOW_LINE = 0.3
MOST_LEADERS = 3  # the horizons of highest merit, which the others try to catch up with
LEAST_LEAD = 1e-3  # as a share of the leader's value
SHORTEST_LEADER = 8  # steps, or a quarter of the follower's: fewer show little but start and end


def planned_horizons(horizon: int) -> list[int]:
    """Return the horizons to plan for, each within reach of a splice or tiling of shorter ones.

    They come in threes, since a policy's rhythm may suit one horizon and not the next.
    """
    chosen = {horizon, *range(3, min(horizon, EVERY_HORIZON_BELOW))}
    top = horizon if horizon <= TILE_BEYOND else TILING_BASE
    while top > EVERY_HORIZON_BELOW:
        top = math.ceil(top / 2) + 2
        chosen.update([top, top - 1, top - 2])
    return sorted(chosen)


class PolicyPool:
    """The best policy for each horizon, and the choice of those that are worth combining."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.best: dict[int, Candidate] = {}
        # [follower, leader] the leader's value when new_leader last returned it
        self.followed = defaultdict[tuple[int, int], float](lambda: -math.inf)

    def value(self, horizon: int) -> float:
        return self.best[horizon].value if horizon in self.best else -math.inf

    def offer(self, horizon: int, found: Candidate) -> None:
        if found.value > self.value(horizon):
            self.best[horizon] = found

    def new_leader(self, horizon: int) -> Candidate | None:
        """Return a policy of higher merit than this horizon's, unless it was returned before."""
        merits = dict(zip(*(column.tolist() for column in self._merits()), strict=True))
        if len(merits) <= 2 or horizon > TILE_BEYOND:
            return None
        for other in sorted(merits, key=merits.__getitem__, reverse=True)[:MOST_LEADERS]:
            value, lead = self.value(other), LEAST_LEAD * abs(self.value(other))
            near = min(horizon / 4, SHORTEST_LEADER) <= other <= _longest_parent(horizon)
            ahead = merits[other] - lead > merits.get(horizon, -math.inf)
            if near and ahead and value - lead > self.followed[horizon, other]:
                self.followed[horizon, other] = value
                return self.best[other]
        return None

    def shorter(self, horizon: int) -> list[Candidate]:
        """Draw a few policies to tile. A longer one shows more rhythm, but costs more to try."""
        known, odds = self._odds()
        odds *= np.where(2 * known <= horizon, known, 0)
        if not odds.any():
            return []
        drawn = self.rng.choice(
            known, MOST_PAIRS if horizon > TILE_BEYOND else 2, p=odds / odds.sum()
        )
        return [self.best[length] for length in drawn.tolist()]

    def parents(self, horizon: int) -> list[tuple[Layers, Layers]]:
        """Draw a few pairs of a head and a tail that are long enough to splice for the horizon.

        Half the time the horizon's own policy is left out, so that it cannot crowd out the others.
        """
        rng, (known, odds) = self.rng, self._odds()
        odds *= (known <= _longest_parent(horizon)) & ((known != horizon) | (rng.random() < 0.5))
        pair_odds = np.outer(odds, odds) * (known[:, None] + known >= horizon)
        pair_odds[np.ix_(known == horizon, known == horizon)] = 0
        most = min(MOST_PAIRS, 1 + MOST_PAIR_STEPS // horizon, int(np.count_nonzero(pair_odds)))
        if not most:
            return []
        chances = pair_odds.ravel() / pair_odds.sum()
        drawn = rng.choice(len(chances), rng.integers(1, most + 1), replace=False, p=chances)
        pairs = known[np.column_stack(np.divmod(drawn, len(known)))].tolist()
        return [(self.best[head].policy, self.best[tail].policy) for head, tail in pairs]

    def _merits(self) -> tuple[Ints, Floats]:
        """Return the horizons that have a policy, and their merits."""
        known = np.array(sorted(self.best))
        merits = np.array([self.value(horizon) for horizon in known.tolist()])
        fitted = known <= TILE_BEYOND
        weights = np.where(fitted, 1.0, 0.0)
        for _ in range(LINE_FITS if fitted.sum() > 2 else 0):
            merits -= np.polyval(np.polyfit(known, merits, 1, w=weights), known)
            weights = np.where(fitted, np.where(merits >= 0, 1, WEIGHT_BELOW_LINE), 0.0)
        return known, merits

    def _odds(self) -> tuple[Ints, Floats]:
        """Return the horizons that have a policy, and 1 / rank by merit as their odds."""
        known, merits = self._merits()
        return known, 1 / (1.0 + np.argsort(np.argsort(-merits)))


def _longest_parent(horizon: int) -> int:
    """Return the most steps of a parent, which admits the next longer horizons."""
    return 2 * horizon + 4
