"""The text maps of box_pushing_grid: their symbols, their parser and the built-in maps."""

import os
from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.reading import read_text
from decpomdp.envs.problems.grid import GridCell, GridCells

FACINGS = {"^": "N", ">": "E", "v": "S", "<": "W"}
SYMBOLS = "#.GbB" + "".join(FACINGS)
LEGEND = "# wall, . floor, G goal, b small box, BB large box, ^ > v < agents"

BUILT_IN_MAPS = {
    "tiny": "GGGGGG / bbBBbb / >....<",
    "trio": "GGGGG / bBBbb / >.^.<",
    "small": "GGGG / .BB. / >..<",
    "medium": "GGGGG / .BB.. / ..... / >...<",
    "large": "GGGGG / b.BB. / ..... / >...< / #...#",
}


class BoxLayout(NamedTuple):
    """Where the agents and the boxes are. This is the state of the problem."""

    agents: tuple[tuple[GridCell, str], ...]  # cell and facing
    boxes: tuple[GridCells, ...]  # sorted; a large box has two cells


class BoxMap(NamedTuple):
    """A parsed map: the parts that never move, and the layout at the start."""

    rows: int
    columns: int
    floor: frozenset[GridCell]  # all but the walls
    goals: frozenset[GridCell]
    start: BoxLayout


def load_map(given: str) -> BoxMap:
    """Read a map, given the name of a built-in one, the path of a file, or its text."""
    if given in BUILT_IN_MAPS:
        return parse_map(BUILT_IN_MAPS[given], f"map {given}")
    if os.path.isfile(given):
        return parse_map(read_text(given), given)
    mostly_symbols = 2 * sum(symbol in SYMBOLS + "/ " for symbol in given) > len(given)
    if "\n" in given or mostly_symbols:
        return parse_map(given, "the map")
    raise DecPomdpError(f"{unknown('map', given, BUILT_IN_MAPS)}, a map's file, or its text")


def parse_map(text: str, source: str) -> BoxMap:
    """Parse a map whose rows are separated by line ends or slashes. Walls surround it.

    `source` names the map in error messages.
    """
    rows = [row.strip() for row in text.replace("/", "\n").splitlines() if row.strip()]
    cells: dict[GridCell, str] = {}
    for row, symbols in enumerate(rows):
        for column, symbol in enumerate(symbols):
            if symbol not in SYMBOLS:
                raise _map_error(source, (row, column), f"unknown symbol {symbol!r} (use {LEGEND})")
            cells[row, column] = symbol
        if len(symbols) != len(rows[0]):
            raise DecPomdpError(
                f"{source}, row {row + 1}: {len(symbols)} cells, but row 1 has {len(rows[0])}"
            )

    def cells_with(wanted: str) -> list[GridCell]:
        return [cell for cell, symbol in cells.items() if symbol in wanted]

    agents = tuple((cell, FACINGS[cells[cell]]) for cell in cells_with("".join(FACINGS)))
    if len(agents) < 2:
        raise DecPomdpError(f"{source} needs two or more agents (^ > v <), but has {len(agents)}")
    if not cells_with("G"):
        raise DecPomdpError(f"{source} has no goal cell (G)")
    if not cells_with("bB"):
        raise DecPomdpError(f"{source} has no box (b or BB)")
    boxes = [(cell,) for cell in cells_with("b")] + _large_boxes(cells_with("B"), source)
    floor = frozenset(cells).difference(cells_with("#"))
    start = BoxLayout(agents, tuple(sorted(boxes)))
    return BoxMap(len(rows), len(rows[0]), floor, frozenset(cells_with("G")), start)


def _large_boxes(halves: list[GridCell], source: str) -> list[GridCells]:
    """Pair each half, in reading order, with the one to its right or else the one below."""
    boxes: list[GridCells] = []
    while halves:
        row, column = halves.pop(0)
        beside = [cell for cell in ((row, column + 1), (row + 1, column)) if cell in halves]
        if not beside:
            raise _map_error(
                source, (row, column), "half a large box, with no B beside or below it"
            )
        halves.remove(beside[0])
        boxes.append(((row, column), beside[0]))
    return boxes


def _map_error(source: str, cell: GridCell, cause: str) -> DecPomdpError:
    return DecPomdpError(f"{source}, row {cell[0] + 1}, column {cell[1] + 1}: {cause}")
