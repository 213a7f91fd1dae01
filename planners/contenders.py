"""Each form of policy as a contender for the incumbent: its value, surplus and way back.

`raised` is always the mean reward as bounds see it, as [joint action, state].
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor
from decpomdp.envs.models.model import Model
from decpomdp.envs.transforms import Transform
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import graphs_of
from decpomdp.planners.incumbent import Contender
from decpomdp.planners.kernels.types import Layers, Tables
from decpomdp.planners.pomdp.controllers import NodeValues
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.factored.exact import exact_value
from decpomdp.planners.values.factored.rewards import margin_of
from decpomdp.planners.values.infinite import Chain
from decpomdp.planners.values.value import Value
from decpomdp.policies.graph import Graph

SURPLUS_ERROR = 1e-3  # as a share of what one step can add to it


def of_layers(
    transform: Transform[Model], tables: Tables, raised: Floats, policy: Layers, value: float
) -> Contender:
    """A policy for a finite horizon on a table, whose exact value is known."""
    return Contender(
        lambda: transform.restored(graphs_of(transform.model.spaces, policy)),
        Value.exact(value),
        lambda: follow(tables._replace(reward=raised), policy, Budget().meter).value - value,
        layers=policy,
    )


def of_controllers(
    transform: Transform[Model],
    tables: Tables,
    raised: Floats,
    graphs: Sequence[Graph],
    budget: Budget,
) -> Contender:
    """Controllers that run for ever on a table. They are evaluated, and unused parts go."""
    if len(tables.stand_in):
        graphs = [*map(_following_stand_ins, graphs, tables.stand_in)]
    chain = Chain(tables, graphs, budget.meter)
    taken = [
        shares[: graph.nodes, : graph.next_node.shape[1]] > 0
        for shares, graph in zip(chain.edge_shares(), graphs, strict=True)
    ]
    for agent, stand_in in enumerate(tables.stand_in):
        columns = stand_in[graphs[agent].action, : taken[agent].shape[1]]
        taken[agent] = np.take_along_axis(taken[agent], columns, axis=1)
    surplus = chain.value_with(raised - tables.reward)
    restored = transform.restored_controllers(graphs, taken)
    nodes = max(graph.nodes for graph in restored)
    return Contender(lambda: restored, Value.exact(chain.value), lambda: surplus, nodes)


def of_one_agent(
    transform: Transform[Model],
    tables: Tables,
    raised: Floats,
    graph: Graph,
    values: NodeValues,
    budget: Budget,
) -> Contender:
    """One agent's graph of any size, with the values of a controller that acts just like it."""
    value = Value.exact(values.exact(budget.meter))
    pomdp, controller, horizon = values.pomdp, values.controller, 1 if values.layered else math.inf
    for stand_in in tables.stand_in:
        graph = _following_stand_ins(graph, stand_in)

    def surplus() -> float:
        added = (raised - tables.reward).take(pomdp.original, axis=1)
        rough = NodeValues(pomdp._replace(reward=added), controller, horizon)
        rough.refine(SURPLUS_ERROR * added.max(), Budget().meter)
        return max(rough.value - rough.error, 0)

    if values.layered:
        return Contender(lambda: transform.restored([graph]), value, surplus)
    restored = transform.restored_controllers([graph], [np.ones(graph.next_node.shape, bool)])
    return Contender(lambda: restored, value, surplus, restored[0].nodes)


def on_factors(
    transform: Transform[Model],
    horizon: float,
    graphs: Callable[[], Sequence[Graph]],
    value: Value,
    provisional: bool,
) -> Contender:
    """A policy for a factored model. Only one with an exact value is ever asked for its surplus."""

    def surplus() -> float:
        model = transform.model
        assert isinstance(model, FactoredModel)
        network = model.network
        sizes = [Factor(parents, np.abs(table)) for parents, table in network.rewards]
        magnitude = exact_value(network, graphs(), int(horizon), model.discount, Budget(), sizes)
        return margin_of(network) * magnitude

    return Contender(lambda: transform.restored(graphs()), value, surplus, provisional=provisional)


def _following_stand_ins(graph: Graph, stand_in: Ints) -> Graph:
    """The graph in which observations that were merged share an edge."""
    columns = stand_in[graph.action, : graph.next_node.shape[1]]
    return graph._replace(next_node=np.take_along_axis(graph.next_node, columns, axis=1))
