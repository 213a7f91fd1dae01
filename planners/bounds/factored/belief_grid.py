"""A small POMDP as an MDP over a grid of beliefs, by Freudenthal's triangulation (Lovejoy, 1991).

A point has probabilities that are multiples of 1 / resolution. Any belief is a mixture of the
corners of its simplex in the grid. To be told which of them holds is more knowledge, so the MDP
earns at least what the POMDP does.
"""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints, distinct_rows, totals
from decpomdp.planners.bounds.factored.members import Member


def points_in(states: int, resolution: int) -> int:
    return math.comb(states + resolution - 1, resolution)


def on_belief_grid(member: Member, resolution: int) -> tuple[Floats, Any, Any]:
    """Return the start, and as sparse matrices [new row, old row] and [new row, next point]."""
    from scipy.sparse import csr_array, eye_array, kron

    states = len(member.start)
    choices, observations = len(member.reward) // states, int(member.observation.max()) + 1
    # [point, state] the probability of this state and the later ones, times the resolution
    later = combinations_with_replacement(range(resolution, -1, -1), states - 1)
    tails = np.array([(resolution, *rest) for rest in later])
    beliefs = -np.diff(tails, append=0) / resolution

    def numbered(corners: Ints) -> Ints:
        kind, _ = distinct_rows([*np.vstack([tails, corners.reshape(-1, states)]).T])
        point = np.zeros(kind.max() + 1, np.int64)
        point[kind[: len(tails)]] = np.arange(len(tails))
        return np.asarray(point[kind[len(tails) :]])

    weights = csr_array(kron(csr_array(beliefs), eye_array(choices)))
    arrival = member.observation * states + member.next_state
    outcomes = csr_array(
        (member.probability, (member.row, arrival)), (len(member.reward), observations * states)
    )
    after = csr_array(
        (weights @ outcomes).reshape((-1, states))
    )  # [new row and observation, state]
    possible = np.flatnonzero(np.diff(after.indptr))
    corners, shares = _mixtures(after[possible].toarray(), resolution)
    row = (possible // observations).repeat(states)
    moves = csr_array((shares.ravel(), (row, numbered(corners))), (weights.shape[0], len(beliefs)))
    moves.eliminate_zeros()
    corners, shares = _mixtures(member.start[None], resolution)
    return totals(numbered(corners), shares.ravel(), len(beliefs)), weights, moves


def _mixtures(masses: Floats, resolution: int) -> tuple[Ints, Floats]:
    """Split masses[belief, state] into corners [belief, corner, state], as tails, and their masses.

    A corner without mass may lie outside the grid.
    """
    tails = masses[:, ::-1].cumsum(axis=1)[:, ::-1]
    whole = tails[:, :1]
    base, excess = np.divmod(tails / whole * resolution, 1)
    order = np.argsort(-excess, axis=1, kind="stable")
    falling = np.take_along_axis(excess, order, axis=1)
    states = masses.shape[1]
    rank = np.argsort(order, axis=1)
    corners = base[:, None].astype(np.int64) + (rank[:, None] < np.arange(states)[:, None])
    return corners, -np.diff(falling[:, :-1], prepend=1, append=0) * whole
