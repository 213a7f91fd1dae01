"""The one interface of an agent, in which it answers for a batch of histories at once.

GraphAgent adapts a policy graph to it, and evaluation/agents/ adapts functions, controllers and
other libraries' networks. Exact values, brackets, analysis and episodes all call nothing else.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Floats, Ints, offsets, owners
from decpomdp.core.errors import DecPomdpError
from decpomdp.planners.values.exact import first_nodes
from decpomdp.policies.controller import Controller, GraphController
from decpomdp.policies.graph import Graph

Memory = tuple[NDArray[Any], ...]


class NoExactValue(DecPomdpError):
    """Raised where a policy has no exact value. The message says why, and what would help."""


class Unrepeatable(NoExactValue):
    """The policy gave two answers for one history, so no bracket is certain either."""


class AgentStates(NamedTuple):
    """A batch of agent states. One holds all that decides what the agent does from now on."""

    probabilities: Floats  # [agent state, action]
    memory: Memory  # each [agent state, ...]

    def take(self, which: Ints) -> "AgentStates":
        return AgentStates(self.probabilities[which], tuple(array[which] for array in self.memory))

    def merged(self) -> tuple["AgentStates", Ints]:
        """Return the states that differ in some bit, and the index of each state among those."""
        parts = [array.reshape(len(array), -1) for array in (self.probabilities, *self.memory)]
        rows = np.hstack([np.ascontiguousarray(array).view(np.uint8) for array in parts])
        whole = rows.view(np.dtype((np.void, rows.shape[1]))).ravel()
        _, examples, number = np.unique(whole, return_index=True, return_inverse=True)
        return self.take(examples), number

    def choices(self) -> Graph:
        """Return the actions that each state can take, as a graph without edges."""
        state, action = np.nonzero(self.probabilities)
        first = offsets(np.bincount(state, minlength=len(self.probabilities)))
        return Graph(first, action, self.probabilities[state, action], np.zeros((0, 0), np.int64))


class Agent(ABC):
    """One agent's policy, as a map from a batch of its states to the next."""

    heeds_actions: bool  # whether its next state depends on the action that it took
    state_size: int = 1  # the numbers in one of its states
    batched: bool = True  # whether a batch takes one call; otherwise episodes go one by one
    recurrent: bool = False  # whether it has a memory of real numbers, which seldom recurs
    history: int | None = None  # how many observations it looks at, if that is known
    native: bool = False  # whether it takes the observations of the model's own rules or env

    @abstractmethod
    def begin(self, symbols: Ints) -> AgentStates:
        """Return the states at the first step, after first observations or the start symbol."""

    @abstractmethod
    def advance(
        self, step: int, states: AgentStates, actions: Ints, observations: Ints
    ) -> AgentStates:
        """Return the states at `step`, from the states, actions and observations before it."""

    @abstractmethod
    def controller(self, rng: np.random.Generator) -> Controller:
        """Return the same policy for one episode at a time, as an env needs it."""

    def check(self) -> None:
        """Raise NoExactValue if its answers may not follow from the history alone."""
        return

    def player(self, rng: np.random.Generator | None) -> "Agent":
        """Return the agent for episodes. Given `rng`, another library's draws its own actions."""
        return self

    @property
    def draws(self) -> bool:
        """Whether in episodes it draws its own actions, instead of giving probabilities."""
        return False

    @property
    def made_greedy(self) -> bool:
        """Whether its likeliest action has so far taken the place of any probabilities."""
        return False

    @property
    def precision(self) -> float:
        """The precision of its probabilities if they are coarser than float64, and otherwise 0."""
        return 0.0


class GraphAgent(Agent):
    """A policy graph as an Agent, whose memory is the node.

    After an action that a node never takes, it follows the edges of the node's likeliest action.
    """

    def __init__(
        self,
        graph: Graph,
        actions: int,
        horizon: float = math.inf,
        history: int | None = None,
        made_greedy: bool = False,
    ) -> None:
        self.graph = graph
        self.actions = actions
        self.horizon = horizon
        self.history = history
        self.heeds_actions = not graph.deterministic
        self._made_greedy = made_greedy

    @property
    def made_greedy(self) -> bool:
        return self._made_greedy

    def controller(self, rng: np.random.Generator) -> Controller:
        return GraphController(self.graph, self.horizon, rng)

    def begin(self, symbols: Ints) -> AgentStates:
        return self._at(first_nodes(self.graph, symbols))

    def advance(
        self, step: int, states: AgentStates, actions: Ints, observations: Ints
    ) -> AgentStates:
        rows, taken = np.arange(len(actions)), states.probabilities > 0
        actions = np.where(taken[rows, actions], actions, states.probabilities.argmax(axis=1))
        owner, choices = self._choices(states.memory[0])
        chosen = np.zeros(len(actions), np.int64)
        fitting = self.graph.action[choices] == actions[owner]
        chosen[owner[fitting]] = choices[fitting]
        return self._at(self.graph.next_node[chosen, observations])

    def _at(self, nodes: Ints) -> AgentStates:
        owner, choices = self._choices(nodes)
        table = np.zeros((len(nodes), self.actions))
        table[owner, self.graph.action[choices]] = self.graph.probability[choices]
        return AgentStates(table, (nodes.astype(np.int64),))

    def _choices(self, nodes: Ints) -> tuple[Ints, Ints]:
        first = self.graph.first
        return owners(offsets(first[nodes + 1] - first[nodes])), self.graph.choices_of(nodes)


class Links(NamedTuple):
    """Numbers the *links* (agent state, action, observation) that lead to an agent's next states.

    If the agent does not heed its actions, each counts as action 0.
    """

    actions: int
    observations: int

    @classmethod
    def of(cls, agent: Agent, actions: int, observations: int) -> "Links":
        return cls(actions if agent.heeds_actions else 1, observations)

    def number(self, state: Any, action: Any, observation: Any) -> Ints:
        pair = np.asarray(state, np.int64) * self.actions + action % self.actions
        return np.asarray(pair * self.observations + observation)

    def follow(self, agent: Agent, step: int, states: AgentStates, links: Ints) -> AgentStates:
        pair, seen = np.divmod(links, self.observations)
        return agent.advance(step, states.take(pair // self.actions), pair % self.actions, seen)


def joint_action_counts(graphs: Sequence[Graph], nodes: Sequence[Ints]) -> Floats:
    """Count the joint actions that each joint node can take."""
    counts = [np.diff(graph.first)[node] for graph, node in zip(graphs, nodes, strict=True)]
    return np.asarray(np.prod(counts, axis=0, dtype=float))


def joint_choices(
    graphs: Sequence[Graph], nodes: Sequence[Ints], actions: Sequence[int]
) -> tuple[Ints, list[Ints], Ints, Floats]:
    """List every joint action that each joint node can take.

    Returns for each case the joint node's index, each agent's choice, the joint action and its
    probability.
    """
    index, choices = np.arange(len(nodes[0])), list[Ints]()
    joint, probability = np.zeros_like(index), np.ones(len(index))
    for graph, agent_nodes, count in zip(graphs, nodes, actions, strict=True):
        node = agent_nodes[index]
        repeats = graph.first[node + 1] - graph.first[node]
        choices = [*(earlier.repeat(repeats) for earlier in choices), graph.choices_of(node)]
        index = index.repeat(repeats)
        joint = joint.repeat(repeats) * count + graph.action[choices[-1]]
        probability = probability.repeat(repeats) * graph.probability[choices[-1]]
    return index, choices, joint, probability
