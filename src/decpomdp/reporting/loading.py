"""Reading back the rows of a comparison that was saved as JSON."""

import dataclasses
import json
import math
import types
from typing import Any, get_args, get_origin, get_type_hints

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.core.reading import read_text
from decpomdp.reporting.rows import Point, Row


def load_rows(path: FilePath) -> tuple[Row, ...]:
    """Fields that a later release has added are passed over."""
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DecPomdpError(f"{path}: not valid JSON ({error})") from None
    if not isinstance(document, dict) or not isinstance(records := document.get("rows"), list):
        raise DecPomdpError(f'{path}: not a saved comparison, which has a list of "rows"')
    rows = tuple(_row(own, f"{path}, row {number}") for number, own in enumerate(records, start=1))
    begun = set()
    for number, row in enumerate(rows, start=1):
        if row.name == "random":
            begun.add((row.problem, row.horizon, row.discount))
        elif (row.problem, row.horizon, row.discount) not in begun:
            raise DecPomdpError(f"{path}, row {number}: no random row of its problem comes first")
    return rows


def _row(record: Any, place: str) -> Row:
    kinds, found = get_type_hints(Row) | {"horizon": int | None}, {}
    for field in dataclasses.fields(Row):
        if not isinstance(record, dict) or field.name not in record:
            if field.default is dataclasses.MISSING:
                raise DecPomdpError(f'{place} lacks "{field.name}"')
            continue
        given, open_ended = record[field.name], field.name in ("upper_bound", "gap")
        try:
            found[field.name] = (
                given if open_ended and given == math.inf else _as(kinds[field.name], given)
            )
        except (ValueError, OverflowError):
            raise DecPomdpError(f'{place}: "{field.name}" cannot be {given!r:.60}') from None
    found["horizon"] = math.inf if found["horizon"] is None else found["horizon"]
    return Row(**found)


def _as(kind: Any, given: Any) -> Any:
    """The value as that type, or else a ValueError."""
    parts = get_args(kind)
    if isinstance(kind, types.UnionType):
        return None if given is None else _as(parts[0], given)
    if isinstance(given, list) and kind is Point:
        return Point(*_as(tuple[float, float, bool], given))
    if isinstance(given, list) and get_origin(kind) is tuple:
        parts = parts[:1] * len(given) if parts[-1] is ... else parts
        return tuple(_as(*pair) for pair in zip(parts, given, strict=True))
    if kind in (int, float) and type(given) in (int, float):
        if math.isfinite(given) and (kind is float or given == int(given)):
            return kind(given)
    elif type(given) is kind:
        return given
    raise ValueError(given)
