"""The <Variable> element, which declares the state, action, observation and reward variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.xml_files import Element
from decpomdp.envs.formats.dpomdp.header import NameIndex
from decpomdp.envs.formats.dpomdp.syntax import is_count
from decpomdp.envs.models.names import labels

Role = Literal["vnamePrev", "vnameCurr", "action", "observation", "reward"]

_ROLES: dict[str, Role] = {"ActionVar": "action", "ObsVar": "observation"}
_NUMBERED_PREFIXES = {"StateVar": "s", "ActionVar": "a", "ObsVar": "o"}
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False}


@dataclass(frozen=True, eq=False)
class Variable:
    """A declared name. A state variable has two: for its value before the step, and after it."""

    name: str
    role: Role
    values: tuple[str, ...]
    element: Element
    previous: "Variable | None" = None  # of a vnameCurr
    is_seen: bool = False

    @property
    def size(self) -> int:
        return len(self.values)

    @cached_property
    def index(self) -> NameIndex:
        return NameIndex(f"value of {self.name}", self.values)


class Variables(dict[str, Variable]):
    """All that a file declares, by name and in its order."""

    def __init__(self, section: Element) -> None:
        section.allow("StateVar", "ActionVar", "ObsVar", "RewardVar")
        self._value_count = 0
        for element in section.children:
            with element.blamed():
                self._declare(element)
        for tag in ("StateVar", "ActionVar"):
            if not section.all(tag):
                raise section.error(f"<Variable> lacks <{tag}>")

    def __missing__(self, name: str) -> Variable:
        raise unknown("variable", name, self)

    def of(self, role: Role) -> list[Variable]:
        return [variable for variable in self.values() if variable.role == role]

    def _declare(self, element: Element) -> None:
        if element.tag == "RewardVar":
            element.allow(attributes=["vname"])
            self._add(Variable(element.attribute("vname"), "reward", (), element))
        elif element.tag == "StateVar":
            values = self._values(element, "vnamePrev", "vnameCurr", "fullyObs")
            word = element.attributes.get("fullyObs", "false").strip().lower()
            if word not in _BOOLEANS:
                raise unknown("value of fullyObs", word, _BOOLEANS)
            name = element.attribute("vnamePrev")
            self._add(before := Variable(name, "vnamePrev", values, element, None, _BOOLEANS[word]))
            name = element.attribute("vnameCurr")
            self._add(Variable(name, "vnameCurr", values, element, before, before.is_seen))
        else:
            values = self._values(element, "vname")
            self._add(Variable(element.attribute("vname"), _ROLES[element.tag], values, element))

    def _add(self, variable: Variable) -> None:
        if variable.name in self:
            first = self[variable.name].element.line
            raise DecPomdpError(f"{variable.name!r:.60} is already declared, on line {first}")
        if variable.name == "null":
            raise DecPomdpError("'null' stands for no parents, so it cannot name a variable")
        self[variable.name] = variable

    def _values(self, element: Element, *attributes: str) -> tuple[str, ...]:
        element.allow("ValueEnum", "NumValues", attributes=attributes)
        given = element.one("ValueEnum", "NumValues")
        words = given.words()
        if given.tag == "ValueEnum":
            for wildcard in sorted({"*", "-"}.intersection(words)):
                raise given.error(f"'{wildcard}' stands for all values, so it cannot name one")
            return labels("values", words)
        if len(words) != 1 or not is_count(words[0]) or not int(words[0]):
            raise given.error(f"expected a whole number above 0, not {' '.join(words)!r:.60}")
        self._value_count += int(words[0])
        limits.check_size("values of all variables", self._value_count, limits.STATES)
        return tuple(f"{_NUMBERED_PREFIXES[element.tag]}{index}" for index in range(int(words[0])))
