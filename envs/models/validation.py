"""The checks that every model's distributions pass.

A row that no episode can reach may be missing. Every other row must be a distribution, up to the
rounding of a file that writes thirds as 0.333.
"""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core.arrays import Flags, Floats, Ints, owners, totals
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import Names

FLOAT_NOISE = 1e-6  # a row this near to 1 is rescaled silently; float32 input stays within it
ROUNDING = 0.0101  # a row this near is rescaled with a warning: 0.33 three times just passes
MAX_SUMMABLE = 1e100  # larger entries are refused, as a row of them might sum to infinity


class Rescaler:
    """Makes rows sum to 1, block after block, and notes those that did not.

    Whether those are faults depends on which states can be reached, which is known only later.
    """

    def __init__(self) -> None:
        self.rows = 0  # so far
        self.improper: tuple[int, float] | None = None  # the first bad entry's row and value
        self.off_rows: list[Ints] = []  # [block] the rows that did not sum to 1
        self.off_totals: list[Floats] = []  # [block] their sums

    def rescaled(self, first: Ints, probability: Floats) -> Floats:
        row = owners(first)
        proper = (probability >= 0) & (probability < MAX_SUMMABLE)
        if not proper.all():
            wrong = proper.argmin()
            self.improper = self.improper or (self.rows + row[wrong], probability[wrong])
            probability = np.where(proper, probability, 0)
        total = totals(row, probability, len(first) - 1)
        if len(off := np.flatnonzero(np.abs(total - 1) > FLOAT_NOISE)):
            self.off_rows.append(self.rows + off)
            self.off_totals.append(total[off])
        self.rows += len(total)
        return np.asarray(probability / np.where(total > 0, total, 1)[row])


class Validator:
    """Checks one model's distributions, and gathers the rounded ones into a single warning."""

    def __init__(self, names: Names, start: Floats) -> None:
        self.names = names
        self.rounded: list[tuple[str, int]] = []  # the first such row of each table, and how many
        if start.shape != (len(names.states),):
            raise DecPomdpError(f"start must have shape ({len(names.states)},), not {start.shape}")
        if not ((start >= 0) & (start <= 1 + ROUNDING)).all():
            raise DecPomdpError("the start probabilities must lie between 0 and 1")
        total = start.sum()
        if abs(total - 1) > ROUNDING:
            raise DecPomdpError(f"the start probabilities sum to {total:.6g}, not 1")
        if abs(total - 1) > FLOAT_NOISE:
            self.rounded.append((f"the start probabilities sum to {total:.8g}", 1))
        self.start: Floats = start / total

    def check(
        self,
        kind: str,
        rescaler: Rescaler,
        in_use: Callable[[Ints], Flags],
        table_row: Callable[[Ints], Ints] = np.asarray,
    ) -> None:
        """Refuse the faulty rows that are in use. `table_row` renumbers the rescaler's rows."""

        def place(faulty: int) -> str:
            if kind == "first observation":
                return f"state '{self.names.states[faulty]}'"
            return self.names.place(faulty, "leading to" if kind == "observation" else "in")

        def about(faulty: int) -> str:
            return f"the {kind} probabilities of {place(faulty)}"

        if rescaler.improper:
            faulty, value = rescaler.improper
            raise DecPomdpError(f"{about(int(table_row(np.array(faulty))))} include {value:g}")
        if not rescaler.off_rows:
            return  # most models end here, with no search for the rows in use
        row = table_row(np.concatenate(rescaler.off_rows))
        order = np.argsort(row)
        order = order[in_use(row[order])]
        row, total = row[order], np.concatenate(rescaler.off_totals)[order]
        if len(empty := row[total == 0]):
            raise DecPomdpError(
                f"no {kind}s for {place(empty[0])}, which can be reached{_and_more(len(empty))}"
            )
        if len(off := np.flatnonzero(np.abs(total - 1) > ROUNDING)):
            fault = f"{about(row[off[0]])} sum to {total[off[0]]:.6g}"
            raise DecPomdpError(f"{fault}, not 1{_and_more(len(off))}")
        if len(row):
            self.rounded.append((f"{about(row[0])} sum to {total[0]:.8g}", len(row)))

    def warn(self, stacklevel: int) -> None:
        if self.rounded:
            count = sum(count for _, count in self.rounded)
            message = f"rescaled rounded rows to sum to 1: {self.rounded[0][0]}{_and_more(count)}"
            warnings.warn(message, stacklevel=stacklevel + 1)


def _and_more(count: int) -> str:
    return f" (and {count - 1:,} more like it)" if count > 1 else ""


def floats(name: str, given: ArrayLike) -> Floats:
    """Convert an argument to an array of floats, or refuse it under its name."""
    try:
        return np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise DecPomdpError(f"{name} must be an array of numbers ({error})") from None
