"""Chooses the *width* of a job's policy, which is the most nodes that an agent has in a layer.

Wider policies can be better, but they cost the width to the power of the number of agents.
"""

import math

from decpomdp.planners.algorithms.ascent.passes import GAME_ENTRIES
from decpomdp.planners.algorithms.layer_search.moves import SEED_TREES
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import graph_bytes
from decpomdp.planners.task import Task

WIDEST = 16  # unless the user asks for a width
MOST_LAYER_WORK = 1e7  # likewise
WIDEN_AFTER = 1e10  # after so much work, that limit rises in proportion
POINT_BACKUPS = 4  # in one layer, that go through all joint actions
COPIES = 32  # of a policy and of a layer's values, that all jobs together may hold

# Narrow jobs are quick, and find a policy's outline. So the width grows with the work that is done.
FIRST_NODES = 2.25  # for each observation
RAMP_WORK = 2e8
RAMP_POWER = 0.25
NARROWEST_SHARE = 0.7  # of that width: jobs draw from the upper range, for variety
GROWTH = 2  # nodes that a policy may always gain, since it may have shown that it needs more


def job_bytes(task: Task, width: int) -> float:
    """Return the memory that all jobs together may hold at this width."""
    tables, agents = task.tables, len(task.tables.actions)
    rows = len(tables.start) + len(tables.parts) + GAME_ENTRIES  # of values and payoffs
    values = 8 * rows * math.pow(width, agents)
    return COPIES * (values + graph_bytes(tables, task.horizon, width))


def layer_work(task: Task, width: int) -> float:
    tables = task.tables
    rows = len(tables.start) + POINT_BACKUPS * len(tables.reward)
    return tables.row_work * rows * math.pow(width, len(tables.actions))


def widest(task: Task, budget: Budget, wanted: int | None) -> int:
    """Return the largest width that fits the memory and, unless one is wanted, the work limit."""
    bearable = MOST_LAYER_WORK * max(1, budget.spent / WIDEN_AFTER)

    def fits(width: int) -> bool:
        cheap = width <= SEED_TREES or layer_work(task, width) <= bearable
        return bool(wanted or cheap) and job_bytes(task, width) <= budget.memory

    return next(filter(fits, range(wanted or WIDEST, 1, -1)), 1)


def drawn(task: Task, budget: Budget, wanted: int | None, used: int) -> int:
    """Draw the width of the next job, whose policy already has `used` nodes in some layer."""
    most = widest(task, budget, wanted)
    first = FIRST_NODES * max(task.tables.most_observations, 2)
    top = min(most, wanted or int(first * (1 + budget.spent / RAMP_WORK) ** RAMP_POWER))
    width = int(task.rng.integers(math.ceil(NARROWEST_SHARE * top), top + 1))
    return min(max(width, used + GROWTH), most)
