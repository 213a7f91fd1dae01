"""Printing results, notes and progress."""

import contextlib
import json
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from decpomdp.core.progress import Update, progress_bar
from decpomdp.core.text import ESTIMATED, printable

_BRANCHES = "├└│─"


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show(record: Mapping[str, Any], as_json: bool, lines: Mapping[str, object]) -> None:
    """The record as JSON, or else the labelled lines."""
    if as_json:
        print(json.dumps(record))
        return
    if record.get("estimated") and "episodes" not in record.get("details", ()):  # not just a value
        lines = {**lines, "note": f"the model is {ESTIMATED}"}
    width = max(map(len, lines))
    for label, text in lines.items():
        print(printable(f"{label:<{width}}  {text}"))


def print_drawing(drawing: str, form: str) -> None:
    """SVG and dot are in UTF-8, whatever the console's encoding. Text makes do with that."""
    if form != "text":
        getattr(sys.stdout, "reconfigure", dict)(encoding="utf-8")
    elif not _BRANCHES.encode(sys.stdout.encoding or "utf-8", "ignore"):
        drawing = drawing.translate(str.maketrans(_BRANCHES, "+`|-"))
    print(drawing, end="")


def figure(value: float) -> str:
    return f"{value:z.6f}".rstrip("0").rstrip(".") if 1e-3 <= abs(value) < 1e12 else f"{value:z.6g}"


@contextlib.contextmanager
def working(title: str) -> Iterator[Update]:
    """A progress bar on a terminal, and anywhere a line if kernels have to be compiled."""
    from decpomdp.planners.kernels import cache

    def announce(writable: bool) -> None:
        when = (
            "once"
            if writable
            else "in every run, unless NUMBA_CACHE_DIR names a folder to write to"
        )
        note(f"Compiling kernels, which takes a minute or two. This happens {when}.")

    cache.on_miss.append(announce)
    try:
        with progress_bar(title) as update:
            yield update
    finally:
        cache.on_miss.clear()
