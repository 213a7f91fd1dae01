"""Improved MBDP, with partial backups (Seuken and Zilberstein, UAI 2007, Algorithm 1).

MBDP, except that a backup tries every combination of subtrees only for each agent's `max_obs`
likeliest observations. The other branches are filled in by hill climbing. So the work is
polynomial in the number of observations (Theorem 2).
"""

from decpomdp.core.errors import whole_number
from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.task import Task


def plan(task: Task, *, max_trees: int = 3, max_obs: int = 3, recursion: int | None = None) -> None:
    max_obs = min(whole_number("max_obs", max_obs), int(task.tables.observations.max()))
    mbdp.recurse(task, max_trees, max_obs, recursion)
