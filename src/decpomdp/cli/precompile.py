"""A helper process for a first run. It compiles, on another core, the kernels that come last."""

import contextlib
import subprocess
import sys
from collections.abc import Callable, Iterator

import decpomdp

ASCENDING = ("anytime", "maa")  # the planners that need the largest kernel


@contextlib.contextmanager
def helper(planner: str) -> Iterator[Callable[[], None]]:
    """Gives the function that starts it. The two processes meet in Numba's cache."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        command, quiet = [sys.executable, "-P", "-m", __name__, planner], subprocess.DEVNULL
        with contextlib.suppress(OSError):
            started.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.wait()


def _compile(planner: str) -> None:
    from decpomdp.planners.algorithms.anytime import moves
    from decpomdp.planners.budget import Budget
    from decpomdp.planners.graphs import blank_graph
    from decpomdp.planners.incumbent import Incumbent
    from decpomdp.planners.task import Task

    model, budget = decpomdp.load("tiger"), Budget()
    if planner in ASCENDING:
        task = Task(model, 3, 0, budget, Incumbent(budget))
        moves.polish(moves.Job(task, 3, 3, 1, task.rng, budget), blank_graph(task.tables, 3, 1))
    decpomdp.evaluate(model, "random", 3, episodes=2)


if __name__ == "__main__":
    _compile(sys.argv[1])
