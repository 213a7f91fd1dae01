"""Building a network from the arguments of FactoredModel, which describes them."""

import graphlib
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.envs.models.factored.checking import FactorChecker, is_factor, listed_factors
from decpomdp.envs.models.factored.functions import Domain
from decpomdp.envs.models.factored.network import Factor, Network, Sum
from decpomdp.envs.models.factored.sums import link_names, links_of, padded, totals_of
from decpomdp.envs.models.names import Spaces, joined_names, labels
from decpomdp.envs.models.validation import floats


class Arguments(NamedTuple):
    start: Any
    actions: Any
    transitions: Any
    observations: Any
    rewards: Any
    sums: Any
    first_observations: Any
    terminal: Any
    legal: Any


class Sensor(NamedTuple):
    """One part of an observation."""

    factor: Factor
    domain: Domain


def network_of(given: Arguments) -> Network:
    reader = _Reader(given)
    checker, variables, agents = reader.checker, reader.variables, reader.agents
    start = [reader.start(variable) for variable in variables]
    transitions = [
        checker.conditional(f"the transition of {variable}", factor, checker.domains[variable])
        for variable, factor in _one_each("transitions", "variable", given.transitions, variables)
    ]
    sensors = [
        reader.sensors(*item)
        for item in _one_each("observations", "agent", given.observations, agents)
    ]
    first_seen = reader.first_observations(sensors)
    rewards = [checker.reward(*item) for item in listed_factors("rewards", given.rewards).items()]
    terminal, legal = reader.terminal(), reader.legal()

    # Only now is it known how many totals each sum needs.
    values = [tuple(map(str, checker.domains[variable])) for variable in variables]
    for total in reader.sums:
        size, links = checker.sum_sizes[total.slot], len(total.terms)
        values += [tuple(map(str, checker.domains[total.name][:size]))] * links
        start += [Factor((), checker.shared(np.eye(1, size)[0]))] * links
    transitions = [*reader.fitted(transitions)]
    for total in reader.sums:
        transitions += links_of(total, checker.sum_sizes[total.slot], checker.shared)
    names = variables + reader.links
    parts = tuple(tuple(tuple(map(str, part.domain)) for part in each) for each in sensors)
    actions = tuple(tuple(map(str, checker.domains[agent])) for agent in agents)
    network = Network(
        spaces=Spaces(agents, actions, tuple(map(joined_names, parts))),
        variables=names,
        values=tuple(values),
        start=tuple(start),
        transitions=tuple(transitions),
        observations=reader.fitted(part.factor for each in sensors for part in each),
        rewards=reader.fitted(rewards),
        order=_sampling_order(names, transitions, len(names) + len(agents)),
        start_order=_sampling_order(names, start, 0),
        parts=parts,
        first_observations=reader.fitted(first_seen),
        sums=tuple(reader.sums),
        terminal=reader.fitted(terminal),
        legal=legal,
    )
    checker.warn()
    return network


class _Reader:
    """Reads the names and the sums when it is made, and then the other arguments one by one."""

    def __init__(self, given: Arguments) -> None:
        self.given = given
        self.variables = variables = _names("start", "variable", given.start)
        self.agents = agents = _names("actions", "agent", given.actions)
        limits.check_size("agents", len(agents), limits.FACTORED_AGENTS)
        if both := set(variables) & set(agents):
            raise DecPomdpError(f"{min(both)!r} names both a variable and an agent")
        terms = _terms_by_sum(given.sums)
        self.links = tuple(link for name in terms for link in link_names(name, len(terms[name])))
        if both := {*self.links} & {*variables, *agents}:
            raise DecPomdpError(f"{min(both)!r} names both a sum and a variable or an agent")

        domains = {agent: _domain(f"actions of {agent}", given.actions[agent]) for agent in agents}
        first_action = len(variables) + len(self.links)
        slots = {name: slot for slot, name in enumerate(variables)}
        slots |= {name: slot for slot, name in enumerate(agents, first_action)}
        slots |= {
            f"{name}'": slot for slot, name in enumerate(variables, first_action + len(agents))
        }
        for name in variables:
            domains[name] = domains[f"{name}'"] = _values(name, given.start[name])
        self.checker = FactorChecker(slots, domains)

        self.sums, first_link = list[Sum](), first_action + len(agents) + len(variables)
        for name, listed in terms.items():
            factors = tuple(self.checker.term(*item) for item in listed.items())
            self.sums.append(Sum(name, factors, range(first_link, first_link + len(factors))))
            first_link += len(factors)
        for total in self.sums:
            self.checker.add_sum(total.name, total.slot, totals_of(total.name, total.terms))
        # The slots that a state alone decides.
        self._state = {*range(len(variables))}
        self._state_sums = {
            total.slot
            for total in self.sums
            if all(self._state.issuperset(term.parents) for term in total.terms)
        }

    def start(self, variable: str) -> Factor:
        what, given = f"the start of {variable}", self.given.start[variable]
        if not is_factor(given):
            given = (), [*given.values()] if isinstance(given, Mapping) else given
        self._check_of_state(what, given, sums=False)
        return self.checker.conditional(what, given[:2], self.checker.domains[variable])

    def sensors(self, agent: str, given: Any) -> list[Sensor]:
        sensors = []
        for what, part in _parts_of(f"the observation of {agent}", given).items():
            is_named = isinstance(part, tuple | list) and len(part) == 3
            listed = part[2] if is_named else self.checker.values_of(what, part)
            domain = _domain(f"observations of {agent}", listed)
            factor = self.checker.conditional(what, part[:2], domain)
            sensors.append(Sensor(factor, domain))
        count = min(math.prod(len(sensor.domain) for sensor in sensors), 10**30)
        if len(sensors) > 1:
            limits.check_size(f"observations of {agent}", count, limits.JOINT_CHOICES)
        return sensors

    def first_observations(self, sensors: Sequence[Sequence[Sensor]]) -> list[Factor]:
        """Return the factors of the first observations, which have the parts of the later ones."""
        if self.given.first_observations is None:
            return []
        factors = []
        firsts = _one_each(
            "first_observations", "agent", self.given.first_observations, self.agents
        )
        for (agent, given), later in zip(firsts, sensors, strict=True):
            parts = _parts_of(f"the first observation of {agent}", given)
            if len(parts) != len(later):
                raise DecPomdpError(
                    f"the first observation of {agent} must have as many parts as its observation: "
                    f"{len(later)}, not {len(parts)}"
                )
            for (what, part), sensor in zip(parts.items(), later, strict=True):
                self._check_of_state(what, part, sums=True)
                factors.append(self.checker.conditional(what, part, sensor.domain))
        return factors

    def terminal(self) -> list[Factor]:
        given = [] if self.given.terminal is None else self.given.terminal
        listed = {"terminal": given} if is_factor(given) else listed_factors("terminal", given)
        for what, factor in listed.items():
            self._check_of_state(what, factor, sums=True)
        factors = (self.checker.condition(*item) for item in listed.items())
        return [factor for factor in factors if factor.table.any()]

    def legal(self) -> tuple[Factor, ...]:
        """Return each agent's allowed actions, or nothing if no action is ever forbidden."""
        given = {} if self.given.legal is None else self.given.legal
        if isinstance(given, Mapping):
            counts = ((agent, len(self.checker.domains[agent])) for agent in self.agents)
            given = {agent: ((), np.ones(count)) for agent, count in counts if given} | {**given}
        factors = []
        for agent, factor in _one_each("legal", "agent", given, self.agents) if given else ():
            self._check_of_state(what := f"what is legal for {agent}", factor, sums=False)
            factors.append(self.checker.choices(what, factor, self.checker.domains[agent]))
        return () if all(factor.table.all() for factor in factors) else tuple(factors)

    def fitted(self, factors: Iterable[Factor]) -> tuple[Factor, ...]:
        """Give the factors that read a sum an entry for each of its totals."""
        sizes, shared = self.checker.sum_sizes, self.checker.shared
        return tuple(
            factor
            if sizes.keys().isdisjoint(factor.parents)
            else Factor(factor.parents, shared(padded(factor, sizes)))
            for factor in factors
        )

    def _check_of_state(self, what: str, given: Any, sums: bool) -> None:
        """Refuse a parent that belongs to a step. The checker names the other faults."""
        parents = given[0] if is_factor(given) else ()
        for name in [parents] if isinstance(parents, str) else parents:
            slot = self.checker.slots.get(name)
            if not (slot is None or slot in self._state or (sums and slot in self._state_sums)):
                raise DecPomdpError(
                    f"{what} depends on the state alone, so its parents are "
                    f"{'sums of such and ' * bool(sums and self.sums)}variables without a prime; "
                    f"not {name}"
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


def _terms_by_sum(sums: Any) -> dict[str, dict[str, Any]]:
    if sums is None or (isinstance(sums, Mapping) and not sums):
        return {}
    names = _names("sums", "sum", sums)
    terms = {name: listed_factors(f"sums[{name!r}]", sums[name]) for name in names}
    for name, listed in terms.items():
        if not listed:
            raise DecPomdpError(f"the sum {name} has no terms")
        for what, term in listed.items():
            for parent in terms.keys() & {*term[0]} if is_factor(term) else ():
                raise DecPomdpError(f"{what} reads the sum {parent}, but sums cannot be nested")
    return terms


def _domain(what: str, given: Any) -> Domain:
    """Check a count or a list of values, and return the values as functions will get them."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    values = [*given] if is_list else given
    names = labels(what, values)
    return range(len(names)) if isinstance(values, numbers.Integral) else list(values)


def _values(variable: str, start: Any) -> Domain:
    what = f"values of {variable}"
    if is_factor(start) and len(start) == 3:
        return _domain(what, start[2])
    if is_factor(start) and callable(start[1]):
        raise DecPomdpError(
            f"the start of {variable} is a function, so a third item must list the values"
        )
    if is_factor(start):
        return _domain(
            what, (1, *floats(f"the table of the start of {variable}", start[1]).shape)[-1]
        )
    if isinstance(start, Mapping):
        return _domain(what, start)
    if (chances := floats(f"the start of {variable}", start)).ndim != 1 or not chances.size:
        raise DecPomdpError(
            f"the start of {variable} must list its values' probabilities, not {start!r:.80}"
        )
    return _domain(what, chances.size)


def _parts_of(what: str, given: Any) -> dict[str, Any]:
    """Return the parts of an observation, by their names for messages."""
    is_list = isinstance(given, list | tuple) and len(given) > 0 and all(map(is_factor, given))
    if not is_list:
        return {what: given}
    return {f"part {index} of {what}": part for index, part in enumerate(given)}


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
