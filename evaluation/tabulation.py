"""as_policy: any policy as a Policy, which can be saved, drawn and improved."""

import math
from typing import Any

from decpomdp.core.errors import DecPomdpError, flag
from decpomdp.core.files import FilePath
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.teams import team_of
from decpomdp.planners.graphs import graphs_of, layers_of, tidied
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.tables import whole_tables
from decpomdp.policies.graph import unrolled
from decpomdp.policies.policy import Policy


def as_policy(
    model: Model | FilePath,
    policy: Any,
    horizon: float | None = None,
    *,
    stochastic: bool = False,
    **options: Any,
) -> Policy:
    """Tabulate a policy over the histories that it can meet.

    Args:
        model: A model, a built-in problem's name or a model file.
        policy: Anything that `evaluate` takes. Callables and controllers must be deterministic.
        horizon: The number of steps. By default it is the policy's.
        stochastic: Whether to keep action probabilities. Otherwise the likeliest action is taken.
        **options: As for `evaluate`.

    Returns:
        The Policy.

    Example:
        >>> mostly_listen = decpomdp.FiniteMemory(lambda step, observations: [0.8, 0.1, 0.1])
        >>> policy = decpomdp.as_policy("tiger", mostly_listen, 3)
        >>> decpomdp.evaluate("tiger", policy, episodes=10).value
        -6.0
    """
    model = as_model(model)
    options["deterministic"] = True
    team = team_of(model, policy, horizon, flag("stochastic", stochastic), **options)
    settings = {} if team.memory() is None else {"history": team.memory()}
    if team.has_infinite_graphs:
        return Policy(model.spaces, tuple(team.graphs()), math.inf, model.fingerprint, settings)
    if team.horizon == math.inf:
        raise DecPomdpError("this kind of policy is tabulated step by step; give a finite horizon")
    graphs, steps = team.graphs(), team.steps
    if model.tabular and all(graph.deterministic for graph in graphs):
        tables = whole_tables(model.flatten())
        graphs = [unrolled(graph, steps) for graph in graphs]
        layers = layers_of(tables, graphs, steps)
        tidy = graphs_of(model.spaces, interruptible(lambda _: tidied(tables, layers)))
        graphs = [new._replace(start=old.start) for new, old in zip(tidy, graphs, strict=True)]
    return Policy(model.spaces, tuple(graphs), steps, model.fingerprint, settings)
