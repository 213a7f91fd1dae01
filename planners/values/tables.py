"""A model's table, trimmed for planning. Every policy keeps its value.

States that cannot be reached are left out, and states with the same future become one. The rest
are sorted by how early they can occur, so that the first layers need only the first few.
"""

import weakref

import numpy as np

from decpomdp.core.arrays import run_starts, spans, totals
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.table import steps_to_reach
from decpomdp.planners.kernels.types import Floats, Ints, Occupancy, Tables

_known: "weakref.WeakKeyDictionary[Model, Tables]" = weakref.WeakKeyDictionary()


def tables_of(model: Model) -> Tables:
    if model not in _known:
        _known[model] = _trimmed(model)
    return _known[model]


def start_of(tables: Tables) -> Occupancy:
    """The occupancy of a policy's first layer."""
    states = np.flatnonzero(tables.start)
    return Occupancy(
        states, np.zeros((len(states), len(tables.actions)), np.int64), tables.start[states]
    )


def _trimmed(model: Model) -> Tables:
    table, names, states = model.table, model.names, len(model.states)
    steps = steps_to_reach(model.start, table.rows() % states, table.next_state)
    reachable = np.argsort(steps, kind="stable")[: np.isfinite(steps).sum()]
    _, earliest, twin = np.unique(
        _signatures(model)[reachable], return_index=True, return_inverse=True
    )
    kept = reachable[np.sort(earliest)]
    number = np.zeros(states, np.int64)
    number[reachable] = np.argsort(np.argsort(earliest))[twin]

    rows = (np.arange(names.joint_actions)[:, None] * states + kept).ravel()
    length = np.diff(table.first)[rows]
    own = spans(table.first[rows], length)
    row, next_state = np.repeat(np.arange(len(rows)), length), number[table.next_state[own]]
    begins = run_starts(row, next_state, table.observation[own])  # rewards no longer set them apart
    reward = np.ascontiguousarray(model.expected_rewards[:, kept])
    return Tables(
        actions=np.array(names.action_counts),
        observations=np.array(names.observation_counts),
        parts=names.observation_parts(),
        first=np.searchsorted(row[begins], np.arange(len(rows) + 1)),
        next_state=next_state[begins].astype(np.uint32),
        observation=table.observation[own[begins]].astype(np.uint32),
        probability=np.add.reduceat(table.probability[own], begins),
        reward=reward,
        start=totals(number, model.start, len(kept)),
        reach=np.bincount(steps[kept].astype(np.int64)).cumsum(),
        discount=model.discount,
        noise=1e-12 * _scale(reward),
    )


def _scale(reward: Floats) -> float:
    """The size of the rewards that matter. A huge penalty that can be avoided must not count."""
    sizes = np.abs(reward[reward != 0])
    return float(max(reward.max(), sizes.min() if len(sizes) else 1.0, 1e-150))


def _signatures(model: Model) -> Ints:
    """For each state, a 64-bit hash of its rewards and of a random projection of its rows."""
    table, rng = model.table, np.random.default_rng(0)
    weight = rng.random(len(model.states))[table.next_state]
    weight *= rng.random(model.names.joint_observations)[table.observation]
    projection = np.add.reduceat(table.probability * weight, table.first[:-1])
    bits = np.concatenate([projection, model.expected_rewards.ravel()]).view(np.uint64)
    mixed = (bits ^ bits >> np.uint64(32)).reshape(-1, len(model.states))
    mixed *= 2 * rng.integers(2**63, size=(len(mixed), 1), dtype=np.uint64) + 1
    return np.asarray((mixed ^ mixed >> np.uint64(29)).sum(axis=0).view(np.int64))
