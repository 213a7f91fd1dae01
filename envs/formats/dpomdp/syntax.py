"""The smallest parts of a file: keywords, words, numbers, and the fields between colons."""

import math
import re
from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.validation import ROUNDING

HEADER_KEYWORDS = (
    "agents", "discount", "values", "states", "start", "start include", "start exclude",
    "actions", "observations",
)  # fmt: skip
TABLE_KEYWORDS = ("T", "O", "R")
KEYWORDS = HEADER_KEYWORDS + TABLE_KEYWORDS
PER_AGENT_KEYWORDS = ("actions", "observations")  # these sections have a line for each agent
# MADP joins a line that has a comment to the next. So in a section with a line for each agent,
# this mark is left in the comment's place.
COMMENT_MARK = " #"

_MOST_DIGITS = 100  # int() refuses very long numbers
_QUOTED = r""""[^"]*"|(?<![^\s:])'[^']*'(?![^\s:#])"""  # an apostrophe inside a name is no quote
_FIELD = re.compile(rf"((?:{_QUOTED}|[^:#\n])*+)(:?)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORD = re.compile(rf"{_QUOTED}|\S+")


class LineError(DecPomdpError):
    """A fault on one line. The reader adds the file's name."""

    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


class Statement(NamedTuple):
    """A keyword and all that follows it, as in `keyword: field : field`, up to the next keyword."""

    line: int
    keyword: str
    fields: list[str]  # the last is what follows the last colon, and may be blank
    below: list[str]  # the lines up to the next statement

    def data(self) -> list[str]:
        """Return the words after the last colon, on this line and below."""
        return [word for text in (self.fields[-1], *self.below) for word in words(text)]

    def first_word(self) -> str:
        """Return the first word after the last colon, with any quotes around it."""
        match = _WORD.search(" ".join([self.fields[-1], *self.below[:1]]))
        return match[0] if match else ""


def split_fields(line: str) -> list[str]:
    """Split a line at its colons, and drop its comment. Inside quotes, : and # are letters."""
    if '"' not in line and "'" not in line:
        return line.partition("#")[0].split(":")
    fields, colons = zip(*_FIELD.findall(line), strict=True)
    return list(fields[: colons.index("") + 1])


def without_comment(line: str) -> str:
    return ":".join(split_fields(line))


def words(text: str) -> list[str]:
    """Split the text at spaces. What stands in quotes is one word, and loses its quotes."""
    if '"' not in text and "'" not in text:
        return text.split()
    return [
        word[1:-1] if word[0] == word[-1] and word[0] in "\"'" else word
        for word in _WORD.findall(text)
    ]


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < _MOST_DIGITS


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def adds_up_to(total: float, data: list[str]) -> bool:
    """Tell whether the words are all numbers, and have this sum but for rounding."""
    return all(map(is_number, data)) and abs(sum(map(float, data)) - total) <= ROUNDING * total


def parse_number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in word:  # float() also takes nan, inf and 1_000
        hint = " (the decimal mark is a point, and spaces separate numbers)" if "," in word else ""
        raise DecPomdpError(f"expected a finite number, not {word!r:.60}{hint}")
    return value
