"""Splitting a file's text into statements.

In a .dpomdp file each statement begins a line. A .pomdp file is a stream of tokens, in which line
ends count for nothing. A large file of either kind is mostly *runs*: many lines in a row that are
each a whole T:, O: or R: statement. A run is not split, so that it can be read column by column.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from decpomdp.core.errors import unknown
from decpomdp.envs.formats.dpomdp.syntax import (
    COMMENT_MARK,
    KEYWORDS,
    PER_AGENT_KEYWORDS,
    TABLE_KEYWORDS,
    LineError,
    Statement,
    split_fields,
    words,
)

NumberedLines = Iterable[tuple[int, str]]


def _run_patterns(character: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Make the patterns for 16 lines or more of such characters: of one table, and of several.

    Each line must be followed by another statement, so that it has no numbers below. A mixed run
    is kept short, since one unusual line has all of it read slowly.
    """
    return (
        re.compile(rf"(?m)^([TOR]) *:{character}*+\n(?:\1 *:{character}*+\n(?=[TOR] *:)){{15,}}"),
        re.compile(rf"(?m)^(?:[TOR] *:{character}*+\n++(?=[TOR] *:)){{16,4000}}"),
    )


_NOT_IN_RUNS = "#\"'"  # comments and quotes
_RUNS = _run_patterns(rf"[^\n{_NOT_IN_RUNS}]")
_PLAIN_RUNS = _run_patterns(".")  # four times as fast, for text without comments or quotes
_KEYWORD_BY_SPELLING = {keyword.lower(): keyword for keyword in KEYWORDS}


class Passage(NamedTuple):
    """Whole lines of a file, which are either a run or what stands between runs."""

    line: int  # the number of the first
    text: str
    keywords: str = ""  # the letters with which a run's lines may begin; empty if it is no run

    def by_keyword(self) -> dict[str, str]:
        """Sort a run's lines by table. A table that has none is left out."""
        if len(self.keywords) == 1:
            return {self.keywords: self.text}
        return {
            keyword: "\n".join(lines) + "\n"
            for keyword in self.keywords
            if (lines := re.findall(rf"\n({keyword}.*)", f"\n{self.text}"))
        }


def statements_and_runs(blocks: Iterable[str], is_pomdp: bool) -> Iterator[Statement | Passage]:
    """Split blocks of whole lines into runs, and into statements where there is no run."""
    for is_run, passages in groupby(_passages(blocks), lambda passage: bool(passage.keywords)):
        if is_run:
            yield from passages
        else:
            yield from split_statements(passages, is_pomdp)


def split_statements(passages: Iterable[Passage], is_pomdp: bool) -> Iterator[Statement]:
    """Split consecutive passages into statements, even if they are runs."""
    lines = (
        numbered_line
        for passage in passages
        if passage.text
        for numbered_line in enumerate(passage.text.removesuffix("\n").split("\n"), passage.line)
    )
    return _pomdp_statements(lines) if is_pomdp else _dpomdp_statements(lines)


def _passages(blocks: Iterable[str]) -> Iterator[Passage]:
    line = 1
    for block in blocks:
        patterns = _RUNS if any(mark in block for mark in _NOT_IN_RUNS) else _PLAIN_RUNS
        for text, keywords in _split_at_runs(block, patterns):
            yield Passage(line, text, keywords)
            line += text.count("\n")


def _split_at_runs(text: str, patterns: Sequence[re.Pattern[str]]) -> Iterator[tuple[str, str]]:
    """Yield each passage's text and keywords. Later patterns search between earlier ones' runs."""
    if not patterns:
        yield text, ""
        return
    end = 0
    for run in patterns[0].finditer(text):
        yield from _split_at_runs(text[end : run.start()], patterns[1:])
        yield run[0], "".join(run.groups() or TABLE_KEYWORDS)
        end = run.end()
    yield from _split_at_runs(text[end:], patterns[1:])


def _dpomdp_statements(lines: NumberedLines) -> Iterator[Statement]:
    """Begin a statement at each line that has a colon."""
    current = None
    continues = False  # for MADP, a line goes on after a comment
    for number, line in lines:
        head, *fields = split_fields(line)
        if fields and current and continues and _spelling(head) not in _KEYWORD_BY_SPELLING:
            current.fields[-1:] = [f"{current.fields[-1]} {head}", *fields]
        elif fields:
            if current:
                yield current
            current = Statement(number, _keyword(head, number), fields, [])
        elif head.strip():
            if not current:
                raise _stray_text_error(head, number)
            marked = current.keyword in PER_AGENT_KEYWORDS and "#" in line
            current.below.append(head + COMMENT_MARK if marked else head)
        continues = bool(fields) and "#" in line and current is not None and _lacks_fields(current)
    if current:
        yield current


def _lacks_fields(statement: Statement) -> bool:
    most_fields = 5 if statement.keyword == "R" else 4  # the number counts as one
    return statement.keyword in TABLE_KEYWORDS and len(statement.fields) < most_fields


def _pomdp_statements(lines: NumberedLines) -> Iterator[Statement]:
    """Begin a statement at the last of several words that stand between two colons.

    Within a statement, only one word stands between two colons.
    """
    current = None
    since_colon: list[str] = []
    for number, line in lines:
        *before_colons, rest = split_fields(line)
        for part in before_colons:
            text = "\n".join([*since_colon, part])
            since_colon = []
            if current and len(words(text)) < 2:
                current.fields.append(text)
                continue
            data, head = _split_off_keyword(text)
            if current:
                yield _with_data(current, data)
            elif data.strip():
                raise _stray_text_error(data, number - text.lstrip().count("\n"))
            current = Statement(number, _keyword(head, number), [], [])
        since_colon.append(rest)
    text = "\n".join(since_colon)
    if current:
        yield _with_data(current, text)
    elif text.strip():
        raise _stray_text_error(text, number - text.lstrip().count("\n"))


def _split_off_keyword(text: str) -> tuple[str, str]:
    """Split the text before a colon into one statement's data and the next one's keyword."""
    head = text.rsplit(None, 2)[-2:]
    if [word.lower() for word in head] not in (["start", "include"], ["start", "exclude"]):
        head = head[-1:]
    data = text[: text.rindex(head[0])] if head else ""
    return data, " ".join(head)


def _with_data(statement: Statement, data: str) -> Statement:
    first, *below = data.split("\n")
    statement.fields.append(first)
    statement.below.extend(filter(str.strip, below))
    return statement


def _spelling(head: str) -> str:
    """Put a keyword in lower case, without quotes, and with one space for each _ or -."""
    return " ".join(re.sub("[_-]", " ", " ".join(words(head))).lower().split())


def _keyword(head: str, line: int) -> str:
    # Most keywords are written plainly, and the first lookup is far quicker.
    keyword = _KEYWORD_BY_SPELLING.get(head.lower()) or _KEYWORD_BY_SPELLING.get(_spelling(head))
    if not keyword:
        raise LineError(line, unknown("section", head.strip(), KEYWORDS))
    return keyword


def _stray_text_error(text: str, line: int) -> LineError:
    return LineError(line, f"expected a section such as 'states:', not {text.strip()!r:.60}")
