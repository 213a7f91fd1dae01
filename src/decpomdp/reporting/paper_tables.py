"""The table for a paper: a row for each method, and a column for each problem."""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.text import printable
from decpomdp.reporting.rows import Row, Setting, settings_of
from decpomdp.reporting.tables import (
    aligned,
    in_latex,
    in_markdown,
    records_as_csv,
    remarks_on,
    with_needs,
)

BEST_KNOWN, BOUND = "best known", "upper bound"
SAMPLED, GIVEN, ESTIMATE, BELIED = "†", "‡", "§", "!"
MARKS = {
    SAMPLED: (r"\dagger", "marks a mean of episodes"),
    GIVEN: (r"\ddagger", "marks numbers that were given"),
    ESTIMATE: (r"\S", "marks an estimate from trials of an env"),
    BELIED: ("!", "marks a value that its episodes do not bear out"),
}
KINDS = {"exact": "", "sampled": SAMPLED, "given": GIVEN, "estimated": ESTIMATE}
DIGITS, FEWEST_DECIMALS = 3, 2  # at least so many of a column's typical value are shown


class Cell(NamedTuple):
    value: str = ""
    deviation: str = ""
    mark: str = ""
    best: bool = False
    error: str = ""  # the standard error of a value that is not exact
    kind: str = ""  # in words, for CSV


class Table(NamedTuple):
    heads: list[Row]  # one of each column
    methods: list[tuple[str, list[Cell]]]
    landmarks: list[tuple[str, list[Cell]]]
    notes: list[str]


def as_text(rows: Sequence[Row]) -> str:
    table = _table(rows)
    return "\n".join([aligned(_lines(table, str, "")), *table.notes])


def as_markdown(rows: Sequence[Row]) -> str:
    table = _table(rows)
    notes = in_markdown(" ".join(table.notes))
    return f"{aligned(_lines(table, in_markdown, '**'), 'pipe')}\n\n{notes}\n"


def as_latex(rows: Sequence[Row]) -> str:
    """A tabular for the booktabs package. The notes, for a caption, come as comments."""
    table = _table(rows)

    def line(name: str, cells: list[str]) -> str:
        return " & ".join([in_latex(printable(name)), *cells]) + r" \\"

    text = "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            *(f"% {note}" for note in table.notes),
            rf"\begin{{tabular}}{{l{'r' * len(table.heads)}}}",
            r"\toprule",
            line("", [in_latex(printable(row.problem)) for row in table.heads]),
            line("method", [row.terms + ", estimated" * row.estimated for row in table.heads]),
            r"\midrule",
            *(line(name, [*map(_formula, cells)]) for name, cells in table.methods),
            *[r"\midrule"] * bool(table.methods),
            *(line(name, [*map(_formula, cells)]) for name, cells in table.landmarks),
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )
    return with_needs(text)


def as_csv(rows: Sequence[Row]) -> str:
    """Plain numbers, for a spreadsheet. After those, each problem that has any which is not exact
    gets two more columns: what each number is, and its standard error."""
    table, records = _table(rows), []
    lines, titles = table.methods + table.landmarks, [*map(_title, table.heads)]
    marked = [any(cells[column].mark for _, cells in lines) for column in range(len(titles))]
    for name, cells in lines:
        columns = [*zip(titles, cells, strict=True)]
        record: dict[str, Any] = {"method": name}
        record |= {title: float(cell.value) if cell.value else None for title, cell in columns}
        for title, cell in itertools.compress(columns, marked):
            record[f"{title}: kind"] = cell.kind
            record[f"{title}: standard error"] = float(cell.error) if cell.error else None
        records.append(record)
    return records_as_csv(records)


def _table(rows: Sequence[Row]) -> Table:
    settings = settings_of(rows)
    titles = [_title(own.random) for own in settings]
    for title, setting in zip(titles, settings, strict=True):
        if titles.count(title) > 1:
            raise DecPomdpError(
                f"two models are called {title}; name each with problem=..., or change the "
                '"problem" of its rows in a saved comparison'
            )
        names = [row.label for row in setting.methods]
        if twice := [name for name in names if names.count(name) > 1]:
            raise DecPomdpError(f"{title} has two rows called {twice[0]!r}, and one cell for them")
    columns = [*map(_column, settings)]

    def lines(part: int) -> list[tuple[str, list[Cell]]]:
        names = dict.fromkeys(name for column in columns for name in column[part])
        return [(name, [column[part].get(name, Cell()) for column in columns]) for name in names]

    return Table([own.random for own in settings], lines(0), lines(1), _notes(rows))


def _column(setting: Setting) -> tuple[dict[str, Cell], dict[str, Cell]]:
    """The methods' cells, and those that they are measured against."""
    sizes = [abs(row.value) for row in setting.methods] or [abs(setting.random.value)]
    size = abs(setting.best_known or 0) or max(sizes) or 1
    decimals = max(DIGITS - 1 - math.floor(math.log10(size)), FEWEST_DECIMALS)

    def number(value: float) -> str:
        return f"{value:z.{decimals}f}" if math.isfinite(value) else ""

    def cell(row: Row, best: str = "") -> Cell:
        spread = statistics.stdev(row.values) if len(row.values) > 1 else row.seed_deviation
        deviation = "" if spread is None else number(spread)
        error = f"{row.value_error:.2g}" if row.value_error else ""
        kind = row.kind + ", not borne out by episodes" * (row.agrees is False)
        return Cell(
            number(row.value), deviation, _mark(row), number(row.value) == best, error, kind
        )

    values, estimated = [row.value for row in setting.methods], setting.random.estimated
    best = number(max(values)) if len(values) > 1 else ""
    landmarks = {setting.random.name: cell(setting.random)}
    if setting.best_known is not None:
        kind = "estimated" if estimated else "exact"
        landmarks[BEST_KNOWN] = Cell(number(setting.best_known), mark=KINDS[kind], kind=kind)
    kind = "bound of the estimated model" if estimated else "bound"
    landmarks[BOUND] = Cell(number(setting.upper_bound), kind=kind)
    return {row.label: cell(row, best) for row in setting.methods}, landmarks


def _mark(row: Row) -> str:
    return KINDS[row.kind] + BELIED * (row.agrees is False)


def _notes(rows: Sequence[Row]) -> list[str]:
    marks = [f"{mark} {MARKS[mark][1]}" for mark in MARKS if mark in "".join(map(_mark, rows))]
    notes = ["; ".join(["Values are exact" + " unless marked" * bool(marks), *marks]) + "."]
    if seeds := sorted({row.seeds for row in rows} - {1}):
        notes.append(f"± is the standard deviation over {' or '.join(map(str, seeds))} seeds.")
    if any(row.value_error for row in rows):
        notes.append("Standard errors are in brackets.")
    return notes + remarks_on(rows)


def _title(row: Row) -> str:
    return f"{row.problem}, {row.terms}"


def _lines(table: Table, escaped: Callable[[str], str], bold: str) -> list[list[str]]:
    def text(cell: Cell) -> str:
        value = f"{bold}{cell.value}{bold}" if cell.best else cell.value
        return (
            value
            + f" ± {cell.deviation}" * bool(cell.deviation)
            + cell.mark
            + f" ({cell.error})" * bool(cell.error)
        )

    header = ["method", *(escaped(printable(_title(row))) for row in table.heads)]
    body = table.methods + table.landmarks
    return [header, *([escaped(printable(name)), *map(text, cells)] for name, cells in body)]


def _formula(cell: Cell) -> str:
    if not cell.value:
        return "--"
    value = rf"\mathbf{{{cell.value}}}" if cell.best else cell.value
    deviation = rf" \pm {cell.deviation}" * bool(cell.deviation)
    marks = "".join(MARKS[mark][0] for mark in cell.mark)
    marks = f"^{marks}" if len(cell.mark) == 1 else f"^{{{marks}}}" * bool(marks)
    return f"${value}{deviation}{marks}$" + f" ({cell.error})" * bool(cell.error)
