"""The Bayesian game approximation (Emery-Montemerlo, Gordon, Schneider and Thrun, 2004 and 2005).

The policy is built from the first step to the last. Each step is a Bayesian game: an agent's type
is its history, and a joint action pays its value in the underlying MDP. Alternating maximisation
solves it, from `restarts` random rules. To keep the games small, an agent has at most `max_types`
types: an unlikely history joins the type whose payoffs are nearest to its own.
"""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.options import Count, CountFromZero
from decpomdp.planners.graphs import from_layers, stacked_bytes
from decpomdp.planners.kernels.basics.occupancy import merged
from decpomdp.planners.kernels.basics.rounding import gains
from decpomdp.planners.kernels.bayesian.games import alternate, game_of
from decpomdp.planners.kernels.evaluation.backward import action_values
from decpomdp.planners.kernels.evaluation.clusters import next_stage
from decpomdp.planners.kernels.types import NONE, Game, Layer, Occupancy, Values
from decpomdp.planners.task import Task
from decpomdp.planners.values.tables import start_of


def plan(task: Task, *, max_types: Count = 16, restarts: CountFromZero = 20) -> None:
    tables, layers, occupancy = task.tables, list[Layer](), start_of(task.tables)
    entry_bytes = 8 * (len(tables.reward) + tables.mean_outcomes * (2 * len(tables.actions) + 12))
    widest = 1
    for step in range(task.horizon):
        future = task.mdp_values[min(task.horizon - step, len(task.mdp_values)) - 1]
        payoffs = action_values(tables, future)
        if layers:
            occupancy = cluster_unlikely(occupancy, layers[-1], payoffs, max_types)
        widest = max(widest, int(occupancy.node.max()) + 1)
        size = len(occupancy.mass) * entry_bytes + stacked_bytes(tables, task.horizon, widest)
        task.reserve(size, f"the policy and the game of step {step + 1}")
        rule = best_alternation(task, game_of(occupancy, payoffs), restarts)
        layer, occupancy = next_stage(tables, occupancy, rule)
        layers.append(layer)
        task.budget.progress = (step + 1) / task.horizon
    task.offer(from_layers(tables, layers))


def best_alternation(task: Task, game: Game, restarts: int) -> Ints:
    """Return the best decision rule that alternating maximisation reaches from any start.

    The first start is greedy, and the others are random.
    """
    shape = (len(game.choices), game.types.max() + 1)
    best = np.full(shape, NONE)
    best_value = alternate(game, best)
    for _ in range(restarts):
        task.check()
        rule = task.rng.integers(game.choices[:, None], size=shape)
        if gains(value := alternate(game, rule), best_value):
            best, best_value = rule, value
    task.check()
    return np.maximum(best, 0)


def cluster_unlikely(
    occupancy: Occupancy, previous: Layer, payoffs: Values, max_types: int
) -> Occupancy:
    """Merge each type beyond an agent's first `max_types`, the likeliest, into one of those.

    The edges of the previous layer are redirected in place.
    """
    from scipy.sparse import csr_array
    from scipy.spatial import distance

    for agent, types in enumerate(occupancy.node.T):
        if types.max() >= max_types:
            shape = (types.max() + 1, len(payoffs.table))
            beliefs = csr_array((occupancy.mass, (types, occupancy.state)), shape=shape)
            profiles = np.asarray(beliefs @ payoffs.table)
            profiles /= np.bincount(types, occupancy.mass)[:, None]
            profiles -= profiles.max(axis=1, keepdims=True)  # the regret of each joint action
            nearest = distance.cdist(profiles, profiles[:max_types], "chebyshev").argmin(axis=1)
            nearest[:max_types] = np.arange(max_types)
            occupancy.node[:, agent] = nearest[types]
            previous.next_node[agent] = nearest[previous.next_node[agent]]
    return merged(occupancy)
