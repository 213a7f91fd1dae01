"""Checking one factor of a FactoredModel, which is given as a table or as a function."""

import hashlib
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import MethodType
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.envs.models.factored.functions import Domain, Results
from decpomdp.envs.models.factored.network import Factor
from decpomdp.envs.models.factored.sums import cropped
from decpomdp.envs.models.validation import FLOAT_NOISE, ROUNDING, floats

EXACT_SUM_TOLERANCE = 1e-14  # a row this near to 1 is not rescaled, so that saving loses nothing


class FactorChecker:
    """Checks factors one by one. In its methods, `what` is the factor's name for messages."""

    def __init__(self, slots: dict[str, int], domains: dict[str, Domain]) -> None:
        self.slots, self.domains = slots, domains  # by parent
        self.sum_sizes: dict[int, int] = {}  # by slot: the most totals that a factor tells apart
        self.rounded: list[str] = []  # a remark for each factor that had to be rescaled
        self._tables: dict[tuple[tuple[int, ...], bytes], Floats] = {}
        self._tabulated: dict[Hashable, tuple[Any, Any]] = {}

    def add_sum(self, name: str, slot: int, totals: range) -> None:
        """Let later factors have this sum as a parent."""
        self.slots[name], self.domains[name], self.sum_sizes[slot] = slot, totals, 1

    def values_of(self, what: str, given: Any) -> Domain:
        """Return the values that a function can give, or a number for each column of a table."""
        parents, rule = self._pair(what, given)
        if callable(rule):
            return list(self._results(what, parents, rule, Results.values))
        table = floats(f"the table of {what}", rule)
        if table.ndim != len(parents) + 1 or not table.size:
            self._check_shape(what, parents, table, "n")
        return range(table.shape[-1])

    def conditional(self, what: str, given: Any, domain: Domain) -> Factor:
        """Check a conditional distribution over these values."""
        parents, table = self._table(what, given, Results.distributions, domain)
        for row in np.argwhere(~((table >= 0) & (table <= 1 + ROUNDING)))[:1]:
            entry = table[tuple(row)]
            raise DecPomdpError(f"{self._place(what, parents, row)} has the probability {entry:g}")
        total = table.sum(axis=-1, keepdims=True)
        if (off := np.abs(total - 1)).max() > FLOAT_NOISE:
            row = np.unravel_index(off.argmax(), off.shape)
            place = self._place(what, parents, row)
            if off[row] > ROUNDING:
                raise DecPomdpError(f"{place} sums to {total[row]:.6g}, not 1")
            self.rounded.append(f"{place} sums to {total[row]:.8g}")
        if off.max() > EXACT_SUM_TOLERANCE:
            table = table / np.where(off > EXACT_SUM_TOLERANCE, total, 1)
        return self._factor(parents, table)

    def reward(self, what: str, given: Any) -> Factor:
        parents, table = self._table(what, given, Results.numbers)
        rule = f"rewards must be finite and within ±{limits.REWARD:g}"
        return self._checked(what, parents, table, np.abs(table) <= limits.REWARD, rule)

    def term(self, what: str, given: Any) -> Factor:
        parents, table = self._table(what, given, Results.numbers)
        is_whole = np.isfinite(table) & (table == np.round(table))
        rule = "a term is a whole number, so count in smaller units"
        return self._checked(what, parents, table, is_whole, rule)

    def condition(self, what: str, given: Any) -> Factor:
        parents, table = self._table(what, given, Results.numbers)
        return self._checked(what, parents, table, np.isin(table, (0, 1)), "it is True or False")

    def choices(self, what: str, given: Any, actions: Domain) -> Factor:
        """Check the actions that an agent may take."""
        parents, table = self._table(what, given, Results.subsets, actions)
        for row in np.argwhere(~table.any(axis=-1))[:1]:
            raise DecPomdpError(
                f"{self._place(what, parents, row)} allows no action. An agent that waits needs one"
            )
        return self._checked(what, parents, table, np.isin(table, (0, 1)), "it is True or False")

    def shared(self, table: Floats) -> Floats:
        """Return our own copy of a table. Equal tables get the same one."""
        table = np.asarray(table + 0.0, order="C")  # with no negative zeros
        table.flags.writeable = False
        return self._tables.setdefault((table.shape, hashlib.sha256(table.data).digest()), table)

    def warn(self) -> None:
        if self.rounded:
            more = f" (and {len(self.rounded) - 1:,} more factors)" * (len(self.rounded) > 1)
            warnings.warn(
                f"rescaled rounded rows to sum to 1: {self.rounded[0]}{more}", stacklevel=4
            )

    def _pair(self, what: str, given: Any) -> tuple[list[str], Any]:
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise DecPomdpError(
                f"{what} must be a pair (parents, table) or (parents, function), not {given!r:.80}"
            )
        parents = [given[0]] if isinstance(given[0], str) else given[0]
        if not isinstance(parents, Iterable) or isinstance(parents, set | frozenset):
            raise DecPomdpError(
                f"the parents of {what} must be a list of names, not {parents!r:.80}"
            )
        parents = list(parents)
        for place, name in enumerate(parents):
            if not isinstance(name, str) or name not in self.slots:
                raise DecPomdpError(f"{what}: {unknown('parent', name, self.slots)}")
            if name in parents[:place]:
                raise DecPomdpError(f"{what} has the parent {name} twice")
        return parents, given[1]

    def _table(
        self, what: str, given: Any, read: Callable[..., Floats], *domain: Domain
    ) -> tuple[list[str], Floats]:
        parents, rule = self._pair(what, given)
        if callable(rule):
            return parents, self._results(what, parents, rule, read, *domain)
        table = floats(f"the table of {what}", rule)
        self._check_shape(what, parents, table, *map(len, domain))
        return parents, table

    def _results(
        self, what: str, parents: list[str], rule: Any, read: Callable[..., Any], *domain: Domain
    ) -> Any:
        """Call a function, unless it has been called with these values for another factor."""
        domains = {name: self.domains[name] for name in parents}
        key = (
            rule if isinstance(rule, MethodType) else id(rule),
            read,
            repr((*domains.values(), *domain)),
        )
        if key not in self._tabulated:  # the function is kept, so that no other gets its id
            self._tabulated[key] = rule, read(Results(what, rule, domains), *domain)
        return self._tabulated[key][1]

    def _check_shape(self, what: str, parents: list[str], table: Floats, *size: Any) -> None:
        wanted = [*(len(self.domains[name]) for name in parents), *size]
        for axis, (name, length) in enumerate(zip(parents, table.shape, strict=False)):
            if self.slots[name] in self.sum_sizes:  # its last total stands for all higher ones
                wanted[axis] = min(wanted[axis], max(length, 1))
        if table.shape != tuple(wanted):
            axes = ", ".join(parents + ["its own value"] * len(size)) or "no parents"
            raise DecPomdpError(
                f"the table of {what} must have shape ({', '.join(map(str, wanted))}), for {axes}; "
                f"not {table.shape}"
            )

    def _checked(
        self, what: str, parents: list[str], table: Floats, is_valid: Any, rule: str
    ) -> Factor:
        for row in np.argwhere(~is_valid)[:1]:
            place = self._place(what, parents, row)
            raise DecPomdpError(f"{place} is {table[tuple(row)]:g}; {rule}")
        return self._factor(parents, table)

    def _place(self, what: str, parents: Sequence[str], row: Any) -> str:
        given = (f"{name}={self.domains[name][row[place]]}" for place, name in enumerate(parents))
        return f"{what} at {', '.join(given)}" if parents else what

    def _factor(self, parents: list[str], table: Floats) -> Factor:
        slots = tuple(self.slots[name] for name in parents)
        for axis, slot in enumerate(slots):
            if slot in self.sum_sizes:
                table = cropped(table, axis)
                self.sum_sizes[slot] = max(self.sum_sizes[slot], table.shape[axis])
        return Factor(slots, self.shared(table))


def is_factor(given: Any) -> bool:
    """Tell (parents, table or function) from a list of probabilities, or from a list of pairs."""
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        return False
    parents, rule = given[:2]
    is_list = isinstance(parents, tuple | list) and all(isinstance(name, str) for name in parents)
    return is_list or (isinstance(parents, str) and (callable(rule) or isinstance(rule, Iterable)))


def listed_factors(what: str, given: Any) -> dict[str, Any]:
    """Return the factors of a list, by their names for messages."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    if not is_list:
        raise DecPomdpError(f"{what} must be a list of (parents, table), not {given!r:.80}")
    return {f"{what}[{index}]": factor for index, factor in enumerate(given)}
