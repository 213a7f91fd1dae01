"""Memory-bounded dynamic programming with full backups (Seuken and Zilberstein, IJCAI 2007).

Trees grow from the last step to the first. Of all the trees that a backup gives, each agent keeps
`max_trees`: the best ones for the beliefs that a portfolio of top-down heuristics finds likely.
Each of `recursion` further passes adds the latest solution to the portfolio.
"""

import math
from typing import Annotated

import numpy as np

from decpomdp.core.errors import NoPolicyError, whole_number
from decpomdp.core.options import Check, Count
from decpomdp.planners.algorithms.mbdp import portfolio
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import blank_graph, graph_bytes
from decpomdp.planners.kernels.evaluation.backward import back_up, terminal_values
from decpomdp.planners.kernels.helpers import MBDP
from decpomdp.planners.kernels.improvement.selection import Beliefs, Limits, select_trees
from decpomdp.planners.kernels.types import Layers, Tables
from decpomdp.planners.task import Abilities, Task

RECURSION = 20  # the default number of further passes; later ones rarely gain
MOST_LEVELS = 200_000  # that default shrinks so that all passes together build no more layers
EPISODES = 3  # sampled in each pass, for their beliefs
STATES_A_TREE = 3  # with those, enough beliefs to fill a layer, although many share a best tree
POOLED_BELIEFS = (1, 3, 2)  # that rank the observations, pass by pass; none suits every horizon
MEMORY_SHARE = 0.05  # for the latest solution's beliefs
POINT_BYTES = 170  # of one entry of a belief, in all the copies that pooling makes

# A backup tries the decision rules of all agents but the last. Branch and bound skips most, often
# all but a few, so their number says little. Where it is huge, we give up on a slow step.
MANY_RULES = 1e8
STEP_WORK = 5e9  # some seconds

Recursion = Annotated[int | None, Check(whole_number, 0)]


@Abilities(compiled_ahead=MBDP)
def plan(task: Task, *, max_trees: Count = 3, recursion: Recursion = None) -> None:
    recurse(task, max_trees, task.tables.most_observations, recursion)


def recurse(
    task: Task, max_trees: int, max_obs: int, recursion: int | None, report: bool = True
) -> None:
    """Make 1 + `recursion` passes, and offer the policy of each.

    With `report`, the task is also told the progress and the coverage that `build` returns.
    """
    tables, horizon = task.tables, task.horizon
    if recursion is None:
        recursion = max(min(RECURSION, MOST_LEVELS // horizon - 1), 0)
    max_trees = max(_widths(tables, horizon, max_trees))
    size = backup_bytes(tables, horizon, max_trees)
    task.reserve(size, f"a policy of {max_trees} trees a step, with their values,")
    task.reserve(size + POINT_BYTES * horizon * (EPISODES + 2), "the beliefs of all steps")
    leading, likeliest_states = portfolio.from_mdp(task, horizon, STATES_A_TREE * max_trees)
    values_seen: list[float] = []
    for depth in range(recursion + 1):
        episodes = [portfolio.from_episode(task, leading, task.rng) for _ in range(EPISODES)]
        heuristics = [leading, likeliest_states, *episodes]
        if values_seen and values_seen[-1] in values_seen[:-1]:  # going in circles
            heuristics = [heuristics[index] for index in task.rng.permutation(len(heuristics))]
        limits = Limits(max_trees, max_obs, POOLED_BELIEFS[depth % len(POOLED_BELIEFS)])
        points = sum(len(heuristic.step) for heuristic in heuristics)
        task.reserve(size + POINT_BYTES * points, "the beliefs of all steps")
        beliefs = portfolio.pooled(tables, heuristics)
        try:
            policy, coverage = build(tables, beliefs, limits, task.budget, report / (recursion + 1))
        except NoPolicyError:
            if task.incumbent.best:
                return
            raise
        forward = task.offer_layers(
            policy, task.entries_a_step(MEMORY_SHARE), **(coverage if report else {})
        )
        # The latest solution leads the next pass, as the best one would soon lead to itself.
        leading = portfolio.from_policy(tables, policy, forward.occupancies)
        values_seen.append(forward.value)


def build(
    tables: Tables, beliefs: Beliefs, limits: Limits, budget: Budget, progress: float = 0.0
) -> tuple[Layers, dict[str, float]]:
    """Build a policy in one pass, from the last step to the first.

    Also returns the mean and least probability that the searched observations covered. `progress`
    is the share of the planner's run that this pass makes up.
    """
    if tables.split:  # only local search has such tables, and it can do without exact backups
        limits = limits._replace(max_obs=0)
    horizon, values = len(beliefs.first) - 1, terminal_values(tables)
    policy = blank_graph(tables, horizon, limits.max_trees)
    covered = np.ones((horizon, 2))
    risky = (
        rule_count(tables, limits.max_trees, limits.max_obs) > MANY_RULES
        and budget.seconds == math.inf
    )
    for step in reversed(range(horizon)):
        layer = policy.at(step)
        step_budget = budget.part(STEP_WORK) if risky else budget
        covered[step] = select_trees(
            tables, beliefs, step, values, limits, layer, step_budget.meter
        )
        budget.check()
        if step_budget.exhausted:
            raise NoPolicyError(
                f"one backup of {limits.max_trees} trees over {limits.max_obs} observations takes "
                "too long. Use imbdp with a smaller max_obs, or a smaller max_trees; or give a "
                "time_limit, to search for that long"
            )
        values = back_up(tables, layer, values, step)
        budget.progress += progress / horizon
    mean, least = covered[: max(horizon - 1, 1)].T  # no edges leave the last step
    return policy, {"mean_covered": float(mean.mean()), "least_covered": float(least.min())}


def rule_count(tables: Tables, max_trees: int, max_obs: int) -> float:
    """Return the number of decision rules that a backup may have to try."""
    return math.exp(
        min(math.log(max_trees) * tables.observations[:-1].clip(max=max_obs).sum(), 700)
    )


def backup_bytes(tables: Tables, horizon: int, max_trees: int) -> float:
    """Return the size of the policy, two layers' values and one Bayesian game."""
    widths = _widths(tables, horizon, max_trees)
    rows = 2 * len(tables.start) + (len(widths) + 3) * len(tables.parts)
    return 8 * rows * math.prod(map(float, widths)) + 3 * graph_bytes(tables, horizon, max(widths))


def _widths(tables: Tables, horizon: int, max_trees: int) -> list[int]:
    """Return the most trees that each agent can have in any layer but the first."""
    widths = [1] * len(tables.actions)
    sizes = list(zip(tables.actions.tolist(), tables.observations.tolist(), strict=True))
    for _ in range(min(horizon - 1, 64)):  # by then they have stopped growing
        widths = [
            min(actions * width ** min(observations, 64), max_trees)
            for (actions, observations), width in zip(sizes, widths, strict=True)
        ]
    return widths
