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
    BY_AGENT,
    COMMENT,
    HEADER,
    TABLES,
    LineError,
    Statement,
    adds_up_to,
    is_count,
    number,
    words,
)
from decpomdp.envs.models.names import Names, labels, numbered_agents

REQUIRED = ("states", "actions", "observations")
_LOST_COLON = re.compile(rf"\s*({'|'.join(HEADER)})\s+(uniform|rewards?|costs?|[\d.]+)(?!\S)")
_DECIMAL = re.compile(r"-*(\d+\.?\d*|\.\d+)")


class Lookup(dict[str, int]):
    """Finds a word among names or, failing that, reads it as an index."""

    def __init__(self, kind: str, names: Sequence[str]) -> None:
        super().__init__((name, index) for index, name in enumerate(names))
        self.kind = kind

    def __missing__(self, word: str) -> int:
        if not is_count(word):
            raise unknown(self.kind, word, self)
        return whole_number(f"the index of the {self.kind}", int(word), 0, len(self) - 1)

    def knows(self, word: str) -> bool:
        return word in self or (is_count(word) and int(word) < len(self))


class Header(NamedTuple):
    names: Names
    start: Floats
    has_start: bool
    discount: float
    sign: float  # of the rewards: -1 where they are costs


def is_complete(statements: list[Statement], stream: bool) -> bool:
    """Whether they name all that the tables speak of."""
    return {*REQUIRED, *["agents"] * (not stream)} <= {own.keyword for own in statements}


def read_header(statements: list[Statement], stream: bool) -> Header:
    """A stream of tokens is a .pomdp file, which has one agent."""
    sections: dict[str, Statement] = {}
    for statement in statements:
        name = statement.keyword.split()[0]
        if name in sections:
            cause = f"a second '{name}:' section; the first is on line {sections[name].line}"
            raise LineError(statement.line, cause)
        _check_colons(statement, stream)
        sections[name] = statement
    if missing := [f"'{name}:'" for name in REQUIRED if name not in sections]:
        raise DecPomdpError(f"missing section: {', '.join(missing)}")

    agents: Sequence[object] = numbered_agents(1)
    if "agents" in sections:
        with _reading(sections["agents"]) as data:
            team = _declared("agents", data, limits.AGENTS)
            agents = numbered_agents(len(team)) if isinstance(team, range) else team
    with _reading(sections["states"]) as data:
        states = _declared("states", data, limits.STATES)
    actions = _by_agent(sections["actions"], len(agents), stream)
    observations = _by_agent(sections["observations"], len(agents), stream)
    limits.check_shape(len(states), [*map(len, actions)], [*map(len, observations)])
    names = Names.checked(states, actions, observations, agents)

    start, discount, sign = np.full(len(names.states), 1 / len(names.states)), 1.0, 1.0
    if "start" in sections:
        with _reading(sections["start"]) as data:
            start = _start(sections["start"].keyword, data, Lookup("state", names.states))
    if "discount" in sections:
        with _reading(sections["discount"]) as data:
            discount = real_number("the discount", number(" ".join(data)), 0, 1)
    if "values" in sections:
        with _reading(sections["values"]) as data:
            kind = " ".join(data).lower().removesuffix("s")
            if kind not in ("reward", "cost"):
                raise unknown("kind of values", " ".join(data), ["reward", "cost"])
            sign = -1.0 if kind == "cost" else 1.0
    return Header(names, start, "start" in sections, discount, sign)


def _check_colons(statement: Statement, stream: bool) -> None:
    name, (first, *further) = statement.keyword, statement.fields
    if further and first.strip() in HEADER + TABLES:  # in a stream, the next section has begun
        raise LineError(statement.line, f"the '{name}:' section is empty")
    if further:
        raise LineError(statement.line, f"one colon too many in the '{name}:' section")
    if stream or name not in BY_AGENT:
        for line in statement.below[not first.strip() :]:
            if found := _LOST_COLON.match(line):
                cause = f"'{found[1]}' lacks its colon, and so is part of the '{name}:' section"
                raise LineError(statement.line, cause)


@contextlib.contextmanager
def _reading(statement: Statement) -> Iterator[list[str]]:
    try:
        yield statement.data()
    except DecPomdpError as error:
        raise LineError(statement.line, error) from None


def _is_lone_count(data: list[str]) -> bool:
    """A lone 0 cannot be a count, so it is a name."""
    return len(data) == 1 and is_count(data[0]) and int(data[0]) > 0


def _declared(what: str, data: list[str], limit: int) -> Sequence[object]:
    """Names, or the indices below a count."""
    counted = _is_lone_count(data)
    limits.check_size(what, int(data[0]) if counted else len(data), limit)
    if "*" in data:
        raise DecPomdpError(f"'*' stands for all {what}, so it cannot name one")
    if len(data) == 1 and not data[0].isdigit() and _DECIMAL.fullmatch(data[0]):
        raise DecPomdpError(f"the number of {what} must be a whole number above 0, not {data[0]}")
    return range(int(data[0])) if counted else labels(what, data)


def _by_agent(statement: Statement, agents: int, stream: bool) -> list[Sequence[object]]:
    what, text = statement.keyword, "\n".join([*statement.fields, *statement.below, ""])

    def lists(joint: str) -> list[list[str]]:
        return [*filter(None, map(words, text.replace(f"{COMMENT}\n", joint).split("\n")))]

    lines = [statement.data()] if stream else lists("\n")
    if len(lines) > agents == len(lists(" ")):  # for MADP, a line goes on after a comment
        lines = lists(" ")
    with _reading(statement):
        if stream and len(counts := lists("\n")) > 1 and all(map(_is_lone_count, counts)):
            raise DecPomdpError(f"'{what}:' has a count for each of {len(counts)} agents")
        if len(lines) != agents:
            raise DecPomdpError(
                f"'{what}:' needs one line for each of {agents} agents, not {len(lines)}"
            )
        return [_declared(what, line, limits.JOINT_CHOICES) for line in lines]


def _start(keyword: str, data: list[str], state: Lookup) -> Floats:
    if keyword == "start" and not (len(data) == 1 and data[0] in state):
        if [word.lower() for word in data] == ["uniform"]:
            return np.full(len(state), 1 / len(state))
        named = any(word in state and not is_count(word) for word in data)
        if len(data) == len(state) and (not named or adds_up_to(1, data)) and data != ["0"]:
            return np.array([number(word) for word in data])
        if len(data) != 1 and not named:
            raise DecPomdpError(f"'start:' needs {len(state)} probabilities, not {len(data)}")
    chosen = np.zeros(len(state), dtype=bool)
    chosen[[state[word] for word in data]] = True
    if keyword == "start exclude":
        chosen = ~chosen
    if not chosen.any():
        raise DecPomdpError("no state is left to start in")
    return np.asarray(chosen / chosen.sum(), dtype=np.float64)
