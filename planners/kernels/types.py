"""The named tuples that kernels take. In every joint index the last agent varies fastest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.planners.kernels.extensions import by_reference

NONE = -1  # in place of an action or an edge: not chosen, or never used
UNDERFLOW = 1e-250  # less mass is dropped, which spares us subnormal numbers: they are very slow


class Matrix(NamedTuple):
    """A sparse matrix of probabilities, with the rows of Tables. A row may repeat a column."""

    first: Ints  # [row + 1] where each row's entries begin
    column: NDArray[np.uint32]  # [entry]
    probability: Floats  # [entry]


class Occupancy(NamedTuple):
    """A sparse distribution over the state and each agent's node. A belief has only nodes 0."""

    state: Ints  # [entry]
    node: Ints  # [entry, agent]
    mass: Floats  # [entry]


@by_reference
class Tables(NamedTuple):
    """A model's table as kernels take it. A row is joint action * states + state."""

    actions: Ints  # [agent] how many
    observations: Ints  # [agent] how many
    parts: Ints  # [joint observation, agent] each agent's own observation
    combined: bool  # whether those are all combinations, or else only the ones that occur
    stand_in: Ints  # [agent, action, observation] whose edge it follows; empty if always its own
    first: Ints  # [row + 1] where each row's outcomes begin
    next_state: NDArray[np.uint32]  # [outcome]
    observation: NDArray[np.uint32]  # [outcome]
    probability: Floats  # [outcome]
    outcome_reward: Floats  # [outcome]
    transitions: Matrix  # to next states. Unless the tables are split, these are the outcomes
    sightings: Matrix  # from next states to joint observations; empty unless the tables are split
    reward: Floats  # [joint action, state] the mean
    start: Floats  # [state]
    opening: Occupancy  # whose nodes are first observations. Empty in any planner's tables
    reach: Ints  # [step] states from this index on cannot occur by that step; the last holds on
    discount: float
    split: bool  # whether each outcome is a transition times a sighting
    mean_outcomes: float  # of a row
    row_work: float  # to sum over a row: its outcomes, or if split its transitions and sightings
    most_observations: int  # of an agent
    most_entries: int  # that memory allows an occupancy


class Outcomes(NamedTuple):
    """Those fields of Tables, while they are made."""

    first: Ints
    next_state: Ints
    observation: Ints
    probability: Floats
    outcome_reward: Floats


class Layer(NamedTuple):
    """One step of a deterministic joint policy. The arrays have room for more nodes than it has."""

    width: Ints  # [agent] nodes in use
    action: Ints  # [agent, node]
    next_node: Ints  # [agent, node, observation]


@by_reference
class Layers(NamedTuple):
    """A deterministic Policy, packed for editing. Agents start at node 0; the last edges are 0."""

    width: Ints  # [step, agent]
    action: Ints  # [step, agent, node]
    next_node: Ints  # [step, agent, node, observation]

    def at(self, step: int) -> Layer:
        """A view. In a kernel this is layer_at."""
        return Layer(self.width[step], self.action[step], self.next_node[step])

    def take(self, steps: slice | Ints) -> "Layers":
        return Layers(self.width[steps], self.action[steps], self.next_node[steps])


@by_reference
class Graphs(NamedTuple):
    """Any Policy, packed for reading. A choice is one action that a node may take."""

    first: Ints  # [agent, node + 1] where each node's choices begin
    probability: Floats  # [agent, choice]
    choices: Layer  # each choice's action and edges, as if it were a node


@by_reference
class Process(NamedTuple):
    """A POMDP, or with one action a Markov chain. A row is situation * actions + action."""

    first: Ints  # [row + 1] where each row's entries begin
    arrival: NDArray[np.uint32]  # [entry] the next situation
    observation: NDArray[np.uint32]  # [entry]
    probability: Floats  # [entry]
    reward: Floats  # [situation, action] the mean
    start: Floats  # [situation] for the first few, which are those that an episode can begin in
    discount: float


class Values(NamedTuple):
    """The expected return from a layer on."""

    width: Ints  # [agent]
    table: Floats  # [state, joint node]


class Occupancies(NamedTuple):
    """Many of them end to end: number i runs from first[i] to first[i + 1]."""

    first: Ints
    entries: Occupancy


class ForwardPass(NamedTuple):
    """Where a policy goes, and what it earns."""

    value: float  # exact; NaN if the work was stopped
    occupancies: Occupancies  # the heaviest entries of each step
    earned: Floats  # [step + 1] the discounted reward before each step
    visited: Ints  # [step, agent, node] 1 for the nodes that can occur


class Game(NamedTuple):
    """A one-shot Bayesian game: each agent learns its own type and makes a choice.

    A decision rule is an array [agent, type] of choices. It earns one payoff in each case.
    """

    choices: Ints  # [agent] how many
    types: Ints  # [case, agent] the joint types that can occur
    mass: Floats  # [case]
    payoff: Floats  # [case, joint choice], already multiplied by the mass


@by_reference
class Meter(NamedTuple):
    """A Budget as kernels see it."""

    stop: Flags  # [1] set by another thread, to end all work
    spent: Floats  # [1] the work so far
    limit: float  # a search gives up once more than this is spent
