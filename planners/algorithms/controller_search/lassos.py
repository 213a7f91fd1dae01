"""A lasso is the first steps of a finite plan, with the last edges led back to an earlier step.

Say that the plan has earned E[k] before step k, and earns W[k] from there on. If the edges that led
to step t lead to step k instead, the team earns some J from there. Were every round of the loop
like the first, the lasso would earn

    E[k] + (E[t] - E[k] + discount^t (J - W[k])) / (1 - discount^(t - k)).
"""

import numpy as np

from decpomdp.core.arrays import offsets
from decpomdp.planners.algorithms.ascent.passes import rewire
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.evaluation.backward import terminal_values, values_through
from decpomdp.planners.kernels.evaluation.forward import expected_value
from decpomdp.planners.kernels.types import Layer, Layers, Tables
from decpomdp.planners.values.exact import follow
from decpomdp.policies.graph import Graph, controller

TRIED_LOOPS = 24
MOST_ENTRIES = 2000  # of an occupancy, by which a loop's edges are chosen
LOOP_WORK = 3e5


def best_lasso(
    tables: Tables, plan: Layers, longest: int, lead: bool, rng: np.random.Generator, budget: Budget
) -> tuple[Graph, ...]:
    """Return the best of a few random lassos of `longest` / 2 to `longest` steps, as controllers.

    With `lead`, the first step stays out of the loop.
    """
    ends = rng.integers(max(longest // 2, lead) + 1, longest + 1, TRIED_LOOPS)
    # Short periods are the likeliest.
    periods = ((ends - lead + 1) ** rng.random(TRIED_LOOPS)).astype(int)
    forward = follow(tables, plan, budget.meter, MOST_ENTRIES)
    future = terminal_values(tables)
    future_step = len(plan.width)
    earned = forward.earned
    best_value, chosen = -np.inf, (0, 1, plan.at(0))
    for begin, end in sorted({*zip((ends - periods).tolist(), ends.tolist(), strict=True)})[::-1]:
        later = plan.take(slice(begin, future_step))
        future = values_through(tables, later, future, len(tables.reach), budget.meter)
        future_step = begin
        budget.check()
        last = Layer(*(part[end - 1].copy() for part in plan))
        closed_value, _ = rewire(tables, last, occupancy_at(forward.occupancies, end - 1), future)
        plan_value = expected_value(occupancy_at(forward.occupancies, begin), future)
        loop = earned[end - 1] - earned[begin]
        loop += tables.discount ** (end - 1) * (closed_value - tables.discount * plan_value)
        value = earned[begin] + loop / (1 - tables.discount ** (end - begin))
        if value > best_value:
            best_value, chosen = value, (begin, end, last)
        budget.spend(LOOP_WORK + (len(later.width) + 4) * tables.row_work * future.table.size)
    return tuple(_closed(tables, plan, agent, *chosen) for agent in range(len(tables.actions)))


def _closed(tables: Tables, plan: Layers, agent: int, begin: int, end: int, last: Layer) -> Graph:
    width, action, next_node = (part[:end, agent].copy() for part in plan)
    action[-1] = last.action[agent]
    next_node[-1] = last.next_node[agent]
    first = offsets(width)
    next_node += np.append(first[1:-1], first[begin])[:, None, None]
    used = np.arange(action.shape[1]) < width[:, None]
    return controller(action[used], next_node[:, :, : tables.observations[agent]][used])
