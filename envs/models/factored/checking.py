"""Checking the arguments of FactoredModel, and building its network from them."""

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

EXACT_SUM_TOLERANCE = 1e-14  # a row this near to 1 is not rescaled, so that saving loses nothing


def network_of(
    start: Any, actions: Any, transitions: Any, observations: Any, rewards: Any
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

    start_tables = tuple(checker.start(variable, start[variable]) for variable in variables)
    transition_factors = tuple(
        checker.conditional(f"the transition of {variable}", given, len(domains[variable]))
        for variable, given in _one_each("transitions", "variable", transitions, variables)
    )
    sensors = [
        checker.sensor(agent, given)
        for agent, given in _one_each("observations", "agent", observations, agents)
    ]
    observation_factors, observation_names = zip(*sensors, strict=True)
    if isinstance(rewards, str | Mapping) or not isinstance(rewards, Iterable):
        raise DecPomdpError(f"rewards must be a list of (parents, table), not {rewards!r:.80}")
    reward_factors = tuple(
        checker.reward(f"rewards[{index}]", given) for index, given in enumerate(rewards)
    )
    order = _sampling_order(variables, transition_factors, len(variables) + len(agents))
    checker.warn()
    spaces = Spaces(agents, action_names, observation_names)
    factors = transition_factors, observation_factors, reward_factors
    return Network(spaces, variables, values, start_tables, *factors, order)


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
    """Check that a dict has exactly these names as keys, and list its items in their order."""
    if not isinstance(given, Mapping):
        raise DecPomdpError(f"{argument} must be a dict by {kind} name, not {given!r:.80}")
    for stray in sorted(given.keys() - set(names), key=str):
        raise DecPomdpError(f"{argument}: {unknown(kind, stray, names)}")
    for missing in (name for name in names if name not in given):
        raise DecPomdpError(f"{argument} has no factor for the {kind} {missing}")
    return [(name, given[name]) for name in names]


def _sampling_order(
    variables: Sequence[str], transitions: Sequence[Factor], first_next_slot: int
) -> tuple[int, ...]:
    """Order the variables so that each comes after those whose new value it depends on."""
    needs = {
        variable: [slot - first_next_slot for slot in factor.parents if slot >= first_next_slot]
        for variable, factor in enumerate(transitions)
    }
    if not any(needs.values()):
        return tuple(needs)
    try:
        return tuple(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(f"{variables[index]}'" for index in error.args[1])
        raise DecPomdpError(
            f"the new values depend on each other in a circle: {circle:.200}. Without its prime, a "
            "name is the value before the step"
        ) from None


class _FactorChecker:
    """Checks factors one by one. In its methods, `what` is the factor's name for messages."""

    def __init__(self, values: dict[str, tuple[str, ...]]) -> None:
        self.values = values  # by parent: the names of its values
        self.slots = {name: slot for slot, name in enumerate(values)}
        self.rounded: list[str] = []  # a remark for each factor that had to be rescaled
        self._tables: dict[tuple[tuple[int, ...], bytes], Floats] = {}

    def start(self, variable: str, given: Any) -> Floats:
        chances = [*given.values()] if isinstance(given, Mapping) else given
        return self.conditional(f"the start of {variable}", ((), chances), len(chances)).table

    def sensor(self, agent: str, given: Any) -> tuple[Factor, tuple[str, ...]]:
        """Return an agent's observation factor and names, which a third part may give."""
        names = None
        if isinstance(given, tuple | list) and len(given) == 3:
            given, names = given[:2], labels(f"observations of {agent}", given[2])
        factor = self.conditional(f"the observation of {agent}", given, names and len(names))
        return factor, names or labels(f"observations of {agent}", factor.table.shape[-1])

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
        return self._factor(parents, table / np.where(off > EXACT_SUM_TOLERANCE, total, 1))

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
        table = np.array(table + 0.0, order="C")  # our name copy, with no negative zeros
        table.flags.writeable = False
        shared = self._tables.setdefault((table.shape, table.tobytes()), table)
        return Factor(tuple(self.slots[name] for name in parents), shared)
