"""A learned policy as a Policy, which can be saved, drawn and improved."""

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
    """Tabulate anything that evaluate takes. Where it gives probabilities, the likeliest action
    counts, or with `stochastic` they are kept. Callables and controllers must be deterministic."""
    model, options["deterministic"] = as_model(model), True
    team = team_of(model, policy, horizon, flag("stochastic", stochastic), **options)
    settings = {} if team.memory() is None else {"history": team.memory()}
    if team.runs_for_ever:
        return Policy(model.spaces, tuple(team.graphs()), math.inf, model.fingerprint, settings)
    if team.horizon == math.inf:
        raise DecPomdpError("this kind of policy is tabulated step by step; give a finite horizon")
    graphs, steps = team.graphs(), team.steps
    if model.tabular and all(graph.deterministic for graph in graphs):
        tables, graphs = whole_tables(model.flatten()), [unrolled(graph, steps) for graph in graphs]
        layers = layers_of(tables, graphs, steps)
        tidy = graphs_of(model.spaces, interruptible(lambda _: tidied(tables, layers)))
        graphs = [own._replace(start=graph.start) for own, graph in zip(tidy, graphs, strict=True)]
    return Policy(model.spaces, tuple(graphs), steps, model.fingerprint, settings)
