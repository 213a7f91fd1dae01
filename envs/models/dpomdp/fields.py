"""What stands between the colons of a T:, O: or R: statement, and where its numbers begin."""

import math
import re
from collections.abc import Sequence

from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.models.dpomdp.header import Lookup
from decpomdp.envs.models.dpomdp.syntax import LineError, Statement, is_count, words
from decpomdp.envs.models.validation import ROUNDING

BLOCKS = ("uniform", "identity", "reset")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

Reading = tuple[list[str], list[str]]  # the fields that are given, and the data for the rest


class Field(dict[str, int]):
    """A state, a joint action or a joint observation. Large files repeat the same few texts.

    It gives a text's index, shifted left by `axes` bits, which hold the mask of its wild axes.
    """

    def __init__(self, kind: str, parts: Sequence[Lookup]) -> None:
        self.kind, self.parts = kind, parts
        self.shape = [len(part) for part in parts]
        self.size, self.axes = math.prod(self.shape), len(parts)

    def __missing__(self, text: str) -> int:
        mask, index = self._read(words(text))
        return self.setdefault(text, index << self.axes | mask)

    def _read(self, found: list[str]) -> tuple[int, int]:
        if found == ["*"]:
            return 2**self.axes - 1, 0
        if len(found) == 1 < self.axes and is_count(found[0]):
            return 0, whole_number(f"the index of the {self.kind}", int(found[0]), 0, self.size - 1)
        if len(found) < self.axes:  # a wildcard needs no space beside it
            found = [own for word in found for own in re.findall(r"\*|[^*]+", word)]
        if len(found) != self.axes:
            raise DecPomdpError(f"{' '.join(found)!r:.80} stands where a {self.kind} belongs")
        mask = index = 0
        for word, part in zip(found, self.parts, strict=True):
            mask = 2 * mask + (word == "*")
            index = index * len(part) + (0 if word == "*" else part[word])
        return mask, index


def size_of(fields: Sequence[Field]) -> int:
    return math.prod(field.size for field in fields)


def team_reading(statement: Statement, layout: list[Field]) -> Reading:
    """`T: actions` may leave out its last colon, but a block may also begin on the first line."""
    (*given, last), data = statement.fields, statement.data()
    room = statement.below and last.strip() and len(given) < len(layout)
    if room and (not given or len(data) != size_of(layout[len(given) :])):
        return [*given, last], data[len(words(last)) :]
    return given, data


class OneAgent:
    """Cassandra puts no colon before the numbers, and MADP does. One-agent files come both ways.

    So `O: a : s : 0 1` is either one cell, or a row of two. Such a line is read as it looks: as a
    row if that has a line of its own. The file is refused if its other lines speak against that.
    """

    def __init__(self, colons: bool) -> None:
        self.colons = colons  # whether any numbers certainly follow a colon
        self._doubts: dict[bool, LineError] = {}  # by whether the line looks like a row

    def reading(self, statement: Statement, layout: list[Field]) -> Reading:
        (*given, last), data, keyword = statement.fields, statement.data(), statement.keyword
        rest = layout[len(given) :]
        as_row, as_cell = (given, data), ([*given, statement.first_word()], data[1:])
        row_fits = bool(given) and _fills(keyword, data, rest)
        cell_fits = bool(rest) and _fills(keyword, data[1:], rest[1:])
        if not row_fits:
            begun = statement.below and last.strip()
            return as_cell if rest and data and (cell_fits or begun or not self.colons) else as_row
        if not (cell_fits and rest[0].parts[0].knows(data[0])):
            self.colons = True
            return as_row
        own_line = not last.strip() and len(statement.below) == 1
        if keyword != "R" and not own_line and not _may_be_a_row(data):
            return as_cell
        self._doubts.setdefault(own_line, _doubt(statement, rest[0].kind, data))
        return as_row if own_line else as_cell

    def check(self) -> None:
        if doubt := self._doubts.get(not self.colons):
            raise doubt


def _fills(keyword: str, data: list[str], rest: list[Field]) -> bool:
    if len(data) == 1 and data[0].lower() in BLOCKS:
        return bool(rest)
    enough = len(data) == size_of(rest) or (keyword == "R" and len(data) == 1)
    return enough and _NUMBER.fullmatch(data[0]) is not None


def _may_be_a_row(data: list[str]) -> bool:
    total = sum(float(own) if _NUMBER.fullmatch(own) else math.inf for own in data)
    return total == 0 or abs(total - 1) <= ROUNDING


def _doubt(statement: Statement, kind: str, data: list[str]) -> LineError:
    first, others, kind = data[0], " ".join(data[1:]), kind.removeprefix("joint ")
    return LineError(
        statement.line,
        f"'{first} {others}' has two readings: {others} for the {kind} {first}, or a row with a "
        f"number for each {kind}. For the first, write '{first} : {others}'. For the row, give "
        "each of its numbers in that way",
    )
