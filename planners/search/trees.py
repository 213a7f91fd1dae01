"""Explicit sets of policy trees, as the exact planners keep them: one Layer for each depth.

Before they become a layer, an agent's trees are the rows of an array. A row holds the action, and
then the index of the subtree after each observation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.kernels.evaluation.backward import back_up
from decpomdp.planners.kernels.improvement.point_backup import best_joint_node, future_of
from decpomdp.planners.kernels.types import Layer, Tables, Values
from decpomdp.planners.values.tables import start_of

# Limits on the trees of the search's last game. Past the first two, A* is quicker than one game.
MOST_TREES = 32  # of one agent
MOST_VALUES = 1e6  # states times joint trees
MOST_LEVELS = 5
LEVEL_SHARE = 0.1  # of the memory, which one level may take while it is made

TREE_WORK = 2e4  # of Python's part in comparing one tree with the rest
COLUMNS_AT_ONCE = 256  # rows are compared in pieces, since most rivals fall behind early
ROOT_OBSERVATIONS = 2  # searched exactly for a root that need not be the best


class TreeLevel(NamedTuple):
    """Each agent's trees of one depth, and their values in every state."""

    layer: Layer
    values: Values


def backup_sizes(tables: Tables, below: Ints) -> list[float]:
    """Return how many trees each agent can make out of below[agent] subtrees."""
    sizes = zip(tables.actions.tolist(), tables.observations.tolist(), below.tolist(), strict=True)
    return [actions * math.exp(min(obs * math.log(width), 600)) for actions, obs, width in sizes]


def backups(tables: Tables, below: Ints) -> list[Ints]:
    """Return each agent's exhaustive backup: every tree over below[agent] subtrees, as rows."""
    trees = []
    for actions, observations, subtrees in zip(
        tables.actions, tables.observations, below, strict=True
    ):
        shape = (actions, *[subtrees] * (observations if subtrees > 1 else 0))
        trees.append(np.zeros((math.prod(shape), 1 + tables.most_observations), np.int64))
        trees[-1][:, : len(shape)] = np.indices(shape).reshape(len(shape), -1).T
    return trees


def layer_of(trees: Sequence[Ints]) -> Layer:
    """Make a layer of each agent's rows, as `backups` gives them."""
    width = np.array([len(rows) for rows in trees])
    padded = np.zeros((len(trees), width.max(), trees[0].shape[1]), np.int64)
    for agent, rows in enumerate(trees):
        padded[agent, : len(rows)] = rows
    return Layer(width, padded[:, :, 0].copy(), padded[:, :, 1:].copy())


def by_tree(values: Values, agent: int) -> Floats:
    """Return the values as [the agent's tree, state and the other agents' trees]."""
    table = values.table.reshape(-1, *values.width)
    return np.moveaxis(table, agent + 1, 0).reshape(values.width[agent], -1)


def only(values: Values, agent: int, kept: Ints) -> Values:
    """Return the values with just these of the agent's trees."""
    table = values.table.reshape(-1, *values.width).take(kept, axis=agent + 1)
    return Values(np.array(table.shape[1:]), table.reshape(len(table), -1))


def lowered(values: Floats) -> Floats:
    """Return the least numbers that still equal these values up to rounding."""
    return values - ROUNDING * np.abs(values)


def unbeaten(rows: Floats, budget: Budget) -> Ints:
    """Return the indices of the rows that no single other one dominates. Of equals one stays."""
    kept: list[int] = []
    for row in np.argsort(-rows.sum(axis=1), kind="stable").tolist():
        budget.check()
        rivals = np.array(kept, dtype=np.int64)
        for begin in range(0, rows.shape[1], COLUMNS_AT_ONCE):
            part = slice(begin, begin + COLUMNS_AT_ONCE)
            rivals = rivals[(rows[rivals, part] >= lowered(rows[row, part])).all(axis=1)]
            if not len(rivals):
                kept.append(row)
                break
    return np.sort(kept)


def level_of(tables: Tables, trees: Sequence[Ints], future: Values) -> TreeLevel:
    """Evaluate each agent's trees in every state, given the values of their subtrees."""
    layer = layer_of(trees)
    return TreeLevel(layer, back_up(tables, layer, future, len(tables.reach)))


def last_levels(tables: Tables, exit: Values, deepest: int, budget: Budget) -> list[TreeLevel]:
    """Return the undominated trees for the last step, the last two, and so on while they are few.

    `exit` holds the values after the last step, and `deepest` limits the number of levels.
    """
    levels, values = list[TreeLevel](), exit
    while len(levels) < min(deepest, MOST_LEVELS):
        sizes = backup_sizes(tables, values.width)
        size = math.prod(sizes) * len(tables.start)
        many = max(sizes) > MOST_TREES or size > min(MOST_VALUES, LEVEL_SHARE * budget.memory / 32)
        if many and (levels or exit.table.shape[1] > 1):
            break
        budget.spend(size * (tables.row_work + sum(sizes)) + TREE_WORK * sum(sizes))
        trees = backups(tables, values.width)
        values = level_of(tables, trees, values).values
        for agent, rows in enumerate(trees):
            kept = unbeaten(by_tree(values, agent), budget)
            trees[agent], values = rows[kept], only(values, agent, kept)
        levels.append(TreeLevel(layer_of(trees), values))
    return levels


def best_root(tables: Tables, future: Values, budget: Budget, exact: bool = True) -> Layer:
    """Return the start's best joint tree over these subtrees or, unless `exact`, a good one."""
    searched = np.ones((len(tables.actions), tables.most_observations), np.int64)
    searched[:, ROOT_OBSERVATIONS:] = exact
    root = best_joint_node(tables, start_of(tables), future_of(future), searched, budget.meter)
    budget.check()
    return root
