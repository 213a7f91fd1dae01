"""Explicit sets of policy trees, as the exact planners keep them: a Layer for each depth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.backward import back_up
from decpomdp.planners.kernels.point_backup import best_joint_node, future_of
from decpomdp.planners.kernels.rounding import ROUNDING
from decpomdp.planners.kernels.types import Layer, Tables, Values
from decpomdp.planners.values.tables import start_of

LAST_TREES, LAST_VALUES = 32, 1e6  # an agent, and in all: past these, A* is quicker than one game
LAST_LEVELS, LAST_MEMORY = 5, 0.1  # at most; and the share that one may take while it is made
ROW_WORK = 2e4  # of Python's part in comparing one tree with the rest
COLUMNS = 256  # that rows are compared in at a time: most rivals fall behind early
ROOT_OBSERVATIONS = 2  # searched exactly for a root that need not be the best


class Level(NamedTuple):
    """Each agent's trees of one depth, and their values in every state."""

    layer: Layer
    values: Values


def backup_sizes(tables: Tables, below: Ints) -> list[float]:
    """How many trees each agent can make out of so many subtrees."""
    sizes = zip(tables.actions.tolist(), tables.observations.tolist(), below.tolist(), strict=True)
    return [actions * math.exp(min(seen * math.log(width), 600)) for actions, seen, width in sizes]


def backups(tables: Tables, below: Ints) -> list[Ints]:
    """Each agent's exhaustive backup: one row for each tree, of its action and then its edges."""
    trees = []
    for actions, observations, subtrees in zip(
        tables.actions, tables.observations, below, strict=True
    ):
        shape = (actions, *[subtrees] * (observations if subtrees > 1 else 0))
        trees.append(np.zeros((math.prod(shape), 1 + tables.most_observations), np.int64))
        trees[-1][:, : len(shape)] = np.indices(shape).reshape(len(shape), -1).T
    return trees


def layer_of(trees: Sequence[Ints]) -> Layer:
    """A layer from each agent's rows, as `backups` gives them."""
    width = np.array([len(own) for own in trees])
    padded = np.zeros((len(trees), width.max(), trees[0].shape[1]), np.int64)
    for agent, own in enumerate(trees):
        padded[agent, : len(own)] = own
    return Layer(width, padded[:, :, 0].copy(), padded[:, :, 1:].copy())


def by_tree(values: Values, agent: int) -> Floats:
    """One row for each of the agent's trees, over the states and the other agents' trees."""
    table = values.table.reshape(-1, *values.width)
    return np.moveaxis(table, agent + 1, 0).reshape(values.width[agent], -1)


def only(values: Values, agent: int, kept: Ints) -> Values:
    """The values with just these of the agent's trees."""
    table = values.table.reshape(-1, *values.width).take(kept, axis=agent + 1)
    return Values(np.array(table.shape[1:]), table.reshape(len(table), -1))


def lowered(values: Floats) -> Floats:
    """What matches these values, up to rounding."""
    return values - ROUNDING * np.abs(values)


def unbeaten(rows: Floats, budget: Budget) -> Ints:
    """The rows that no single other row matches or beats everywhere. Of equal rows one stays."""
    kept: list[int] = []
    for row in np.argsort(-rows.sum(axis=1), kind="stable").tolist():
        budget.check()
        rivals = np.array(kept, dtype=np.int64)
        for begin in range(0, rows.shape[1], COLUMNS):
            part = slice(begin, begin + COLUMNS)
            rivals = rivals[(rows[rivals, part] >= lowered(rows[row, part])).all(axis=1)]
            if not len(rivals):
                kept.append(row)
                break
    return np.sort(kept)


def level_of(tables: Tables, trees: Sequence[Ints], future: Values) -> Level:
    layer = layer_of(trees)
    return Level(layer, back_up(tables, layer, future, len(tables.reach)))


def last_levels(tables: Tables, exit: Values, deepest: int, budget: Budget) -> list[Level]:
    """The trees worth having for the last step, the last two, and so on while they are few."""
    levels, values = list[Level](), exit
    while len(levels) < min(deepest, LAST_LEVELS):
        sizes = backup_sizes(tables, values.width)
        size = math.prod(sizes) * len(tables.start)
        many = max(sizes) > LAST_TREES or size > min(LAST_VALUES, LAST_MEMORY * budget.memory / 32)
        if many and (levels or exit.table.shape[1] > 1):
            break
        budget.spend(size * (tables.row_work + sum(sizes)) + ROW_WORK * sum(sizes))
        trees = backups(tables, values.width)
        values = level_of(tables, trees, values).values
        for agent, own in enumerate(trees):
            kept = unbeaten(by_tree(values, agent), budget)
            trees[agent], values = own[kept], only(values, agent, kept)
        levels.append(Level(layer_of(trees), values))
    return levels


def best_root(tables: Tables, future: Values, budget: Budget, exact: bool = True) -> Layer:
    """The best joint tree over these subtrees for the start, or if not exact a very good one."""
    searched = np.ones((len(tables.actions), tables.most_observations), np.int64)
    searched[:, ROOT_OBSERVATIONS:] = exact
    root = best_joint_node(tables, start_of(tables), future_of(future), searched, budget.meter)
    budget.check()
    return root
