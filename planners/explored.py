"""From a solution of an explored model to one for its env."""

from collections.abc import Sequence
from dataclasses import replace

from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.kernels.basics.rounding import gains
from decpomdp.planners.sequences import best_blind
from decpomdp.planners.solution import Solution
from decpomdp.planners.values.held_out import estimate_in_env
from decpomdp.policies.graph import Graph


def for_the_env(model: TableModel, solution: Solution, starts: list[Sequence[Graph]]) -> Solution:
    """Return the solution with a plan that needs only what the env shows, and its value there."""
    policy, value, horizon = solution.policy, solution.value, int(solution.policy.horizon)
    if model.native_values.turns:
        plans = [policy.graphs, *starts]
        graphs, value = best_blind(model, plans, value, horizon, solution.settings["seed"])
        history = [point for point in solution.history if point[1] < value]
        policy = replace(policy, graphs=graphs)
        history = [*history, (solution.seconds, value)]
        optimal = solution.optimal and not gains(solution.value, value, horizon)
        solution = replace(
            solution, policy=policy, value=value, optimal=optimal, history=tuple(history)
        )
    if model.estimated:
        estimate = estimate_in_env(model, policy.graphs, horizon)
        solution = replace(
            solution,
            value=estimate.value,
            value_error=estimate.error,
            model_value=value,
            estimated=True,
            optimal=False,
        )
    unproven = solution.stopped == "optimal" and not solution.optimal
    return replace(
        solution,
        upper_bound=max(solution.upper_bound, solution.value),
        stopped="finished" if unproven else solution.stopped,
    )
