"""Improved MBDP, with partial backups (Seuken and Zilberstein, UAI 2007, Algorithm 1).

MBDP, except that a backup tries every combination of subtrees only for each agent's `max_obs`
likeliest observations. The other branches are filled in by hill climbing. So the work is
polynomial in the number of observations (Theorem 2).
"""

from decpomdp.core.options import Count
from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.kernels.helpers import MBDP
from decpomdp.planners.task import Abilities, Task


@Abilities(compiled_ahead=MBDP)
def plan(
    task: Task, *, max_trees: Count = 3, max_obs: Count = 3, recursion: mbdp.Recursion = None
) -> None:
    mbdp.recurse(task, max_trees, min(max_obs, task.tables.most_observations), recursion)
