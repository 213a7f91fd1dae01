"""Saving a comparison in the format that a file's suffix names, and loading one from JSON."""

import dataclasses
import json
import math
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.files import FilePath, check_writable, write_file
from decpomdp.core.reading import read_text
from decpomdp.planners.solution import Solution
from decpomdp.reporting import paper_tables, tables
from decpomdp.reporting.rows import CurvePoint, Row

TABLES = {
    ".csv": tables.as_csv,
    ".json": tables.as_json,
    ".md": tables.as_markdown,
    ".tex": tables.as_latex,
}
PAPER_TABLES = {
    ".csv": paper_tables.as_csv,
    ".md": paper_tables.as_markdown,
    ".tex": paper_tables.as_latex,
}
PLOTS = (".png", ".svg", ".pdf")


def checked_suffix(path: FilePath, known: Sequence[str] = (*TABLES, *PLOTS)) -> str:
    """Return a file's suffix, after checking that it is known and that the file can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise unknown(f"suffix of {path}:", suffix, known)
    check_writable(path)
    return suffix


def save_rows(rows: Sequence[Row], path: FilePath, paper: bool = False) -> None:
    suffix = checked_suffix(path)
    if suffix in TABLES:
        writers = TABLES | PAPER_TABLES if paper else TABLES
        write_file(path, writers[suffix](rows))
    else:
        from decpomdp.reporting import comparison_figure, plots  # Matplotlib is slow to load

        write_file(path, plots.encoded(comparison_figure.figure_of(rows), suffix))


def plot_sizes(solution: Solution, path: FilePath) -> None:
    """Plot the best value that the planner found for each size of controller.

    Args:
        solution: What `solve` returned for an infinite horizon.
        path: The file to write, which ends in .png, .svg or .pdf.

    Example:
        >>> import math, os
        >>> model = decpomdp.load("tiger", discount=0.9)
        >>> decpomdp.plot_sizes(decpomdp.solve(model, math.inf, effort=0.01), "sizes.png")
        >>> os.path.exists("sizes.png")
        True
    """
    from decpomdp.reporting import plots

    if not isinstance(solution, Solution) or not solution.sizes:
        raise DecPomdpError(
            f"only a Solution for an infinite horizon has sizes, not {solution!r:.80}"
        )
    suffix = checked_suffix(path, PLOTS)
    sizes = {solution.settings["planner"]: solution.sizes}
    figure = plots.against_size(sizes, solution.upper_bound, plots.styles_of(sizes))
    write_file(path, plots.encoded(figure, suffix))


def load_rows(path: FilePath) -> tuple[Row, ...]:
    """Read and check the rows of a JSON file. Fields that a later release added are ignored."""
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DecPomdpError(f"{path}: not valid JSON ({error})") from None
    if not isinstance(document, dict) or not isinstance(records := document.get("rows"), list):
        raise DecPomdpError(f'{path}: not a saved comparison, which has a list of "rows"')
    rows = tuple(
        _row(record, f"{path}, row {number}") for number, record in enumerate(records, start=1)
    )
    with_random_row = set()
    for number, row in enumerate(rows, start=1):
        problem = (row.problem, row.horizon, row.discount)
        if row.name == "random":
            with_random_row.add(problem)
        elif problem not in with_random_row:
            raise DecPomdpError(f"{path}, row {number}: no random row of its problem comes first")
    return rows


def _row(record: Any, where: str) -> Row:
    hints = get_type_hints(Row) | {"horizon": int | None}  # null stands for an infinite horizon
    fields = {}
    for field in dataclasses.fields(Row):
        if not isinstance(record, dict) or field.name not in record:
            if field.default is dataclasses.MISSING:
                raise DecPomdpError(f'{where} lacks "{field.name}"')
            continue
        value = record[field.name]
        unbounded = field.name in ("upper_bound", "gap") and value == math.inf
        try:
            fields[field.name] = value if unbounded else _converted(value, hints[field.name])
        except (ValueError, OverflowError):
            raise DecPomdpError(f'{where}: "{field.name}" cannot be {value!r:.60}') from None
    if fields["horizon"] is None:
        fields["horizon"] = math.inf
    return Row(**fields)


def _converted(value: Any, hint: Any) -> Any:
    """Convert a value from JSON to the type of a field, or raise ValueError."""
    arguments = get_args(hint)
    if isinstance(hint, types.UnionType):  # always some type | None
        return None if value is None else _converted(value, arguments[0])
    if isinstance(value, list) and hint is CurvePoint:
        return CurvePoint(*_converted(value, tuple[float, float, bool]))
    if isinstance(value, list) and get_origin(hint) is tuple:
        item_hints = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(_converted(*pair) for pair in zip(value, item_hints, strict=True))
    if hint in (int, float) and type(value) in (int, float):
        if math.isfinite(value) and (hint is float or value == int(value)):
            return hint(value)
    elif type(value) is hint:
        return value
    raise ValueError(value)
