"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

ProgressUpdate = Callable[[float, str], None]  # the share that is done, and a remark


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[ProgressUpdate]:
    """Yield a function that updates a bar. The bar is drawn only if stderr is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, remark: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    remarks = TextColumn("{task.description}", markup=False)
    columns = TextColumn(title), BarColumn(), TimeElapsedColumn(), remarks
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, remark: bar.update(
            task, total=1, completed=min(done, 0.999), description=remark
        )
