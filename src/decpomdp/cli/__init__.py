"""The command line. Results go to standard output, progress and warnings to standard error."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

import typer

from decpomdp.cli import judging, models, pictures, planning
from decpomdp.cli.console import note
from decpomdp.core.errors import DecPomdpError

app = typer.Typer(
    help="Plan for Dec-POMDPs, and judge policies against the best possible.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(models.list_all)
for command in (
    models.info, models.export, planning.solve, planning.bound, planning.reproduce,
    judging.evaluate, judging.record, judging.compare, judging.table, judging.sweep,
    pictures.show, pictures.replay, pictures.report,
):  # fmt: skip
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, by default that of sys.argv, and exit with its status."""
    if arguments is None:  # collecting garbage would be a fifth of a short command's time
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name may have letters that the terminal lacks
            stream.reconfigure(errors="backslashreplace")
    status = _run_command(arguments)
    running = sys.modules.get("decpomdp.planners.running")
    if arguments is None and running and running.left_behind():
        sys.stdout.flush()
        os._exit(status)  # a normal exit would unload LLVM while a thread is still compiling
    sys.exit(status)


def _run_command(arguments: Sequence[str] | None) -> int:
    """Return the command's exit status. A user's mistake gets one message and the status 2."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        try:
            app(arguments, prog_name="decpomdp")
        except SystemExit as ending:
            return int(ending.code or 0)
        except DecPomdpError as error:
            note(f"error: {error}")
        except MemoryError:
            note("error: this needs more memory than the machine has")
    return 2
