"""Printing results, notes and progress."""

import contextlib
import json
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from decpomdp.core.progress import ProgressUpdate, progress_bar
from decpomdp.core.text import ESTIMATED_NOTE, printable

_TREE_LINES = "├└│─"


def note(text: str) -> None:
    """Print a line that is not part of the result, on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def show(record: Mapping[str, Any], as_json: bool, lines: Mapping[str, object]) -> None:
    """Print a command's result: `record` as JSON, or else `lines` with their labels aligned."""
    if as_json:
        print(json.dumps(record))
        return
    # A solution is also `estimated` if only its value was sampled, and then it lists its episodes.
    if record.get("estimated") and "episodes" not in record.get("details", ()):
        lines = {**lines, "note": f"the model is {ESTIMATED_NOTE}"}
    width = max(map(len, lines))
    for label, text in lines.items():
        print(printable(f"{label:<{width}}  {text}"))


def print_drawing(drawing: str, form: str) -> None:
    """Print SVG and DOT in UTF-8, and a text tree in whatever the console's encoding can show."""
    if form == "text":
        if not _TREE_LINES.encode(sys.stdout.encoding or "utf-8", "ignore"):
            drawing = drawing.translate(str.maketrans(_TREE_LINES, "+`|-"))
    elif hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(drawing, end="")


def format_value(value: float) -> str:
    """Format a value with up to six decimals, or six digits if it is tiny or huge."""
    return f"{value:z.6f}".rstrip("0").rstrip(".") if 1e-3 <= abs(value) < 1e12 else f"{value:z.6g}"


@contextlib.contextmanager
def working(title: str) -> Iterator[ProgressUpdate]:
    """Show a progress bar if there is a terminal, and say so if kernels have to be compiled."""
    from decpomdp.planners.kernels import cache

    def announce(writable: bool) -> None:
        when = (
            "once"
            if writable
            else "in every run, unless NUMBA_CACHE_DIR names a folder to write to"
        )
        note(f"Compiling kernels, which can take a minute. This happens {when}.")

    cache.on_miss.append(announce)
    try:
        with progress_bar(title) as update:
            yield update
    finally:
        cache.on_miss.clear()
