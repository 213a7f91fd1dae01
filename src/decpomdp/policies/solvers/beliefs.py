"""The beliefs of a single agent, as the rows of a sparse [belief, state] matrix."""

from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets, owners
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.tabular import TableModel

Beliefs = Any  # a csr_array


def sparse(parts: Any, rows: int, columns: int) -> Beliefs:
    from scipy.sparse import csr_array  # SciPy is slow to load

    return csr_array(parts, shape=(rows, columns))


def normalised(masses: Beliefs) -> Beliefs:
    """Scale each row to sum to 1, and put its states in order. An empty row stays so."""
    masses.sort_indices()
    data = masses.data / np.repeat(masses.sum(axis=1), np.diff(masses.indptr))
    return sparse((data, masses.indices, masses.indptr), *masses.shape)


def padded(beliefs: Beliefs) -> tuple[Ints, Floats]:
    """Return states and probabilities as [belief, place], with zeros after a belief's last."""
    lengths = np.diff(beliefs.indptr)
    used = np.arange(lengths.max(initial=1)) < lengths[:, None]
    states, probabilities = np.zeros(used.shape, np.int32), np.zeros(used.shape)
    states[used], probabilities[used] = beliefs.indices, beliefs.data
    return states, probabilities


def unpadded(states: Ints, probabilities: Floats, state_count: int) -> Beliefs:
    used = probabilities > 0
    parts = probabilities[used], states[used], offsets(used.sum(axis=1))
    return sparse(parts, len(states), state_count)


class BeliefFilter:
    """Updates beliefs in a table with one agent, given that the episode goes on."""

    def __init__(self, model: TableModel) -> None:
        names, table = model.names, model.table
        self.states, self.observations = len(names.states), names.observation_counts[0]
        state, symbols, mass = first_symbols(names, model.start, model.conditions.opening)
        # [symbol, state] the probability of beginning so. The start symbol comes last.
        self.first = sparse((mass, (symbols[:, 0], state)), self.observations + 1, self.states)
        self.first_symbols = np.flatnonzero(np.diff(self.first.indptr))

        onward = model.conditions.onward(names, table)
        row = table.rows()[onward]
        seen = names.observation_parts()[table.observation[onward], 0]
        # A case is a row of the table with an observation that can follow it.
        self._cases, case = np.unique(row * self.observations + seen, return_inverse=True)
        moves = table.probability[onward], (case, table.next_state[onward])
        self._moves = sparse(moves, len(self._cases), self.states)
        sightings = np.ones(len(self._cases), bool), np.divmod(self._cases, self.observations)
        self._possible = sparse(sightings, len(table.first) - 1, self.observations)

    def possible(self, masses: Beliefs, actions: Ints) -> tuple[Ints, Ints]:
        """List the pairs of a belief and an observation that can follow its action."""
        rows = np.ones(masses.nnz, bool), self._rows(masses, actions), masses.indptr
        pairs = sparse(rows, len(actions), self._possible.shape[0]) @ self._possible
        pairs.sort_indices()
        return owners(pairs.indptr), pairs.indices

    def following(self, masses: Beliefs, actions: Ints, observations: Ints) -> Beliefs:
        """Return the probability of each next state together with the observation."""
        owner = owners(masses.indptr)
        wanted = self._rows(masses, actions) * self.observations + observations[owner]
        case = self._cases.searchsorted(wanted)
        known = case < len(self._cases)
        known[known] = self._cases[case[known]] == wanted[known]
        first = offsets(np.bincount(owner[known], minlength=len(actions)))
        weights = sparse((masses.data[known], case[known], first), len(actions), len(self._cases))
        return weights @ self._moves

    def start_of(self, nodes: Ints) -> int | tuple[int, ...]:
        """Make a graph's start from a node for each of `first_symbols`."""
        if self.first_symbols[0] == self.observations:
            return int(nodes[0])
        start = np.full(self.observations, nodes[0])
        start[self.first_symbols] = nodes
        return tuple(start.tolist())

    def reveals(self, part: Ints) -> bool:
        """Whether each symbol tells the agent which part, given as [state], the state is in."""
        seen = self._cases[owners(self._moves.indptr)] % self.observations
        symbol = np.append(seen, owners(self.first.indptr))
        found = part[np.append(self._moves.indices, self.first.indices)]
        example = np.zeros(self.observations + 1, part.dtype)
        example[symbol] = found
        return bool((example[symbol] == found).all())

    def _rows(self, masses: Beliefs, actions: Ints) -> Ints:
        action = np.repeat(actions.astype(np.int64), np.diff(masses.indptr))
        return np.asarray(action * self.states + masses.indices)
