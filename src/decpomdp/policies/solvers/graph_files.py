"""pomdp-solve's .pg file, whose lines give a node, its action, and a next node by observation.

The file names no start. It is the node that is worth most at the start belief. An edge is X or -
where its observation cannot occur.

pomdp-solve's edges count in the vectors of the epoch before. They form a controller only once it
has converged, when two epochs have the same vectors. The file does not say whether it has.
"""

import os
import re
import warnings
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Floats, Ints, offsets, owners, spans
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.core.reading import is_kind
from decpomdp.envs.formats.dpomdp.syntax import is_count
from decpomdp.envs.models.tabular import TableModel
from decpomdp.policies.graph import END, Graph, controller
from decpomdp.policies.solvers.beliefs import BeliefFilter, Beliefs, normalised, sparse
from decpomdp.policies.solvers.vector_files import index_below, numbered_lines, read_alpha

MOST_SWEEPS = 10_000  # of value iteration; without a discount, nodes are compared over so many
SETTLED = 1e-12  # of the largest reward: a sweep that changes all values so alike is the last
TOLERANCE = 1e-3  # of the largest value, within which a converged run's vectors fit its edges
CHECKED_STEPS = 10  # for which a graph without vectors is followed, to see if it has converged
CHECKED_HISTORIES = 100  # at each of those steps

_NOT_CONVERGED = (
    "pomdp-solve had not converged, so its edges lead to the nodes of the epoch before. Use its "
    ".alpha file, or let it run longer"
)


def read_graph(path: FilePath, model: TableModel) -> Graph:
    """Read a controller, and start it at its best node."""
    action, edges = _read_nodes(path, model)
    try:
        limits.check_size("entries in its Markov chain", _chain_size(model, action), limits.ENTRIES)
    except DecPomdpError as error:
        raise DecPomdpError(f"{path}: {error}") from None
    moves, is_stuck = _chain(model, action, edges)
    rewards = model.expected_rewards[action]
    is_doomed = _can_reach(moves, is_stuck).reshape(rewards.shape)
    values = _node_values(model.discount * moves, rewards)
    is_confirmed = _fits_its_vectors(path, model, action, moves, is_doomed)

    beliefs = BeliefFilter(model)
    worth = _worth(beliefs.first[beliefs.first_symbols], values, is_doomed)
    if np.isinf(worth.max(axis=1)).any():
        raise DecPomdpError(
            f"{path}: from whichever node it starts, this graph can come to an observation whose "
            "edge is X or -. It may be for another model or another start"
        )
    edges = np.where(edges == END, np.arange(len(edges))[:, None], edges)
    graph = controller(action, edges, beliefs.start_of(worth.argmax(axis=1)))
    if not is_confirmed and _has_poor_edge(graph, beliefs, values, is_doomed):
        warnings.warn(
            f"{path} is taken as written, but an edge leads to a node that is not the best for its "
            f"belief. It may be that {_NOT_CONVERGED}",
            stacklevel=2,
        )
    return graph


def _read_nodes(path: FilePath, model: TableModel) -> tuple[Ints, Ints]:
    """Return each node's action and edges. Nodes are numbered in the order of their lines."""
    lines = list(numbered_lines(path))
    observations = len(model.observations[0])
    nodes = {int(words[0]): node for node, (_, words) in enumerate(lines) if is_count(words[0])}

    def target(word: str) -> int:
        if word.upper() in ("X", "-"):
            return END
        if not is_count(word):
            raise DecPomdpError(f"an edge is a node's number, X or -, not {word!r:.60}")
        if int(word) not in nodes:
            raise DecPomdpError(f"there is no node {word}. It may be that {_NOT_CONVERGED}")
        return nodes[int(word)]

    actions, edges = [], []
    for node, (number, words) in enumerate(lines):
        try:
            if len(words) != 2 + observations:
                raise DecPomdpError(
                    f"expected a node, its action, and an edge for each of the model's "
                    f"{observations} observations, but this line has {len(words)} entries"
                )
            if not is_count(words[0]) or nodes[int(words[0])] != node:
                raise DecPomdpError(f"each node needs a number of its own, not {words[0]!r:.60}")
            actions.append(index_below("action", words[1], len(model.actions[0])))
            edges.append([*map(target, words[2:])])
        except DecPomdpError as error:
            raise DecPomdpError(f"{path}, line {number}: {error}") from None
    return np.array(actions), np.array(edges)


def _chain_size(model: TableModel, action: Ints) -> int:
    return int(np.diff(model.table.first[:: len(model.states)])[action].sum())


def _chain(model: TableModel, action: Ints, edges: Ints) -> tuple[Any, Flags]:
    """Return the transitions between pairs of a node and a state, and the pairs that lack some."""
    table, states = model.table, len(model.states)
    rows = (action[:, None] * states + np.arange(states)).ravel()
    lengths = table.first[rows + 1] - table.first[rows]
    pair, outcome = owners(offsets(lengths)), spans(table.first[rows], lengths)
    onward = model.conditions.onward(model.names, table)[outcome]
    pair, outcome = pair[onward], outcome[onward]
    node = edges[pair // states, model.names.observation_parts()[table.observation[outcome], 0]]
    is_stuck = np.bincount(pair[node == END], minlength=len(rows)) > 0
    pair, outcome, node = (column[node != END] for column in (pair, outcome, node))
    moves = table.probability[outcome], (pair, node * states + table.next_state[outcome])
    return sparse(moves, len(rows), len(rows)), is_stuck


def _can_reach(moves: Any, flagged: Flags) -> Flags:
    while (more := flagged | (moves @ flagged > 0)).sum() > flagged.sum():
        flagged = more
    return flagged


def _node_values(discounted_moves: Any, rewards: Floats) -> Floats:
    """Return the values as [node, state], up to a constant that is the same for all."""
    values, change = rewards.ravel().copy(), rewards.ravel()
    settled = SETTLED * np.abs(rewards).max()
    for _ in range(MOST_SWEEPS):
        change = discounted_moves @ change
        values += change
        if np.ptp(change) <= settled:
            break
    return values.reshape(rewards.shape)


def _fits_its_vectors(
    path: FilePath, model: TableModel, action: Ints, moves: Any, is_doomed: Flags
) -> bool:
    """Tell whether the vectors of the graph's run lie beside it. Refuse it if they do not fit."""
    alpha_path = re.sub(r"(?i)\.pg(\.gz)?$", r".alpha\1", os.fspath(path))
    vectors = read_alpha(alpha_path, model) if is_kind(alpha_path, ".alpha", r"\d") else None
    if vectors is None or not np.array_equal(vectors.action, action):
        return False
    later = (moves @ vectors.values.ravel()).reshape(is_doomed.shape)
    misfit = np.abs(model.expected_rewards[action] + model.discount * later - vectors.values)
    if misfit[~is_doomed].max(initial=0) > TOLERANCE * np.abs(vectors.values).max():
        raise DecPomdpError(
            f"{path}: its edges do not fit the vectors in {alpha_path}. Either the model or its "
            f"discount is not the one that was solved, or {_NOT_CONVERGED}"
        )
    return True


def _has_poor_edge(graph: Graph, beliefs: BeliefFilter, values: Floats, is_doomed: Flags) -> bool:
    """Whether a likely history leads to a node that is not the best for its belief."""
    masses = beliefs.first[beliefs.first_symbols]
    nodes = np.resize(graph.start, beliefs.observations + 1)[beliefs.first_symbols]
    margin = TOLERANCE * np.abs(values).max()
    for _ in range(CHECKED_STEPS):
        parent, seen = beliefs.possible(masses, graph.action[nodes])
        masses = beliefs.following(masses[parent], graph.action[nodes[parent]], seen)
        likeliest = np.argsort(-masses.sum(axis=1))[:CHECKED_HISTORIES]
        masses, nodes = masses[likeliest], graph.next_node[nodes[parent], seen][likeliest]
        worth = _worth(normalised(masses), values, is_doomed)
        if (worth[np.arange(len(nodes)), nodes] < worth.max(axis=1) - margin).any():
            return True
    return False


def _worth(beliefs: Beliefs, values: Floats, is_doomed: Flags) -> Floats:
    """Return the values as [belief, node], with -inf where a missing edge can be met."""
    return np.where(beliefs @ is_doomed.T > 0, -np.inf, beliefs @ values.T)
