"""What stands between the colons of a T:, O: or R: statement, and where its numbers begin."""

import math
import re
from collections.abc import Sequence

from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.formats.dpomdp.header import Lookup
from decpomdp.envs.formats.dpomdp.syntax import (
    LineError,
    Statement,
    adds_up_to,
    is_count,
    is_number,
    words,
)

BLOCKS = ("uniform", "identity", "reset")
_GLUED_STAR, _LOOSE_SIGN = (
    re.compile(r"^\s*\*(?=[-+.\d])"),
    re.compile(r"(?<!\S)([-+])\s+(?=[.\d])"),
)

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

    def fits(self, text: str) -> bool:
        try:
            self[text]
        except DecPomdpError:
            return False
        return True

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
    rest = layout[len(given) :]
    if not (statement.below and last.strip() and rest):
        return given, data
    as_cell = [*given, last], data[len(words(last)) :]
    if not given or len(data) != size_of(rest):
        return as_cell
    if len(as_cell[1]) != size_of(rest[1:]) or not rest[0].fits(last):
        return given, data
    if all(map(is_number, data)) and (statement.keyword == "R" or _may_be_a_row(data)):
        raise _doubt(rest[0].kind, " ".join(words(last)), as_cell[1])
    return as_cell


class OneAgent:
    """Cassandra puts no colon before the numbers, and MADP does. One-agent files come both ways.

    So `O: a : s : 0 1` is either one cell, or a row of two. Such a line is read as it looks: as a
    row if that has a line of its own. The file is refused if its other lines speak against that.
    """

    def __init__(self, colons: bool) -> None:
        self.colons = colons  # whether any numbers certainly follow a colon
        self._doubts: dict[bool, LineError] = {}  # by whether the line looks like a row

    def reading(self, statement: Statement, layout: list[Field]) -> Reading:
        rest = layout[len(statement.fields) - 1 :]
        statement = _respaced(statement, rest)
        (*given, last), data, keyword = statement.fields, statement.data(), statement.keyword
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
        doubt = _doubt(rest[0].kind, data[0], data[1:])
        self._doubts.setdefault(own_line, LineError(statement.line, doubt))
        return as_row if own_line else as_cell

    def may_doubt(self, keyword: str, ends: list[str]) -> bool:
        """Whether lines that end in these pairs of words could raise the first such doubt."""
        pairs = () if False in self._doubts else map(str.split, set(ends))
        return any(
            all(map(is_number, own)) if keyword == "R" else _may_be_a_row(own) for own in pairs
        )

    def check(self) -> None:
        if doubt := self._doubts.get(not self.colons):
            raise doubt


def _respaced(statement: Statement, rest: list[Field]) -> Statement:
    """For Cassandra a star and a sign are tokens of their own, as in `*-1` and `* - 1`."""
    names = rest[0].parts[0] if rest else ()
    text = "\n".join([statement.fields[-1], *statement.below])
    if (star := _GLUED_STAR.match(text)) and text.split()[0] not in names:
        text = f"{star[0]} {text[star.end() :]}"
    text = _LOOSE_SIGN.sub(lambda sign: sign[0] if sign[1] in names else sign[1], text)
    last, *below = text.split("\n")
    return statement._replace(fields=[*statement.fields[:-1], last], below=below)


def _fills(keyword: str, data: list[str], rest: list[Field]) -> bool:
    if len(data) == 1 and data[0].lower() in BLOCKS:
        return bool(rest)
    enough = len(data) == size_of(rest) or (keyword == "R" and len(data) == 1)
    return enough and is_number(data[0])


def _may_be_a_row(data: list[str]) -> bool:
    return adds_up_to(1, data) or adds_up_to(0, data)


def _doubt(kind: str, first: str, numbers: list[str]) -> DecPomdpError:
    others, kind = " ".join(numbers), kind.removeprefix("joint ")
    return DecPomdpError(
        f"'{first} {others}' has two readings: {others} for the {kind} {first}, or a row with a "
        f"number for each {kind}. For the first, write '{first} : {others}'. For the row, give "
        "each of its numbers in that way"
    )
