"""The histories that one agent can have, whatever its teammates do.

A model without a table counts as one state, with every observation that an action allows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.factored.model import factors_of
from decpomdp.envs.models.model import Model
from decpomdp.policies.graph import Graph, Level, from_levels

MOST_EDGES = 20_000_000  # of one agent's graph: a few hundred MB while it is built


def state_count(model: Model) -> int:
    return len(model.states) if model.tabular else 1


def beginnings(model: Model, agent: int) -> tuple[Ints, Ints, Ints]:
    """Return the agent's possible first symbols, and the (symbol's index, state) that can occur."""
    if not model.tabular:
        count = len(model.observations[agent])
        first = np.arange(count) if model.has_first_observations else np.array([count])
        return first, np.arange(len(first)), np.zeros(len(first), int)
    model = model.flatten()
    state, symbols, _ = first_symbols(model.names, model.start, model.conditions.opening)
    distinct, index = np.unique(symbols[:, agent], return_inverse=True)
    return distinct, index, state


def local_transitions(model: Model, agent: int) -> Any:
    """Return a sparse matrix of which [action, state] can lead to which [observation, next state].

    Only outcomes after which the episode goes on count.
    """
    from scipy.sparse import csr_array

    if network := factors_of(model):
        action = network.action_slots[agent]
        possible = np.ones((network.sizes[action], 1), bool)
        for parents, sensor in map(network.drawn.__getitem__, network.part_slots[agent]):
            part = sensor.any(tuple(axis for axis, slot in enumerate(parents) if slot != action))
            possible = (possible[:, :, None] & np.expand_dims(part, -2)).reshape(len(possible), -1)
        return csr_array(possible)
    model = model.flatten()
    names, table, states, rows = model.names, model.table, len(model.states), model.table.rows()
    live = model.conditions.onward(names, table)
    joint_action, state = np.divmod(rows[live], states)
    source = np.unravel_index(joint_action, names.action_counts)[agent] * states + state
    target = (
        names.observation_parts()[table.observation[live], agent] * states + table.next_state[live]
    )
    shape = (names.action_counts[agent] * states, names.observation_counts[agent] * states)
    return csr_array((np.ones(len(state), bool), (source, target)), shape=shape)


def possible_observations_of(model: Model, agent: int) -> Any:
    """Return a sparse matrix of which [action, latest symbol] can lead to which observation."""
    from scipy.sparse import csr_array, vstack

    states, observations = state_count(model), len(model.observations[agent])
    source, target = local_transitions(model, agent).nonzero()
    first, index, start = beginnings(model, agent)
    observed, arrival = np.divmod(target, states)
    actions = len(model.actions[agent])
    pairs = np.append(observed, first[index]), np.append(arrival, start)
    located = csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(observations + 1, states))
    emissions = csr_array(
        (np.ones(len(observed), bool), (source, observed)), shape=(actions * states, observations)
    )
    return vstack(
        [located @ emissions[action * states : (action + 1) * states] for action in range(actions)]
    ).tocsr()


def graph_from(
    model: Model, agent: int, levels: Sequence[Level], horizon: int, starts: Ints | None = None
) -> Graph:
    """Join an agent's levels into a graph. Each first symbol has its node in `starts`, or its own.

    If there are fewer levels than steps, all episodes have ended by then.
    """
    observations = len(model.observations[agent])
    idle = Level(
        np.zeros(1, np.int64),
        np.zeros(1, np.int64),
        np.ones(1),
        np.zeros((1, observations), np.int64),
    )
    graph = from_levels([*levels, idle], np.minimum(np.arange(horizon), len(levels)))
    if not model.has_first_observations:
        return graph
    start = np.zeros(observations, np.int64)
    first = beginnings(model, agent)[0]
    start[first] = np.arange(len(first)) if starts is None else starts
    return graph._replace(start=tuple(start.tolist()))
