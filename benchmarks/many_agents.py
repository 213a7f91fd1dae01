"""The default planner with four and five agents. Each run has a process of its own."""

from common import measured, run_parts, table, warm_up

import decpomdp
from decpomdp.envs.transforms import Transform
from decpomdp.planners.budget import Budget
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.task import Task

NEAR = 1e-3  # the share of its last value within which a run has reached that

FROM_ARRAYS = """
import numpy as np
joint = range(len(model.expected_rewards))
given = (
    np.array([model.transition_matrix(action).toarray() for action in joint]),
    np.array([model.observation_matrix(action).toarray() for action in joint]),
    model.expected_rewards,
    model.start,
)
sizes = {"actions": model.actions, "observations": model.observations, "discount": model.discount}
del model
model = decpomdp.Model.from_arrays(*given, **sizes)
"""
SOLVE = """
found = decpomdp.solve(model, {horizon}, time_limit={limit})
goal = found.value
near = [when for when, value in found.history if value >= goal - {near} * abs(goal)]
print(found.value, found.upper_bound, min(near), found.seconds)
"""
COLUMNS = ("value", "upper bound", "seconds to within 0.1%", "seconds", "peak MB")


def solved(making, horizon, limit):
    """The cells of COLUMNS."""
    words, peak = measured(making + SOLVE.format(horizon=horizon, limit=limit, near=NEAR))
    value, bound, near, seconds = map(float, words)
    return f"{value:.3f}", f"{bound:.2f}", f"{near:.1f}", f"{seconds:.1f}", f"{peak:.0f}"


def maintenance():
    """maintenance at horizon 5 with no time limit, and at 20 with one of 30 s"""
    row = table("k", "horizon", *COLUMNS)
    for horizon, limit in ((5, None), (20, 30)):
        for k in range(1, 5):
            row(k, horizon, *solved(f"model = decpomdp.load('maintenance', k={k})", horizon, limit))


def arrays():
    """k = 2 at horizon 20, for a model that Model.from_arrays has built"""
    table(*COLUMNS)(*solved("model = decpomdp.load('maintenance')" + FROM_ARRAYS, 20, 30))


def condensing():
    """the entries of maintenance's table, before and after it is condensed"""
    model, budget = decpomdp.load("maintenance").flatten(), Budget(memory=4e9)
    tables = Task(Transform(model), 5, 0, Incumbent(budget), condense=True).tables
    entries = len(tables.transitions.column) + len(tables.emissions.column)
    table("outcomes", "entries")(f"{len(model.flatten().table.reward):,}", f"{entries:,}")


def chains():
    """fire_fighting_graph and aloha at horizon 10, with a limit of 10 s"""
    row = table("problem", "agents", *COLUMNS)
    for name in ("fire_fighting_graph", "aloha"):
        for agents in (4, 5):
            row(name, agents, *solved(f"model = decpomdp.load('{name}', agents={agents})", 10, 10))


if __name__ == "__main__":
    warm_up()
    run_parts(maintenance, arrays, condensing, chains)
