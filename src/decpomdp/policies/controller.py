"""What it takes to drive one agent."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from decpomdp.core.copying import BranchingGenerator
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import latest_symbol
from decpomdp.policies.graph import Graph


@runtime_checkable
class Controller(Protocol):
    """Chooses one agent's actions from that agent's observations alone."""

    def reset(self) -> None:
        """Start an episode."""

    def act(self, observation: Any) -> int:
        """The next action. An episode begins with a first observation, or else the start symbol."""


class GraphController:
    """Walks one agent's graph. It takes observations as indices or as one-hot vectors."""

    def __init__(self, graph: Graph, horizon: float, rng: np.random.Generator) -> None:
        self.graph, self._horizon, self._rng = graph, horizon, rng
        self.reset()

    def another(self) -> "GraphController":
        """For the same graph, with a memory and random numbers of its own."""
        rng = BranchingGenerator(self._rng.bit_generator.spawn(1)[0])
        return GraphController(self.graph, self._horizon, rng)

    def reset(self) -> None:
        self._step = self._choice = 0

    def act(self, observation: Any) -> int:
        graph, node = self.graph, self._next_node(observation)
        self._choice, last = graph.first.item(node), graph.first.item(node + 1) - 1
        if self._choice < last:
            thresholds = graph.probability[self._choice : last].cumsum()
            self._choice += int(thresholds.searchsorted(self._rng.random(), side="right"))
        self._step += 1
        return int(graph.action.item(self._choice))

    def _next_node(self, observation: Any) -> int:
        start, symbol = self.graph.start, self.graph.next_node.shape[1]
        seen = symbol if observation is None else latest_symbol(observation, symbol)
        if self._step == 0:
            if isinstance(start, int) != (seen == symbol):
                wanted = "an observation" if seen == symbol else f"the start symbol, {symbol}"
                raise DecPomdpError(f"an episode begins with {wanted}, not with {seen}")
            return start if isinstance(start, int) else start[seen]
        if seen == symbol:
            raise DecPomdpError("the start symbol is valid at the first step only; call reset()")
        if self._step == self._horizon:
            raise DecPomdpError(f"the policy ends at its horizon of {self._step}; call reset()")
        return int(self.graph.next_node.item(self._choice, seen))
