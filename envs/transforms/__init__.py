"""A transform gives a model of equal value that is easier to plan for, and a way back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from decpomdp.core.arrays import Flags
from decpomdp.envs.models.model import Model
from decpomdp.policies.graph import Graph
from decpomdp.policies.smallest import smallest

Kind = TypeVar("Kind", bound=Model, covariant=True)


@dataclass(frozen=True)
class Transform(Generic[Kind]):
    """A new model, with the way for policies to it and back. They keep their values.

    This class serves where the agents' actions and observations stay as they were, as they do in
    flattening. A transform that changes them overrides the methods.
    """

    model: Kind
    lead: int = 0  # the steps that the new model takes before the original's first

    def translated(self, graphs: Sequence[Graph]) -> tuple[Graph, ...]:
        """A policy for the original model as one for the new model."""
        return tuple(graphs)

    def restored(self, graphs: Sequence[Graph]) -> tuple[Graph, ...]:
        """A layered deterministic policy for the new model as one for the original."""
        return tuple(self.restored_graph(agent, graph) for agent, graph in enumerate(graphs))

    def restored_graph(self, agent: int, graph: Graph) -> Graph:
        """One agent's part of such a policy, for the original model."""
        return graph

    def restored_controllers(
        self, graphs: Sequence[Graph], taken: Sequence[Flags]
    ) -> tuple[Graph, ...]:
        """Deterministic controllers with cycles for the original model, with the fewest nodes.

        `taken` is [agent][node, observation], and flags the edges that can be taken.
        """
        return tuple(map(smallest, graphs, taken))

    def steady_actions(self) -> Flags | None:
        """[joint action] whether it means the same in the original, whatever the agents have seen.

        None if there is nothing to choose between, as all do or none does.
        """
        return None
