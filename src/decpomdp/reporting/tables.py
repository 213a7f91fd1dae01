"""A comparison's rows as a table: for the terminal, Markdown, LaTeX, HTML, CSV and JSON."""

import csv
import dataclasses
import html
import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from decpomdp.core.text import printable
from decpomdp.evaluation.experiments.comparison import Row

TEXT_COLUMNS = ("problem", "policy")
LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}",
    "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$",
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
}  # fmt: skip


def number(value: float | None, decimals: int = 2) -> str:
    if value is None:
        return ""
    return (
        f"{value:z.{decimals}f}"
        if value == 0 or 0.1**decimals <= abs(value) < 1e12
        else f"{value:.2g}"
    )


def _within(middle: float, high: float | None) -> str:
    return "" if high is None else f"{number(middle)} ± {high - middle:z.2f}"


def cells(rows: Sequence[Row]) -> tuple[list[list[str]], list[str]]:
    """The header and the rows, without columns that would say nothing, and notes on the whole."""
    groups = {(row.problem, row.horizon, row.discount): row for row in rows}
    columns: dict[str, Callable[[Row], str]] = {
        "problem": lambda row: row.problem * (len(groups) > 1),
        "horizon": lambda row: str(row.horizon) * (len(groups) > 1),
        "policy": lambda row: row.name,
        "exact": lambda row: number(row.exact),
        "over seeds": lambda row: _within(row.value, row.seed_high),
        "sampled": lambda row: _within(row.mean, row.high),
        "agree": lambda row: {True: "yes", False: "NO", None: ""}[row.agrees],
        "score": lambda row: number(row.score, 3),
        "gap": lambda row: number(row.gap),
        "solo gain": lambda row: number(row.solo_gain),
        "memory": lambda row: str(row.memory or ""),
        "seconds": lambda row: number(row.seconds),
    }
    shown = [[title, *(printable(cell(row)) for row in rows)] for title, cell in columns.items()]
    notes = [
        f"{printable(row.problem)}, horizon {row.horizon}, discount {row.discount:g}: upper bound "
        f"{number(row.upper_bound)}, score 1 at {number(row.reference)}."
        for row in groups.values()
    ]
    seeds = sorted({row.seeds for row in rows} - {1})
    over_seeds = f" and over {' or '.join(map(str, seeds))} seeds" if seeds else ""
    notes.append(f"Intervals are 95%, over episodes (sampled){over_seeds}.")
    return [
        list(line) for line in zip(*(column for column in shown if any(column[1:])), strict=True)
    ], notes


def aligned(table: Sequence[Sequence[str]], left: Sequence[str] = TEXT_COLUMNS) -> str:
    """Plain columns. Those with a title in `left` are flush left."""
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]

    def padded(cell: str, column: int) -> str:
        space = " " * (widths[column] - cell_len(cell))
        return cell + space if table[0][column] in left else space + cell

    return "\n".join("  ".join(map(padded, line, range(len(line)))).rstrip() for line in table)


def as_text(rows: Sequence[Row]) -> str:
    table, notes = cells(rows)
    return "\n".join([aligned(table), *notes])


def as_markdown(rows: Sequence[Row]) -> str:
    def escaped(text: str) -> str:
        return re.sub(
            r"[\\`*\[\]|~$!@#]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)",
            r"\\\g<0>",
            html.escape(text, quote=False),
        )

    (header, *body), notes = cells(rows)
    rule = ["---" if title in TEXT_COLUMNS else "---:" for title in header]
    lines = [header, rule, *(list(map(escaped, line)) for line in body)]
    return (
        "".join(f"| {' | '.join(line)} |\n" for line in lines)
        + "\n"
        + " ".join(map(escaped, notes))
        + "\n"
    )


def as_latex(rows: Sequence[Row]) -> str:
    """A tabular that needs no package."""

    def escaped(text: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", "".join(LATEX.get(letter, letter) for letter in text))

    table, notes = cells(rows)
    header, *body = (" & ".join(map(escaped, line)) + r" \\" for line in table)
    alignment = "".join("l" if title in TEXT_COLUMNS else "r" for title in table[0])
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        header,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join([*(f"% {note}" for note in notes), *lines]) + "\n"


def as_html(rows: Sequence[Row]) -> str:
    table, notes = cells(rows)
    styles = [' class="text"' * (title in TEXT_COLUMNS) for title in table[0]]
    lines = [
        "".join(
            f"<{tag}{style}>{html.escape(cell)}</{tag}>"
            for style, cell in zip(styles, line, strict=True)
        )
        for tag, line in zip(["th"] + ["td"] * len(rows), table, strict=True)
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{body}</table><p>{html.escape(' '.join(notes))}</p>"


def as_json(rows: Sequence[Row]) -> str:
    return json.dumps({"rows": list(map(dataclasses.asdict, rows))}, indent=1) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    return records_as_csv(list(map(dataclasses.asdict, rows)))


def records_as_csv(records: Sequence[Mapping[str, Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        text = json.dumps(value) if isinstance(value, dict) else value
        return re.sub(r"^(?=\s*[-=+@])", "'", printable(text)) if isinstance(text, str) else text

    file = io.StringIO()
    writer = csv.DictWriter(
        file, list(dict.fromkeys(key for record in records for key in record)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in record.items()} for record in records)
    return file.getvalue()
