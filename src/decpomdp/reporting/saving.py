"""Writing a comparison in the format that a file's name asks for."""

from collections.abc import Sequence
from pathlib import Path

from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.files import FilePath, check_writable, write_file
from decpomdp.planners.solution import Solution
from decpomdp.reporting import paper_tables, tables
from decpomdp.reporting.rows import Row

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
    """The file's suffix, if we know it and can write there."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise unknown(f"suffix of {path}:", suffix, known)
    check_writable(path)
    return suffix


def save_rows(rows: Sequence[Row], path: FilePath, paper: bool = False) -> None:
    suffix = checked_suffix(path)
    if suffix in TABLES:
        write_file(path, (TABLES | PAPER_TABLES if paper else TABLES)[suffix](rows))
    else:
        from decpomdp.reporting import plots, standings  # Matplotlib is slow to load

        write_file(path, plots.encoded(standings.figure_of(rows), suffix))


def plot_sizes(solution: Solution, path: FilePath) -> None:
    """Draw the best value at each size of an infinite horizon's controller: .png, .svg or .pdf."""
    from decpomdp.reporting import plots

    if not isinstance(solution, Solution) or not solution.sizes:
        raise DecPomdpError(
            f"only a Solution for an infinite horizon has sizes, not {solution!r:.80}"
        )
    suffix, sizes = checked_suffix(path, PLOTS), {solution.settings["planner"]: solution.sizes}
    figure = plots.against_size(sizes, solution.upper_bound, plots.looks_of(sizes))
    write_file(path, plots.encoded(figure, suffix))
