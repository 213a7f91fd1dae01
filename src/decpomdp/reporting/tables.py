"""A comparison's rows as a table: for the terminal, Markdown, LaTeX, HTML, CSV and JSON."""

import csv
import dataclasses
import html
import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tabulate import tabulate

from decpomdp.core.text import ESTIMATED_NOTE, horizon_in_json, printable, rounded_outwards
from decpomdp.reporting.rows import EQUAL_WITHIN, Row, groups_of

GREEDY_NOTE = (
    "its likeliest actions were judged in place of its probabilities, by deterministic=True"
)
FITTED_NOTE = (
    "estimated from trials of an env, and was judged by a release that held none out: those "
    "figures hold for the model alone, and flatter a plan"
)
NORMAL_95 = 1.96  # standard errors in half of a 95% interval
SHORT_RUN_SHARE = 0.9  # a run that ends before this share of the longest may have broken off
TEXT_COLUMNS = ("problem", "policy", "method")
LATEX_ESCAPES = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}",
    "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$",
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
}  # fmt: skip
BEYOND_PDFLATEX = re.compile("[^\\x00-\\x7fÀ-ÏÑ-ÖØ-Ýß-ïñ-öø-ýÿ]")
MARKDOWN_SYMBOLS = re.compile(r"[\\`*\[\]|~$!@#]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)")


def as_text(rows: Sequence[Row]) -> str:
    return "\n".join([aligned(_cells(rows)), *_notes(rows)])


def as_markdown(rows: Sequence[Row]) -> str:
    notes = escape_markdown(" ".join(_notes(rows)))
    return f"{aligned(_cells(rows, escape_markdown), 'pipe')}\n\n{notes}\n"


def as_latex(rows: Sequence[Row]) -> str:
    """Write a tabular environment. It needs no package, unless its first line says so."""
    comments = "".join(f"% {note}\n" for note in _notes(rows))
    return with_font_note(f"{comments}{aligned(_cells(rows, escape_latex), 'latex_raw')}\n")


def with_font_note(latex: str) -> str:
    """Put a comment first if the table has letters that pdfLaTeX cannot set."""
    typeset = re.sub("(?m)^%.*", "", latex)
    if not (foreign := [*dict.fromkeys(BEYOND_PDFLATEX.findall(typeset))]):
        return latex
    return (
        "% Needs XeLaTeX or LuaLaTeX, with \\usepackage{fontspec} and a \\setmainfont that has "
        f"these letters: {' '.join(foreign)}\n{latex}"
    )


def escape_markdown(text: str) -> str:
    return MARKDOWN_SYMBOLS.sub(r"\\\g<0>", html.escape(text, quote=False))


def escape_latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", "".join(LATEX_ESCAPES.get(letter, letter) for letter in text))


def as_html(rows: Sequence[Row]) -> str:
    return f"{aligned(_cells(rows), 'html')}<p>{html.escape(' '.join(_notes(rows)))}</p>"


def as_json(rows: Sequence[Row]) -> str:
    records = [dataclasses.asdict(row) | {"horizon": horizon_in_json(row.horizon)} for row in rows]
    return json.dumps({"rows": records}, indent=1) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    records = [dataclasses.asdict(row) | {"value": row.value, "kind": row.kind} for row in rows]
    for record in records:
        del record["curves"]
    return records_as_csv(records)


def records_as_csv(records: Sequence[Mapping[str, Any]]) -> str:
    """Write records as CSV. Text that a spreadsheet would take for a formula gets an apostrophe."""

    def cell(value: Any) -> Any:
        text = json.dumps(value) if isinstance(value, dict | tuple) else value
        return re.sub(r"^(?=\s*[-=+@])", "'", printable(text)) if isinstance(text, str) else text

    file = io.StringIO()
    columns = dict.fromkeys(key for record in records for key in record)
    writer = csv.DictWriter(file, columns, lineterminator="\n")
    writer.writerow({title: cell(title) for title in columns})
    writer.writerows({key: cell(value) for key, value in record.items()} for record in records)
    return file.getvalue()


def aligned(table: Sequence[Sequence[str]], style: str = "plain") -> str:
    """Lay out a table, whose first line is its header, in one of tabulate's styles."""
    sides = ["left" if title in TEXT_COLUMNS else "right" for title in table[0]]
    header = () if style == "plain" else "firstrow"  # a true header widens every column
    return tabulate(table, header, style, colalign=sides, disable_numparse=True)


def _cells(rows: Sequence[Row], escaped: Callable[[str], str] = str) -> list[list[str]]:
    """Format the header and the rows, and leave out the columns that are empty in every row."""
    several = len(groups_of(rows)) > 1
    lines = [
        {
            "problem": row.problem * several,
            "horizon": str(row.horizon) * several,
            "policy": row.label,
            "best known": _number(row.best_known),
            "regret": _number(row.regret),
            "exact": _number(row.exact) * (row.kind == "exact"),
            "estimate": _estimate(row) * (row.kind == "estimated"),
            "bracket": _bracket(row),
            "given": _number(row.value) * row.given,
            "over seeds": _plus_minus(row.value, row.seed_high),
            "sampled": _plus_minus(row.mean, row.high),
            "agree": {True: "yes", False: "NO", None: ""}[row.agrees],
            "score": _number(row.score, 3),
            "gap": _number(row.gap),
            "solo gain": _number(row.solo_gain) + " (sampled)" * row.solo_gain_sampled,
            "memory": str(row.memory or ""),
            "seconds": _number(row.seconds),
        }
        for row in rows
    ]
    titles = [title for title in lines[0] if any(line[title] for line in lines)]
    return [titles, *([escaped(printable(line[title])) for title in titles] for line in lines)]


def _notes(rows: Sequence[Row]) -> list[str]:
    """Write the sentences that stand under the table."""
    notes = []
    for group in groups_of(rows):
        first = group[0]
        notes.append(
            f"{printable(first.problem)}, horizon {first.horizon}, discount {first.discount:.10g}: "
            f"upper bound {_number(min(row.upper_bound for row in group))}, "
            f"score 1 at {_references(group)}."
        )
    notes += remarks_on(rows)
    inexact = (row for row in rows if row.reason and not row.given)
    notes += dict.fromkeys(
        printable(f"{row.name} has no exact value: {row.reason}.") for row in inexact
    )
    if cut_rows := [row for row in rows if row.cut]:
        steps = " or ".join(f"{cut:,}" for cut in sorted({row.cut or 0 for row in cut_rows}))
        error = max(row.cut_error or 0 for row in cut_rows)
        notes.append(
            f"Episodes were cut after {steps} steps, which can change a mean by {error:.2g}."
        )
    seeds = sorted({row.seeds for row in rows} - {1})
    over_seeds = f" and over {' or '.join(map(str, seeds))} seeds" if seeds else ""
    over_trials = ", over the env's trials (estimate)" * any(row.estimated for row in rows)
    return [*notes, f"Intervals are 95%, over episodes (sampled){over_trials}{over_seeds}."]


def remarks_on(rows: Sequence[Row]) -> list[str]:
    """Write the notes that every table needs on greedy, unevenly trained and estimated rows."""
    remarks = [f"{row.label}: {GREEDY_NOTE}." for row in rows if row.greedy]
    for row in (row for row in rows if row.curves):
        ends = sorted(curve[-1].step for curve in row.curves)
        if ends[0] < SHORT_RUN_SHARE * ends[-1]:
            remarks.append(
                f"{row.label} on {row.problem}: its runs end after {ends[0]:,.10g} to "
                f"{ends[-1]:,.10g} steps of training, and each counts as it ended."
            )
    for row in (row for row in rows if row.kind == "estimated"):
        remarks.append(
            f"{row.problem} is {FITTED_NOTE if row.value_error is None else ESTIMATED_NOTE}."
        )
    return [*dict.fromkeys(map(printable, remarks))]


def _references(group: Sequence[Row]) -> str:
    """Say which value scores 1. Comparisons that were added up may have fixed different ones."""
    names: dict[str, list[str]] = {}
    for row in group:
        names.setdefault(_number(row.reference), []).append(printable(row.name))
    if len(names) == 1:
        return next(iter(names))
    return " and at ".join(f"{reference} for {', '.join(names[reference])}" for reference in names)


def _number(value: float | None, decimals: int = 2) -> str:
    if value is None:
        return ""
    fixed_point = value == 0 or 0.1**decimals <= abs(value) < 1e12
    return f"{value:z.{decimals}f}" if fixed_point else f"{value:.2g}"


def _bracket(row: Row) -> str:
    return (
        " to ".join(rounded_outwards(row.bracket, 2)) if row.bracket and not row.estimated else ""
    )


def _estimate(row: Row) -> str:
    if row.value_error is None:
        return f"{_number(row.value)} ± ?"
    return _plus_minus(row.value, row.value + NORMAL_95 * row.value_error)


def _plus_minus(mean: float, high: float | None) -> str:
    if high is None:
        return ""
    tiny = EQUAL_WITHIN * (abs(mean) + 1) < high - mean < 0.005  # 0.00 would claim certainty
    return f"{_number(mean)} ± {high - mean:{'.1g' if tiny else 'z.2f'}}"
