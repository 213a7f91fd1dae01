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
PRODUCT_NOISE = 1e-9  # T times O may miss an outcome's probability by this much through rounding
MOST_COLUMNS = 2**62


@dataclass
class Matrices:
    names: Names
    table: Table
    conditions: Conditions

    def transitions(self, joint_action: int) -> Sparse:
        own = self._block(self.table, joint_action)
        return self._sparse(own.probability, own.rows(), own.next_state, len(self.names.states))

    def observations(self, joint_action: int) -> Sparse:
        own = self._block(self._live, joint_action)
        matrix = self._seen_on_arrival(own, self._seen_after_any_action)
        if not len(own.reward):
            return matrix
        state = own.rows()
        begins = run_starts(state, own.next_state, own.observation)
        arrival, seen = own.next_state[begins], own.observation[begins]
        product = self.transitions(joint_action)[state[begins], arrival] * matrix[arrival, seen]
        if np.abs(product - np.add.reduceat(own.probability, begins)).max() > PRODUCT_NOISE:
            raise DecPomdpError(
                "this model's observations depend on the state that was left, which neither an "
                "observation matrix nor a .dpomdp file can say; use model.outcomes instead"
            )
        return matrix

    def by_joint_index(self, observations: Sparse) -> Sparse:
        """With a column for each combination, also where the table numbers only some."""
        if self.names.occurring is None:
            return observations
        limits.check_size("joint observations", self.names.joint_observations, MOST_COLUMNS)
        own = observations.tocoo()
        columns = np.array(self.names.joint_indices(own.col))
        return self._sparse(own.data, own.row, columns, self.names.joint_observations)

    def _block(self, table: Table, joint_action: int) -> Table:
        states = len(self.names.states)
        return table.block(joint_action * states, (joint_action + 1) * states)

    @cached_property
    def _width(self) -> int:
        return len(self.names.observation_parts())

    @cached_property
    def _live(self) -> Table:
        """The table with its dead rows empty."""
        if self.conditions.plain:
            return self.table
        live, length = self.conditions.live_rows(self.names), np.diff(self.table.first)
        kept = live.repeat(length)
        return Table._make([offsets(length * live), *(column[kept] for column in self.table[1:])])

    @cached_property
    def _seen_after_any_action(self) -> Sparse:
        state = np.arange(len(self.names.states))
        first = self._sparse(np.ones(len(state)), state, 0 * state, self._width)
        return self._seen_on_arrival(self._live, first)

    def _seen_on_arrival(self, rows: Table, otherwise: Sparse) -> Sparse:
        """[next state, joint observation] over these rows; `otherwise` where none arrives."""
        arriving, width = np.zeros(len(self.names.states)), self._width
        np.add.at(arriving, rows.next_state, rows.probability)
        sums: list[Sparse] = [otherwise.multiply(arriving[:, None] == 0)]
        for _, (_, arrival, seen, probability, _) in rows.blocks():
            sums.append(self._sparse(probability / arriving[arrival], arrival, seen, width))
            # Adding parts of like size takes time n log n, where a running total would take n².
            while len(sums) > 1 and sums[-2].nnz <= 2 * sums[-1].nnz:
                sums.append(sums.pop() + sums.pop())
        return reduce(operator.add, reversed(sums))

    def _sparse(self, values: Floats, state: Ints, column: Ints, columns: int) -> Sparse:
        from scipy.sparse import csr_array  # slow to import, and envs do not need it

        return csr_array((values, (state, column)), shape=(len(self.names.states), columns))
