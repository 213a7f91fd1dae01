"""The maximum along one axis of an array, which NumPy is slow to find if that axis is short."""

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import leaf


@leaf
def max_over_middle_axis(table: Floats, best: Floats, choice: Ints) -> None:
    """Maximise table[before, value, after] over its middle axis.

    The maxima go into best[before, after], and the first indices that attain them into
    choice[before, after].
    """
    for before in range(len(table)):
        top, chosen = best[before], choice[before]
        for value in range(table.shape[1]):
            row = table[before, value]
            for after in range(len(row)):
                better = value == 0 or row[after] > top[after]
                top[after] = row[after] if better else top[after]
                chosen[after] = value if better else chosen[after]
