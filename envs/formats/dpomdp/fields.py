"""What stands between the colons of a T:, O: or R: statement, and where its numbers begin.

A table's *layout* is its list of fields, such as joint action, state and next state for T. A
statement gives the first few of them, and then data for the rest: one cell, a row or a matrix.
"""

import math
import re
from collections.abc import Sequence

from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.formats.dpomdp.header import NameIndex
from decpomdp.envs.formats.dpomdp.syntax import (
    LineError,
    Statement,
    adds_up_to,
    is_count,
    is_number,
    words,
)

_BLOCK_WORDS = ("uniform", "identity", "reset")  # each stands for a whole row or matrix
_STAR_BEFORE_NUMBER = re.compile(r"^\s*\*(?=[-+.\d])")
_SIGN_APART_FROM_NUMBER = re.compile(r"(?<!\S)([-+])\s+(?=[.\d])")

FieldsAndData = tuple[list[str], list[str]]  # the fields that are given, and the words for the rest


class Field(dict[str, int]):
    """Reads a state, a joint action or a joint observation, which has an axis for each agent.

    `field[text]` is a code: the flat index, shifted left by `axes` bits, which say on which axes
    the text has a wildcard. Codes are cached, as large files repeat the same few texts.
    """

    def __init__(self, kind: str, parts: Sequence[NameIndex]) -> None:
        self.kind = kind
        self.parts = parts  # the names along each axis
        self.shape = [len(part) for part in parts]
        self.size = math.prod(self.shape)
        self.axes = len(parts)

    def __missing__(self, text: str) -> int:
        mask, index = self._mask_and_index(words(text))
        return self.setdefault(text, index << self.axes | mask)

    def accepts(self, text: str) -> bool:
        try:
            self[text]
        except DecPomdpError:
            return False
        return True

    def _mask_and_index(self, names: list[str]) -> tuple[int, int]:
        if names == ["*"]:
            return 2**self.axes - 1, 0
        if len(names) == 1 and self.axes > 1 and is_count(names[0]):  # a joint index
            return 0, whole_number(f"the index of the {self.kind}", int(names[0]), 0, self.size - 1)
        if len(names) < self.axes:  # a wildcard needs no space beside it
            names = [name for word in names for name in re.findall(r"\*|[^*]+", word)]
        if len(names) != self.axes:
            raise DecPomdpError(f"{' '.join(names)!r:.80} stands where a {self.kind} belongs")
        mask = index = 0
        for name, part in zip(names, self.parts, strict=True):
            mask = 2 * mask + (name == "*")
            index = index * len(part) + (0 if name == "*" else part[name])
        return mask, index


def cell_count(fields: Sequence[Field]) -> int:
    return math.prod(field.size for field in fields)


def split_team_statement(statement: Statement, layout: list[Field]) -> FieldsAndData:
    """Split a statement of a file with several agents into its fields and its data.

    If numbers follow on later lines, the text after the last colon is either one more field,
    whose colon was left out, or the first of those numbers. It is refused if both make sense.
    """
    *given, last = statement.fields
    data = statement.data()
    rest = layout[len(given) :]
    if not (statement.below and last.strip() and rest):
        return given, data
    data_below = data[len(words(last)) :]
    if not given or len(data) != cell_count(rest):
        return [*given, last], data_below
    if len(data_below) != cell_count(rest[1:]) or not rest[0].accepts(last):
        return given, data
    if all(map(is_number, data)) and (statement.keyword == "R" or _may_be_a_row(data)):
        raise _two_readings_error(rest[0].kind, " ".join(words(last)), data_below)
    return [*given, last], data_below


class OneAgentSplitter:
    """Splits the statements of a file with one agent into their fields and their data.

    Cassandra puts no colon before the numbers, and MADP does. One-agent files come both ways, so
    `O: a : s : 0 1` is either one cell, or a row of two. It is read as a row if the numbers have a
    line of their own. In the end, `check` refuses the file if its other lines speak against that.
    """

    def __init__(self, uses_colons: bool) -> None:
        self.uses_colons = uses_colons  # whether any numbers certainly follow a colon
        self._ambiguous_row: LineError | None = None  # for the first such line read as a row
        self._ambiguous_cell: LineError | None = None  # for the first such line read as a cell

    def split(self, statement: Statement, layout: list[Field]) -> FieldsAndData:
        rest = layout[len(statement.fields) - 1 :]
        statement = _respaced(statement, rest)
        *given, last = statement.fields
        keyword = statement.keyword
        data = statement.data()
        as_row = given, data
        as_cell = [*given, statement.first_word()], data[1:]
        row_fits = bool(given) and _fills(keyword, data, rest)
        cell_fits = bool(rest) and _fills(keyword, data[1:], rest[1:])
        if not row_fits:  # if neither fits, the likelier reading gives the better error
            spans_lines = statement.below and last.strip()
            likely_cell = cell_fits or spans_lines or not self.uses_colons
            return as_cell if rest and data and likely_cell else as_row
        if not (cell_fits and rest[0].parts[0].accepts(data[0])):
            self.uses_colons = True
            return as_row
        on_separate_line = not last.strip() and len(statement.below) == 1
        if keyword != "R" and not on_separate_line and not _may_be_a_row(data):
            return as_cell
        error = LineError(statement.line, _two_readings_error(rest[0].kind, data[0], data[1:]))
        if on_separate_line:
            self._ambiguous_row = self._ambiguous_row or error
            return as_row
        self._ambiguous_cell = self._ambiguous_cell or error
        return as_cell

    def may_be_first_ambiguous(self, keyword: str, line_ends: list[str]) -> bool:
        """Tell whether `split` must see lines that end in these pairs of words, to note one."""
        pairs = () if self._ambiguous_cell else map(str.split, set(line_ends))
        return any(
            all(map(is_number, pair)) if keyword == "R" else _may_be_a_row(pair) for pair in pairs
        )

    def check(self) -> None:
        """Refuse an ambiguous line that was read against the style of the whole file."""
        if error := self._ambiguous_cell if self.uses_colons else self._ambiguous_row:
            raise error


def _respaced(statement: Statement, rest: list[Field]) -> Statement:
    """Rewrite `*-1` and `* - 1` as `* -1`. For Cassandra, a star and a sign are whole tokens."""
    names = rest[0].parts[0] if rest else ()
    text = "\n".join([statement.fields[-1], *statement.below])
    if (star := _STAR_BEFORE_NUMBER.match(text)) and text.split()[0] not in names:
        text = f"{star[0]} {text[star.end() :]}"
    text = _SIGN_APART_FROM_NUMBER.sub(lambda sign: sign[0] if sign[1] in names else sign[1], text)
    last, *below = text.split("\n")
    return statement._replace(fields=[*statement.fields[:-1], last], below=below)


def _fills(keyword: str, data: list[str], rest: list[Field]) -> bool:
    """Tell whether the words are just enough to give a value to each cell of the other fields."""
    if len(data) == 1 and data[0].lower() in _BLOCK_WORDS:
        return bool(rest)
    enough = len(data) == cell_count(rest) or (keyword == "R" and len(data) == 1)
    return enough and is_number(data[0])


def _may_be_a_row(data: list[str]) -> bool:
    return adds_up_to(1, data) or adds_up_to(0, data)


def _two_readings_error(kind: str, first: str, numbers: list[str]) -> DecPomdpError:
    others = " ".join(numbers)
    kind = kind.removeprefix("joint ")
    return DecPomdpError(
        f"'{first} {others}' has two readings: {others} for the {kind} {first}, or a row with a "
        f"number for each {kind}. For the first, write '{first} : {others}'. For the row, give "
        "each of its numbers in that way"
    )
