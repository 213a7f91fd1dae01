"""Memory-bounded dynamic programming with full backups (Seuken and Zilberstein, IJCAI 2007).

Trees grow from the last step to the first. Of all the trees that a backup gives, each agent keeps
`max_trees`: the best ones for the beliefs that a portfolio of top-down heuristics finds likely.
Each of `recursion` further passes adds the latest solution to the portfolio.
"""

import math

import numpy as np

from decpomdp.core.errors import whole_number
from decpomdp.planners.algorithms.mbdp import portfolio
from decpomdp.planners.graphs import blank_graph, graph_bytes
from decpomdp.planners.kernels.selection import Beliefs, Limits, select_trees
from decpomdp.planners.kernels.types import Graph, Layer, Tables
from decpomdp.planners.kernels.values import back_up, terminal_values
from decpomdp.planners.task import OutOfRoom, Task, gigabytes

RECURSION = 20
LEVELS = 200_000  # the default recursion shrinks so that all passes together build no more
EPISODES = 3
POOLED = (1, 3, 2)  # no one ranking of the observations is best at every horizon


def plan(task: Task, *, max_trees: int = 3, recursion: int | None = None) -> None:
    recurse(task, max_trees, int(task.tables.observations.max()), recursion)


def recurse(
    task: Task, max_trees: int, max_obs: int, recursion: int | None, report: bool = True
) -> None:
    """Offer the policy of each pass. With `report`, also the progress and what was covered."""
    tables, horizon = task.tables, task.horizon
    if recursion is None:
        recursion = max(min(RECURSION, LEVELS // horizon - 1), 0)
    passes = 1 + whole_number("recursion", recursion, 0)
    max_trees = check_room(task, whole_number("max_trees", max_trees), max_obs)
    leading, likeliest_states = portfolio.from_mdp(task, horizon, 3 * max_trees)
    values_seen: list[float] = []
    for depth in range(passes):
        episodes = [portfolio.from_episode(task, leading, task.rng) for _ in range(EPISODES)]
        heuristics = [leading, likeliest_states, *episodes]
        if values_seen and values_seen[-1] in values_seen[:-1]:  # going in circles
            heuristics = [heuristics[index] for index in task.rng.permutation(len(heuristics))]
        limits = Limits(max_trees, max_obs, POOLED[depth % len(POOLED)])
        graph, coverage = build(task, portfolio.pooled(tables, heuristics), limits, report / passes)
        course = task.offer(graph, task.entries_a_step(share=0.05), **(coverage if report else {}))
        # The latest solution leads the next pass, as the best one would soon lead to itself.
        leading = portfolio.from_policy(tables, graph, course.occupancies)
        values_seen.append(course.value)


def build(
    task: Task, beliefs: Beliefs, limits: Limits, progress: float = 0.0
) -> tuple[Graph, dict[str, float]]:
    """One pass. Also returns how much probability the searched observations covered."""
    tables, horizon = task.tables, len(beliefs.first) - 1
    graph = blank_graph(tables, horizon, limits.max_trees)
    covered = np.ones((horizon, 2))  # mean and least
    values = terminal_values(tables)
    for step in reversed(range(horizon)):
        layer = Layer(graph.width[step], graph.action[step], graph.next_node[step])
        covered[step] = select_trees(tables, beliefs, step, values, limits, layer, task.stop)
        task.check()
        values = back_up(tables, layer, values, step)
        task.done += progress / horizon
    mean, least = covered[: max(horizon - 1, 1)].T  # no edges leave the last step
    return graph, {"mean_covered": float(mean.mean()), "least_covered": float(least.min())}


def check_room(task: Task, max_trees: int, max_obs: int) -> int:
    """Refuse a backup that is too large. Returns how many trees an agent can ever keep."""

    def fits(trees: int, observations: int) -> bool:
        return backup_bytes(task.tables, task.horizon, trees, observations) <= task.memory

    if fits(max_trees, max_obs):
        return max(_widths(task.tables, task.horizon, max_trees))
    size = gigabytes(backup_bytes(task.tables, task.horizon, max_trees, max_obs))
    trees = [count for count in range(min(max_trees, 1000), 0, -1) if fits(count, max_obs)]
    observations = [count for count in range(min(max_obs, 1000), 0, -1) if fits(max_trees, count)]
    hints = [f"planner imbdp with max_obs={count}" for count in observations[:1]]
    hints += [f"max_trees={count}" for count in trees[:1]]
    advice = f" ({' or '.join(hints)} would fit)" if hints else ""
    raise OutOfRoom(
        f"a backup of {max_trees} trees over {max_obs} observations would take {size}{advice}"
    )


def backup_bytes(tables: Tables, horizon: int, max_trees: int, max_obs: int) -> float:
    """The size of the policy, of two layers' values, and of a backup as a table.

    That table pairs the trees of all agents but the last with the last one's edges. The search
    skips most of it, but may have to go through it all.
    """
    widths = _widths(tables, horizon, max_trees)
    searched = [min(max_obs, count) for count in tables.observations.tolist()]
    exponent = sum(
        count * math.log(width) for count, width in zip(searched[:-1], widths, strict=False)
    )
    pairs = math.exp(min(exponent, 700)) * searched[-1] * widths[-1]
    values = math.prod(map(float, widths)) * (
        2 * len(tables.start) + (len(widths) + 3) * len(tables.parts)
    )
    return 8 * (pairs + values) + 3 * graph_bytes(tables, horizon, max(widths))


def _widths(tables: Tables, horizon: int, max_trees: int) -> list[int]:
    """The most trees that each agent has in any layer below the first."""
    widths = [1] * len(tables.actions)
    sizes = list(zip(tables.actions.tolist(), tables.observations.tolist(), strict=True))
    for _ in range(min(horizon - 1, 64)):
        widths = [
            min(actions * width ** min(observations, 64), max_trees)
            for (actions, observations), width in zip(sizes, widths, strict=True)
        ]
    return widths
