"""The simplex method for small packing programs: maximise gain @ x, with A @ x <= 1 and x >= 0.

A kernel solves thousands of these in the time that a library takes to set one up. The answer is
only as exact as its pivots, so a caller must check what it relies on.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import best_index, largest
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import NONE, Meter

SMALLEST_PIVOT = 1e-9  # in columns that begin with a largest entry of 1
SMALLEST_GAIN = 1e-7  # as a share of the first pivot's: less is not worth a pivot
MOST_PIVOTS_PER_ROW = 4  # fewer are usual, but ties could make the method cycle
SET_UP_PASSES = 4  # filling in the tableau counts as the work of so many pivots
CELLS_AT_ONCE = 2  # so many cells count as one unit of work


@kernel
def solve_packing(tableau: Floats, meter: Meter, scratch: Scratch) -> Floats:
    """Return the best x of a packing program.

    The tableau holds A, with the gains as an extra last row and room for an extra last column. It
    is overwritten.
    """
    rows, columns = tableau.shape[0] - 1, tableau.shape[1] - 1
    in_row, in_column = ints(scratch, rows), ints(scratch, columns)  # variables; NONE is a slack
    for row in range(rows):
        in_row[row], tableau[row, columns] = NONE, 1.0
    for column in range(columns):
        in_column[column] = column
    meter.spent[0] += (
        tableau.size * (SET_UP_PASSES + _optimise(tableau, in_row, in_column)) / CELLS_AT_ONCE
    )
    amounts = floats(scratch, columns)
    for row in range(rows):
        if in_row[row] != NONE:
            amounts[in_row[row]] = max(tableau[row, columns], 0.0)
    return amounts


@leaf
def _optimise(tableau: Floats, in_row: Ints, in_column: Ints) -> int:
    """Pivot until no column gains enough, and return the number of pivots."""
    gains, most = tableau[-1, :-1], MOST_PIVOTS_PER_ROW * len(in_row)
    enough = SMALLEST_GAIN * largest(gains)
    for pivots in range(most):
        column = best_index(gains)
        row = _tightest_row(tableau, column)
        if gains[column] <= enough or row == NONE:
            return pivots
        _pivot(tableau, row, column)
        in_row[row], in_column[column] = in_column[column], in_row[row]
    return most


@leaf
def _tightest_row(tableau: Floats, column: int) -> int:
    """Return the row that leaves the basis by the ratio test, or NONE if there is none."""
    tightest, least = NONE, np.inf
    for row in range(len(tableau) - 1):
        entry, room = tableau[row, column], max(tableau[row, -1], 0.0)
        if entry > SMALLEST_PIVOT and room < least * entry:
            tightest, least = row, room / entry
    return tightest


@leaf
def _pivot(tableau: Floats, row: int, column: int) -> None:
    """Exchange the variables of a row and a column, by Gauss-Jordan elimination."""
    source, scale = tableau[row], 1 / tableau[row, column]
    source[column] = 1.0
    for index in range(len(source)):
        source[index] *= scale
    for other in range(len(tableau)):
        target, factor = tableau[other], tableau[other, column]
        if other != row and factor != 0:
            target[column] = 0.0
            for index in range(len(source)):
                target[index] -= factor * source[index]
