"""Splitting a table into transitions and emissions: P(s', o | s, a) = T(s' | s, a) O(o | a, s').

A sum over outcomes can then go over next states first and observations second, or the other way
round. Its cost is then the sum of the two matrices' row lengths, and not their product.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.rounding import close
from decpomdp.planners.kernels.condensing.noise import run_from
from decpomdp.planners.kernels.jit import leaf, unsigned
from decpomdp.planners.kernels.types import Matrix, Meter, Tables


class ExampleRuns(NamedTuple):
    """The first run of outcomes for each joint action and next state, which gives their emissions.

    A run is a row's consecutive outcomes with one next state. The arrays are indexed by joint
    action * states + next state.
    """

    begin: Ints  # the run's first outcome
    length: Ints  # 0 if there is none
    total: Floats  # the sum of its probabilities


@leaf
def split_outcomes(
    tables: Tables, transitions: Matrix, examples: ExampleRuns, meter: Meter
) -> bool:
    """Fill in the transitions and the examples, and return whether the table could be split.

    It cannot if observations depend on the state that was left, if the transitions outgrow their
    arrays, or if the meter stops the work.
    """
    states, count = len(tables.start), 0
    for row in range(tables.reward.size):
        begin = tables.first[row]
        while begin < tables.first[row + 1]:
            total, length = 0.0, 0
            for outcome in run_from(tables, row, begin):
                total, length = total + tables.probability[outcome], length + 1
            arrival = row - row % states + int(tables.next_state[begin])
            if not examples.length[arrival]:
                examples.begin[arrival], examples.length[arrival] = begin, length
                examples.total[arrival] = total
            alike = length == examples.length[arrival] and _same_emissions(
                tables, begin, total, examples, arrival
            )
            if not alike or count == len(transitions.column) or meter.stop[0]:
                return False
            transitions.column[count], transitions.probability[count] = arrival % states, total
            begin, count = begin + length, count + 1
        transitions.first[row + 1] = count
    return True


@leaf
def _same_emissions(
    tables: Tables, begin: int, total: float, examples: ExampleRuns, arrival: int
) -> bool:
    """Return whether the run at `begin` has the same emissions as its example."""
    same = True
    for offset in range(examples.length[arrival]):
        one, other = unsigned(begin + offset), unsigned(examples.begin[arrival] + offset)
        same &= tables.observation[one] == tables.observation[other]
        same &= close(
            tables.probability[one] / total, tables.probability[other] / examples.total[arrival]
        )
    return same
