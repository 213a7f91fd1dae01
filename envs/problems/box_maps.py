"""Text maps for box_pushing_grid: their symbols, their parser and the ladder that we ship."""

import os
from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.reading import read_text
from decpomdp.envs.problems.grid import Cell, Cells

FACINGS = {"^": "N", ">": "E", "v": "S", "<": "W"}
SYMBOLS = "#.GbB" + "".join(FACINGS)
LEGEND = "# wall, . floor, G goal, b small box, BB large box, ^ > v < agents"

LADDER = {
    "tiny": "GGGGGG / bbBBbb / >....<",
    "trio": "GGGGG / bBBbb / >.^.<",
    "small": "GGGG / .BB. / >..<",
    "medium": "GGGGG / .BB.. / ..... / >...<",
    "large": "GGGGG / b.BB. / ..... / >...< / #...#",
}


class Layout(NamedTuple):
    """Everything that moves: the state of the problem."""

    agents: tuple[tuple[Cell, str], ...]  # cell and facing
    boxes: tuple[Cells, ...]  # sorted; a large box has two cells


class Map(NamedTuple):
    rows: int
    columns: int
    floor: frozenset[Cell]  # all but the walls
    goals: frozenset[Cell]
    start: Layout


def load_map(given: str) -> Map:
    """A map from its name in the ladder, its file or its text."""
    if given in LADDER:
        return parse_map(LADDER[given], f"map {given}")
    if os.path.isfile(given):
        return parse_map(read_text(given), given)
    if "\n" in given or 2 * sum(symbol in SYMBOLS + "/ " for symbol in given) > len(given):
        return parse_map(given, "the map")
    raise DecPomdpError(f"{unknown('map', given, LADDER)}, a map's file, or its text")


def parse_map(text: str, source: str) -> Map:
    """Rows are separated by line ends or slashes. All around the map is wall."""
    rows = [row.strip() for row in text.replace("/", "\n").splitlines() if row.strip()]
    cells: dict[Cell, str] = {}
    for row, symbols in enumerate(rows):
        for column, symbol in enumerate(symbols):
            if symbol not in SYMBOLS:
                raise _fault(source, (row, column), f"unknown symbol {symbol!r} (use {LEGEND})")
            cells[row, column] = symbol
        if len(symbols) != len(rows[0]):
            raise DecPomdpError(
                f"{source}, row {row + 1}: {len(symbols)} cells, but row 1 has {len(rows[0])}"
            )

    def holding(symbols: str) -> list[Cell]:
        return [cell for cell, symbol in cells.items() if symbol in symbols]

    agents = tuple((cell, FACINGS[cells[cell]]) for cell in holding("".join(FACINGS)))
    if len(agents) < 2:
        raise DecPomdpError(f"{source} needs two or more agents (^ > v <), but has {len(agents)}")
    if not holding("G"):
        raise DecPomdpError(f"{source} has no goal cell (G)")
    if not holding("bB"):
        raise DecPomdpError(f"{source} has no box (b or BB)")
    boxes = [(cell,) for cell in holding("b")] + _large_boxes(holding("B"), source)
    floor = frozenset(cells).difference(holding("#"))
    start = Layout(agents, tuple(sorted(boxes)))
    return Map(len(rows), len(rows[0]), floor, frozenset(holding("G")), start)


def _large_boxes(halves: list[Cell], source: str) -> list[Cells]:
    """Pair each half, in reading order, with the one to its right or else the one below."""
    boxes: list[Cells] = []
    while halves:
        row, column = halves.pop(0)
        beside = [cell for cell in ((row, column + 1), (row + 1, column)) if cell in halves]
        if not beside:
            raise _fault(source, (row, column), "half a large box, with no B beside or below it")
        halves.remove(beside[0])
        boxes.append(((row, column), beside[0]))
    return boxes


def _fault(source: str, cell: Cell, cause: str) -> DecPomdpError:
    return DecPomdpError(f"{source}, row {cell[0] + 1}, column {cell[1] + 1}: {cause}")
