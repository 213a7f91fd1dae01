"""Explicit sets of policy trees, as the exact planners keep them: a Layer for each depth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.planners.kernels.point_backup import best_joint_node
from decpomdp.planners.kernels.types import Floats, Ints, Layer, Tables, Values
from decpomdp.planners.kernels.values import back_up, best_values
from decpomdp.planners.task import Task
from decpomdp.planners.values.tables import start_of

ENDING_TREES, ENDING_VALUES = 32, 1e6  # the most trees an agent and values in all, before pruning


class Level(NamedTuple):
    """Each agent's trees of one depth, and their values in every state."""

    layer: Layer
    values: Values


def backup_sizes(tables: Tables, below: Ints) -> list[float]:
    """How many trees each agent can make out of so many subtrees."""
    sizes = zip(tables.actions.tolist(), tables.observations.tolist(), below.tolist(), strict=True)
    return [actions * math.exp(min(seen * math.log(width), 600)) for actions, seen, width in sizes]


def all_trees(tables: Tables, agent: int, subtrees: int) -> Ints:
    """An agent's exhaustive backup: one row for each tree, of its action and then its edges."""
    shape = (
        tables.actions[agent],
        *[subtrees] * (tables.observations[agent] if subtrees > 1 else 0),
    )
    trees = np.zeros((math.prod(shape), 1 + tables.observations.max()), np.int64)
    trees[:, : len(shape)] = np.indices(shape).reshape(len(shape), -1).T
    return trees


def layer_of(trees: Sequence[Ints]) -> Layer:
    """A layer from each agent's rows, as all_trees gives them."""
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


def unbeaten(task: Task, rows: Floats) -> Ints:
    """The rows that no single other row matches or beats everywhere. Of equal rows one stays."""
    kept: list[int] = []
    for row in np.argsort(-rows.sum(axis=1), kind="stable").tolist():
        task.check()
        rivals = np.array(kept, dtype=np.int64)
        for begin in range(0, rows.shape[1], 256):  # most rivals fall behind early
            part = slice(begin, begin + 256)
            rivals = rivals[(rows[rivals, part] >= rows[row, part] - task.tables.noise).all(axis=1)]
            if not len(rivals):
                kept.append(row)
                break
    return np.sort(kept)


def level_of(tables: Tables, trees: Sequence[Ints], future: Values) -> Level:
    layer = layer_of(trees)
    return Level(layer, back_up(tables, layer, future, len(tables.reach)))


def endings(task: Task, terminal: Floats, deepest: int) -> list[Level]:
    """The trees worth having for the last step, the last two, and so on while they are few."""
    tables, levels = task.tables, list[Level]()
    values = Values(np.ones_like(tables.actions), terminal[:, None].copy())
    while len(levels) < deepest:
        sizes = backup_sizes(tables, values.width)
        if levels and (
            max(sizes) > ENDING_TREES or math.prod(sizes) * len(terminal) > ENDING_VALUES
        ):
            break
        trees = [
            all_trees(tables, agent, width) for agent, width in enumerate(values.width.tolist())
        ]
        values = level_of(tables, trees, values).values
        for agent, own in enumerate(trees):
            kept = unbeaten(task, by_tree(values, agent))
            trees[agent], values = own[kept], only(values, agent, kept)
        levels.append(Level(layer_of(trees), values))
    return levels


def best_root(task: Task, future: Values, exact: bool = True) -> Layer:
    """The best joint tree over these subtrees for the start, or if not exact a very good one."""
    tables = task.tables
    searched = np.ones((len(tables.actions), tables.observations.max()), np.int64)
    searched[:, 2:] = exact
    ceiling = best_values(future.table)
    _, root = best_joint_node(tables, start_of(tables), future, ceiling, searched, task.stop)
    return root
