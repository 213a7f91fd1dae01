"""Cutting a file into statements.

In a .dpomdp file each statement begins a line. A .pomdp file is a stream of tokens, in which line
ends count for nothing. A large file of either kind is mostly *runs* of like lines. Those stay
uncut.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from decpomdp.core.errors import unknown
from decpomdp.envs.models.dpomdp.syntax import (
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
# Sixteen lines or more of one table, with no comment, no quote and nothing below. Where a block has
# no such mark, the simpler pattern will do, which is four times as fast.
_MARKS = "#\"'"
_RUN, _PLAIN_RUN = (
    re.compile(rf"(?m)^([TOR]) *:{rest}*+\n(?:\1 *:{rest}*+\n(?=[TOR] *:)){{15,}}")
    for rest in (rf"[^\n{_MARKS}]", ".")
)

Lines = Iterable[tuple[int, str]]


class Stretch(NamedTuple):
    line: int
    text: str  # whole lines
    keyword: str = ""  # that of all its lines, if it is a run


def pieces(blocks: Iterable[str], stream: bool) -> Iterator[Statement | Stretch]:
    """Statements and runs, from blocks of whole lines."""
    for is_run, group in groupby(_stretches(blocks), lambda own: bool(own.keyword)):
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
        cuts, end = [], 0
        marked = any(mark in block for mark in _MARKS)
        for run in (_RUN if marked else _PLAIN_RUN).finditer(block):
            cuts += [(block[end : run.start()], ""), (run[0], run[1])]
            end = run.end()
        for text, keyword in (*cuts, (block[end:], "")):
            yield Stretch(line, text, keyword)
            line += text.count("\n")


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
