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

from decpomdp.core.text import ESTIMATED, horizon_in_json, outwards, printable
from decpomdp.reporting.rows import ROUNDING, Row, groups_of

GREEDY = "its likeliest actions were judged in place of its probabilities, by deterministic=True"
FITTED = (
    "estimated from trials of an env, and was judged by a release that held none out: those "
    "figures hold for the model alone, and flatter a plan"
)
NORMAL_95 = 1.96  # standard errors
UNEVEN = 0.9  # a run that ends before this share of the longest may have broken off
TEXT_COLUMNS = ("problem", "policy", "method")
LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}",
    "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$",
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
}  # fmt: skip
BEYOND_PDFLATEX = re.compile("[^\\x00-\\x7fÀ-ÏÑ-ÖØ-Ýß-ïñ-öø-ýÿ]")
MARKDOWN = re.compile(r"[\\`*\[\]|~$!@#]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)")  # may begin markup


def as_text(rows: Sequence[Row]) -> str:
    return "\n".join([aligned(_cells(rows)), *_notes(rows)])


def as_markdown(rows: Sequence[Row]) -> str:
    notes = in_markdown(" ".join(_notes(rows)))
    return f"{aligned(_cells(rows, in_markdown), 'pipe')}\n\n{notes}\n"


def as_latex(rows: Sequence[Row]) -> str:
    """A tabular that needs no package, unless its first line says so."""
    comments = "".join(f"% {note}\n" for note in _notes(rows))
    return with_needs(f"{comments}{aligned(_cells(rows, in_latex), 'latex_raw')}\n")


def with_needs(latex: str) -> str:
    """pdfLaTeX knows only some Latin letters."""
    typeset = re.sub("(?m)^%.*", "", latex)
    if not (foreign := [*dict.fromkeys(BEYOND_PDFLATEX.findall(typeset))]):
        return latex
    return (
        "% Needs XeLaTeX or LuaLaTeX, with \\usepackage{fontspec} and a \\setmainfont that has "
        f"these letters: {' '.join(foreign)}\n{latex}"
    )


def in_markdown(text: str) -> str:
    return MARKDOWN.sub(r"\\\g<0>", html.escape(text, quote=False))


def in_latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", "".join(LATEX.get(letter, letter) for letter in text))


def as_html(rows: Sequence[Row]) -> str:
    return f"{aligned(_cells(rows), 'html')}<p>{html.escape(' '.join(_notes(rows)))}</p>"


def as_json(rows: Sequence[Row]) -> str:
    records = [dataclasses.asdict(row) | {"horizon": horizon_in_json(row.horizon)} for row in rows]
    return json.dumps({"rows": records}, indent=1) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    records = [dataclasses.asdict(row) | {"value": row.value, "kind": row.kind} for row in rows]
    return records_as_csv([{key: own[key] for key in own if key != "curves"} for own in records])


def records_as_csv(records: Sequence[Mapping[str, Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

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
    """A table whose first line is its header, in one of tabulate's styles."""
    sides = ["left" if title in TEXT_COLUMNS else "right" for title in table[0]]
    header = () if style == "plain" else "firstrow"  # a true header widens every column
    return tabulate(table, header, style, colalign=sides, disable_numparse=True)


def _cells(rows: Sequence[Row], escaped: Callable[[str], str] = str) -> list[list[str]]:
    """The header and the rows, without columns that would say nothing."""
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
            "bracket": " to ".join(outwards(row.bracket, 2))
            if row.bracket and not row.estimated
            else "",
            "given": _number(row.value) * row.given,
            "over seeds": _within(row.value, row.seed_high),
            "sampled": _within(row.mean, row.high),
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
    notes = [
        f"{printable(row.problem)}, horizon {row.horizon}, discount {row.discount:.10g}: "
        f"upper bound {_number(min(own.upper_bound for own in group))}, "
        f"score 1 at {_references(group)}."
        for group in groups_of(rows)
        for row in group[:1]
    ]
    notes += remarks_on(rows)
    unsure = (row for row in rows if row.reason and not row.given)
    notes += dict.fromkeys(
        printable(f"{row.name} has no exact value: {row.reason}.") for row in unsure
    )
    if cut := [row for row in rows if row.cut]:
        steps = " or ".join(f"{own:,}" for own in sorted({row.cut or 0 for row in cut}))
        error = max(row.cut_error or 0 for row in cut)
        notes.append(
            f"Episodes were cut after {steps} steps, which can change a mean by {error:.2g}."
        )
    seeds = sorted({row.seeds for row in rows} - {1})
    over_seeds = f" and over {' or '.join(map(str, seeds))} seeds" if seeds else ""
    over_trials = ", over the env's trials (estimate)" * any(row.estimated for row in rows)
    return [*notes, f"Intervals are 95%, over episodes (sampled){over_trials}{over_seeds}."]


def remarks_on(rows: Sequence[Row]) -> list[str]:
    """What every kind of table must say of rows that are greedy, unevenly trained or estimated."""
    remarks = [f"{row.label}: {GREEDY}." for row in rows if row.greedy]
    for row in (row for row in rows if row.curves):
        ends = sorted(curve[-1].step for curve in row.curves)
        if ends[0] < UNEVEN * ends[-1]:
            remarks.append(
                f"{row.label} on {row.problem}: its runs end after {ends[0]:,.10g} to "
                f"{ends[-1]:,.10g} steps of training, and each counts as it ended."
            )
    for row in (row for row in rows if row.kind == "estimated"):
        remarks.append(f"{row.problem} is {FITTED if row.value_error is None else ESTIMATED}.")
    return [*dict.fromkeys(map(printable, remarks))]


def _references(group: Sequence[Row]) -> str:
    """Comparisons that were added up may each have fixed their own."""
    names: dict[str, list[str]] = {}
    for row in group:
        names.setdefault(_number(row.reference), []).append(printable(row.name))
    several = len(names) > 1
    return " and at ".join(own + f" for {', '.join(names[own])}" * several for own in names)


def _number(value: float | None, decimals: int = 2) -> str:
    if value is None:
        return ""
    fixed = value == 0 or 0.1**decimals <= abs(value) < 1e12
    return f"{value:z.{decimals}f}" if fixed else f"{value:.2g}"


def _estimate(row: Row) -> str:
    if row.value_error is None:
        return f"{_number(row.value)} ± ?"
    return _within(row.value, row.value + NORMAL_95 * row.value_error)


def _within(middle: float, high: float | None) -> str:
    if high is None:
        return ""
    tiny = ROUNDING * (abs(middle) + 1) < high - middle < 0.005  # 0.00 would claim certainty
    return f"{_number(middle)} ± {high - middle:{'.1g' if tiny else 'z.2f'}}"
