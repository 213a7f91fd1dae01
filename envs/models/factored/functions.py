"""Turning a factor that is a plain function into a table."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, check_function

Domain = Sequence[Any]  # the values of a variable, an action or an observation, as they were given


class Results:
    """What a function returns for each combination of its parents' values."""

    def __init__(
        self, what: str, function: Callable[..., Any], parents: Mapping[str, Domain]
    ) -> None:
        check_function(f"the function of {what}", function, *parents)
        self.what, self.parents = what, parents
        self.shape = tuple(map(len, parents.values()))
        cases = min(math.prod(self.shape), 10**30)
        if cases > limits.FACTOR_CALLS:
            raise DecPomdpError(
                f"the parents of {what} have {cases:,} combinations of values, where the limit is "
                f"{limits.FACTOR_CALLS:,}. If it needs just their count or total, use sums"
            )
        self.rows: list[Any] = []
        try:
            for values in itertools.product(*parents.values()):
                self.rows.append(function(*values))
        except Exception as error:
            error.add_note(f"while working out {self._place(len(self.rows))}")
            raise

    def numbers(self) -> Floats:
        """Return the table of a function that returns a number."""
        for row, result in enumerate(self.rows):
            if not isinstance(result, numbers.Real | np.bool_):
                raise DecPomdpError(f"{self._place(row)} must be a number, not {result!r:.80}")
        return np.array(self.rows, float).reshape(self.shape)

    def values(self) -> list[Any]:
        """List the values that the function can return, sorted if they can be."""
        found = dict[Any, None]()
        for row in range(len(self.rows)):
            for value, _ in self._chances(row):
                try:
                    found[value] = None
                except TypeError:
                    raise self._no_value(row, value, "") from None
        try:
            return sorted(found)
        except TypeError:
            return [*found]

    def distributions(self, domain: Domain) -> Floats:
        """Return the table of a function that returns a value, or {value: probability}."""
        return self._table(domain, self._chances)

    def subsets(self, domain: Domain) -> Floats:
        """Return the table of a function that lists some values. Those get a 1."""

        def members(row: int) -> Iterable[tuple[Any, float]]:
            listed = self.rows[row]
            if isinstance(listed, str) or not isinstance(listed, Iterable):
                raise DecPomdpError(f"{self._place(row)} must be a list, not {listed!r:.80}")
            return ((value, 1.0) for value in listed)

        return self._table(domain, members)

    def _table(self, domain: Domain, entries: Callable[[int], Iterable[tuple[Any, Any]]]) -> Floats:
        cells = len(self.rows) * len(domain)
        limits.check_size(f"cells in the table of {self.what}", cells, limits.ENTRIES)
        index = {value: place for place, value in enumerate(domain)}
        table = np.zeros((len(self.rows), len(domain)))
        for row in range(len(self.rows)):
            for value, chance in entries(row):
                if not isinstance(chance, numbers.Real | np.bool_):
                    raise DecPomdpError(f"{self._place(row)} has the probability {chance!r:.80}")
                try:
                    table[row, index[value]] = chance
                except (KeyError, TypeError):
                    raise self._no_value(row, value, f" {[*domain]!r:.200}") from None
        return table.reshape(*self.shape, len(domain))

    def _chances(self, row: int) -> Iterable[tuple[Any, Any]]:
        result = self.rows[row]
        return result.items() if isinstance(result, Mapping) else [(result, 1.0)]

    def _no_value(self, row: int, value: Any, listed: str) -> DecPomdpError:
        hint = ". A variable has the values that its start lists" * ("transition" in self.what)
        if isinstance(value, list):
            hint = ". For chances, return a dict of values' probabilities"
        return DecPomdpError(
            f"{self._place(row)} gives {value!r:.80}, which is none of its values{listed}{hint}"
        )

    def _place(self, row: int) -> str:
        pairs = zip(self.parents.items(), np.unravel_index(row, self.shape), strict=True)
        given = ", ".join(f"{name}={domain[int(index)]!r}" for (name, domain), index in pairs)
        return f"{self.what} at {given:.300}" if given else self.what
