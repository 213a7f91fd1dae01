"""Iterating over the joint choices at a joint node of stochastic policy graphs.

A joint choice is an array [agent] of indices into Graphs.choices. The loop is:

    more = first_choices(graphs, nodes, choices)
    while more:
        ...
        more = next_choices(graphs, nodes, choices)
"""

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.jit import leaf
from decpomdp.planners.kernels.types import Graphs


@leaf
def first_choices(graphs: Graphs, nodes: Ints, choices: Ints) -> bool:
    """Set `choices` to the first joint choice at nodes[agent], and return True."""
    for agent in range(len(nodes)):
        choices[agent] = graphs.first[agent, nodes[agent]]
    return True


@leaf
def next_choices(graphs: Graphs, nodes: Ints, choices: Ints) -> bool:
    """Advance `choices` to the next joint choice. Returns False if there is none."""
    for agent in range(len(nodes)):
        choices[agent] += 1
        if choices[agent] < graphs.first[agent, nodes[agent] + 1]:
            return True
        choices[agent] = graphs.first[agent, nodes[agent]]
    return False


@leaf
def probability_of(graphs: Graphs, choices: Ints) -> float:
    """Return the probability of a joint choice, given its joint node."""
    chance = 1.0
    for agent in range(len(choices)):
        chance *= graphs.probability[agent, choices[agent]]
    return chance
