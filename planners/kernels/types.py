"""The named tuples that kernels take. In every joint index the last agent varies fastest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Flags as Flags
from decpomdp.core.arrays import Floats as Floats
from decpomdp.core.arrays import Ints as Ints

NONE = -1  # in place of an action or an edge: not chosen, or never used


class Tables(NamedTuple):
    """A model as planners see it. Row joint action * states + state is as in envs.table.Table."""

    actions: Ints  # [agent] how many
    observations: Ints  # [agent] how many
    parts: Ints  # [joint observation, agent] each agent's own observation
    first: Ints  # [row + 1] where each row's outcomes begin
    next_state: NDArray[np.uint32]  # [outcome]
    observation: NDArray[np.uint32]  # [outcome]
    probability: Floats  # [outcome]
    reward: Floats  # [joint action, state]
    start: Floats  # [state]
    reach: Ints  # [step] states from this index on cannot occur by that step; the last holds on
    discount: float
    noise: float  # differences in value below this are rounding


class Layer(NamedTuple):
    """One step of a joint policy. The arrays have room for more nodes than are in use."""

    width: Ints  # [agent] nodes in use
    action: Ints  # [agent, node]
    next_node: Ints  # [agent, node, observation]


class Graph(NamedTuple):
    """A joint policy: a Layer for each step. Agents start at node 0; the last edges are all 0."""

    width: Ints  # [step, agent]
    action: Ints  # [step, agent, node]
    next_node: Ints  # [step, agent, node, observation]


class Values(NamedTuple):
    """The expected return from a layer on."""

    width: Ints  # [agent]
    table: Floats  # [state, joint node]


class Occupancy(NamedTuple):
    """A sparse distribution over the state and each agent's node. A belief has only nodes 0."""

    state: Ints  # [entry]
    node: Ints  # [entry, agent]
    mass: Floats  # [entry]


class Occupancies(NamedTuple):
    """Many of them end to end: number i runs from first[i] to first[i + 1]."""

    first: Ints
    entries: Occupancy


class Course(NamedTuple):
    """Where a policy goes, and what it earns."""

    value: float  # exact; NaN if the work was stopped
    occupancies: Occupancies  # the heaviest entries of each step
    earned: Floats  # [step + 1] the discounted reward before each step
    visited: Ints  # [step, agent, node] 1 for the nodes that can occur


class Game(NamedTuple):
    """A one-shot Bayesian game: each agent learns its own type and makes a choice.

    A rule is an array [agent, type] of choices. Its value is the sum of one payoff in each case.
    """

    choices: Ints  # [agent] how many
    types: Ints  # [case, agent] the joint types that can occur
    mass: Floats  # [case]
    payoff: Floats  # [case, joint choice], already multiplied by the mass
