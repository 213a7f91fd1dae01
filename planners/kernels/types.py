"""The named tuples that kernels take. In every joint index the last agent varies fastest.

Lists of varying length lie end to end in flat arrays, as the rows of a CSR matrix do: list i runs
from first[i] to first[i + 1]. An array of shape [1] is a number that a kernel can change.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.planners.kernels.extensions import by_reference

NONE = -1  # in place of an action or an edge: not chosen, or never used
UNDERFLOW = 1e-250  # smaller masses are dropped, because subnormal numbers are very slow


class Matrix(NamedTuple):
    """A sparse matrix of probabilities, with the rows of Tables. A row may repeat a column."""

    first: Ints  # [row + 1] where each row's entries begin
    column: NDArray[np.uint32]  # [entry]
    probability: Floats  # [entry]


class Occupancy(NamedTuple):
    """A sparse distribution over the state and each agent's node.

    A belief over states alone is an occupancy in which every node is 0.
    """

    state: Ints  # [entry]
    node: Ints  # [entry, agent]
    mass: Floats  # [entry]


@by_reference
class Tables(NamedTuple):
    """A Dec-POMDP as kernels take it.

    Row a * states + s lists the *outcomes* of joint action a in state s. Each is a next state s'
    and a joint observation o, with its probability P(s', o | s, a) and its reward.

    *Split* tables also hold P as the product of transitions T(s' | s, a) and emissions
    O(o | a, s'). Where observations that differ only by noise are merged, one of them is the
    *stand-in* of the others, and only its edge is followed.
    """

    actions: Ints  # [agent] the number of actions
    observations: Ints  # [agent] the number of observations
    parts: Ints  # [joint observation, agent] the agent's observation in it
    combined: bool  # False if only the combinations that occur count as joint observations
    stand_in: Ints  # [agent, action, observation] empty if no observations are merged
    first: Ints  # [row + 1] where each row's outcomes begin
    next_state: NDArray[np.uint32]  # [outcome]
    observation: NDArray[np.uint32]  # [outcome]
    probability: Floats  # [outcome]
    outcome_reward: Floats  # [outcome]
    transitions: Matrix  # T. Unless the tables are split, it has one entry for each outcome
    emissions: Matrix  # O, with the rows a * states + s'; empty unless the tables are split
    reward: Floats  # [joint action, state] the expected reward R(s, a)
    start: Floats  # [state]
    opening: Occupancy  # the start, with first observations as nodes; empty in a planner's tables
    reach: Ints  # [step] only lower states can occur by that step; later steps use the last
    discount: float
    split: bool  # whether each outcome is a transition times an emission
    mean_outcomes: float  # the mean number of outcomes in a row
    row_work: float  # the mean terms in a sum over a row: outcomes, or transitions and emissions
    most_observations: int  # the largest number that one agent has
    most_entries: int  # the largest occupancy that fits into memory


class Outcomes(NamedTuple):
    """The fields of Tables that list the outcomes, for building new tables."""

    first: Ints
    next_state: Ints
    observation: Ints
    probability: Floats
    outcome_reward: Floats


class Layer(NamedTuple):
    """One step of a deterministic joint policy. The arrays may have room for more nodes."""

    width: Ints  # [agent] the number of nodes in use
    action: Ints  # [agent, node]
    next_node: Ints  # [agent, node, observation]


@by_reference
class Layers(NamedTuple):
    """A deterministic joint policy for a finite horizon, packed for editing.

    Every agent starts at node 0, and the edges of the last layer are 0.
    """

    width: Ints  # [step, agent]
    action: Ints  # [step, agent, node]
    next_node: Ints  # [step, agent, node, observation]

    def at(self, step: int) -> Layer:
        """Return a view of one step's layer. Kernels call `layer_at` instead."""
        return Layer(self.width[step], self.action[step], self.next_node[step])

    def take(self, steps: slice | Ints) -> "Layers":
        return Layers(self.width[steps], self.action[steps], self.next_node[steps])


@by_reference
class Graphs(NamedTuple):
    """Any joint policy, stochastic or with cycles, packed for reading.

    A *choice* is one action that a node may take, with the edges that follow that action.
    """

    first: Ints  # [agent, node + 1] where each node's choices begin
    probability: Floats  # [agent, choice]
    choices: Layer  # each choice's action and edges, as if it were a node


@by_reference
class Process(NamedTuple):
    """A POMDP over extended states, or with one action a Markov chain.

    An *extended state* is a state together with the nodes of the agents whose policies are fixed. A
    row is extended state * actions + action.
    """

    first: Ints  # [row + 1] where each row's entries begin
    arrival: NDArray[np.uint32]  # [entry] the next extended state
    observation: NDArray[np.uint32]  # [entry]
    probability: Floats  # [entry]
    reward: Floats  # [extended state, action] the expected reward
    start: Floats  # [extended state] only for the first few, in which an episode can begin
    discount: float


class Values(NamedTuple):
    """The value V(s, q) of one layer: the expected return from each state and joint node."""

    width: Ints  # [agent] the number of nodes
    table: Floats  # [state, joint node]


class Occupancies(NamedTuple):
    """Several occupancies end to end: number i runs from first[i] to first[i + 1]."""

    first: Ints
    entries: Occupancy


class ForwardPass(NamedTuple):
    """The result of following a policy forward: its value and its occupancies."""

    value: float  # exact; NaN if the work was stopped
    occupancies: Occupancies  # the heaviest entries of each step
    earned: Floats  # [step + 1] the discounted reward before each step
    visited: Ints  # [step, agent, node] 1 for the nodes that can occur


class Game(NamedTuple):
    """A one-shot Bayesian game with a shared payoff.

    Each agent learns its own type and makes a choice. A *case* is a joint type that can occur. A
    decision rule is an array [agent, type] of choices, and its value is the sum over the cases of
    the payoff of the joint choice that it makes there.
    """

    choices: Ints  # [agent] the number of choices
    types: Ints  # [case, agent]
    mass: Floats  # [case] its probability
    payoff: Floats  # [case, joint choice], already multiplied by the mass


@by_reference
class Meter(NamedTuple):
    """A Budget as kernels see it: a flag that stops them, and a count of their work."""

    stop: Flags  # [1] set by another thread, to end all work
    spent: Floats  # [1] the work so far
    limit: float  # a search gives up once more than this is spent
