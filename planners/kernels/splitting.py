"""Taking a table apart: P(s', o | s, a) = T(s' | s, a) O(o | a, s'), transitions and sightings.

A sum over outcomes can then go over next states first and observations second, or the other way
round, at the cost of the two matrices added instead of multiplied.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import leaf, unsigned
from decpomdp.planners.kernels.noise import run_from
from decpomdp.planners.kernels.rounding import close
from decpomdp.planners.kernels.types import Matrix, Meter, Tables


class Examples(NamedTuple):
    """For each joint action * states + next state, the first run of outcomes that arrives so."""

    begin: Ints
    length: Ints  # 0 if there is none
    total: Floats  # of its probabilities


@leaf
def split_outcomes(tables: Tables, transitions: Matrix, examples: Examples, meter: Meter) -> bool:
    """False if observations depend on the state that was left, if the transitions outgrow their
    arrays, or if it is stopped."""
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
            alike = length == examples.length[arrival] and _alike(
                tables, begin, total, examples, arrival
            )
            if not alike or count == len(transitions.column) or meter.stop[0]:
                return False
            transitions.column[count], transitions.probability[count] = arrival % states, total
            begin, count = begin + length, count + 1
        transitions.first[row + 1] = count
    return True


@leaf
def _alike(tables: Tables, begin: int, total: float, examples: Examples, arrival: int) -> bool:
    same = True
    for offset in range(examples.length[arrival]):
        one, other = unsigned(begin + offset), unsigned(examples.begin[arrival] + offset)
        same &= tables.observation[one] == tables.observation[other]
        same &= close(
            tables.probability[one] / total, tables.probability[other] / examples.total[arrival]
        )
    return same
