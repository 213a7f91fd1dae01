"""What a helper process runs (kernels/helpers.py). Each part calls its kernels on a tiny problem.

python -m decpomdp.planners.precompile PART ...
"""

import gc
import math
import os
import sys

import numpy as np

import decpomdp
from decpomdp.envs.transforms import Transform
from decpomdp.planners.algorithms.ascent import passes
from decpomdp.planners.algorithms.ascent.refill import Tries
from decpomdp.planners.algorithms.layer_search import cycles
from decpomdp.planners.bounds.deepening import Deepener
from decpomdp.planners.bounds.lifting import lift
from decpomdp.planners.budget import GIGABYTE, Budget
from decpomdp.planners.graphs import blank_graph
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.kernels.evaluation import backward
from decpomdp.planners.kernels.improvement import selection
from decpomdp.planners.kernels.types import Occupancies
from decpomdp.planners.pomdp.upper_bound import UpperBound
from decpomdp.planners.running import in_background
from decpomdp.planners.search.exact import Search
from decpomdp.planners.task import Task
from decpomdp.planners.values.tables import start_of


def _search(task: Task) -> None:
    search, start = Search(task.raised, task.mdp_values, task.budget), start_of(task.raised)
    search.run(start, task.horizon)
    search.layers(start, task.horizon)


def _cycles(task: Task) -> None:
    policy = blank_graph(task.tables, 1, 1)
    scoring = cycles.CycleScoring(start_of(task.tables), 1, 1.0)
    cycles.search_cycles(task.tables, policy, policy, scoring, task.rng, Budget().part(-1).meter)


def _bounds(task: Task) -> None:
    pomdp = UpperBound(task.pomdp, task.horizon, task.mdp_values[-1], task.budget)
    list(pomdp.bounds(task.budget.part(1e7)))
    plain = Deepener(task.raised, task.mdp_values, task.horizon)
    lift(pomdp, plain, task.budget.part(1e8))


def _ascent(task: Task) -> None:
    tables, policy = task.tables, blank_graph(task.tables, 1, 1)
    boundary = passes.Boundary(start_of(tables), backward.terminal_values(tables))
    arguments = boundary, Tries(1, 1), 0.0, task.rng, task.budget.meter
    passes.backward_pass(tables, policy, _first_occupancy(task), *arguments)
    passes.rewire(tables, policy.at(0), boundary.entry, boundary.exit)


def _selection(task: Task) -> None:
    tables, layer = task.tables, blank_graph(task.tables, 1, 1).at(0)
    beliefs = selection.Beliefs(np.arange(2), _first_occupancy(task), np.zeros(1, np.int64))
    future, limits = backward.terminal_values(tables), selection.Limits(1, 1, 1)
    selection.select_trees(tables, beliefs, 0, future, limits, layer, task.budget.meter)


def _evaluation(task: Task) -> None:
    decpomdp.evaluate(task.model, "random", task.horizon, episodes=2)


def _first_occupancy(task: Task) -> Occupancies:
    start = start_of(task.tables)
    return Occupancies(np.array([0, len(start.mass)]), start)


PARTS = {
    "search": _search,
    "cycles": _cycles,
    "bounds": _bounds,
    "ascent": _ascent,
    "selection": _selection,
    "evaluation": _evaluation,
}


def small_task() -> Task:
    """Tiger. It gets no time to be trimmed, as the planner's process compiles that itself."""
    budget = Budget(seconds=0, memory=GIGABYTE)
    task = Task(Transform(decpomdp.load("tiger")), 3, 0, Incumbent(budget))
    budget.seconds = math.inf
    return task


def _end_with_parent() -> None:
    """The pipe closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    in_background(_end_with_parent)
    gc.disable()  # compiling makes millions of objects
    for name in sys.argv[1:]:
        PARTS[name](small_task())
    os._exit(0)  # freeing them would take another second
