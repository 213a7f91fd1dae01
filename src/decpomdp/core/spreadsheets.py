"""Reading a table as a spreadsheet saves it, with the separators and numbers of any country."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.core.reading import read_text

SEPARATORS = ",;\t"  # spreadsheets use the second where a comma is the decimal mark
INVISIBLE = dict.fromkeys(map(ord, "\N{ZERO WIDTH SPACE}\N{WORD JOINER}\N{SOFT HYPHEN}\ufeff"))
MARKS = ".,"  # the decimal ones

Line = tuple[int, dict[str, str]]  # its number, and its cells that are not empty, by title


def as_it_looks(name: str) -> str:
    """One spelling for all that a reader cannot tell apart."""
    return " ".join(unicodedata.normalize("NFC", name.translate(INVISIBLE)).split())


def lines_of(
    path: FilePath, needed: Sequence[str], optional: Sequence[str], numbers: Sequence[str]
) -> list[Line]:
    """Those after the line that names the needed columns. Titles are in lower case, and the columns
    of numbers come as Python writes them."""
    text = read_text(path).split("\n")
    head = next((number for number, line in enumerate(text) if _separator(line, needed)), None)
    if head is None:
        first = next(
            (line for line in text if line.strip() and not line.lstrip().startswith("#")), ""
        )
        raise DecPomdpError(
            f"{path}: a line must name the columns {', '.join(needed)}; not {first!r:.120}"
        )
    separator = _separator(text[head], needed) or ","
    reader = csv.reader(
        io.StringIO("\n".join(text[head:])), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        rows = [
            (head + reader.line_num, [*map(str.strip, row)])
            for row in reader
            if "".join(row).strip()
        ]
    except csv.Error as error:
        raise DecPomdpError(f"{path}, line {head + reader.line_num}: {error}") from None
    titles, lines = [as_it_looks(title).lower() for title in rows[0][1]], list[Line]()
    for key in (*needed, *optional):
        if titles.count(key) > 1:
            raise DecPomdpError(f"{path}: two columns are called {key}")
        if key not in titles and f"{key}s" in titles:
            raise DecPomdpError(f"{path}: call the column {key}, not {key}s; or else remove it")
    for line, cells in rows[1:]:
        if any(cells[len(titles) :]):
            raise DecPomdpError(f"{path}, line {line}: it has more cells than there are titles")
        lines.append((line, {key: cell for key, cell in zip(titles, cells, strict=False) if cell}))
    _respell_numbers(path, lines, numbers, separator)
    return lines


def _separator(line: str, needed: Sequence[str]) -> str | None:
    """The one by which the line names the needed columns, unless it is a comment."""
    for separator in "" if line.lstrip().startswith("#") else SEPARATORS:
        if {*needed} <= {
            as_it_looks(title).strip('"').strip().lower() for title in line.split(separator)
        }:
            return separator
    return None


def _respell_numbers(
    path: FilePath, lines: list[Line], numbers: Sequence[str], separator: str
) -> None:
    """1.000 is one or a thousand. The numbers that have a single reading tell which."""
    places = [(line, cells, key) for line, cells in lines for key in numbers if key in cells]
    readings = [{mark: _read(cells[key], mark) for mark in MARKS} for _, cells, key in places]
    fitting = [[mark for mark in MARKS if reading[mark] is not None] for reading in readings]
    marks = {fit[0] for fit in fitting if len(fit) == 1}
    for (line, cells, key), reading, fit in zip(places, readings, fitting, strict=True):
        if len({reading[mark] for mark in fit}) > 1:
            usual = "," if separator == ";" else "."
            fit = [*marks] or [usual] * (usual in cells[key])
            if len(fit) != 1:
                raise DecPomdpError(
                    f"{path}, line {line}: the {key} {cells[key]} is {reading['.']} with a decimal "
                    f"point and {reading[',']} with a decimal comma, and the other numbers do not "
                    "tell which; save it with commas between cells, and none for thousands"
                )
        cells[key] = (reading[fit[0]] or "") if fit else cells[key]


def _read(text: str, mark: str) -> str | None:
    """As Python would write it, if it is a number with this decimal mark."""
    group = "[" + ",."[mark == ","] + r"\s'\N{RIGHT SINGLE QUOTATION MARK}]"
    pattern = rf"([-+]?)([1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*)(?:[{mark}](\d*))?([eE][-+]?\d+)?"
    if not (found := re.fullmatch(pattern, text.replace("\N{MINUS SIGN}", "-"))) or not (
        found[2] or found[3]
    ):
        return None
    sign, whole, fraction, exponent = found.groups("")
    return sign + re.sub(r"\D", "", whole) + f".{fraction}" * bool(fraction) + exponent
