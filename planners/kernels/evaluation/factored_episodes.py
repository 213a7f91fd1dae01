"""Sampling episodes of a factored model, one at a time.

The array values[slot] holds one step: the variables, the actions, the next variables and the
observations, in that order.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import pick
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import Meter


class Wiring(NamedTuple):
    """The factors of a Bayesian network: first the start's, then a step's, and last the rewards."""

    first: Ints  # [factor + 1] where its parents begin
    parent: Ints  # [parent] its slot
    stride: Ints  # [parent] the factor of its value in the index into `numbers`
    offset: Ints  # [factor] where its table begins in `numbers`
    slot: Ints  # [factor] the slot that it fills; the rewards have none
    width: Ints  # [factor] the most values that one of its rows can give
    numbers: Floats  # rewards; or for each row width - 1 thresholds, and then those values
    variables: int  # the number of state variables
    agents: int
    discount: float


class Controllers(NamedTuple):
    """All agents' policy graphs end to end. A choice is one action that a node may take."""

    start: Ints  # [agent] a node
    first: Ints  # [node + 1] where its choices begin
    action: Ints  # [choice]
    probability: Floats  # [choice]
    edges: Ints  # [choice] where its edges begin in `next_node`
    next_node: Ints  # [edge] one for each choice and observation
    actions: Ints  # [agent] their number
    straying: float  # the chance that an agent takes a random action in the place of its own


@inlined
def _place(wiring: Wiring, factor: int, values: Ints) -> int:
    """Return the index into wiring.numbers that the values of a factor's parents select."""
    place: int = wiring.offset[factor]
    for parent in range(unsigned(wiring.first[factor]), unsigned(wiring.first[factor + 1])):
        place += wiring.stride[parent] * values[unsigned(wiring.parent[parent])]
    return place


@inlined
def _draw(wiring: Wiring, begin: int, end: int, values: Ints, rng: Generator) -> None:
    """Sample the slots of a range of factors, in order."""
    for factor in range(begin, end):
        place, thresholds = _place(wiring, factor, values), wiring.width[factor] - 1
        chosen = place + thresholds
        if thresholds:
            draw = rng.random()
            for threshold in range(unsigned(place), unsigned(place + thresholds)):
                chosen += wiring.numbers[threshold] <= draw
        values[unsigned(wiring.slot[factor])] = int(wiring.numbers[unsigned(chosen)])


@leaf
def begin_episode(wiring: Wiring, values: Ints, rng: Generator) -> None:
    """Sample the state variables of the start into values[slot]."""
    _draw(wiring, 0, wiring.variables, values, rng)


@leaf
def take_step(wiring: Wiring, values: Ints, rng: Generator) -> float:
    """Sample the next state and the observations, given those variables and actions in `values`.

    The next state then replaces the present one. Returns the reward.
    """
    _draw(wiring, wiring.variables, len(wiring.slot), values, rng)
    reward = 0.0
    for factor in range(len(wiring.slot), len(wiring.offset)):
        reward += wiring.numbers[unsigned(_place(wiring, factor, values))]
    for variable in range(wiring.variables):
        values[variable] = values[wiring.variables + wiring.agents + variable]
    return reward


@leaf
def play_episodes(
    wiring: Wiring,
    team: Controllers,
    horizon: int,
    values: Ints,
    choice: Ints,
    returns: Floats,
    recording: NDArray[np.uint16],
    rng: Generator,
    meter: Meter,
) -> int:
    """Add each episode's discounted return to returns[episode], and return how many were finished.

    values[slot] and choice[agent] are working memory. Unless it is empty, recording[episode, step,
    slot] gets the values of each step.
    """
    first_observation = len(values) - wiring.agents
    for episode in range(len(returns)):
        begin_episode(wiring, values, rng)
        weight = 1.0
        for step in range(horizon):
            if meter.stop[0]:
                return episode
            for agent in range(wiring.agents):
                node = team.start[agent]
                if step:
                    edge = team.edges[unsigned(choice[agent])] + values[first_observation + agent]
                    node = team.next_node[unsigned(edge)]
                begin, end = team.first[unsigned(node)], team.first[unsigned(node + 1)]
                choice[agent] = begin
                if end > begin + 1:
                    choice[agent] = pick(team.probability, begin, end, rng.random())
                values[wiring.variables + agent] = team.action[unsigned(choice[agent])]
                draw = rng.random() / team.straying if team.straying else 1.0
                if draw < 1:
                    values[wiring.variables + agent] = int(draw * team.actions[agent])
            for slot in range(wiring.variables if len(recording) else 0):
                recording[episode, step, slot] = values[slot]
            returns[episode] += weight * take_step(wiring, values, rng)
            for slot in range(wiring.variables, len(values) if len(recording) else 0):
                recording[episode, step, slot] = values[slot]
            weight *= wiring.discount
    return len(returns)
