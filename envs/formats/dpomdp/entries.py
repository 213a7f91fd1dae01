"""Entering T:, O: and R: statements into their tables, one at a time or a whole run at once."""

from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.formats.dpomdp.fields import (
    Field,
    FieldsAndData,
    OneAgentSplitter,
    cell_count,
    split_team_statement,
)
from decpomdp.envs.formats.dpomdp.header import Header, NameIndex
from decpomdp.envs.formats.dpomdp.patterns import PatternTable
from decpomdp.envs.formats.dpomdp.statements import Passage, split_statements
from decpomdp.envs.formats.dpomdp.syntax import (
    TABLE_KEYWORDS,
    LineError,
    Statement,
    parse_number,
    words,
)
from decpomdp.envs.models.validation import ROUNDING


class _RunPatterns(NamedTuple):
    """The patterns that a run gives to one table, one for each line."""

    masks: Ints
    cells: Ints
    values: Floats
    uses_colons: bool  # whether a colon stands before each number


class EntryReader:
    """Fills `tables`, which has a table of patterns for each of T, O and R."""

    def __init__(self, header: Header, is_pomdp: bool, is_game: bool) -> None:
        self.start = header.start  # the row for which `reset` stands
        self.is_pomdp = is_pomdp
        self.is_mdp = header.is_mdp
        self.is_game = is_game  # in a game, a reward may list one number for each agent
        self.agents = len(header.names.agents)
        self.one_agent = OneAgentSplitter(uses_colons=not is_pomdp)
        self.rewards_before_transitions = 0  # the number of R's patterns before T has its first

        state = Field("state", [NameIndex("state", header.names.states)])
        actions = [NameIndex("action", names) for names in header.names.actions]
        observations = [NameIndex("observation", names) for names in header.names.observations]
        joint_action = Field("joint action", actions)
        joint_observation = Field("joint observation", observations)
        self.layouts = {
            "T": [joint_action, state, state],
            "O": [joint_action, state, joint_observation],
            "R": [joint_action, state, state, joint_observation],
        }
        if header.is_mdp:
            self.layouts = dict.fromkeys("TR", self.layouts["T"])
        self.tables = {
            keyword: PatternTable([size for field in layout for size in field.shape])
            for keyword, layout in self.layouts.items()
        }

    def enter(self, piece: Statement | Passage) -> None:
        """Enter a statement or a run."""
        if isinstance(piece, Statement):
            try:
                self._enter_statement(piece)
            except DecPomdpError as error:
                raise LineError(piece.line, error) from None
        elif not self._enter_run(piece):
            for statement in split_statements([piece], self.is_pomdp):
                if statement.keyword not in TABLE_KEYWORDS:
                    raise LineError(statement.line, f"put '{statement.keyword}:' before the tables")
                self.enter(statement)
        if not self.tables["T"].values:
            self.rewards_before_transitions = len(self.tables["R"].values)

    def _enter_run(self, run: Passage) -> bool:
        """Enter a run at once if each line has one number. Else enter nothing, and return False."""
        texts = run.by_keyword()
        if self.is_mdp and "O" in texts:
            return False
        if "T" in texts and "R" in texts and not self.tables["T"].values:
            return False  # the rewards before the first transition must be counted
        try:
            by_table = {keyword: self._read_run(keyword, text) for keyword, text in texts.items()}
        except ValueError:  # reading statement by statement will find the line of any fault
            return False
        for keyword, (masks, cells, values, uses_colons) in by_table.items():
            self.tables[keyword].set_many(masks, cells, values)
            self.one_agent.uses_colons |= uses_colons
        return True

    def _read_run(self, keyword: str, text: str) -> _RunPatterns:
        """Read one table's lines column by column. Raise a ValueError if any line is unusual."""
        layout = self.layouts[keyword]
        lines = text.count("\n")
        # A line end takes each later keyword's place, and so shows whether the columns line up.
        fields = text.replace(f"\n{keyword}", ":\n").split(":")
        width, left_over = divmod(len(fields), lines)
        if left_over or "".join(fields[::width]).count("\n") != lines - 1:
            raise ValueError("the lines differ in form")
        *columns, numbers = (fields[column::width] for column in range(1, width))
        uses_colons = len(columns) == len(layout)
        if self.is_mdp and keyword == "R" and uses_colons:
            raise ValueError("a reward may name an observation")
        if self.agents == 1 and len(columns) + 1 == len(layout):  # no colon before the number
            if layout[-1].size == 2 and self.one_agent.may_be_first_ambiguous(keyword, numbers):
                raise ValueError("a line may be a row")
            last_column, numbers = map(list, zip(*map(str.split, numbers), strict=True))
            columns.append(last_column)
        values = np.fromiter(map(float, numbers), np.float64, lines)
        low, high = (-np.inf, np.inf) if keyword == "R" else (0, 1 + ROUNDING)
        in_range = np.isfinite(values) & (low <= values) & (values <= high)
        if len(columns) != len(layout) or not in_range.all() or "_" in "".join(numbers):
            raise ValueError("a line does not give one valid number")
        codes = [
            np.fromiter(map(field.__getitem__, column), np.int64, lines)
            for field, column in zip(layout, columns, strict=True)
        ]
        return _RunPatterns(*_mask_and_cell(layout, codes), values, uses_colons)

    def _enter_statement(self, statement: Statement) -> None:
        """Enter one cell, or else a block: the row or matrix over the fields that are not given."""
        keyword = statement.keyword
        if self.is_mdp:
            _check_for_mdp(statement)
        layout = self.layouts[keyword]
        table = self.tables[keyword]
        given, data = self._fields_and_data(statement)
        mask, cell = _mask_and_cell(layout, [*map(Field.__getitem__, layout, given)])
        rest = layout[len(given) :]
        if not rest and len(data) == 1:
            table.set(mask, cell, _parse_value(keyword, data[0]))
            return

        size = cell_count(rest)
        axes = sum(field.axes for field in rest)
        mask <<= axes
        cell *= size  # the block's first
        block_mask = mask | 2**axes - 1  # with a wildcard on each of the block's axes
        word = data[0].lower() if len(data) == 1 else None
        if keyword == "R" and word:  # one reward, whatever the remaining fields
            table.set(block_mask, cell, parse_number(word))
        elif word == "uniform" and rest:
            table.set(block_mask, cell, 1 / rest[-1].size)
        elif word == "identity" and len(rest) == 2 and rest[0].size == rest[1].size:
            table.set(block_mask, cell, 0.0)
            side = rest[0].size
            table.set_many(mask, cell + np.arange(side) * (side + 1), np.ones(side))
        elif word == "reset" and keyword == "T" and rest:  # the next state, bit 0, is no wildcard
            _set_block(table, block_mask, block_mask - 1, cell, self.start)
        elif len(data) != size:
            shape = " x ".join(str(field.size) for field in rest) or "1"
            raise DecPomdpError(
                f"this '{keyword}:' needs {shape} number{'s' * (size > 1)}, "
                f"but has {len(data)}: {' '.join(data[:8])!r:.80}"
            )
        elif keyword == "R":  # with its zeros, so that it is known what each number overrides
            table.set_many(mask, cell + np.arange(size), np.array([*map(parse_number, data)]))
        else:
            probabilities = np.array([_parse_value(keyword, number) for number in data])
            _set_block(table, block_mask, mask, cell, probabilities)

    def _fields_and_data(self, statement: Statement) -> FieldsAndData:
        layout = self.layouts[statement.keyword]
        split = self.one_agent.split if self.agents == 1 else split_team_statement
        given, data = split(statement, layout)
        if statement.keyword == "R" and self.agents > 1:
            if len(given) == len(layout) + self.agents - 1:  # a reward each, with colons between
                rewards = [word for text in given[len(layout) :] for word in words(text)] + data
                given = given[: len(layout)]
                data = _shared_reward(rewards)
            elif self.is_game and len(data) == self.agents:
                data = _shared_reward(data)
        if not 1 <= len(given) <= len(layout):
            form = " : ".join(field.kind for field in layout)
            raise DecPomdpError(f"expected '{statement.keyword}: {form} : number'")
        return given, data


def _check_for_mdp(statement: Statement) -> None:
    """Refuse what shows that a file without 'observations:' was meant to have that section."""
    if statement.keyword == "O" or (statement.keyword == "R" and len(statement.fields) > 3):
        raise DecPomdpError(
            "missing section: 'observations:'. Without it the file is an MDP, which has no 'O:' "
            "lines, and whose rewards are 'R: action : state : next state number'"
        )


def _mask_and_cell(layout: list[Field], codes: list[Any]) -> tuple[Any, Any]:
    """Join the codes of the first fields into a pattern, or arrays of codes into many patterns."""
    mask = cell = 0
    for field, code in zip(layout, codes, strict=False):
        index, wildcards = divmod(code, 2**field.axes)
        mask = mask << field.axes | wildcards
        cell = cell * field.size + index
    return mask, cell


def _set_block(table: PatternTable, block_mask: int, mask: int, cell: int, values: Floats) -> None:
    """Clear the block that begins at this cell, and then set the values that are not zero."""
    table.set(block_mask, cell, 0.0)
    table.set_many(mask, cell + np.flatnonzero(values), values[values != 0])


def _shared_reward(rewards: list[str]) -> list[str]:
    """Cut a list of the agents' rewards down to its first. They must all be equal."""
    if len({*map(parse_number, rewards)}) > 1:
        raise DecPomdpError(
            "this gives each agent a reward of its own, as in a general-sum game, but in a "
            "Dec-POMDP the agents share one"
        )
    return rewards[:1]


def _parse_value(keyword: str, word: str) -> float:
    value = parse_number(word)
    if keyword != "R" and not 0 <= value <= 1 + ROUNDING:
        raise DecPomdpError(f"a probability must lie between 0 and 1, not {word}")
    return value
