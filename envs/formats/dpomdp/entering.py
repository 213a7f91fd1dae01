"""Entering T:, O: and R: statements into their tables."""

from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.formats.dpomdp.cutting import Stretch, statements
from decpomdp.envs.formats.dpomdp.fields import Field, OneAgent, Reading, size_of, team_reading
from decpomdp.envs.formats.dpomdp.header import Header, Lookup
from decpomdp.envs.formats.dpomdp.patterns import Patterns
from decpomdp.envs.formats.dpomdp.syntax import LineError, Statement, number, words
from decpomdp.envs.models.validation import ROUNDING


class _Cells(NamedTuple):
    """Of one table, from a run."""

    masks: Ints
    cells: Ints
    values: Floats
    colon: bool  # whether one stands before the numbers


class Tables:
    """In a game, a reward may list one number for each agent."""

    def __init__(self, header: Header, stream: bool, game: bool) -> None:
        names, self.start, self.stream, self.game = header.names, header.start, stream, game
        state = Field("state", [Lookup("state", names.states)])
        action = Field("joint action", [Lookup("action", own) for own in names.actions])
        seen = Field(
            "joint observation", [Lookup("observation", own) for own in names.observations]
        )
        self.layouts = {
            "T": [action, state, state],
            "O": [action, state, seen],
            "R": [action, state, state, seen],
        }
        self.patterns = {
            keyword: Patterns([size for field in layout for size in field.shape])
            for keyword, layout in self.layouts.items()
        }
        self.agents, self.one_agent = len(names.agents), OneAgent(colons=not stream)
        self.early = 0  # how many rewards come before the first transition

    def enter(self, piece: Statement | Stretch) -> None:
        if isinstance(piece, Statement):
            try:
                self._enter_statement(piece)
            except DecPomdpError as error:
                raise LineError(piece.line, error) from None
        elif not self._enter_run(piece):
            for statement in statements([piece], self.stream):
                if statement.keyword not in self.layouts:
                    raise LineError(statement.line, f"put '{statement.keyword}:' before the tables")
                self.enter(statement)
        if not self.patterns["T"].values:
            self.early = len(self.patterns["R"].values)

    def _enter_run(self, run: Stretch) -> bool:
        """All at once, if each line gives one number for one pattern, and otherwise nothing."""
        texts = run.by_keyword()
        if "T" in texts and "R" in texts and not self.patterns["T"].values:
            return False  # it matters which comes first
        try:
            found = {keyword: self._cells(keyword, text) for keyword, text in texts.items()}
        except ValueError:  # statement by statement, a fault is found by line
            return False
        for keyword, (masks, cells, values, colon) in found.items():
            self.patterns[keyword].set_many(masks, cells, values)
            self.one_agent.colons |= colon
        return True

    def _cells(self, keyword: str, text: str) -> _Cells:
        """One table's lines, column by column."""
        layout, lines = self.layouts[keyword], text.count("\n")
        # A line end takes each later keyword's place, and so shows whether the columns line up.
        fields = text.replace(f"\n{keyword}", ":\n").split(":")
        width, odd = divmod(len(fields), lines)
        if odd or "".join(fields[::width]).count("\n") != lines - 1:
            raise ValueError("the lines differ in form")
        *columns, numbers = (fields[column::width] for column in range(1, width))
        colon = len(columns) == len(layout)
        if self.agents == 1 and len(columns) + 1 == len(layout):
            if layout[-1].size == 2 and self.one_agent.may_doubt(keyword, numbers):
                raise ValueError("a line may be a row")
            last, numbers = map(list, zip(*map(str.split, numbers), strict=True))
            columns.append(last)
        values = np.fromiter(map(float, numbers), np.float64, lines)
        low, high = (-np.inf, np.inf) if keyword == "R" else (0, 1 + ROUNDING)
        proper = np.isfinite(values) & (low <= values) & (values <= high)
        if len(columns) != len(layout) or not proper.all() or "_" in "".join(numbers):
            raise ValueError("a line does not give one proper number")
        codes = [
            np.fromiter(map(own.__getitem__, texts), np.int64, lines)
            for own, texts in zip(layout, columns, strict=True)
        ]
        return _Cells(*_pattern(layout, codes), values, colon)

    def _enter_statement(self, statement: Statement) -> None:
        """The fields that it gives, then a value or a block for the rest."""
        keyword = statement.keyword
        layout, table, (given, data) = (
            self.layouts[keyword],
            self.patterns[keyword],
            self._reading(statement),
        )
        mask, cell = _pattern(layout, [*map(Field.__getitem__, layout, given)])
        rest = layout[len(given) :]
        if not rest and len(data) == 1:
            table.set(mask, cell, _value(keyword, data[0]))
            return
        size, axes = size_of(rest), sum(field.axes for field in rest)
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
        elif word == "reset" and keyword == "T" and rest:
            _set_block(table, whole_block, whole_block - 1, cell, self.start)
        elif len(data) != size:
            shape = " x ".join(str(field.size) for field in rest) or "1"
            raise DecPomdpError(
                f"this '{keyword}:' needs {shape} number{'s' * (size > 1)}, "
                f"but has {len(data)}: {' '.join(data[:8])!r:.80}"
            )
        elif keyword == "R":  # with its zeros, so that it is known what each number overrides
            table.set_many(mask, cell + np.arange(size), np.array([*map(number, data)]))
        else:
            _set_block(
                table, whole_block, mask, cell, np.array([_value(keyword, own) for own in data])
            )

    def _reading(self, statement: Statement) -> Reading:
        layout = self.layouts[statement.keyword]
        read = self.one_agent.reading if self.agents == 1 else team_reading
        given, data = read(statement, layout)
        if statement.keyword == "R" and self.agents > 1:
            if len(given) == len(layout) + self.agents - 1:  # with colons between the numbers
                each = [word for text in given[len(layout) :] for word in words(text)] + data
                given, data = given[: len(layout)], _shared(each)
            elif self.game and len(data) == self.agents:
                data = _shared(data)
        if not 1 <= len(given) <= len(layout):
            form = " : ".join(field.kind for field in layout)
            raise DecPomdpError(f"expected '{statement.keyword}: {form} : number'")
        return given, data


def _pattern(layout: list[Field], codes: list[Any]) -> tuple[Any, Any]:
    """The mask and the cell, from the first fields' codes. Those are numbers, or arrays of them."""
    mask = cell = 0
    for field, code in zip(layout, codes, strict=False):
        index, wild = divmod(code, 2**field.axes)
        mask, cell = mask << field.axes | wild, cell * field.size + index
    return mask, cell


def _set_block(table: Patterns, whole_block: int, mask: int, cell: int, values: Floats) -> None:
    table.set(whole_block, cell, 0.0)
    table.set_many(mask, cell + np.flatnonzero(values), values[values != 0])


def _shared(rewards: list[str]) -> list[str]:
    if len({*map(number, rewards)}) > 1:
        raise DecPomdpError(
            "this gives each agent a reward of its own, as in a general-sum game, but in a "
            "Dec-POMDP the agents share one"
        )
    return rewards[:1]


def _value(keyword: str, word: str) -> float:
    value = number(word)
    if keyword != "R" and not 0 <= value <= 1 + ROUNDING:
        raise DecPomdpError(f"a probability must lie between 0 and 1, not {word}")
    return value
