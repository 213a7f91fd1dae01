"""The ladder of horizons. Short rungs are cheap to solve well, and splices carry that up."""

import math
from collections import defaultdict

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.graphs import Candidate
from decpomdp.planners.kernels.types import Layers

SHORT, LONG = 12, 200  # it has every horizon up to the one; past the other we tile
TILE_FROM = 130  # the rungs then lie below half of this, which holds a rhythm several times over
PAIRS, PAIR_LAYERS = 8, 2000  # the most pairs of parents that one splice tries, and their steps
FITS, BELOW = 3, 0.3  # of the line through the values, and the weight of those that lie below it
LEADERS, LEAD = 3, 1e-3  # so many rungs may lead another, by at least this share of their value
SHORTEST_LEADER = 8  # steps, or a quarter of the follower's: fewer show little but start and end


def rungs(horizon: int) -> list[int]:
    """The horizons to plan for, each within reach of a splice of two shorter ones, or of a tiling.

    Neighbours come in threes, since a rhythm may suit one horizon and not the next.
    """
    chosen = {horizon, *range(3, min(horizon, SHORT))}
    top = horizon if horizon <= LONG else TILE_FROM
    while top > SHORT:
        top = math.ceil(top / 2) + 2
        chosen.update([top, top - 1, top - 2])
    return sorted(chosen)


class Ladder:
    """The best policy of each rung, and which of them are worth combining."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.best: dict[int, Candidate] = {}
        self.followed = defaultdict[tuple[int, int], float](lambda: -math.inf)  # at which value

    def value(self, horizon: int) -> float:
        return self.best[horizon].value if horizon in self.best else -math.inf

    def offer(self, horizon: int, found: Candidate) -> None:
        if found.value > self.value(horizon):
            self.best[horizon] = found

    def new_leader(self, horizon: int) -> Candidate | None:
        """A policy that does better for its length than this rung's, and was not yet named."""
        merits = dict(zip(*(own.tolist() for own in self._merits()), strict=True))
        if len(merits) <= 2 or horizon > LONG:
            return None
        for rung in sorted(merits, key=merits.__getitem__, reverse=True)[:LEADERS]:
            value, lead = self.value(rung), LEAD * abs(self.value(rung))
            near = min(horizon / 4, SHORTEST_LEADER) <= rung <= _longest_parent(horizon)
            ahead = merits[rung] - lead > merits.get(horizon, -math.inf)
            if near and ahead and value - lead > self.followed[horizon, rung]:
                self.followed[horizon, rung] = value
                return self.best[rung]
        return None

    def shorter(self, horizon: int) -> list[Candidate]:
        """A few policies to tile. A longer one shows more of its rhythm, but costs more to try."""
        known, odds = self._odds()
        odds *= np.where(2 * known <= horizon, known, 0)
        if not odds.any():
            return []
        drawn = self.rng.choice(known, PAIRS if horizon > LONG else 2, p=odds / odds.sum())
        return [self.best[own] for own in drawn.tolist()]

    def parents(self, horizon: int) -> list[tuple[Layers, Layers]]:
        """A few heads, each with a tail that is long enough. Half the time the horizon's own policy
        stays out, so that it cannot crowd out others."""
        rng, (known, odds) = self.rng, self._odds()
        odds *= (known <= _longest_parent(horizon)) & ((known != horizon) | (rng.random() < 0.5))
        pair_odds = np.outer(odds, odds) * (known[:, None] + known >= horizon)
        pair_odds[np.ix_(known == horizon, known == horizon)] = 0
        most = min(PAIRS, 1 + PAIR_LAYERS // horizon, int(np.count_nonzero(pair_odds)))
        if not most:
            return []
        chances = pair_odds.ravel() / pair_odds.sum()
        drawn = rng.choice(len(chances), rng.integers(1, most + 1), replace=False, p=chances)
        pairs = known[np.column_stack(np.divmod(drawn, len(known)))].tolist()
        return [(self.best[head].policy, self.best[tail].policy) for head, tail in pairs]

    def _merits(self) -> tuple[Ints, Floats]:
        """The horizons with a policy, and their values above a line through the better ones."""
        known = np.array(sorted(self.best))
        merits, fitted = np.array([self.value(own) for own in known.tolist()]), known <= LONG
        weights = np.where(fitted, 1.0, 0.0)
        for _ in range(FITS if fitted.sum() > 2 else 0):
            merits -= np.polyval(np.polyfit(known, merits, 1, w=weights), known)
            weights = np.where(fitted, np.where(merits >= 0, 1, BELOW), 0.0)
        return known, merits

    def _odds(self) -> tuple[Ints, Floats]:
        known, merits = self._merits()
        return known, 1 / (1.0 + np.argsort(np.argsort(-merits)))


def _longest_parent(horizon: int) -> int:
    """The next rung up."""
    return 2 * horizon + 4
