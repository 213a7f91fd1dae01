"""The exact value of a policy over a finite horizon, by carrying its occupancy forward."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.kernels.evaluation.backward import terminal_values
from decpomdp.planners.kernels.evaluation.forward import roll_forward
from decpomdp.planners.kernels.evaluation.returns import add_edge_chances, moments
from decpomdp.planners.kernels.types import (
    NONE,
    ForwardPass,
    Graphs,
    Layer,
    Layers,
    Meter,
    Occupancy,
    Tables,
)
from decpomdp.planners.values.tables import frozen, start_of, whole_tables
from decpomdp.policies.graph import Graph


def packed(tables: Tables, graphs: Sequence[Graph]) -> tuple[Graphs, Occupancy]:
    """Pack the agents' graphs for kernels, and return them with their first occupancy."""
    shape = (len(graphs), max(len(graph.action) for graph in graphs))
    edges = np.zeros((*shape, tables.most_observations), np.int64)
    choices = Layer(
        np.array([len(graph.action) for graph in graphs]), np.zeros(shape, np.int64), edges
    )
    joint = Graphs(np.zeros((shape[0], shape[1] + 1), np.int64), np.zeros(shape), choices)
    for agent, graph in enumerate(graphs):
        count, observations = graph.next_node.shape
        joint.first[agent, : len(graph.first)] = graph.first
        joint.probability[agent, :count] = graph.probability
        choices.action[agent, :count] = graph.action
        edges[agent, :count, :observations] = graph.next_node
    start = tables.opening if len(tables.opening.mass) else start_of(tables)
    nodes = np.column_stack([*map(first_nodes, graphs, start.node.T)])
    return joint, start._replace(node=nodes)


def first_nodes(graph: Graph, symbols: Ints) -> Ints:
    single = isinstance(graph.start, int)
    return np.full(len(symbols), graph.start) if single else np.asarray(graph.start)[symbols]


def exact_return(
    tables: Tables, graphs: Sequence[Graph], horizon: int, meter: Meter
) -> tuple[float, float] | None:
    """Return the mean and the standard deviation, or None if stopped or past most_entries."""
    rewards, variance, _ = moments(tables, *packed(tables, graphs), horizon, False, meter)
    return (math.fsum(rewards), math.sqrt(max(variance, 0))) if len(rewards) == horizon else None


def exact_mean(tables: Tables, graphs: Sequence[Graph], horizon: int, meter: Meter) -> float | None:
    """Return the mean alone, which for a policy with cycles is quick at any horizon."""
    rewards = moments(tables, *packed(tables, graphs), horizon, True, meter).rewards
    return math.fsum(rewards) if len(rewards) == horizon else None


def edge_chances(
    model: TableModel, graphs: Sequence[Graph], begin: int, end: int, meter: Meter
) -> list[Floats]:
    """Return how often an episode takes each edge in these steps, as [agent][choice, observation].

    One more column is for the steps that lead to a terminal state.
    """
    tables = with_ending(model)
    joint, occupancy = packed(tables, graphs)
    joint.choices.next_node[np.arange(len(graphs)), :, tables.observations] = NONE
    chances = np.zeros(joint.choices.next_node.shape)
    for steps in [begin, *[1] * (end - begin - 1)]:
        rewards, _, occupancy = moments(tables, joint, occupancy, steps, False, meter)
        if len(rewards) < steps:
            raise DecPomdpError("this policy reaches too many states and nodes to be followed")
        add_edge_chances(tables, joint, occupancy, chances)
    return [uses[:, : count + 1] for uses, count in zip(chances, tables.observations, strict=True)]


def with_ending(model: TableModel) -> Tables:
    """Return the tables with one more observation, which all agents get at a terminal state."""
    tables, terminal = whole_tables(model), model.conditions.terminal
    if terminal is not None:
        seen = np.where(
            terminal[tables.next_state], np.uint32(len(tables.parts)), tables.observation
        )
        tables = tables._replace(observation=frozen(seen)[0])
    parts = np.vstack([tables.parts, tables.observations])
    return tables._replace(parts=parts, most_observations=tables.most_observations + 1)


def follow(tables: Tables, policy: Layers, meter: Meter, most: int = 0) -> ForwardPass:
    """Follow a planner's policy, keeping at most `most` entries of each occupancy."""
    return roll_forward(tables, policy, start_of(tables), terminal_values(tables), most, meter)
