"""The value kernel beside SciPy's sparse product, and the anytime planner on one thread and two."""

from functools import partial

import numpy as np
from common import best_time, run_parts, table, warm_up
from scipy.sparse import csr_array

import decpomdp
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import random_graph
from decpomdp.planners.kernels.evaluation.backward import back_up
from decpomdp.planners.kernels.types import Values
from decpomdp.planners.values.tables import trimmed_tables

WIDTH = 16


def as_matrix(tables, layer):
    """The layer's backup as one sparse matrix over pairs of a state and a joint node."""
    states, rows, columns, chances = len(tables.start), [], [], []
    for joint_node, nodes in enumerate(np.ndindex(WIDTH, WIDTH)):
        action = layer.action[0, nodes[0]] * tables.actions[1] + layer.action[1, nodes[1]]
        first = tables.first[action * states : (action + 1) * states + 1]
        span = slice(first[0], first[-1])
        following = layer.next_node[(0, 1), nodes, tables.parts[tables.observation[span]]] @ (
            WIDTH,
            1,
        )
        rows.append(np.repeat(np.arange(states), np.diff(first)) * WIDTH**2 + joint_node)
        columns.append(tables.next_state[span] * WIDTH**2 + following)
        chances.append(tables.probability[span])
    place = (np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32))
    return csr_array((np.concatenate(chances), place), shape=(states * WIDTH**2,) * 2), len(
        place[0]
    )


def value_kernel():
    """billions of multiply-adds a second at width 16; SciPy's matrix is built beforehand"""
    row, rng = table("problem", "entries", "kernel", "SciPy", "ratio"), np.random.default_rng(0)
    for name in ("grid_small", "grid_corners", "box_pushing", "mars"):
        tables = trimmed_tables(decpomdp.load(name), Budget().meter)
        layer = random_graph(tables, 3, WIDTH, rng).at(1)
        future = Values(layer.width, rng.random((len(tables.start), WIDTH**2)))
        matrix, entries = as_matrix(tables, layer)
        ours = entries / best_time(partial(back_up, tables, layer, future, len(tables.reach)), 200)
        theirs = matrix.nnz / best_time(partial(matrix.dot, future.table.ravel()), 200)
        row(
            name, f"{entries:,}", f"{ours / 1e9:.2f}", f"{theirs / 1e9:.2f}", f"{ours / theirs:.2f}"
        )


def threads():
    """work done in 10 s at horizon 100"""
    row = table("problem", "two threads against one")
    for name in ("tiger", "grid_small", "box_pushing", "mars"):
        one, two = (
            decpomdp.solve(name, 100, time_limit=10, threads=count).details["work"]
            for count in (1, 2)
        )
        row(name, f"{two / one:.2f}")


if __name__ == "__main__":
    warm_up()
    run_parts(value_kernel, threads)
