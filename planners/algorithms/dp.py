"""Exact dynamic programming (Hansen, Bernstein and Zilberstein, 2004).

Trees grow from the last step to the first by exhaustive backups. After each, the agents take turns
to drop every tree that is best for no distribution over the states and the other agents' trees,
until none can. A linear program decides that for one tree.
"""

import math

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import SECOND, Budget
from decpomdp.planners.graphs import from_layers, stacked_bytes
from decpomdp.planners.kernels.evaluation.backward import back_up, terminal_values
from decpomdp.planners.kernels.types import Layer, Values
from decpomdp.planners.search import trees
from decpomdp.planners.task import Task

PROGRAM_BYTES = 200  # what SciPy and HiGHS take for each coefficient of a linear program


def plan(task: Task) -> None:
    tables, layers = task.raised, list[Layer]()
    values, widest = terminal_values(tables), 1
    for step in range(task.horizon - 1, 0, -1):
        sizes = trees.backup_sizes(tables, values.width)
        rows = 4 * len(tables.start) + len(tables.parts)
        what = f"the policy and the values of all trees of depth {task.horizon - step}"
        widest = max(widest, int(values.width.max()))
        task.reserve(
            8 * rows * math.prod(sizes) + stacked_bytes(tables, task.horizon, widest), what
        )
        kept = trees.backups(tables, values.width)
        values = eliminate(task, kept, back_up(tables, trees.layer_of(kept), values, step))
        layers.append(trees.layer_of(kept))
        task.budget.progress = 1 - step / task.horizon
    layers.append(trees.best_root(tables, values, task.budget))
    task.prove(from_layers(tables, layers[::-1]))


def eliminate(task: Task, kept: list[Ints], values: Values) -> Values:
    """Drop dominated trees from each agent's list, and return the values of the rest."""
    for prune in (trees.unbeaten, undominated):  # the cheap test first
        agent = settled = 0
        while settled < len(kept):
            survivors = prune(trees.by_tree(values, agent), task.budget)
            settled = settled + 1 if len(survivors) == len(kept[agent]) else 1
            kept[agent], values = kept[agent][survivors], trees.only(values, agent, survivors)
            agent = (agent + 1) % len(kept)
    return values


def undominated(rows: Floats, budget: Budget) -> Ints:
    """Return the indices of the rows that no mixture of the other remaining rows dominates."""
    alive = np.ones(len(rows), dtype=bool)
    certain = set(rows.argmax(axis=0).tolist()) if len(rows) > 1 else {0}  # best in some column
    for row in range(len(rows)):
        budget.check()
        if row not in certain:
            alive[row] = False
            alive[row] = not _dominated(trees.lowered(rows[row]), rows[alive], budget)
    return np.flatnonzero(alive)


def _dominated(row: Floats, rivals: Floats, budget: Budget) -> bool:
    """Maximise the margin d, over mixtures p, subject to p . rivals >= row + d."""
    from scipy.optimize import linprog

    (count, columns), scale = rivals.shape, np.abs(rivals).max() or 1.0
    budget.reserve(PROGRAM_BYTES * rivals.size, "a linear program")
    result = linprog(
        c=np.append(np.zeros(count), -1.0),
        A_ub=np.column_stack([-rivals.T / scale, np.ones(columns)]),
        b_ub=-row / scale,
        A_eq=[np.append(np.ones(count), 0.0)],
        b_eq=[1.0],
        bounds=[*[(0, None)] * count, (None, None)],
        options={"time_limit": max(budget.left / SECOND, 0)},
    )
    if result.x is None:
        return False
    # The solver is only good to 1e-7, so we check its mixture: keeping a tree is always safe.
    mixture = np.maximum(result.x[:count], 0)
    return bool((mixture @ rivals / mixture.sum() >= row).all())
