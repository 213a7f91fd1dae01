"""A helper process for a first run. It compiles, on another core, the kernels that come last."""

import contextlib
import subprocess
import sys
from collections.abc import Callable, Iterator

import decpomdp

ON_SWEEPS = ("anytime", "maa")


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
    from decpomdp.planners.graphs import blank_graph
    from decpomdp.planners.task import Task

    task = Task(decpomdp.load("tiger"), 3)
    graph = blank_graph(task.tables, task.horizon, 1)
    task.offer(graph)
    if planner in ON_SWEEPS:
        job = moves.Job(task, task.horizon, 3, 1, task.rng)
        moves.polish(job, graph)
    decpomdp.evaluate(task.model, "random", task.horizon, episodes=2)
    if planner in ON_SWEEPS:
        decpomdp.bound(task.model, 4)


if __name__ == "__main__":
    _compile(sys.argv[1])
