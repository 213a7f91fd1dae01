"""The exact value of one agent's graph, where its Markov chain is too large to write out.

A point-based policy has thousands of nodes, each of which can meet every state. The solver's own
tables (planners/pomdp/) evaluate it with a vector for each node.
"""

import math

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.budget import Budget
from decpomdp.planners.pomdp.controllers import Equations
from decpomdp.planners.pomdp.graphs import controller_from
from decpomdp.planners.pomdp.model import Pomdp
from decpomdp.policies.graph import Graph


class NodeValues:
    """A deterministic graph's value. An infinite horizon needs a discount below 1.

    Raises OutOfRoom and Stopped.
    """

    def __init__(self, pomdp: Pomdp, graph: Graph, horizon: float, budget: Budget) -> None:
        controller, _ = controller_from(pomdp, graph, horizon, budget)
        self._equations = equations = Equations(pomdp, controller, budget.meter)
        reward = equations.by_node(pomdp.reward)
        values, self._visits = equations.values_and_visits(reward, horizon < math.inf)
        self.value = float(equations.start @ values) + 0.0

    def value_with(self, reward: Floats) -> float:
        """Estimate the value under other rewards [action, state of the table]."""
        table = reward.take(self._equations.pomdp.original, axis=1)
        return float(np.abs(self._visits) @ self._equations.by_node(table))
