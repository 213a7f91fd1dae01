"""Cutting a file into statements.

In a .dpomdp file each statement begins a line. A .pomdp file is a stream of tokens, in which line
ends count for nothing. A large file of either kind is mostly *runs* of lines that are each a whole
statement. Those stay uncut.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from decpomdp.core.errors import unknown
from decpomdp.envs.formats.dpomdp.syntax import (
    BY_AGENT,
    COMMENT,
    HEADER,
    TABLES,
    LineError,
    Statement,
    fields_of,
    words,
)

_KEYWORDS = {keyword.lower(): keyword for keyword in HEADER + TABLES}
# Sixteen lines or more, with no comment, no quote and nothing below: of one table, or else of
# several by turns. Where a block has no such mark, simpler patterns will do, and take a quarter of
# the time. A mixed run is kept short, since one odd line has all of it read slowly.
_MARKS = "#\"'"
_RUNS, _PLAIN_RUNS = (
    (
        re.compile(rf"(?m)^([TOR]) *:{rest}*+\n(?:\1 *:{rest}*+\n(?=[TOR] *:)){{15,}}"),
        re.compile(rf"(?m)^(?:[TOR] *:{rest}*+\n++(?=[TOR] *:)){{16,4000}}"),
    )
    for rest in (rf"[^\n{_MARKS}]", ".")
)

Lines = Iterable[tuple[int, str]]


class Stretch(NamedTuple):
    line: int
    text: str  # whole lines
    keywords: str = ""  # those that its lines may have, if it is a run

    def by_keyword(self) -> dict[str, str]:
        """A run's lines for each table that has some."""
        if len(self.keywords) == 1:
            return {self.keywords: self.text}
        lines = {own: re.findall(rf"\n({own}.*)", f"\n{self.text}") for own in self.keywords}
        return {keyword: "\n".join(own) + "\n" for keyword, own in lines.items() if own}


def pieces(blocks: Iterable[str], stream: bool) -> Iterator[Statement | Stretch]:
    """Statements and runs, from blocks of whole lines."""
    for is_run, group in groupby(_stretches(blocks), lambda own: bool(own.keywords)):
        if is_run:
            yield from group
        else:
            yield from statements(group, stream)


def statements(stretches: Iterable[Stretch], stream: bool) -> Iterator[Statement]:
    lines = (own for line, text, _ in stretches for own in enumerate(_lines(text), line))
    return _by_tokens(lines) if stream else _by_lines(lines)


def _lines(text: str) -> list[str]:
    return text.removesuffix("\n").split("\n") if text else []


def _stretches(blocks: Iterable[str]) -> Iterator[Stretch]:
    line = 1
    for block in blocks:
        marked = any(mark in block for mark in _MARKS)
        for text, keywords in _cut(block, _RUNS if marked else _PLAIN_RUNS):
            yield Stretch(line, text, keywords)
            line += text.count("\n")


def _cut(text: str, patterns: Sequence[re.Pattern[str]]) -> Iterator[tuple[str, str]]:
    """Later patterns look for runs between those of earlier ones."""
    if not patterns:
        yield text, ""
        return
    end = 0
    for run in patterns[0].finditer(text):
        yield from _cut(text[end : run.start()], patterns[1:])
        yield run[0], "".join(run.groups() or TABLES)
        end = run.end()
    yield from _cut(text[end:], patterns[1:])


def _by_lines(lines: Lines) -> Iterator[Statement]:
    current, goes_on = None, False  # for MADP, a line goes on after a comment
    for number, line in lines:
        head, *fields = fields_of(line)
        if fields and current and goes_on and not current.below and _plain(head) not in _KEYWORDS:
            current.fields[-1:] = [f"{current.fields[-1]} {head}", *fields]
        elif fields:
            if current:
                yield current
            current = Statement(number, _keyword(head, number), fields, [])
        elif head.strip():
            if not current:
                raise _stray(head, number)
            current.below.append(head + COMMENT * (current.keyword in BY_AGENT and "#" in line))
        goes_on = bool(fields) and "#" in line and current is not None and _is_open(current)
    if current:
        yield current


def _is_open(statement: Statement) -> bool:
    return statement.keyword in TABLES and len(statement.fields) < 4 + (statement.keyword == "R")


def _by_tokens(lines: Lines) -> Iterator[Statement]:
    """One word stands between the colons of a statement. So of more, the last begins the next."""
    current, since_colon = None, list[str]()
    for number, line in lines:
        *closed, rest = fields_of(line)
        for part in closed:
            text, since_colon = "\n".join([*since_colon, part]), []
            if current and len(words(text)) < 2:
                current.fields.append(text)
                continue
            data, head = _without_keyword(text)
            if current:
                yield _ended(current, data)
            elif data.strip():
                raise _stray(data, number - text.lstrip().count("\n"))
            current = Statement(number, _keyword(head, number), [], [])
        since_colon.append(rest)
    text = "\n".join(since_colon)
    if current:
        yield _ended(current, text)
    elif text.strip():
        raise _stray(text, number - text.lstrip().count("\n"))


def _without_keyword(text: str) -> tuple[str, str]:
    last = text.rsplit(None, 2)[-2:]
    two = [own.lower() for own in last] in (["start", "include"], ["start", "exclude"])
    head = last if two else last[-1:]
    return text[: text.rindex(head[0])] if head else "", " ".join(head)


def _ended(statement: Statement, data: str) -> Statement:
    first, *below = data.split("\n")
    statement.fields.append(first)
    statement.below.extend(filter(str.strip, below))
    return statement


def _plain(head: str) -> str:
    return " ".join(re.sub("[_-]", " ", " ".join(words(head))).lower().split())


def _keyword(head: str, line: int) -> str:
    if (plain := head.lower()) not in _KEYWORDS and (plain := _plain(head)) not in _KEYWORDS:
        raise LineError(line, unknown("section", head.strip(), HEADER + TABLES))
    return _KEYWORDS[plain]


def _stray(text: str, line: int) -> LineError:
    return LineError(line, f"expected a section such as 'states:', not {text.strip()!r:.60}")
