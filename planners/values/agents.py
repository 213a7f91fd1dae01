"""The one interface of an agent, in which it answers for a batch of histories at once.

A policy graph meets it here. Functions, controllers and other libraries' networks are adapted to it
in evaluation/agents/. Exact values, brackets, analysis and episodes all call nothing else.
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
    """The message says why, and what would help."""


class Unrepeatable(NoExactValue):
    """The policy gave two answers for one history, so no bracket is certain either."""


class AgentStates(NamedTuple):
    """A batch of agent states. One holds all that decides what the agent does from now on."""

    probabilities: Floats  # [mind, action]
    memory: Memory  # each [mind, ...]

    def take(self, which: Ints) -> "AgentStates":
        return AgentStates(self.probabilities[which], tuple(own[which] for own in self.memory))

    def merged(self) -> tuple["AgentStates", Ints]:
        """The minds that differ in some bit, and which of those each mind is."""
        parts = [own.reshape(len(own), -1) for own in (self.probabilities, *self.memory)]
        rows = np.hstack([np.ascontiguousarray(own).view(np.uint8) for own in parts])
        whole = rows.view(np.dtype((np.void, rows.shape[1]))).ravel()
        _, examples, number = np.unique(whole, return_index=True, return_inverse=True)
        return self.take(examples), number

    def choices(self) -> Graph:
        """The actions that each mind can take, as a graph without edges."""
        mind, action = np.nonzero(self.probabilities)
        first = offsets(np.bincount(mind, minlength=len(self.probabilities)))
        return Graph(first, action, self.probabilities[mind, action], np.zeros((0, 0), np.int64))


class Agent(ABC):
    """One agent's policy."""

    heeds_actions: bool  # whether its next state depends on the action that it took
    state_size: int = 1  # the numbers in one of its states
    batched: bool = True  # whether a batch takes one call; otherwise episodes go one by one
    recurrent: bool = False  # whether it has a memory of real numbers, which seldom recurs
    history: int | None = None  # how many observations it looks at, if that is known
    native: bool = False  # whether it takes the observations of the model's own rules or env

    @abstractmethod
    def begin(self, symbols: Ints) -> AgentStates:
        """Its states at the first step, after first observations or the start symbol."""

    @abstractmethod
    def advance(self, step: int, minds: AgentStates, actions: Ints, seen: Ints) -> AgentStates:
        """Its states at this step, from its states, actions and observations at the step before."""

    @abstractmethod
    def controller(self, rng: np.random.Generator) -> Controller:
        """The same policy for one episode at a time, as an env needs it."""

    def check(self) -> None:
        """Raise NoExactValue if its answers may not follow from the history alone."""
        return

    def player(self, rng: np.random.Generator | None) -> "Agent":
        """The agent for episodes. Given `rng`, another library's agent draws its own actions."""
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
        """That of its probabilities, if they are coarser than float64, and otherwise 0."""
        return 0.0


class GraphAgent(Agent):
    """Its memory is the node. After an action that a node never takes, its likeliest one leads."""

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

    def advance(self, step: int, minds: AgentStates, actions: Ints, seen: Ints) -> AgentStates:
        rows, taken = np.arange(len(actions)), minds.probabilities > 0
        actions = np.where(taken[rows, actions], actions, minds.probabilities.argmax(axis=1))
        owner, choices = self._choices(minds.memory[0])
        chosen = np.zeros(len(actions), np.int64)
        fitting = self.graph.action[choices] == actions[owner]
        chosen[owner[fitting]] = choices[fitting]
        return self._at(self.graph.next_node[chosen, seen])

    def _at(self, nodes: Ints) -> AgentStates:
        (owner, choices), table = self._choices(nodes), np.zeros((len(nodes), self.actions))
        table[owner, self.graph.action[choices]] = self.graph.probability[choices]
        return AgentStates(table, (nodes.astype(np.int64),))

    def _choices(self, nodes: Ints) -> tuple[Ints, Ints]:
        first = self.graph.first
        return owners(offsets(first[nodes + 1] - first[nodes])), self.graph.choices_of(nodes)


class Links(NamedTuple):
    """Numbers the ways from one step's minds to the next's. An unheeded action counts as 0."""

    actions: int
    observations: int

    @classmethod
    def of(cls, machine: Agent, actions: int, observations: int) -> "Links":
        return cls(actions if machine.heeds_actions else 1, observations)

    def number(self, mind: Any, action: Any, seen: Any) -> Ints:
        way = np.asarray(mind, np.int64) * self.actions + action % self.actions
        return np.asarray(way * self.observations + seen)

    def follow(self, machine: Agent, step: int, minds: AgentStates, links: Ints) -> AgentStates:
        way, seen = np.divmod(links, self.observations)
        return machine.advance(step, minds.take(way // self.actions), way % self.actions, seen)


def fans_of(graphs: Sequence[Graph], nodes: Sequence[Ints]) -> Floats:
    """How many joint actions each joint node can take."""
    fans = [np.diff(graph.first)[own] for graph, own in zip(graphs, nodes, strict=True)]
    return np.asarray(np.prod(fans, axis=0, dtype=float))


def joint_choices(
    graphs: Sequence[Graph], nodes: Sequence[Ints], actions: Sequence[int]
) -> tuple[Ints, list[Ints], Ints, Floats]:
    """All that each joint node can do: each case's place, choices, joint action and probability."""
    place, choices = np.arange(len(nodes[0])), list[Ints]()
    joint, chance = np.zeros_like(place), np.ones(len(place))
    for graph, own, count in zip(graphs, nodes, actions, strict=True):
        node = own[place]
        fan = graph.first[node + 1] - graph.first[node]
        choices = [*(earlier.repeat(fan) for earlier in choices), graph.choices_of(node)]
        place, joint = place.repeat(fan), joint.repeat(fan) * count + graph.action[choices[-1]]
        chance = chance.repeat(fan) * graph.probability[choices[-1]]
    return place, choices, joint, chance
