"""How often each move is tried. Models differ in what pays, so the search learns as it goes."""

from collections import defaultdict

import numpy as np

PRIOR = 2  # gains that a move is credited with, at the rate of all moves together
LEAST, MOST = 0.2, 3.0  # a move's odds are multiplied by at least so little, and at most so much
FADING = 0.99  # of the record is kept after a job, since what pays changes as the policies mature
FIRST_COST, LEARNING_RATE = 1e7, 0.3  # the work of a move's job: a guess, which each job corrects


class Record:
    """The gains that each move has made, and the work that it took."""

    def __init__(self) -> None:
        self.gains, self.work = defaultdict[str, float](float), defaultdict[str, float](float)
        self.cost = defaultdict[str, float](lambda: FIRST_COST)

    def note(self, move: str, work: float, gained: bool) -> None:
        for own in self.work:
            self.gains[own] *= FADING
            self.work[own] *= FADING
        self.gains[move] += gained
        self.work[move] += work
        self.cost[move] += LEARNING_RATE * (work - self.cost[move])

    def favour(self, move: str) -> float:
        """Its gains, against those that its work would bring at the usual rate.

        A costly move is tried less often, halfway between equal turns and equal work.
        """
        usual = sum(self.gains.values()) * self.work[move] / (sum(self.work.values()) + 1)
        success = np.clip((self.gains[move] + PRIOR) / (usual + PRIOR), LEAST, MOST)
        return float(success / np.sqrt(1 + self.cost[move]))
