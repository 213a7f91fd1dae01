"""A learned deterministic policy as a Policy, which can be saved, drawn and improved."""

from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.actors import lineup
from decpomdp.planners.graphs import blank_graph, tidied
from decpomdp.planners.values.tables import tables_of
from decpomdp.policies.policy import Policy, policy_for


def as_policy(
    model: Model | FilePath, policy: Any, horizon: int | None = None, **options: Any
) -> Policy:
    """Tabulate anything that evaluate takes. Where it gives probabilities, the likeliest action
    counts; callables and controllers must be deterministic."""
    model = as_model(model)
    options["deterministic"] = True
    players = lineup(model, policy, horizon, **options)
    automata, horizon = players.automata(), players.encoding.horizon
    if automata is None:
        raise DecPomdpError("this policy has too many histories to be tabulated")
    layers = [own.first[: horizon + 1] for own in automata if own.first is not None]
    if len(layers) < len(automata):
        raise DecPomdpError(
            "only a deterministic policy can be tabulated, and the random one is not"
        )
    graph = blank_graph(
        tables_of(model), horizon, max(int(np.diff(first).max()) for first in layers)
    )
    for agent, (own, first) in enumerate(zip(automata, layers, strict=True)):
        graph.width[:, agent] = np.diff(first)
        node = np.arange(first[-1])
        step, action = (
            np.repeat(np.arange(horizon), np.diff(first)),
            own.probability[node].argmax(axis=1),
        )
        edges = own.next_node[node, action] - first[step + 1, None]
        graph.action[step, agent, node - first[step]] = action
        graph.next_node[step, agent, node - first[step], : edges.shape[1]] = edges
    graph.next_node[-1] = 0
    settings = {} if players.memory() is None else {"history": players.memory()}
    return policy_for(model, tidied(graph), settings)
