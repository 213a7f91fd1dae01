"""Reading a .dpomdp or .pomdp file, in one pass and without holding its text."""

import re
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.core.reading import UnreadableError, text_blocks
from decpomdp.envs.formats.dpomdp.cutting import Stretch, pieces
from decpomdp.envs.formats.dpomdp.entering import Tables
from decpomdp.envs.formats.dpomdp.foreign import name_of, refuse_foreign
from decpomdp.envs.formats.dpomdp.header import Header, is_complete, read_header
from decpomdp.envs.formats.dpomdp.patterns import Patterns
from decpomdp.envs.formats.dpomdp.rewards import Rewards
from decpomdp.envs.formats.dpomdp.syntax import TABLES, LineError, Statement
from decpomdp.envs.models.joining import Entries, joined
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.validation import Validator

Parts = tuple[Names, Floats, Table, float]  # names, start, table and discount

_AGENTS = re.compile(r"""(?m)^[^\S\n]*["']?agents["']?[^\S\n]*:""")


def read_model(path: FilePath) -> Parts:
    blocks = text_blocks(path)
    first = "".join(islice(blocks, 2))  # the last line may be a block of its own
    refuse_foreign(path, first)
    try:
        return parse_model(chain([first], blocks), name_of(path))
    except UnreadableError:
        raise
    except DecPomdpError as error:
        mark = "," if isinstance(error, LineError) else ":"
        raise DecPomdpError(f"{path}{mark} {error}") from None


def parse_model(blocks: Iterable[str], name: str = "") -> Parts:
    """From blocks of whole lines. Only the file's name can tell a game from a team problem."""
    blocks, stream = _with_format(iter(blocks))
    try:
        header, patterns, early = _read(pieces(blocks, stream), stream, name.endswith("posg"))
    except LineError as error:
        if stream and not name.endswith(".pomdp"):
            error.args = (f"{error}. With no 'agents:' line, this is read as a .pomdp file",)
        raise
    if name.endswith(".zsposg") and any(patterns["R"].values):
        raise DecPomdpError(
            "this is a zero-sum game, in which one agent wins what the other loses. It has no team "
            "reward, which a Dec-POMDP needs"
        )
    for keyword in "TO":
        size = patterns[keyword].expanded_size()
        limits.check_size(f"table entries from the '{keyword}:' lines", size, limits.ENTRIES)

    names, validator = header.names, Validator(header.names, header.start)
    rows = names.joint_actions * len(names.states)
    transitions = Entries.of(patterns.pop("T").nonzero(), rows, len(names.states))
    observations = Entries.of(patterns.pop("O").nonzero(), rows, names.joint_observations)
    rewards = Rewards(patterns["R"], header, like_madp=not stream)
    table = joined(validator, transitions, observations, rewards)
    if difference := rewards.difference_with(early):
        warnings.warn(difference, stacklevel=5)  # the line that called load
    return names, validator.start, table, header.discount


def _with_format(blocks: Iterator[str]) -> tuple[Iterator[str], bool]:
    """The same blocks, and whether they are a .pomdp file, which has no 'agents:' line."""
    held, stream = deque[str](), True
    while stream and (block := next(blocks, None)) is not None:
        held.append(block)
        stream = "agents" not in (lower := block.lower()) or not _AGENTS.search(lower)
    return chain((held.popleft() for _ in range(len(held))), blocks), stream


def _read(
    found: Iterable[Statement | Stretch], stream: bool, game: bool
) -> tuple[Header, dict[str, Patterns], int]:
    """Also how many rewards come before the first transition.

    Header sections may stand anywhere, so a table's statements wait until they have what they need.
    """
    sections, waiting = list[Statement](), list[Statement | Stretch]()
    tables, known = None, 0
    for piece in found:
        if isinstance(piece, Statement) and piece.keyword not in TABLES:
            sections.append(piece)
            continue
        if not (tables or waiting) and is_complete(sections, stream):
            header, known = read_header(sections, stream), len(sections)
            tables = Tables(header, stream, game)
        if tables and not waiting and (header.has_start or not _may_reset(piece)):
            tables.enter(piece)
        else:
            waiting.append(piece)
    if not tables or len(sections) > known:
        header = read_header(sections, stream)
    tables = tables or Tables(header, stream, game)
    tables.start = header.start
    for piece in waiting:
        tables.enter(piece)
    tables.one_agent.check()
    return header, tables.patterns, tables.early


def _may_reset(piece: Statement | Stretch) -> bool:
    texts = [piece.text] if isinstance(piece, Stretch) else [piece.fields[-1], *piece.below[-1:]]
    return any("reset" in text.lower() for text in texts)
