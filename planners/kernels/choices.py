"""Going through the joint choices of one node an agent, in graphs that may be stochastic."""

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.jit import leaf
from decpomdp.planners.kernels.types import Graphs


@leaf
def first_choices(graphs: Graphs, nodes: Ints, choices: Ints) -> bool:
    for agent in range(len(nodes)):
        choices[agent] = graphs.first[agent, nodes[agent]]
    return True


@leaf
def next_choices(graphs: Graphs, nodes: Ints, choices: Ints) -> bool:
    """Count on, as an odometer does. False after the last."""
    for agent in range(len(nodes)):
        choices[agent] += 1
        if choices[agent] < graphs.first[agent, nodes[agent] + 1]:
            return True
        choices[agent] = graphs.first[agent, nodes[agent]]
    return False


@leaf
def probability_of(graphs: Graphs, choices: Ints) -> float:
    chance = 1.0
    for agent in range(len(choices)):
        chance *= graphs.probability[agent, choices[agent]]
    return chance
