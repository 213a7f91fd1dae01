"""Printing results, notes and progress."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from decpomdp.core.text import printable

Update = Callable[[float, str], None]  # the share that is done, and a remark


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show(record: Mapping[str, Any], as_json: bool, lines: Mapping[str, object]) -> None:
    """The record as JSON, or else the labelled lines."""
    if as_json:
        print(json.dumps(record))
        return
    width = max(map(len, lines))
    for label, text in lines.items():
        print(printable(f"{label:<{width}}  {text}"))


def figure(value: float) -> str:
    return f"{value:z.6f}".rstrip("0").rstrip(".") if 1e-3 <= abs(value) < 1e12 else f"{value:z.6g}"


@contextlib.contextmanager
def working(title: str, on_compile: Callable[[], None] = lambda: None) -> Iterator[Update]:
    """A progress bar on a terminal, and anywhere a line if kernels have to be compiled."""
    from decpomdp.planners.kernels.compiling import on_compiling

    def announce() -> None:
        note("Compiling kernels. This happens once, and takes up to a minute.")
        on_compile()

    with on_compiling(announce):
        if not sys.stderr.isatty():
            yield lambda done, remark: None
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = (
            TextColumn(title),
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=None)
            yield lambda done, remark: bar.update(
                task, total=1, completed=min(done, 0.999), description=remark
            )
