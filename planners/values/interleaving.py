"""The exact return of two agents, at the cost of one agent's histories rather than of their pairs.

In sequence form an agent's policy is a tensor: the probability that it takes a sequence of actions,
given a sequence of observations. The model links the two tensors one step at a time, through the
state. So the second agent's steps are traded for the first's in turn, and what is held is always
[the first's past, state, the second's future], once each for 1, the return and its square.
"""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.values.agents import GraphAgent
from decpomdp.planners.values.histories import beginnings
from decpomdp.policies.graph import Graph

MOST_NUMBERS = 2**25  # in one tensor, which is 256 MB
MOST_PRODUCTS = 2e10  # a few seconds
POWERS = 3  # of the return: 0, 1 and 2


def fits(model: TableModel, horizon: int, effort: float) -> bool:
    """Whether the model has two agents, and interleaving stays within its limits."""
    names = model.names
    if len(names.agents) != 2:
        return False
    actions, observations = max(names.action_counts), max(names.observation_counts)
    side = POWERS * len(names.states) * actions * observations  # of one step's matrix
    firsts = 1 if model.conditions.opening is None else observations
    size = firsts * side / observations * (actions * observations) ** min(horizon - 1, 64)
    products = size * side * horizon
    return bool(max(size, side**2) <= MOST_NUMBERS * effort and products <= MOST_PRODUCTS * effort)


def interleaved_return(
    model: TableModel, graphs: Sequence[Graph], horizon: int
) -> tuple[float, float]:
    """Return the mean and the standard deviation of the return."""
    first, second = (_sequence_form(model, agent, graphs[agent], horizon) for agent in range(2))
    opening = _opening(model)
    held = opening.reshape(-1, opening.shape[-1]) @ second.reshape(opening.shape[-1], -1)
    pasts = len(opening)
    for step in range(horizon):
        trade = _step(model, model.discount**step, step + 1 == horizon)
        matrix = trade.reshape(len(trade) * POWERS * len(model.states), -1)
        held, pasts = matrix @ held.reshape(pasts, matrix.shape[1], -1), pasts * len(trade)
    _, mean, square = (first @ held.reshape(len(first), -1)).reshape(POWERS, -1).sum(axis=1)
    return float(mean), math.sqrt(max(square - mean**2, 0))


def _sequence_form(model: TableModel, agent: int, graph: Graph, horizon: int) -> Floats:
    """Return an agent's tensor [first symbol, action, observation, ..., action], flattened."""
    actions, observations = len(model.actions[agent]), len(model.observations[agent])
    actor = GraphAgent(graph, actions)
    states = actor.begin(beginnings(model, agent)[0])
    weights = states.probabilities.ravel()
    for step in range(1, horizon):
        index, action, observation = np.indices((len(states.probabilities), actions, observations))
        states = actor.advance(
            step, states.take(index.ravel()), action.ravel(), observation.ravel()
        )
        weights = (weights.repeat(observations)[:, None] * states.probabilities).ravel()
    return weights


def _opening(model: TableModel) -> Floats:
    """Return the start as [the first agent's symbol, power, state, the second's symbol]."""
    state, symbols, mass = first_symbols(model.names, model.start, model.conditions.opening)
    first, second = (np.unique(column, return_inverse=True)[1] for column in symbols.T)
    opening = np.zeros((first.max() + 1, POWERS, len(model.states), second.max() + 1))
    np.add.at(opening[:, 0], (first, state, second), mass)
    return opening


def _step(model: TableModel, weight: float, last: bool) -> Floats:
    """Return one step's tensor.

    Its axes are [the first agent's action and observation, power, next state, power, state, the
    second agent's action and observation].
    """
    names, table, states = model.names, model.table, len(model.states)
    joint, state = np.divmod(table.rows(), states)
    counts = np.where(last, 1, names.observation_counts)  # no one acts on the last observation
    seen = names.observation_parts()[table.observation] % counts
    first, second = (
        np.column_stack(np.unravel_index(joint, names.action_counts)) * counts + seen
    ).T
    sides = counts * names.action_counts
    trade = np.zeros((sides[0], POWERS, states, POWERS, states, sides[1]))
    for after in range(POWERS):
        for before in range(after + 1):
            factor = math.comb(after, before) * (weight * table.reward) ** (after - before)
            index = (first, table.next_state, state, second)
            np.add.at(trade[:, after, :, before], index, table.probability * factor)
    return trade
