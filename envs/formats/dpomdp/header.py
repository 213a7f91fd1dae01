"""The sections that declare a file's agents, states, actions, observations, start and discount."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, real_number, unknown, whole_number
from decpomdp.envs.formats.dpomdp.syntax import (
    COMMENT_MARK,
    HEADER_KEYWORDS,
    KEYWORDS,
    PER_AGENT_KEYWORDS,
    LineError,
    Statement,
    adds_up_to,
    is_count,
    parse_number,
    words,
)
from decpomdp.envs.models.names import Names, labels, numbered_agents

_REQUIRED_SECTIONS = ("states", "actions", "observations")
_SECTION_WITHOUT_COLON = re.compile(
    rf"\s*({'|'.join(HEADER_KEYWORDS)})\s+(uniform|rewards?|costs?|[\d.]+)(?!\S)"
)
_DECIMAL = re.compile(r"-*(\d+\.?\d*|\.\d+)")


class NameIndex(dict[str, int]):
    """The index of each of some names. A word that is no name is read as an index itself."""

    def __init__(self, kind: str, names: Sequence[str]) -> None:
        super().__init__((name, index) for index, name in enumerate(names))
        self.kind = kind

    def __missing__(self, word: str) -> int:
        if not is_count(word):
            raise unknown(self.kind, word, self)
        return whole_number(f"the index of the {self.kind}", int(word), 0, len(self) - 1)

    def accepts(self, word: str) -> bool:
        return word in self or (is_count(word) and int(word) < len(self))


class Header(NamedTuple):
    """All that a file says outside its T:, O: and R: statements."""

    names: Names
    start: Floats
    has_start: bool  # without a 'start:' section, the start is uniform
    discount: float
    reward_sign: float  # -1 where the file gives costs
    is_mdp: bool  # it is a .pomdp file without 'observations:', so the agent observes the state


def is_complete(statements: list[Statement], is_pomdp: bool) -> bool:
    """Tell whether these sections declare every name that the tables can use."""
    needed = _REQUIRED_SECTIONS if is_pomdp else (*_REQUIRED_SECTIONS, "agents")
    return set(needed) <= {statement.keyword for statement in statements}


def read_header(statements: list[Statement], is_pomdp: bool) -> Header:
    """Read the header's sections, in any order. Without an 'agents:' section there is one agent."""
    sections: dict[str, Statement] = {}
    for statement in statements:
        name = statement.keyword.split()[0]  # 'start include' is a kind of 'start'
        if name in sections:
            cause = f"a second '{name}:' section; the first is on line {sections[name].line}"
            raise LineError(statement.line, cause)
        _check_colons(statement, is_pomdp)
        sections[name] = statement
    missing = [name for name in _REQUIRED_SECTIONS if name not in sections]
    is_mdp = is_pomdp and missing == ["observations"]
    if missing and not is_mdp:
        listed = ", ".join(f"'{name}:'" for name in missing)
        raise DecPomdpError(f"missing section: {listed}")

    agents: Sequence[object] = numbered_agents(1)
    if "agents" in sections:
        with _data_of(sections["agents"]) as data:
            team = _names_or_indices("agents", data, limits.AGENTS)
            agents = numbered_agents(len(team)) if isinstance(team, range) else team
    with _data_of(sections["states"]) as data:
        states = _names_or_indices("states", data, limits.STATES)
    actions = _names_by_agent(sections["actions"], len(agents), is_pomdp)
    observations = [states]
    if not is_mdp:
        observations = _names_by_agent(sections["observations"], len(agents), is_pomdp)
    limits.check_shape(len(states), [*map(len, actions)], [*map(len, observations)])
    names = Names.checked(states, actions, observations, agents)

    start = np.full(len(names.states), 1 / len(names.states))
    if "start" in sections:
        with _data_of(sections["start"]) as data:
            start = _start(sections["start"].keyword, data, NameIndex("state", names.states))
    discount = 1.0
    if "discount" in sections:
        with _data_of(sections["discount"]) as data:
            discount = real_number("the discount", parse_number(" ".join(data)), 0, 1)
    reward_sign = 1.0
    if "values" in sections:
        with _data_of(sections["values"]) as data:
            kind = " ".join(data).lower().removesuffix("s")
            if kind not in ("reward", "cost"):
                raise unknown("kind of values", " ".join(data), ["reward", "cost"])
            reward_sign = -1.0 if kind == "cost" else 1.0
    return Header(names, start, "start" in sections, discount, reward_sign, is_mdp)


def _check_colons(statement: Statement, is_pomdp: bool) -> None:
    """Refuse a section that has a second colon, or that has swallowed one which lacks its colon."""
    name = statement.keyword
    first, *further = statement.fields
    if further and first.strip() in KEYWORDS:  # in a .pomdp file, the next section has begun
        raise LineError(statement.line, f"the '{name}:' section is empty")
    if further:
        raise LineError(statement.line, f"one colon too many in the '{name}:' section")
    if is_pomdp or name not in PER_AGENT_KEYWORDS:
        later_lines = statement.below if first.strip() else statement.below[1:]
        for line in later_lines:
            if match := _SECTION_WITHOUT_COLON.match(line):
                cause = f"'{match[1]}' lacks its colon, and so is part of the '{name}:' section"
                raise LineError(statement.line, cause)


@contextlib.contextmanager
def _data_of(statement: Statement) -> Iterator[list[str]]:
    """Yield the statement's words, and add its line number to any error in the `with` block."""
    try:
        yield statement.data()
    except DecPomdpError as error:
        raise LineError(statement.line, error) from None


def _is_lone_count(data: list[str]) -> bool:
    """Tell whether the words are one count. A lone 0 cannot be a count, so it is a name."""
    return len(data) == 1 and is_count(data[0]) and int(data[0]) > 0


def _names_or_indices(kind: str, data: list[str], limit: int) -> Sequence[object]:
    """Return the names that the words list, or a range if they are a count."""
    counted = _is_lone_count(data)
    limits.check_size(kind, int(data[0]) if counted else len(data), limit)
    if "*" in data:
        raise DecPomdpError(f"'*' stands for all {kind}, so it cannot name one")
    if len(data) == 1 and not data[0].isdigit() and _DECIMAL.fullmatch(data[0]):
        raise DecPomdpError(f"the number of {kind} must be a whole number above 0, not {data[0]}")
    return range(int(data[0])) if counted else labels(kind, data)


def _names_by_agent(statement: Statement, agents: int, is_pomdp: bool) -> list[Sequence[object]]:
    """Read an 'actions:' or 'observations:' section, which has a line for each agent."""
    kind = statement.keyword
    text = "\n".join([*statement.fields, *statement.below, ""])

    def words_by_line(after_comment: str) -> list[list[str]]:
        lines = text.replace(f"{COMMENT_MARK}\n", after_comment).split("\n")
        return [*filter(None, map(words, lines))]

    as_written = words_by_line(after_comment="\n")
    by_agent = [statement.data()] if is_pomdp else as_written
    if len(by_agent) > agents and len(continued := words_by_line(after_comment=" ")) == agents:
        by_agent = continued  # for MADP, a line goes on after a comment
    with _data_of(statement):
        if is_pomdp and len(as_written) > 1 and all(map(_is_lone_count, as_written)):
            raise DecPomdpError(f"'{kind}:' has a count for each of {len(as_written)} agents")
        if len(by_agent) != agents:
            raise DecPomdpError(
                f"'{kind}:' needs one line for each of {agents} agents, not {len(by_agent)}"
            )
        return [_names_or_indices(kind, data, limits.JOINT_CHOICES) for data in by_agent]


def _start(keyword: str, data: list[str], states: NameIndex) -> Floats:
    """Read the start: 'uniform', a probability for each state, or states to include or exclude."""
    if keyword == "start" and not (len(data) == 1 and data[0] in states):
        if [word.lower() for word in data] == ["uniform"]:
            return np.full(len(states), 1 / len(states))
        has_names = any(word in states and not is_count(word) for word in data)
        if len(data) == len(states) and (not has_names or adds_up_to(1, data)) and data != ["0"]:
            return np.array([parse_number(word) for word in data])
        if len(data) != 1 and not has_names:
            raise DecPomdpError(f"'start:' needs {len(states)} probabilities, not {len(data)}")
    chosen = np.zeros(len(states), dtype=bool)
    chosen[[states[word] for word in data]] = True
    if keyword == "start exclude":
        chosen = ~chosen
    if not chosen.any():
        raise DecPomdpError("no state is left to start in")
    return np.asarray(chosen / chosen.sum(), dtype=np.float64)
