"""The smallest parts of a file: words, numbers, and the fields between colons."""

import re
from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.validation import ROUNDING

HEADER = (
    "agents", "discount", "values", "states", "start", "start include", "start exclude",
    "actions", "observations",
)  # fmt: skip
TABLES = ("T", "O", "R")
BY_AGENT, COMMENT = ("actions", "observations"), " #"  # in these, a line that had one ends in that

_MAX_DIGITS = 100  # int() refuses very long numbers
_QUOTED = r""""[^"]*"|(?<![^\s:])'[^']*'(?![^\s:#])"""  # an apostrophe inside a name is no quote
_FIELD = re.compile(rf"((?:{_QUOTED}|[^:#\n])*+)(:?)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORD = re.compile(rf"{_QUOTED}|\S+")


class LineError(DecPomdpError):
    """A fault on one line. The reader adds the file's name."""

    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


class Statement(NamedTuple):
    line: int
    keyword: str
    fields: list[str]  # the last is what follows the last colon, and may be blank
    below: list[str]  # the lines up to the next statement

    def data(self) -> list[str]:
        """The words after the last colon, on this line and below."""
        return [word for text in (self.fields[-1], *self.below) for word in words(text)]

    def first_word(self) -> str:
        """Of the data, with its quotes."""
        found = _WORD.search(" ".join([self.fields[-1], *self.below[:1]]))
        return found[0] if found else ""


def fields_of(line: str) -> list[str]:
    """Without its comment."""
    if '"' not in line and "'" not in line:
        return line.partition("#")[0].split(":")
    fields, colons = zip(*_FIELD.findall(line), strict=True)
    return list(fields[: colons.index("") + 1])


def words(text: str) -> list[str]:
    if '"' not in text and "'" not in text:
        return text.split()
    found = _WORD.findall(text)
    return [word[1:-1] if word[0] == word[-1] and word[0] in "\"'" else word for word in found]


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < _MAX_DIGITS


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def adds_up_to(total: float, data: list[str]) -> bool:
    return all(map(is_number, data)) and abs(sum(map(float, data)) - total) <= ROUNDING * total


def number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = float("nan")
    if value - value != 0 or "_" in word:  # Python alone reads nan, inf and 1_000
        hint = " (the decimal mark is a point, and spaces separate numbers)" if "," in word else ""
        raise DecPomdpError(f"expected a finite number, not {word!r:.60}{hint}")
    return value
