"""The rewards of a file's outcomes, and whether MADP would give them others.

For MADP, an entry that names a next state or an observation does not override earlier ones. It
adds its expectation to them, by the probabilities that have been read so far.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.formats.dpomdp.header import Header
from decpomdp.envs.formats.dpomdp.patterns import PatternTable


class RewardLookup:
    """Gives the reward of each outcome, and notes the first on which MADP would differ.

    The format of a .pomdp file leaves no doubt, so for that it notes nothing.
    """

    def __init__(self, table: PatternTable, header: Header, is_pomdp: bool) -> None:
        self._table = table
        self._names = header.names
        self._is_mdp = header.is_mdp
        self._sign = header.reward_sign
        self._is_pomdp = is_pomdp
        any_outcome = 2 ** (len(header.names.agents) + 1) - 1  # any next state, any observations
        self._madp_adds = np.asarray(table.masks) & any_outcome != any_outcome  # [pattern]
        self._seeking_override = not is_pomdp and bool(self._madp_adds[1:].any())
        self._override_warning: str | None = None

    def __call__(self, row: Ints, next_state: Ints, observation: Ints) -> Floats:
        """Return the rewards of these outcomes, where a row is joint action * states + state."""
        names = self._names
        cells: Ints = row * len(names.states) + next_state
        if not self._is_mdp:
            cells = cells * names.joint_observations + observation
        latest, previous = self._table.latest_patterns(cells, with_previous=self._seeking_override)
        rewards = self._table.values_of(latest)
        if self._seeking_override:
            overridden = self._table.values_of(previous) * self._madp_adds[latest]
            if overridden.any():
                first = np.flatnonzero(overridden)[0]
                self._seeking_override = False
                self._override_warning = (
                    f"a reward of {rewards[first]:g} overrides one of {overridden[first]:g}, for "
                    f"{names.place(row[first])} and the next state "
                    f"'{names.states[next_state[first]]}'. MADP adds such entries, and would get "
                    f"{rewards[first] + overridden[first]:g} there"
                )
        return self._sign * rewards

    def madp_warning(self, rewards_before_transitions: int) -> str | None:
        """Say how MADP would differ, if it would. Call it after looking up every outcome."""
        adds_something = self._madp_adds & (np.asarray(self._table.values) != 0)
        if not self._is_pomdp and adds_something[:rewards_before_transitions].any():
            return (
                "a reward on the next state or the observation stands before the transitions. We "
                "count it, and MADP would not"
            )
        return self._override_warning
