"""The default planner with four and five agents. Each run has a process of its own."""

from common import measured, run_parts, table, warm_up

BEST_KNOWN = {  # of maintenance, by horizon, for k from 1 to 4
    5: (-4.914, -48.434, -157.305, -466.129),
    20: (-51.100, -141.254, -307.274, -746.142),
}
NEAR = 1e-3  # the share of the best known value within which a run has reached it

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
goal = {goal} or found.value
near = [when for when, value in found.history if value >= goal - {near} * abs(goal)]
print(found.value, found.upper_bound, min(near, default="nan"), found.seconds)
"""
COLUMNS = ("value", "upper bound", "seconds to within 0.1%", "seconds", "peak MB")


def solved(making, horizon, limit, goal=None):
    """The cells of COLUMNS. Without a goal, the time is that to come near the run's own value."""
    words, peak = measured(
        making + SOLVE.format(horizon=horizon, limit=limit, goal=goal, near=NEAR)
    )
    value, bound, near, seconds = map(float, words)
    return f"{value:.3f}", f"{bound:.2f}", f"{near:.1f}", f"{seconds:.1f}", f"{peak:.0f}"


def against_best_known(horizon, limit, rebuilding=""):
    row = table("k", "best known", *COLUMNS)
    for k, best in enumerate(BEST_KNOWN[horizon], 1):
        making = f"model = decpomdp.load('maintenance', k={k})" + rebuilding
        row(k, f"{best:.3f}", *solved(making, horizon, limit, best))


def short():
    """maintenance at horizon 5, with no time limit"""
    against_best_known(5, None)


def long():
    """maintenance at horizon 20, with a limit of 30 s"""
    against_best_known(20, 30)


def arrays():
    """the same, for a model that Model.from_arrays has built"""
    against_best_known(20, 30, FROM_ARRAYS)


def chains():
    """fire_fighting_graph and aloha at horizon 10, with a limit of 10 s"""
    row = table("problem", "agents", *COLUMNS)
    for name in ("fire_fighting_graph", "aloha"):
        for agents in (4, 5):
            row(name, agents, *solved(f"model = decpomdp.load('{name}', agents={agents})", 10, 10))


if __name__ == "__main__":
    warm_up()
    run_parts(short, long, arrays, chains)
