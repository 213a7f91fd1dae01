"""The exact value of a policy."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.planners.kernels.backward import terminal_values
from decpomdp.planners.kernels.forward import roll_forward
from decpomdp.planners.kernels.returns import add_edge_chances, moments
from decpomdp.planners.kernels.types import (
    ForwardPass,
    Graphs,
    Layer,
    Layers,
    Meter,
    Occupancy,
    Tables,
)
from decpomdp.planners.values.tables import start_of
from decpomdp.policies.graph import Graph


def packed(tables: Tables, graphs: Sequence[Graph]) -> tuple[Graphs, Occupancy]:
    """The agents' graphs for kernels, and their first occupancy."""
    shape = (len(graphs), max(len(graph.action) for graph in graphs))
    edges = np.zeros((*shape, tables.most_observations), np.int64)
    choices = Layer(np.array([len(own.action) for own in graphs]), np.zeros(shape, np.int64), edges)
    joint = Graphs(np.zeros((shape[0], shape[1] + 1), np.int64), np.zeros(shape), choices)
    for agent, graph in enumerate(graphs):
        count, observations = graph.next_node.shape
        joint.first[agent, : len(graph.first)] = graph.first
        joint.probability[agent, :count] = graph.probability
        choices.action[agent, :count] = graph.action
        edges[agent, :count, :observations] = graph.next_node
    start = start_of(tables)
    start.node[:] = [graph.start for graph in graphs]
    return joint, start


def exact_return(
    tables: Tables, graphs: Sequence[Graph], horizon: int, meter: Meter
) -> tuple[float, float] | None:
    """The mean and the standard deviation; None if stopped, or past tables.most_entries."""
    rewards, variance, _ = moments(tables, *packed(tables, graphs), horizon, False, meter)
    return (math.fsum(rewards), math.sqrt(max(variance, 0))) if len(rewards) == horizon else None


def exact_mean(tables: Tables, graphs: Sequence[Graph], horizon: int, meter: Meter) -> float | None:
    """The mean alone, which for a policy with cycles is quick at any horizon."""
    rewards = moments(tables, *packed(tables, graphs), horizon, True, meter).rewards
    return math.fsum(rewards) if len(rewards) == horizon else None


def edge_chances(
    tables: Tables, graphs: Sequence[Graph], begin: int, end: int, meter: Meter
) -> list[Floats]:
    """For each agent, [choice, observation]: how often an episode takes it, within these steps."""
    joint, occupancy = packed(tables, graphs)
    chances = np.zeros(joint.choices.next_node.shape)
    for steps in [begin, *[1] * (end - begin - 1)]:
        rewards, _, occupancy = moments(tables, joint, occupancy, steps, False, meter)
        if len(rewards) < steps:
            raise DecPomdpError("this policy reaches too many states and nodes to be followed")
        add_edge_chances(tables, joint, occupancy, chances)
    return [own[:, :count] for own, count in zip(chances, tables.observations, strict=True)]


def follow(tables: Tables, policy: Layers, meter: Meter, most: int = 0) -> ForwardPass:
    """Follow a planner's policy, keeping at most so many entries of each occupancy."""
    return roll_forward(tables, policy, start_of(tables), terminal_values(tables), most, meter)
