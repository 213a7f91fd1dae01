"""Adapts the odds of a local search's moves to how well each has paid on the model at hand."""

from collections import defaultdict

import numpy as np

PRIOR_GAINS = 2  # added to a move's actual and expected gains, so that a few jobs count for little
LEAST_SUCCESS = 0.2  # the ratio of those two is clipped to this range
MOST_SUCCESS = 3.0
DECAY = 0.99  # of the record after each job, since what pays changes as the policies improve
FIRST_COST = 1e7  # a guess at the work of a move's job
LEARNING_RATE = 0.3  # at which each job corrects that guess


class MoveRecord:
    """How often each move has gained, and the work that it took."""

    def __init__(self) -> None:
        self.gains = defaultdict[str, float](float)
        self.work = defaultdict[str, float](float)
        self.cost = defaultdict[str, float](lambda: FIRST_COST)

    def note(self, move: str, work: float, gained: bool) -> None:
        for name in self.work:
            self.gains[name] *= DECAY
            self.work[name] *= DECAY
        self.gains[move] += gained
        self.work[move] += work
        self.cost[move] += LEARNING_RATE * (work - self.cost[move])

    def odds_factor(self, move: str) -> float:
        """Return the move's gains over those that its work would bring at the mean rate.

        Dividing by the root of its cost is halfway between giving all moves equally many jobs and
        giving them equal work.
        """
        expected = sum(self.gains.values()) * self.work[move] / (sum(self.work.values()) + 1)
        success = np.clip(
            (self.gains[move] + PRIOR_GAINS) / (expected + PRIOR_GAINS), LEAST_SUCCESS, MOST_SUCCESS
        )
        return float(success / np.sqrt(1 + self.cost[move]))
