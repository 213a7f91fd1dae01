"""Cutting a .dpomdp file into statements: a keyword, fields between colons, and lines below."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError, unknown

HEADER = (
    "agents", "discount", "values", "states", "start", "start include", "start exclude",
    "actions", "observations",
)  # fmt: skip
TABLES = ("T", "O", "R")

_MAX_DIGITS = 100  # int() refuses very long numbers
_KEYWORDS = {keyword.lower(): keyword for keyword in HEADER + TABLES}
_QUOTED = r""""[^"]*"|(?<![^\s:])'[^']*'(?![^\s:#])"""  # an apostrophe inside a name is no quote
_FIELD = re.compile(rf"((?:{_QUOTED}|[^:#\n])*+)(:?)")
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


def statements(text: str) -> Iterator[Statement]:
    current = None
    for number, line in enumerate(io.StringIO(text), start=1):
        if '"' in line or "'" in line:
            head, *fields = _split_around_quotes(line)
        else:
            head, *fields = line.partition("#")[0].split(":")
        if fields:
            if current:
                yield current
            keyword = _KEYWORDS.get(head.lower()) or _keyword(head, number)
            current = Statement(number, keyword, fields, [])
        elif head.strip():
            if not current:
                cause = f"expected a section such as 'agents:', not {head.strip()!r:.60}"
                raise LineError(number, cause)
            current.below.append(head)
    if current:
        yield current


def words(text: str) -> list[str]:
    if '"' not in text and "'" not in text:
        return text.split()
    found = _WORD.findall(text)
    return [word[1:-1] if word[0] == word[-1] and word[0] in "\"'" else word for word in found]


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < _MAX_DIGITS


def number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = float("nan")
    if value - value != 0 or "_" in word:  # Python alone reads nan, inf and 1_000
        hint = " (the decimal mark is a point, and spaces separate numbers)" if "," in word else ""
        raise DecPomdpError(f"expected a finite number, not {word!r:.60}{hint}")
    return value


def _split_around_quotes(line: str) -> list[str]:
    fields, colons = zip(*_FIELD.findall(line), strict=True)
    return list(fields[: colons.index("") + 1])


def _keyword(head: str, line: int) -> str:
    plain = " ".join(re.sub("[_-]", " ", " ".join(words(head))).lower().split())
    if plain not in _KEYWORDS:
        raise LineError(line, unknown("section", head.strip(), HEADER + TABLES))
    return _KEYWORDS[plain]
