"""Reading a table as a spreadsheet saves it, with the separators and numbers of any country."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.core.reading import read_text

_SEPARATORS = ",;\t"  # spreadsheets use the semicolon where a comma is the decimal mark
_DECIMAL_MARKS = ".,"
_INVISIBLE = dict.fromkeys(map(ord, "\N{ZERO WIDTH SPACE}\N{WORD JOINER}\N{SOFT HYPHEN}\ufeff"))

SheetRow = tuple[int, dict[str, str]]  # the line number, and the cells that are not empty, by title


def normalised_name(name: str) -> str:
    """Normalise a name's accents and spaces, so that names that look the same are equal."""
    return " ".join(unicodedata.normalize("NFC", name.translate(_INVISIBLE)).split())


def read_spreadsheet(
    path: FilePath, needed: Sequence[str], optional: Sequence[str], numeric: Sequence[str]
) -> list[SheetRow]:
    """Read the rows below the first line that names all the `needed` columns.

    Titles are put in lower case. Cells of the `numeric` columns are rewritten as Python writes
    numbers, so that "1.234,5" becomes "1234.5".
    """
    lines = read_text(path).split("\n")
    skipped, separator = _find_titles(path, lines, needed)
    reader = csv.reader(
        io.StringIO("\n".join(lines[skipped:])),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    try:
        records = [
            (skipped + reader.line_num, [cell.strip() for cell in cells])
            for cells in reader
            if "".join(cells).strip()
        ]
    except csv.Error as error:
        raise DecPomdpError(f"{path}, line {skipped + reader.line_num}: {error}") from None
    titles = [normalised_name(title).lower() for title in records[0][1]]
    for title in (*needed, *optional):
        if titles.count(title) > 1:
            raise DecPomdpError(f"{path}: two columns are called {title}")
        if title not in titles and f"{title}s" in titles:
            raise DecPomdpError(f"{path}: call the column {title}, not {title}s; or else remove it")
    rows: list[SheetRow] = []
    for line, cells in records[1:]:
        if any(cells[len(titles) :]):
            raise DecPomdpError(f"{path}, line {line}: it has more cells than there are titles")
        by_title = {title: cell for title, cell in zip(titles, cells, strict=False) if cell}
        rows.append((line, by_title))
    _normalise_numbers(path, rows, numeric, separator)
    return rows


def _find_titles(path: FilePath, lines: list[str], needed: Sequence[str]) -> tuple[int, str]:
    """Return the index of the line that names the needed columns, and the separator that it has."""
    first_content = ""
    for index, line in enumerate(lines):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        first_content = first_content or line
        for separator in _SEPARATORS:
            cells = line.split(separator)
            if set(needed) <= {normalised_name(cell).strip('"').strip().lower() for cell in cells}:
                return index, separator
    raise DecPomdpError(
        f"{path}: a line must name the columns {', '.join(needed)}; not {first_content!r:.120}"
    )


def _normalise_numbers(
    path: FilePath, rows: list[SheetRow], numeric: Sequence[str], separator: str
) -> None:
    """Rewrite the numeric cells in place. A cell that is no number stays as it is.

    1.000 may be one or a thousand. The cells that have a single reading show which decimal mark
    the file uses. If there are none, the mark that usually goes with the separator is assumed.
    """
    places = [(line, cells, title) for line, cells in rows for title in numeric if title in cells]
    readings = [_readings(cells[title]) for _, cells, title in places]
    certain_marks = {mark for by_mark in readings if len(by_mark) == 1 for mark in by_mark}
    usual_mark = "," if separator == ";" else "."
    for (line, cells, title), by_mark in zip(places, readings, strict=True):
        marks = list(by_mark)
        if len(set(by_mark.values())) > 1:
            marks = list(certain_marks) or [mark for mark in cells[title] if mark == usual_mark]
            if len(marks) != 1:
                raise DecPomdpError(
                    f"{path}, line {line}: the {title} {cells[title]} is {by_mark['.']} with a "
                    f"decimal point and {by_mark[',']} with a decimal comma, and the other numbers "
                    "do not tell which; save it with commas between cells, and none for thousands"
                )
        if marks:
            cells[title] = by_mark[marks[0]]


def _readings(cell: str) -> dict[str, str]:
    """Map each decimal mark with which the cell is a number to that number, as Python writes it."""
    by_mark = {}
    for mark in _DECIMAL_MARKS:
        thousands = rf"[{_DECIMAL_MARKS.replace(mark, '')}\s'\N{{RIGHT SINGLE QUOTATION MARK}}]"
        digits = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|\d*"
        pattern = rf"([-+]?)({digits})(?:[{mark}](\d*))?([eE][-+]?\d+)?"
        if match := re.fullmatch(pattern, cell.replace("\N{MINUS SIGN}", "-")):
            sign, whole, fraction, exponent = match.groups("")
            if whole or fraction:
                point = "." if fraction else ""
                by_mark[mark] = sign + re.sub(r"\D", "", whole) + point + fraction + exponent
    return by_mark
