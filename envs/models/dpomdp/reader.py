"""Reading a .dpomdp file: its T:, O: and R: statements, and the model that they add up to."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.core.files import FilePath, read_text
from decpomdp.envs.models.dpomdp.header import Lookup, read_header
from decpomdp.envs.models.dpomdp.patterns import Patterns
from decpomdp.envs.models.dpomdp.syntax import (
    TABLES,
    LineError,
    Statement,
    is_count,
    number,
    statements,
    words,
)
from decpomdp.envs.models.joining import Entries, joined
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.validation import ROUNDING, Validator

Parts = tuple[Names, Floats, Table, float]  # names, start, table and discount


def read_model(path: FilePath) -> Parts:
    text = read_text(path)
    try:
        return parse_model(text)
    except DecPomdpError as error:
        mark = "," if isinstance(error, LineError) else ":"
        raise DecPomdpError(f"{path}{mark} {error}") from None


def parse_model(text: str) -> Parts:
    # Two passes, since header sections may stand anywhere and the tables need all of them.
    header = [found for found in statements(text) if found.keyword not in TABLES]
    names, start, discount, sign = read_header(header)
    tables = read_tables(names, text)
    for keyword in "TO":
        size = tables[keyword].expanded_size()
        limits.check_size(f"table entries from the '{keyword}:' lines", size, limits.ENTRIES)

    states, validator = len(names.states), Validator(names, start)
    rows, width = names.joint_actions * states, names.joint_observations
    transitions = Entries.of(tables.pop("T").nonzero(), rows, states)
    observations = Entries.of(tables.pop("O").nonzero(), rows, width)

    def reward(row: Ints, next_state: Ints, observation: Ints) -> Floats:
        return sign * tables["R"].look_up((row * states + next_state) * width + observation)

    return names, validator.start, joined(validator, transitions, observations, reward), discount


class _Field:
    """What may stand between two colons: a state, a joint action or a joint observation."""

    def __init__(self, kind: str, parts: Sequence[Lookup]) -> None:
        self.kind, self.parts = kind, parts
        self.shape = [len(part) for part in parts]
        self.size, self.axes = math.prod(self.shape), len(parts)
        self.read = cache(self._read)  # large files repeat the same few texts

    def _read(self, text: str) -> tuple[int, int]:
        """The mask of wild axes and the index."""
        found = words(text)
        if found == ["*"]:
            return 2**self.axes - 1, 0
        if len(found) == 1 < self.axes and is_count(found[0]):
            return 0, whole_number(f"the index of the {self.kind}", int(found[0]), 0, self.size - 1)
        if len(found) != self.axes:
            raise DecPomdpError(f"{' '.join(found)!r:.80} stands where a {self.kind} belongs")
        mask = index = 0
        for word, part in zip(found, self.parts, strict=True):
            mask = 2 * mask + (word == "*")
            index = index * len(part) + (0 if word == "*" else part[word])
        return mask, index


def read_tables(names: Names, text: str) -> dict[str, Patterns]:
    state = _Field("state", [Lookup("state", names.states)])
    action = _Field("joint action", [Lookup("action", own) for own in names.actions])
    seen = _Field("joint observation", [Lookup("observation", own) for own in names.observations])
    layouts = {
        "T": [action, state, state],
        "O": [action, state, seen],
        "R": [action, state, state, seen],
    }
    tables = {
        keyword: Patterns([size for field in layout for size in field.shape])
        for keyword, layout in layouts.items()
    }
    for statement in statements(text):
        if statement.keyword not in TABLES:
            continue
        try:
            _apply(statement, layouts[statement.keyword], tables[statement.keyword])
        except DecPomdpError as error:
            raise LineError(statement.line, error) from None
    return tables


def _apply(statement: Statement, layout: list[_Field], table: Patterns) -> None:
    """Enter one statement: the fields that it gives, then a value or a block for the rest."""
    keyword = statement.keyword
    given, data = _given_and_data(statement, layout)
    mask = cell = 0
    for field, text in zip(layout, given, strict=False):
        wild, index = field.read(text)
        mask, cell = mask << field.axes | wild, cell * field.size + index

    rest = layout[len(given) :]
    if not rest and len(data) == 1:
        table.set(mask, cell, _value(keyword, data[0]))
        return
    size, axes = math.prod(field.size for field in rest), sum(field.axes for field in rest)
    mask, cell, whole_block = mask << axes, cell * size, mask << axes | 2**axes - 1
    word = data[0].lower() if len(data) == 1 else None
    if keyword == "R" and word:  # one reward, whatever the remaining fields
        table.set(whole_block, cell, number(word))
    elif word == "uniform" and rest:
        table.set(whole_block, cell, 1 / rest[-1].size)
    elif word == "identity" and len(rest) == 2 and rest[0].size == rest[1].size:
        table.set(whole_block, cell, 0.0)
        side = rest[0].size
        table.set_many(mask, cell + np.arange(side) * (side + 1), np.ones(side))
    elif len(data) == size:
        values = np.array([_value(keyword, word) for word in data])
        table.set(whole_block, cell, 0.0)
        table.set_many(mask, cell + np.flatnonzero(values), values[values != 0])
    else:
        shape = " x ".join(str(field.size) for field in rest) or "1"
        raise DecPomdpError(
            f"this '{keyword}:' needs {shape} number{'s' * (size > 1)}, "
            f"but has {len(data)}: {' '.join(data[:8])!r:.80}"
        )


def _given_and_data(statement: Statement, layout: list[_Field]) -> tuple[list[str], list[str]]:
    *given, last = statement.fields
    if statement.below and last.strip() and len(given) < len(layout):
        # `T: actions` may leave out its last colon, but a block may also begin on the first line.
        rest = layout[len(given) :]
        if not given or len(statement.data()) != math.prod(field.size for field in rest):
            statement = statement._replace(fields=[*given, last, ""])
            given.append(last)
    if statement.keyword == "R" and len(given) == len(layout) + 1:
        raise DecPomdpError(
            "this gives each agent a reward of its own, but in a Dec-POMDP the agents share one"
        )
    if not 1 <= len(given) <= len(layout):
        form = " : ".join(field.kind for field in layout)
        raise DecPomdpError(f"expected '{statement.keyword}: {form} : number'")
    return given, statement.data()


def _value(keyword: str, word: str) -> float:
    value = number(word)
    if keyword != "R" and not 0 <= value <= 1 + ROUNDING:
        raise DecPomdpError(f"a probability must lie between 0 and 1, not {word}")
    return value
