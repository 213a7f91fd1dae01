"""A large model together with the rule of thumb that a planner has to beat.

A rule is a function of an agent's index, the step, its memory and its latest observation, which
gives an action and the new memory. The memory and the observation begin as None.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from decpomdp import FactoredModel, Policy
from decpomdp.envs.problems.factors import COMPASS
from decpomdp.policies.graph import controller

WEST, EAST, SOUTH, NORTH, WORK, WAIT = range(6)
GRID_ACTIONS = (*COMPASS, "work", "wait")


class Case(NamedTuple):
    model: FactoredModel
    horizon: int
    rule: Callable

    def rule_of_thumb(self):
        """The rule as a policy, with a node for each step, action and memory."""
        graphs = []
        for agent, observations in enumerate(self.model.spaces.observation_counts):
            nodes = [(0, *self.rule(agent, 0, None, None))]
            numbers, edges = {nodes[0]: 0}, []
            for step, _, memory in nodes:
                later = min(step + 1, self.horizon - 1)
                targets = [
                    (later, *self.rule(agent, later, memory, seen)) for seen in range(observations)
                ]
                nodes += [node for node in dict.fromkeys(targets) if node not in numbers]
                numbers |= {
                    node: number for number, node in enumerate(nodes[len(numbers) :], len(numbers))
                }
                edges.append([numbers[node] for node in targets])
            graphs.append(controller(np.array([int(node[1]) for node in nodes]), np.array(edges)))
        return Policy(self.model.spaces, tuple(graphs), self.horizon)


def heading(cell, goal, side):
    """The move that leads towards a goal, or WORK on the spot."""
    east, north = np.subtract(divmod(goal, side), divmod(cell, side))
    return (
        (EAST if east > 0 else WEST) if east else (NORTH if north > 0 else SOUTH) if north else WORK
    )
