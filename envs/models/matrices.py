"""A table as a transition matrix and an observation matrix for each joint action."""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, Ints, offsets, run_starts
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array[np.float64]"
PRODUCT_TOLERANCE = 1e-9  # by rounding, T times O may miss an outcome's probability by this much
MAX_COLUMNS = 2**62  # so that a column's index fits in 64 bits


@dataclass
class Matrices:
    names: Names
    table: Table
    conditions: Conditions

    def transitions(self, joint_action: int) -> Sparse:
        """Return P(next state | state) as [state, next state]."""
        block = self._block(self.table, joint_action)
        return self._sparse(
            block.probability, block.rows(), block.next_state, len(self.names.states)
        )

    def observations(self, joint_action: int) -> Sparse:
        """Return P(observation | next state), with the table's numbers of joint observations.

        It refuses a model whose outcomes are not the product of the two matrices.
        """
        block = self._block(self._live_table, joint_action)
        matrix = self._observations_on_arrival(block, self._observations_after_any_action)
        if not len(block.reward):
            return matrix
        state = block.rows()
        begins = run_starts(state, block.next_state, block.observation)
        next_state, observation = block.next_state[begins], block.observation[begins]
        transition = self.transitions(joint_action)[state[begins], next_state]
        product = transition * matrix[next_state, observation]
        if np.abs(product - np.add.reduceat(block.probability, begins)).max() > PRODUCT_TOLERANCE:
            raise DecPomdpError(
                "this model's observations depend on the state that was left, which neither an "
                "observation matrix nor a .dpomdp file can say; use model.outcomes instead"
            )
        return matrix

    def by_joint_index(self, observations: Sparse) -> Sparse:
        """Give an observation matrix a column for every joint observation, even if few occur."""
        if self.names.occurring is None:
            return observations
        limits.check_size("joint observations", self.names.joint_observations, MAX_COLUMNS)
        entries = observations.tocoo()
        columns = np.array(self.names.joint_indices(entries.col))
        return self._sparse(entries.data, entries.row, columns, self.names.joint_observations)

    def _block(self, table: Table, joint_action: int) -> Table:
        states = len(self.names.states)
        return table.block(joint_action * states, (joint_action + 1) * states)

    @cached_property
    def _observation_count(self) -> int:
        return len(self.names.observation_parts())

    @cached_property
    def _live_table(self) -> Table:
        """The table, with its dead rows emptied."""
        if self.conditions.plain:
            return self.table
        live = self.conditions.live_rows(self.names)
        length = np.diff(self.table.first)
        kept = live.repeat(length)
        return Table._make([offsets(length * live), *(column[kept] for column in self.table[1:])])

    @cached_property
    def _observations_after_any_action(self) -> Sparse:
        state = np.arange(len(self.names.states))
        always_first = self._sparse(np.ones(len(state)), state, 0 * state, self._observation_count)
        return self._observations_on_arrival(self._live_table, always_first)

    def _observations_on_arrival(self, rows: Table, otherwise: Sparse) -> Sparse:
        """Return P(observation | next state) in these rows, or `otherwise` where none arrives."""
        width = self._observation_count
        arriving = np.zeros(len(self.names.states))
        np.add.at(arriving, rows.next_state, rows.probability)
        sums: list[Sparse] = [otherwise.multiply(arriving[:, None] == 0)]
        for _, (_, next_state, observation, probability, _) in rows.blocks():
            share = probability / arriving[next_state]
            sums.append(self._sparse(share, next_state, observation, width))
            # Adding parts of like size takes time n log n, where a running total would take n².
            while len(sums) > 1 and sums[-2].nnz <= 2 * sums[-1].nnz:
                sums.append(sums.pop() + sums.pop())
        return reduce(operator.add, reversed(sums))

    def _sparse(self, values: Floats, state: Ints, column: Ints, columns: int) -> Sparse:
        from scipy.sparse import csr_array  # slow to import, and envs do not need it

        return csr_array((values, (state, column)), shape=(len(self.names.states), columns))
