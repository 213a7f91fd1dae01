"""From the arguments of FactoredModel to a network, with a message for each mistake."""

import graphlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import Spaces, labels
from decpomdp.envs.models.validation import FLOAT_NOISE, ROUNDING, floats

LAST_BITS = 1e-14  # a row whose sum is this near to 1 stays as it is, so that saving loses nothing


def network_of(
    start: Any, actions: Any, transitions: Any, observations: Any, rewards: Any
) -> Network:
    variables, agents = _names("start", "variable", start), _names("actions", "agent", actions)
    limits.check_size("agents", len(agents), limits.FACTORED_AGENTS)
    if both := set(variables) & set(agents):
        raise DecPomdpError(f"{min(both)!r} names both a variable and an agent")
    choices = tuple(labels(f"actions of {own}", actions[own]) for own in agents)
    values = tuple(_value_names(own, start[own]) for own in variables)
    known = dict(zip(variables + agents, values + choices, strict=True))
    checker = _Checker(known | {f"{own}'": known[own] for own in variables})

    first = tuple(checker.start(own, start[own]) for own in variables)
    changes = tuple(
        checker.conditional(f"the transition of {own}", given, len(known[own]))
        for own, given in _one_each("transitions", "variable", transitions, variables)
    )
    sensors = [
        checker.sensor(own, given)
        for own, given in _one_each("observations", "agent", observations, agents)
    ]
    if isinstance(rewards, str | Mapping) or not isinstance(rewards, Iterable):
        raise DecPomdpError(f"rewards must be a list of (parents, table), not {rewards!r:.80}")
    paid = tuple(checker.reward(f"rewards[{index}]", own) for index, own in enumerate(rewards))
    views, sights = zip(*sensors, strict=True)
    order = _order(variables, changes, len(variables) + len(agents))
    checker.warn()
    spaces = Spaces(agents, choices, sights)
    return Network(spaces, variables, values, first, changes, views, paid, order)


def _names(argument: str, kind: str, given: Any) -> tuple[str, ...]:
    if not isinstance(given, Mapping) or not given:
        raise DecPomdpError(f"{argument} must be a dict by {kind} name, not {given!r:.80}")
    for name in given:
        if not isinstance(name, str) or not name or name.endswith("'"):
            raise DecPomdpError(
                f"each {kind}'s name in {argument} must be text that does not end in a prime ('), "
                f"not {name!r:.80}"
            )
    return tuple(map(str, given))


def _value_names(variable: str, start: Any) -> tuple[str, ...]:
    if isinstance(start, Mapping):
        return labels(f"values of {variable}", start)
    if (chances := floats(f"the start of {variable}", start)).ndim != 1 or not chances.size:
        raise DecPomdpError(
            f"the start of {variable} must list its values' probabilities, not {start!r:.80}"
        )
    return labels(f"values of {variable}", chances.size)


def _one_each(argument: str, kind: str, given: Any, names: Sequence[str]) -> list[tuple[str, Any]]:
    if not isinstance(given, Mapping):
        raise DecPomdpError(f"{argument} must be a dict by {kind} name, not {given!r:.80}")
    for stray in sorted(given.keys() - set(names), key=str):
        raise DecPomdpError(f"{argument}: {unknown(kind, stray, names)}")
    for missing in (own for own in names if own not in given):
        raise DecPomdpError(f"{argument} has no factor for the {kind} {missing}")
    return [(own, given[own]) for own in names]


def _order(variables: Sequence[str], changes: Sequence[Factor], first_new: int) -> tuple[int, ...]:
    needs = {
        variable: [slot - first_new for slot in own.parents if slot >= first_new]
        for variable, own in enumerate(changes)
    }
    if not any(needs.values()):
        return tuple(needs)
    try:
        return tuple(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(f"{variables[own]}'" for own in error.args[1])
        raise DecPomdpError(
            f"the new values depend on each other in a circle: {circle:.200}. Without its prime, a "
            "name is the value before the step"
        ) from None


class _Checker:
    """Each method is told how messages name the factor."""

    def __init__(self, values: dict[str, tuple[str, ...]]) -> None:
        self.values, self.slots = values, {name: slot for slot, name in enumerate(values)}
        self.rounded: list[str] = []
        self._tables: dict[tuple[tuple[int, ...], bytes], Floats] = {}

    def start(self, variable: str, given: Any) -> Floats:
        chances = [*given.values()] if isinstance(given, Mapping) else given
        return self.conditional(f"the start of {variable}", ((), chances), len(chances)).table

    def sensor(self, agent: str, given: Any) -> tuple[Factor, tuple[str, ...]]:
        """A third part may name the observations."""
        what, names = f"the observation of {agent}", None
        if isinstance(given, tuple | list) and len(given) == 3:
            given, names = given[:2], labels(f"observations of {agent}", given[2])
        factor = self.conditional(what, given, names and len(names))
        return factor, names or labels(f"observations of {agent}", factor.table.shape[-1])

    def conditional(self, what: str, given: Any, size: Any) -> Factor:
        """Without a size, the table tells it."""
        parents, table = self._pair(what, given)
        size = size or (table.shape[-1] if table.ndim == len(parents) + 1 and table.size else "n")
        self._check_shape(what, parents, table, size)
        for row in np.argwhere(~((table >= 0) & (table <= 1 + ROUNDING)))[:1]:
            found = table[tuple(row)]
            raise DecPomdpError(f"{self._place(what, parents, row)} has the probability {found:g}")
        total = table.sum(axis=-1, keepdims=True)
        if (off := np.abs(total - 1)).max() > FLOAT_NOISE:
            row = np.unravel_index(off.argmax(), off.shape)
            place = self._place(what, parents, row)
            if off[row] > ROUNDING:
                raise DecPomdpError(f"{place} sums to {total[row]:.6g}, not 1")
            self.rounded.append(f"{place} sums to {total[row]:.8g}")
        return self._factor(parents, table / np.where(off > LAST_BITS, total, 1))

    def reward(self, what: str, given: Any) -> Factor:
        parents, table = self._pair(what, given)
        self._check_shape(what, parents, table)
        for row in np.argwhere(~(np.abs(table) <= limits.REWARD))[:1]:
            raise DecPomdpError(
                f"{self._place(what, parents, row)} is {table[tuple(row)]:g}; rewards must be "
                f"finite and within ±{limits.REWARD:g}"
            )
        return self._factor(parents, table)

    def warn(self) -> None:
        if self.rounded:
            more = f" (and {len(self.rounded) - 1:,} more factors)" * (len(self.rounded) > 1)
            warnings.warn(
                f"rescaled rounded rows to sum to 1: {self.rounded[0]}{more}", stacklevel=4
            )

    def _pair(self, what: str, given: Any) -> tuple[list[str], Floats]:
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise DecPomdpError(f"{what} must be a pair (parents, table), not {given!r:.80}")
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
        return parents, floats(f"the table of {what}", given[1])

    def _check_shape(self, what: str, parents: list[str], table: Floats, *size: Any) -> None:
        wanted = (*(len(self.values[own]) for own in parents), *size)
        if table.shape != wanted:
            axes = ", ".join(parents + ["its own value"] * len(size)) or "no parents"
            raise DecPomdpError(
                f"the table of {what} must have shape ({', '.join(map(str, wanted))}), for {axes}; "
                f"not {table.shape}"
            )

    def _place(self, what: str, parents: list[str], row: Any) -> str:
        given = (f"{name}={self.values[name][row[place]]}" for place, name in enumerate(parents))
        return f"{what} at {', '.join(given)}" if parents else what

    def _factor(self, parents: list[str], table: Floats) -> Factor:
        table = np.array(table + 0.0, order="C")  # our own copy, with no negative zeros
        table.flags.writeable = False
        shared = self._tables.setdefault((table.shape, table.tobytes()), table)
        return Factor(tuple(self.slots[own] for own in parents), shared)
