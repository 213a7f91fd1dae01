"""Controllers, which choose one agent's actions step by step."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from decpomdp.core.copying import BranchingGenerator
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import latest_symbol
from decpomdp.policies.graph import Graph


@runtime_checkable
class Controller(Protocol):
    """Chooses one agent's actions from that agent's observations alone.

    Any object with `reset()` and `act(observation)` is a controller. `Policy.controllers` makes
    them, and `evaluate` takes one for each agent.

    Example:
        >>> class Listener:
        ...     def reset(self):
        ...         pass
        ...
        ...     def act(self, observation):
        ...         return 0
        >>> decpomdp.evaluate("tiger", [Listener(), Listener()], 3, episodes=10).mean
        -6.0
    """

    def reset(self) -> None:
        """Start an episode."""

    def act(self, observation: Any) -> int:
        """Choose the next action.

        Args:
            observation: The agent's latest one. If the model has no first observations, an episode
                begins with the start symbol, whose index is the agent's number of observations.

        Returns:
            The action's index.
        """


class GraphController:
    """Walks one agent's graph. It takes observations as indices or as one-hot vectors."""

    def __init__(self, graph: Graph, horizon: float, rng: np.random.Generator) -> None:
        self.graph = graph
        self._horizon = horizon
        self._rng = rng
        self.reset()

    def another(self) -> "GraphController":
        """Make a controller for the same graph, with a memory and random numbers of its own."""
        rng = BranchingGenerator(self._rng.bit_generator.spawn(1)[0])
        return GraphController(self.graph, self._horizon, rng)

    def reset(self) -> None:
        self._step = 0
        self._choice = 0  # the latest, whose edges the next observation picks from

    def act(self, observation: Any) -> int:
        graph = self.graph
        node = self._next_node(observation)
        self._choice = graph.first.item(node)
        last_choice = graph.first.item(node + 1) - 1
        if self._choice < last_choice:
            thresholds = graph.probability[self._choice : last_choice].cumsum()
            self._choice += int(thresholds.searchsorted(self._rng.random(), side="right"))
        self._step += 1
        return int(graph.action.item(self._choice))

    def _next_node(self, observation: Any) -> int:
        start = self.graph.start
        start_symbol = self.graph.next_node.shape[1]
        symbol = start_symbol if observation is None else latest_symbol(observation, start_symbol)
        is_start = symbol == start_symbol
        if self._step == 0:
            if isinstance(start, int) != is_start:
                wanted = "an observation" if is_start else f"the start symbol, {start_symbol}"
                raise DecPomdpError(f"an episode begins with {wanted}, not with {symbol}")
            return start if isinstance(start, int) else start[symbol]
        if is_start:
            raise DecPomdpError("the start symbol is valid at the first step only; call reset()")
        if self._step == self._horizon:
            raise DecPomdpError(f"the policy ends at its horizon of {self._step}; call reset()")
        return int(self.graph.next_node.item(self._choice, symbol))
