"""A first run compiles in two helper processes at once, and then loads from the cache.

Each half calls its kernels on a tiny problem. They are split so that few kernels are part of both.
"""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

import decpomdp
from decpomdp.core.processes import cores
from decpomdp.envs.transforms import Transform
from decpomdp.planners.algorithms.ascent import passes as ascent
from decpomdp.planners.algorithms.ascent.refill import Tries
from decpomdp.planners.algorithms.layer_search import cycles
from decpomdp.planners.algorithms.mbdp import portfolio
from decpomdp.planners.bounds import shallow_bounds
from decpomdp.planners.budget import GIGABYTE, Budget
from decpomdp.planners.graphs import blank_graph
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.kernels import cache
from decpomdp.planners.kernels.basics.layers import redirect
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.evaluation import backward
from decpomdp.planners.kernels.improvement import selection
from decpomdp.planners.kernels.types import Occupancies
from decpomdp.planners.running import in_background
from decpomdp.planners.search.exact import Search
from decpomdp.planners.task import Task
from decpomdp.planners.values.tables import start_of, whole_tables

ASCENDING = ("anytime", "maa")
SELECTING = ("mbdp", "imbdp", *ASCENDING)


@contextlib.contextmanager
def helpers(planner: str) -> Iterator[None]:
    """They start if a kernel turns out not to be in a cache that can be written."""
    started: list[subprocess.Popen[bytes]] = []

    def compile_and_wait(writable: bool) -> None:
        quiet, pipe = subprocess.DEVNULL, subprocess.PIPE
        with contextlib.suppress(OSError):
            for half in HALVES if writable else ():
                command = [sys.executable, "-P", "-m", __name__, half, planner]
                started.append(subprocess.Popen(command, stdin=pipe, stdout=quiet, stderr=quiet))
        for process in started:
            process.wait()

    if planner in SELECTING and cores() > 1:
        cache.on_miss.append(compile_and_wait)
    try:
        yield
    finally:
        cache.on_miss.clear()
        for process in started:
            process.kill()
        for process in started:
            process.communicate()


def _end_with_parent() -> None:
    """The pipe closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _backward(planner: str) -> None:
    tables, meter = whole_tables(decpomdp.load("tiger").flatten()), Budget().meter
    policy, start, future = (
        blank_graph(tables, 1, 1),
        start_of(tables),
        backward.terminal_values(tables),
    )
    occupancies = Occupancies(np.array([0, len(start.mass)]), start)
    beliefs = selection.Beliefs(np.arange(2), occupancies, np.zeros(1, np.int64))
    selection.select_trees(
        tables, beliefs, 0, future, selection.Limits(1, 1, 1), policy.at(0), meter
    )
    backward.back_up(tables, policy.at(0), future, 0)
    if planner in ASCENDING:
        window, rng = ascent.Window(0, start, future), np.random.default_rng(0)
        ascent.backward_pass(tables, policy, occupancies, window, Tries(1, 1), 0.0, rng, meter)
        occupancy_at(occupancies, 0)
        backward.values_through(tables, policy, future, 0, meter)
        ascent.rewire(tables, policy.at(0), start, future)
        trial, none = cycles.Trial(start, 1, 1.0), Budget().part(-1).meter
        cycles.search_cycles(tables, policy, policy, trial, rng, none)
        _evaluate(_small_task())  # the other half has the exact search to compile


def _forward(planner: str) -> None:
    task = _small_task()
    shallow_bounds(task.raised, task.mdp_values, task.horizon, task.budget)
    if planner not in ASCENDING:
        _evaluate(task)
        return
    search, start = Search(task.raised, task.mdp_values, task.budget), start_of(task.raised)
    search.run(start, task.horizon)
    for layer in search.layers(start, task.horizon) or ():
        redirect(layer, 0, np.zeros(layer.next_node.size, np.int64))
    decpomdp.bound(task.model, 14, effort=0.01)


def _evaluate(task: Task) -> None:
    portfolio.from_mdp(task, task.horizon, 1)
    task.offer(blank_graph(task.tables, task.horizon, 1))
    decpomdp.evaluate(task.model, "random", task.horizon, episodes=2)


def _small_task() -> Task:
    budget = Budget(memory=GIGABYTE)
    return Task(Transform(decpomdp.load("tiger").flatten()), 3, 0, Incumbent(budget), condense=True)


HALVES = {"backward": _backward, "forward": _forward}

if __name__ == "__main__":
    in_background(_end_with_parent)
    gc.set_threshold(200_000)  # compiling makes millions of objects
    HALVES[sys.argv[1]](sys.argv[2])
    os._exit(0)  # freeing them would take another second
