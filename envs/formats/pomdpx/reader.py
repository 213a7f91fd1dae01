"""Turning a POMDPX file's functions into the factors of a model with one agent.

The agent's action is the combination of the action variables. Its observation has a part for each
fullyObs variable, and then one for each function of <ObsFunction>. The fullyObs variables come
first in the state, as they do for SARSOP, whose policies number states in that order.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, real_number
from decpomdp.core.files import FilePath
from decpomdp.core.xml_files import Element, read_xml
from decpomdp.envs.formats.dpomdp.syntax import parse_number
from decpomdp.envs.formats.pomdpx.parameters import table_of
from decpomdp.envs.formats.pomdpx.variables import Role, Variable, Variables
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.names import joined_names, numbered_agents
from decpomdp.envs.models.validation import ROUNDING

MOST_AXES = 30  # of one function; NumPy 1 has arrays of up to 32
SAME_PROBABILITY = 1e-14  # rows that differ by less are equal but for rounding


class _Section(NamedTuple):
    tag: str
    child: str
    defines: Role
    parents: tuple[Role, ...]


_STEP: tuple[Role, ...] = ("action", "vnamePrev", "vnameCurr")
_START = _Section("InitialStateBelief", "CondProb", "vnamePrev", ("vnamePrev",))
_TRANSITIONS = _Section("StateTransitionFunction", "CondProb", "vnameCurr", _STEP)
_OBSERVATIONS = _Section("ObsFunction", "CondProb", "observation", _STEP)
_REWARDS = _Section("RewardFunction", "Func", "reward", (*_STEP, "observation"))


class _Function(NamedTuple):
    parents: list[Variable]
    drawn: list[Variable]  # none for a reward
    table: Floats  # [parents..., drawn...]


def read_model(path: FilePath) -> FactoredModel:
    """Read the model in a file. Every error names the file and a line."""
    root = read_xml(path, "pomdpx")
    sections = (section.tag for section in (_START, _TRANSITIONS, _OBSERVATIONS, _REWARDS))
    root.allow("Description", "Discount", "Variable", *sections, attributes=None)
    with (element := root.one("Discount")).blamed():
        discount = real_number("the discount", parse_number(" ".join(element.words())), 0, 1)
    with root.blamed():
        return _Reader(root).model(discount)


class _Reader:
    def __init__(self, root: Element) -> None:
        self.root = root
        self.variables = Variables(root.one("Variable"))
        self.actions = self.variables.of("action")
        self.state = sorted(self.variables.of("vnamePrev"), key=lambda each: not each.is_seen)
        self.names = _names_in_model(self.variables.of("vnameCurr"))
        (self.agent,) = numbered_agents(1)
        while self.agent in self.names.values():
            self.agent += "_"
        self.cells = 0  # in all tables so far

    def model(self, discount: float) -> FactoredModel:
        limits.check_size("actions", _combinations(self.actions), limits.JOINT_CHOICES)
        seen = [variable for variable in self.state if variable.is_seen]
        if self.root.optional(_START.tag) is None and len(seen) == len(self.state):
            start = [_Function([], [each], np.full(each.size, 1 / each.size)) for each in seen]
        else:
            start = self._functions(_START)
        starts = self._by_variable(start)
        transitions = self._by_variable(self._functions(_TRANSITIONS))
        sensors = self._functions(_OBSERVATIONS)
        rewards = [self._mean_reward(reward, sensors) for reward in self._functions(_REWARDS)]

        parts, first_parts = [], []
        for variable in seen:
            self._reserve([variable, variable])
            name, same = self.names[variable], np.eye(variable.size)
            parts.append(([f"{name}'"], same, variable.values))
            first_parts.append(([name], same))
        for sensor in sensors:
            parents, table = self._factor(sensor)
            names = joined_names(variable.values for variable in sensor.drawn)
            parts.append((parents, table.reshape(*table.shape[: len(parents)], -1), names))
            first_parts.append(([], np.eye(1, len(names))[0]))  # no sensor has been read yet
        # Where the seen variables can start in one way only, seeing them tells the agent nothing.
        tables = (starts[self.names[variable]][1] for variable in seen)
        sees_first = any(len(np.unique(table.nonzero()[-1])) > 1 for table in tables)
        order = {self.names[variable]: variable.values for variable in self.state}
        return FactoredModel(
            start={name: (*starts[name], values) for name, values in order.items()},
            actions={self.agent: joined_names(variable.values for variable in self.actions)},
            transitions={name: transitions[f"{name}'"] for name in order},
            observations={self.agent: parts or [([], np.ones(1), ("nothing",))]},
            rewards=[*map(self._factor, rewards)],
            discount=discount,
            first_observations={self.agent: first_parts} if sees_first else None,
        )

    def _functions(self, section: _Section) -> list[_Function]:
        """Read a section, in which each variable of its role is defined once, in their order."""
        wanted = self.variables.of(section.defines)
        holder = self.root.one(section.tag) if wanted else self.root.optional(section.tag)
        if holder is None:
            return []
        holder.allow(section.child)
        lines: dict[Variable, int] = {}
        functions: dict[Variable, _Function] = {}
        for element in holder.children:
            element.allow("Var", "Parent", "Parameter")
            defined = self._listed(element.one("Var"), section, (section.defines,))
            for variable in defined:
                if variable in lines:
                    first = lines[variable]
                    raise element.error(f"{variable.name} already has a function, on line {first}")
                lines[variable] = element.line
            with element.blamed():
                functions[defined[0]] = self._function(element, section, defined)
        for variable in wanted:
            if variable not in lines:
                raise holder.error(f"<{section.tag}> has no <{section.child}> for {variable.name}")
        return [functions[variable] for variable in wanted if variable in functions]

    def _function(self, element: Element, section: _Section, defined: list[Variable]) -> _Function:
        listing = element.one("Parent")
        has_none = [word.lower() for word in listing.words()] in ([], ["null"])
        parents = [] if has_none else self._listed(listing, section, section.parents)
        for variable in defined:
            if variable in parents:
                raise listing.error(f"{variable.name} is its own parent")
        if section is _REWARDS and len(defined) > 1:
            raise DecPomdpError("a <Func> defines one reward variable")
        drawn = [] if section is _REWARDS else defined
        self._reserve([*parents, *drawn])
        function = _Function(parents, drawn, table_of(element.one("Parameter"), parents, drawn))
        _check_numbers(function, " ".join(variable.name for variable in defined))
        return function

    def _listed(self, element: Element, section: _Section, roles: Sequence[Role]) -> list[Variable]:
        with element.blamed():
            listed = [self.variables[name] for name in element.words()]
        if not listed or len(set(listed)) < len(listed):
            raise element.error(f"<{element.tag}> must list variables, and each of them once")
        for variable in listed:
            if variable.role not in roles:
                raise element.error(
                    f"{variable.name} is declared as {variable.role}, but in <{section.tag}>, "
                    f"<{element.tag}> takes only {' or '.join(roles)}"
                )
        return listed

    def _reserve(self, axes: Sequence[Variable]) -> None:
        """Refuse a table over these variables if it would pass a limit."""
        limits.check_size("variables in one function", len(axes), MOST_AXES)
        self.cells += _combinations(axes)
        limits.check_size("cells in the functions' tables", self.cells, limits.ENTRIES)

    def _by_variable(self, functions: list[_Function]) -> dict[str, tuple[list[str], Floats]]:
        return {
            self.names[link.drawn[0]]: self._factor(link)
            for function in functions
            for link in _chain(function)
        }

    def _mean_reward(self, reward: _Function, sensors: list[_Function]) -> _Function:
        """Replace a reward that depends on observations by its mean, which keeps every value."""
        for sensor in sensors:
            if set(sensor.drawn) & set(reward.parents):
                axes = [*dict.fromkeys([*reward.parents, *sensor.parents, *sensor.drawn])]
                kept = [variable for variable in axes if variable not in sensor.drawn]
                self._reserve(axes)
                drawn_axes = tuple(range(len(sensor.parents), sensor.table.ndim))
                chances = sensor.table / sensor.table.sum(drawn_axes, keepdims=True)
                operands: list[Any] = [reward.table, [*map(axes.index, reward.parents)]]
                operands += [chances, [*map(axes.index, sensor.parents + sensor.drawn)]]
                reward = _Function(kept, [], np.einsum(*operands, [*map(axes.index, kept)]))
        return reward

    def _factor(self, function: _Function) -> tuple[list[str], Floats]:
        """Name the parents as the model does. All action variables become one first axis."""
        parents, drawn, table = function
        others = [variable for variable in parents if variable.role != "action"]
        names = [self.names[variable] for variable in others]
        if len(others) == len(parents):
            return names, table
        axes = [*self.actions, *others, *drawn]
        if len(axes) > table.ndim:
            self._reserve(axes)
        given = [*parents, *drawn]
        table = table.transpose([given.index(variable) for variable in axes if variable in given])
        table = table.reshape([variable.size if variable in given else 1 for variable in axes])
        table = np.broadcast_to(table, [variable.size for variable in axes])
        return [self.agent, *names], table.reshape(-1, *table.shape[len(self.actions) :])


def _combinations(variables: Sequence[Variable]) -> int:
    return min(math.prod(variable.size for variable in variables), 10**30)


def _names_in_model(current: list[Variable]) -> dict[Variable, str]:
    """Call the pair x_0 and x_1 by the names x and x'. Any other pair is named by its first."""
    pairs = [(variable.previous, variable) for variable in current if variable.previous]
    stems = [
        before.name.removesuffix("_0") if after.name == f"{before.name[:-2]}_1" else before.name
        for before, after in pairs
    ]
    if len(set(stems)) < len(stems) or not all(stems):
        stems = [before.name for before, _ in pairs]
    names: dict[Variable, str] = {}
    for (before, after), stem in zip(pairs, stems, strict=True):
        names |= {before: stem, after: f"{stem}'"}
    return names


def _check_numbers(function: _Function, name: str) -> None:
    """Refuse, in the file's own words, a function that is no distribution or no reward."""
    parents, drawn, table = function

    def place(cell: Any, shape: tuple[int, ...]) -> str:
        pairs = zip(parents, np.unravel_index(cell, shape), strict=False)
        values = ", ".join(f"{parent.name}={parent.values[value]}" for parent, value in pairs)
        return f"{name} at {values}" if values else name

    low, high = (0, 1 + ROUNDING) if drawn else (-limits.REWARD, limits.REWARD)
    for cell in (table.argmin(), table.argmax()):
        if not low <= (number := table.flat[cell]) <= high:
            kind = "probability" if drawn else "reward"
            raise DecPomdpError(f"{place(cell, table.shape)} has the impossible {kind} {number:g}")
    if drawn:
        sums = table.reshape(_combinations(parents), -1).sum(axis=1)
        if abs(sums[row := np.abs(sums - 1).argmax()] - 1) > ROUNDING:
            where = place(row, table.shape[: len(parents)])
            raise DecPomdpError(f"the probabilities of {where} sum to {sums[row]:.6g}, not 1")


def _chain(function: _Function) -> Iterator[_Function]:
    """Split a distribution over several variables by the chain rule, into one for each."""
    parents, drawn, joint = function
    while len(drawn) > 1:
        *drawn, last = drawn
        marginal = joint.sum(axis=-1, keepdims=True)
        # Rows that cannot occur get the mean of the others, so that they add no dependence.
        mean = joint.reshape(-1, last.size).sum(axis=0) / joint.sum()
        table = np.where(marginal > 0, joint / np.where(marginal > 0, marginal, 1), mean)
        given = [*parents, *drawn]
        for axis in reversed(range(len(given))):
            if np.ptp(table, axis=axis).max() < SAME_PROBABILITY:
                table = table.take(0, axis)
                del given[axis]
        yield _Function(given, [last], table)
        joint = marginal[..., 0]
    yield _Function(parents, drawn, joint)
