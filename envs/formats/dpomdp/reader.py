"""Reading a .dpomdp, .pomdp or .mdp file, in one pass and without holding its text."""

import re
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath, plain_name
from decpomdp.core.reading import UnreadableError, text_blocks
from decpomdp.envs.formats.dpomdp.entries import EntryReader
from decpomdp.envs.formats.dpomdp.header import Header, is_complete, read_header
from decpomdp.envs.formats.dpomdp.patterns import PatternTable
from decpomdp.envs.formats.dpomdp.rewards import RewardLookup
from decpomdp.envs.formats.dpomdp.statements import Passage, statements_and_runs
from decpomdp.envs.formats.dpomdp.syntax import (
    TABLE_KEYWORDS,
    LineError,
    Statement,
    without_comment,
)
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.joining import SparseRows, joined
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.validation import Validator

_AGENTS_LINE = re.compile(r"""(?m)^[^\S\n]*["']?agents["']?[^\S\n]*:""")


def read_model(path: FilePath) -> TableModel:
    """Read the model in a file. Every error names the file."""
    try:
        return parse_model(text_blocks(path, without_comment), plain_name(path))
    except UnreadableError:
        raise
    except DecPomdpError as error:
        separator = "," if isinstance(error, LineError) else ":"
        raise DecPomdpError(f"{path}{separator} {error}") from None


def parse_model(blocks: Iterable[str], file_name: str = "") -> TableModel:
    """Parse blocks of whole lines. Only the file's name can tell a game from a team's problem."""
    blocks, is_pomdp = _detect_pomdp(iter(blocks))
    try:
        header, tables, rewards_before_transitions = _read_statements(
            statements_and_runs(blocks, is_pomdp), is_pomdp, is_game=file_name.endswith("posg")
        )
    except LineError as error:
        if is_pomdp and not file_name.endswith((".pomdp", ".mdp")):
            error.args = (f"{error}. With no 'agents:' line, this is read as a .pomdp file",)
        raise
    if file_name.endswith(".zsposg") and any(tables["R"].values):
        raise DecPomdpError(
            "this is a zero-sum game, in which one agent wins what the other loses. It has no team "
            "reward, which a Dec-POMDP needs"
        )
    for keyword in "T" if header.is_mdp else "TO":
        size = tables[keyword].expanded_size()
        limits.check_size(f"table entries from the '{keyword}:' lines", size, limits.ENTRIES)

    names = header.names
    validator = Validator(names, header.start)
    rows = names.joint_actions * len(names.states)
    # Popping a table frees its patterns as soon as they are expanded.
    transitions = SparseRows.of(tables.pop("T").nonzero(), rows, len(names.states))
    if header.is_mdp:
        observations, conditions = _seeing_the_state(rows, len(names.states))
    else:
        observations = SparseRows.of(tables.pop("O").nonzero(), rows, names.joint_observations)
        conditions = Conditions()
    rewards = RewardLookup(tables["R"], header, is_pomdp)
    table = joined(validator, transitions, observations, rewards)
    if warning := rewards.madp_warning(rewards_before_transitions):
        warnings.warn(warning, stacklevel=5)  # the line that called load
    return TableModel(names, validator.start, table, header.discount, conditions=conditions)


def _seeing_the_state(rows: int, states: int) -> tuple[SparseRows, Conditions]:
    """Return the observations of an MDP, and its first observations."""
    state = np.arange(states, dtype=np.int32)
    observations = SparseRows(np.arange(rows + 1), np.resize(state, rows), np.ones(rows))
    opening = Table(np.arange(states + 1), state, state, np.ones(states), np.zeros(states))
    return observations, Conditions(opening)


def _detect_pomdp(blocks: Iterator[str]) -> tuple[Iterator[str], bool]:
    """Return the same blocks, and whether they are a .pomdp file: one with no 'agents:' line."""
    read_ahead = deque[str]()
    is_pomdp = True
    while is_pomdp and (block := next(blocks, None)) is not None:
        read_ahead.append(block)
        is_pomdp = "agents" not in (lower := block.lower()) or not _AGENTS_LINE.search(lower)
    return chain((read_ahead.popleft() for _ in range(len(read_ahead))), blocks), is_pomdp


def _read_statements(
    pieces: Iterable[Statement | Passage], is_pomdp: bool, is_game: bool
) -> tuple[Header, dict[str, PatternTable], int]:
    """Return the header, the tables, and the number of rewards before the first transition.

    Header sections may stand anywhere, so a table's statements wait until the names are declared.
    One that may say `reset` also waits for the start, and then so do all that follow it.
    """
    sections: list[Statement] = []
    sections_read = 0
    waiting: list[Statement | Passage] = []
    entries = None
    for piece in pieces:
        if isinstance(piece, Statement) and piece.keyword not in TABLE_KEYWORDS:
            sections.append(piece)
            continue
        if not (entries or waiting) and is_complete(sections, is_pomdp):
            header = read_header(sections, is_pomdp)
            sections_read = len(sections)
            entries = EntryReader(header, is_pomdp, is_game)
        if entries and not waiting and (header.has_start or not _may_reset(piece)):
            entries.enter(piece)
        else:
            waiting.append(piece)
    if not entries or len(sections) > sections_read:
        header = read_header(sections, is_pomdp)
    entries = entries or EntryReader(header, is_pomdp, is_game)
    entries.start = header.start
    for piece in waiting:
        entries.enter(piece)
    entries.one_agent.check()
    return header, entries.tables, entries.rewards_before_transitions


def _may_reset(piece: Statement | Passage) -> bool:
    texts = [piece.text] if isinstance(piece, Passage) else [piece.fields[-1], *piece.below[-1:]]
    return any("reset" in text.lower() for text in texts)
