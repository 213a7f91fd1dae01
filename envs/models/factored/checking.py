"""Checking the arguments of FactoredModel, and building its network from them."""

import graphlib
import hashlib
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import Spaces, joined_names, labels
from decpomdp.envs.models.validation import FLOAT_NOISE, ROUNDING, floats

EXACT_SUM_TOLERANCE = 1e-14  # a row this near to 1 is not rescaled, so that saving loses nothing


def network_of(
    start: Any, actions: Any, transitions: Any, observations: Any, rewards: Any, first_seen: Any
) -> Network:
    """Check the factors and build their network. FactoredModel describes the arguments."""
    variables = _names("start", "variable", start)
    agents = _names("actions", "agent", actions)
    limits.check_size("agents", len(agents), limits.FACTORED_AGENTS)
    if both := set(variables) & set(agents):
        raise DecPomdpError(f"{min(both)!r} names both a variable and an agent")
    action_names = tuple(labels(f"actions of {agent}", actions[agent]) for agent in agents)
    values = tuple(_value_names(variable, start[variable]) for variable in variables)
    domains = dict(zip(variables + agents, values + action_names, strict=True))
    checker = _FactorChecker(domains | {f"{name}'": domains[name] for name in variables})

    start_factors = tuple(checker.start(variable, start[variable]) for variable in variables)
    transition_factors = tuple(
        checker.conditional(f"the transition of {variable}", given, len(domains[variable]))
        for variable, given in _one_each("transitions", "variable", transitions, variables)
    )
    sensors = [
        checker.sensor(agent, given)
        for agent, given in _one_each("observations", "agent", observations, agents)
    ]
    parts, part_values = zip(*sensors, strict=True)
    first_factors: list[Factor] = []
    if first_seen is not None:
        by_agent = _one_each("first_observations", "agent", first_seen, agents)
        for (agent, given), later in zip(by_agent, parts, strict=True):
            first_factors += checker.first_sensor(agent, given, later)
    if isinstance(rewards, str | Mapping) or not isinstance(rewards, Iterable):
        raise DecPomdpError(f"rewards must be a list of (parents, table), not {rewards!r:.80}")
    reward_factors = tuple(
        checker.reward(f"rewards[{index}]", given) for index, given in enumerate(rewards)
    )
    order = _sampling_order(variables, transition_factors, len(variables) + len(agents))
    start_order = _sampling_order(variables, start_factors, 0)
    checker.warn()
    return Network(
        spaces=Spaces(agents, action_names, tuple(map(joined_names, part_values))),
        variables=variables,
        values=values,
        start=start_factors,
        transitions=transition_factors,
        observations=tuple(factor for factors in parts for factor in factors),
        rewards=reward_factors,
        order=order,
        start_order=start_order,
        parts=tuple(map(tuple, part_values)),
        first_observations=tuple(first_factors),
    )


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


def _is_factor(given: Any) -> bool:
    """Tell (parents, table) from a list of probabilities, or from a list of such pairs."""
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        return False
    parents = given[0]
    is_list = isinstance(parents, tuple | list) and all(isinstance(name, str) for name in parents)
    return is_list or (isinstance(parents, str) and isinstance(given[1], Iterable))


def _parts_of(what: str, given: Any) -> dict[str, Any]:
    """Return the parts of an observation, by their names for messages."""
    is_list = isinstance(given, list | tuple) and len(given) > 0 and all(map(_is_factor, given))
    if not is_list:
        return {what: given}
    return {f"part {index} of {what}": part for index, part in enumerate(given)}


def _value_names(variable: str, start: Any) -> tuple[str, ...]:
    if _is_factor(start):
        shape = floats(f"the table of the start of {variable}", start[1]).shape
        return labels(f"values of {variable}", start[2] if len(start) == 3 else (1, *shape)[-1])
    if isinstance(start, Mapping):
        return labels(f"values of {variable}", start)
    if (chances := floats(f"the start of {variable}", start)).ndim != 1 or not chances.size:
        raise DecPomdpError(
            f"the start of {variable} must list its values' probabilities, not {start!r:.80}"
        )
    return labels(f"values of {variable}", chances.size)


def _one_each(argument: str, kind: str, given: Any, names: Sequence[str]) -> list[tuple[str, Any]]:
    """Check that a dict has exactly these names as keys, and list its items in their order."""
    if not isinstance(given, Mapping):
        raise DecPomdpError(f"{argument} must be a dict by {kind} name, not {given!r:.80}")
    for stray in sorted(given.keys() - set(names), key=str):
        raise DecPomdpError(f"{argument}: {unknown(kind, stray, names)}")
    for missing in (name for name in names if name not in given):
        raise DecPomdpError(f"{argument} has no factor for the {kind} {missing}")
    return [(name, given[name]) for name in names]


def _sampling_order(
    variables: Sequence[str], factors: Sequence[Factor], first_slot: int
) -> tuple[int, ...]:
    """Order the variables so that each comes after its parents from `first_slot` on.

    That slot is 0 for the start, and that of the first new value for the transitions.
    """
    needs = {
        variable: [slot - first_slot for slot in factor.parents if slot >= first_slot]
        for variable, factor in enumerate(factors)
    }
    if not any(needs.values()):
        return tuple(needs)
    try:
        return tuple(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(variables[index] + "'" * (first_slot > 0) for index in error.args[1])
    if not first_slot:
        raise DecPomdpError(f"the starts depend on each other in a circle: {circle:.200}")
    raise DecPomdpError(
        f"the new values depend on each other in a circle: {circle:.200}. Without its prime, a "
        "name is the value before the step"
    )


class _FactorChecker:
    """Checks factors one by one. In its methods, `what` is the factor's name for messages."""

    def __init__(self, values: dict[str, tuple[str, ...]]) -> None:
        self.values = values  # by parent: the names of its values
        self.slots = {name: slot for slot, name in enumerate(values)}
        self.rounded: list[str] = []  # a remark for each factor that had to be rescaled
        self._tables: dict[tuple[tuple[int, ...], bytes], Floats] = {}

    def start(self, variable: str, given: Any) -> Factor:
        if not _is_factor(given):
            given = (), [*given.values()] if isinstance(given, Mapping) else given
        return self._at_start(f"the start of {variable}", given[:2], len(self.values[variable]))

    def sensor(self, agent: str, given: Any) -> tuple[list[Factor], list[tuple[str, ...]]]:
        """Return the factors of an agent's observation, and the names of each one's values."""
        factors, names = [], []
        for what, part in _parts_of(f"the observation of {agent}", given).items():
            listed: Any = None
            if isinstance(part, tuple | list) and len(part) == 3:
                listed, part = labels(f"observations of {agent}", part[-1]), part[:-1]
            factors.append(factor := self.conditional(what, part, listed and len(listed)))
            names.append(listed or labels(f"observations of {agent}", factor.table.shape[-1]))
        if len(names) > 1:
            count = min(math.prod(map(len, names)), 10**30)
            limits.check_size(f"observations of {agent}", count, limits.JOINT_CHOICES)
        return factors, names

    def first_sensor(self, agent: str, given: Any, later: Sequence[Factor]) -> list[Factor]:
        """Return the factors of a first observation, which has the parts of the later ones."""
        parts = _parts_of(f"the first observation of {agent}", given)
        if len(parts) != len(later):
            raise DecPomdpError(
                f"the first observation of {agent} must have as many parts as its observation: "
                f"{len(later)}, not {len(parts)}"
            )
        return [
            self._at_start(what, part, factor.table.shape[-1])
            for (what, part), factor in zip(parts.items(), later, strict=True)
        ]

    def _at_start(self, what: str, given: Any, size: int) -> Factor:
        parents, table = self._parents_and_table(what, given)
        for name in parents:
            if f"{name}'" not in self.slots:
                raise DecPomdpError(
                    f"{what} comes before any step, so its parents are variables without a prime; "
                    f"not {name}"
                )
        return self.conditional(what, (parents, table), size)

    def conditional(self, what: str, given: Any, size: Any) -> Factor:
        """Check a conditional distribution over `size` values, or as many as its table has."""
        parents, table = self._parents_and_table(what, given)
        size = size or (table.shape[-1] if table.ndim == len(parents) + 1 and table.size else "n")
        self._check_shape(what, parents, table, size)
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
        parents, table = self._parents_and_table(what, given)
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

    def _parents_and_table(self, what: str, given: Any) -> tuple[list[str], Floats]:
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
        wanted = (*(len(self.values[name]) for name in parents), *size)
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
        table = np.asarray(table + 0.0, order="C")  # our own copy, with no negative zeros
        table.flags.writeable = False
        shared = self._tables.setdefault((table.shape, hashlib.sha256(table.data).digest()), table)
        return Factor(tuple(self.slots[name] for name in parents), shared)
