"""The table for a paper: a row for each method, and a column for each problem."""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.text import printable
from decpomdp.reporting.rows import ProblemRows, Row, problems_of
from decpomdp.reporting.tables import (
    aligned,
    escape_latex,
    escape_markdown,
    records_as_csv,
    remarks_on,
    with_font_note,
)

SAMPLED = "†"
GIVEN = "‡"
ESTIMATE = "§"
DISAGREES = "!"
MARKS = {  # each with its LaTeX and its explanation
    SAMPLED: (r"\dagger", "marks a mean of episodes"),
    GIVEN: (r"\ddagger", "marks numbers that were given"),
    ESTIMATE: (r"\S", "marks an estimate from trials of an env"),
    DISAGREES: ("!", "marks a value that its episodes do not bear out"),
}
MARK_OF_KIND = {"exact": "", "sampled": SAMPLED, "given": GIVEN, "estimated": ESTIMATE}
FEWEST_DIGITS = 3  # significant digits of a column's typical value
FEWEST_DECIMALS = 2


class _PaperCell(NamedTuple):
    value: str = ""
    deviation: str = ""  # the standard deviation over seeds
    mark: str = ""
    best: bool = False
    error: str = ""  # the standard error of a value that is not exact
    kind: str = ""  # in words, for CSV


class _PaperTable(NamedTuple):
    headings: list[Row]  # a row of each column's problem, which gives its title
    methods: list[tuple[str, list[_PaperCell]]]
    baselines: list[tuple[str, list[_PaperCell]]]  # random, the best known value and the bound
    notes: list[str]


def as_text(rows: Sequence[Row]) -> str:
    table = _table(rows)
    return "\n".join([aligned(_lines(table, str, "")), *table.notes])


def as_markdown(rows: Sequence[Row]) -> str:
    table = _table(rows)
    notes = escape_markdown(" ".join(table.notes))
    return f"{aligned(_lines(table, escape_markdown, '**'), 'pipe')}\n\n{notes}\n"


def as_latex(rows: Sequence[Row]) -> str:
    """Write a tabular for the booktabs package. The notes, for a caption, come as comments."""
    table = _table(rows)

    def line(name: str, cells: list[str]) -> str:
        return " & ".join([escape_latex(printable(name)), *cells]) + r" \\"

    subtitles = [row.horizon_and_discount + ", estimated" * row.estimated for row in table.headings]
    text = "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            *(f"% {note}" for note in table.notes),
            rf"\begin{{tabular}}{{l{'r' * len(table.headings)}}}",
            r"\toprule",
            line("", [escape_latex(printable(row.problem)) for row in table.headings]),
            line("method", subtitles),
            r"\midrule",
            *(line(name, [*map(_latex_cell, cells)]) for name, cells in table.methods),
            *[r"\midrule"] * bool(table.methods),
            *(line(name, [*map(_latex_cell, cells)]) for name, cells in table.baselines),
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )
    return with_font_note(text)


def as_csv(rows: Sequence[Row]) -> str:
    """Write plain numbers, for a spreadsheet.

    Each problem with a number that is not exact gets two more columns at the end: the kind of each
    number, and its standard error.
    """
    table = _table(rows)
    lines = table.methods + table.baselines
    titles = [*map(_title, table.headings)]
    marked = [any(cells[column].mark for _, cells in lines) for column in range(len(titles))]
    records = []
    for name, cells in lines:
        columns = [*zip(titles, cells, strict=True)]
        record: dict[str, Any] = {"method": name}
        record |= {title: float(cell.value) if cell.value else None for title, cell in columns}
        for title, cell in itertools.compress(columns, marked):
            record[f"{title}: kind"] = cell.kind
            record[f"{title}: standard error"] = float(cell.error) if cell.error else None
        records.append(record)
    return records_as_csv(records)


def _table(rows: Sequence[Row]) -> _PaperTable:
    problems = problems_of(rows)
    titles = [_title(problem.random) for problem in problems]
    for title, problem in zip(titles, problems, strict=True):
        if titles.count(title) > 1:
            raise DecPomdpError(
                f"two models are called {title}; name each with problem=..., or change the "
                '"problem" of its rows in a saved comparison'
            )
        names = [row.label for row in problem.methods]
        if twice := [name for name in names if names.count(name) > 1]:
            raise DecPomdpError(f"{title} has two rows called {twice[0]!r}, and one cell for them")
    methods = _by_name([*map(_method_cells, problems)])
    baselines = _by_name([*map(_baseline_cells, problems)])
    return _PaperTable([problem.random for problem in problems], methods, baselines, _notes(rows))


def _by_name(columns: list[dict[str, _PaperCell]]) -> list[tuple[str, list[_PaperCell]]]:
    """Turn columns into lines, with an empty cell where a column lacks a name."""
    names = dict.fromkeys(name for column in columns for name in column)
    return [(name, [column.get(name, _PaperCell()) for column in columns]) for name in names]


def _method_cells(problem: ProblemRows) -> dict[str, _PaperCell]:
    """Make the methods' cells of a column. Of several, all that read as the highest are best."""
    values = [row.value for row in problem.methods]
    best = _number(max(values), problem) if len(values) > 1 else ""
    return {row.label: _cell(row, problem, best) for row in problem.methods}


def _baseline_cells(problem: ProblemRows) -> dict[str, _PaperCell]:
    estimated = problem.random.estimated
    cells = {problem.random.name: _cell(problem.random, problem)}
    if problem.best_known is not None:
        kind = "estimated" if estimated else "exact"
        value = _number(problem.best_known, problem)
        cells["best known"] = _PaperCell(value, mark=MARK_OF_KIND[kind], kind=kind)
    bound_kind = "bound of the estimated model" if estimated else "bound"
    cells["upper bound"] = _PaperCell(_number(problem.upper_bound, problem), kind=bound_kind)
    return cells


def _cell(row: Row, problem: ProblemRows, best: str = "") -> _PaperCell:
    value = _number(row.value, problem)
    spread = statistics.stdev(row.values) if len(row.values) > 1 else row.seed_deviation
    deviation = "" if spread is None else _number(spread, problem)
    error = f"{row.value_error:.2g}" if row.value_error else ""
    kind = row.kind + ", not borne out by episodes" * (row.agrees is False)
    return _PaperCell(value, deviation, _mark(row), value == best, error, kind)


def _number(value: float, problem: ProblemRows) -> str:
    """Format a value with the decimals that suit its column's typical value."""
    sizes = [abs(row.value) for row in problem.methods] or [abs(problem.random.value)]
    typical = abs(problem.best_known or 0) or max(sizes) or 1
    decimals = max(FEWEST_DIGITS - 1 - math.floor(math.log10(typical)), FEWEST_DECIMALS)
    return f"{value:z.{decimals}f}" if math.isfinite(value) else ""


def _mark(row: Row) -> str:
    return MARK_OF_KIND[row.kind] + DISAGREES * (row.agrees is False)


def _notes(rows: Sequence[Row]) -> list[str]:
    marks = [f"{mark} {MARKS[mark][1]}" for mark in MARKS if mark in "".join(map(_mark, rows))]
    notes = ["; ".join(["Values are exact" + " unless marked" * bool(marks), *marks]) + "."]
    if seeds := sorted({row.seeds for row in rows} - {1}):
        notes.append(f"± is the standard deviation over {' or '.join(map(str, seeds))} seeds.")
    if any(row.value_error for row in rows):
        notes.append("Standard errors are in brackets.")
    return notes + remarks_on(rows)


def _title(row: Row) -> str:
    return f"{row.problem}, {row.horizon_and_discount}"


def _lines(table: _PaperTable, escaped: Callable[[str], str], bold: str) -> list[list[str]]:
    def text(cell: _PaperCell) -> str:
        value = f"{bold}{cell.value}{bold}" if cell.best else cell.value
        deviation = f" ± {cell.deviation}" if cell.deviation else ""
        error = f" ({cell.error})" if cell.error else ""
        return value + deviation + cell.mark + error

    header = ["method", *(escaped(printable(_title(row))) for row in table.headings)]
    body = table.methods + table.baselines
    return [header, *([escaped(printable(name)), *map(text, cells)] for name, cells in body)]


def _latex_cell(cell: _PaperCell) -> str:
    if not cell.value:
        return "--"
    value = rf"\mathbf{{{cell.value}}}" if cell.best else cell.value
    deviation = rf" \pm {cell.deviation}" if cell.deviation else ""
    marks = "".join(MARKS[mark][0] for mark in cell.mark)
    superscript = "" if not marks else f"^{marks}" if len(cell.mark) == 1 else f"^{{{marks}}}"
    error = f" ({cell.error})" if cell.error else ""
    return f"${value}{deviation}{superscript}${error}"
