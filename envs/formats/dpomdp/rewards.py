"""The rewards of a file's outcomes, and whether MADP would give them others.

For MADP, an entry that names a next state or an observation does not override earlier ones. It
adds its expectation to them, by the probabilities that have been read so far.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.formats.dpomdp.header import Header
from decpomdp.envs.formats.dpomdp.patterns import Patterns


class Rewards:
    def __init__(self, patterns: Patterns, header: Header, like_madp: bool) -> None:
        """`like_madp` says whether the file is of a kind that MADP reads in this way."""
        self.patterns, self.names, self.sign = patterns, header.names, header.sign
        outcome_axes = 2 ** (len(header.names.agents) + 1) - 1
        self._adds = np.asarray(patterns.masks) & outcome_axes != outcome_axes
        self._watching = like_madp and bool(self._adds[1:].any())
        self._like_madp = like_madp
        self._overlap: str | None = None

    def __call__(self, row: Ints, next_state: Ints, observation: Ints) -> Floats:
        states, width = len(self.names.states), self.names.joint_observations
        cells = (row * states + next_state) * width + observation
        latest, before = self.patterns.covering(cells, both=self._watching)
        values = self.patterns.values_of(latest)
        if self._watching:
            hidden = self.patterns.values_of(before) * self._adds[latest]
            for at in np.flatnonzero(hidden)[:1]:
                self._watching = False
                self._overlap = (
                    f"a reward of {values[at]:g} overrides one of {hidden[at]:g}, for "
                    f"{self.names.place(row[at])} and the next state "
                    f"'{self.names.states[next_state[at]]}'. MADP adds such entries, and would get "
                    f"{values[at] + hidden[at]:g} there"
                )
        return self.sign * values

    def difference_with(self, early: int) -> str | None:
        """After all outcomes have been looked up. So many entries came before any transition."""
        if self._like_madp and (self._adds & (np.asarray(self.patterns.values) != 0))[:early].any():
            return (
                "a reward on the next state or the observation stands before the transitions. We "
                "count it, and MADP would not"
            )
        return self._overlap
