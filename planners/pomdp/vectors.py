"""A set of alpha vectors for each stage, whose upper surface bounds the value from below.

Nearly all the time of a point-based solver goes into finding the best vector for a belief. So each
vector is held twice: exactly, and as a column of its stage's *index*, a matrix [state, vector] in
single precision. A sparse belief then reads a few rows of that, with vector instructions. The index
only chooses. It holds differences from the stage's first vector, so that few digits suffice.

A set only grows, and nothing in it moves. A `snapshot` so stays valid for another thread.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.planners.kernels.basics.indices import total_of
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import inlined, leaf, part_of_caller, unsigned
from decpomdp.planners.kernels.types import NONE
from decpomdp.planners.pomdp.model import Belief

Scores = NDArray[np.float32]

LANES = 16  # an index has room for a multiple of so many vectors, so that loops have no remainder
MOST_FAINT_MASS = 0.1  # the share of a belief that all its faint states may have together
SCORE_WORK = 0.06  # for a state and a vector
COPY_WORK = 4  # for a state of a new vector
SEARCH_WORK = 40


@by_reference
class AlphaVectors(NamedTuple):
    used: Ints  # [3] the vectors, the cells and the places of `member` that are in use
    stage: Ints  # [vector]
    action: Ints  # [vector]
    first: Ints  # [vector + 1] where its values begin
    values: Floats
    held: Ints  # [stage] its vectors
    room: Ints  # [stage] the columns of its index
    first_cell: Ints  # [stage]
    first_member: Ints  # [stage]
    cells: Scores  # of all indices
    member: Ints  # the vector in each column of a stage's index
    scale: float  # brings values into the range of single precision
    faint: float  # states with a smaller share of a belief have no say in the choice of a vector


class VectorList(NamedTuple):
    stage: Ints  # [vector]
    action: Ints  # [vector]
    begin: Ints  # [vector] in the values
    end: Ints  # [vector]
    values: Floats


def blank_vectors(stages: int, memory: float, scale: float) -> AlphaVectors:
    """Make an empty set, whose vectors may take so many bytes, and their indices as many again.

    Of its arrays, only what is used takes memory.
    """
    words = int(memory / 8) + 1
    vectors = words // 8 + 1
    first = np.empty(vectors + 1, np.int64)
    first[0] = 0
    held, room, first_cell, first_member = np.zeros((4, stages), np.int64)
    return AlphaVectors(
        used=np.zeros(3, np.int64),
        stage=np.empty(vectors, np.int64),
        action=np.empty(vectors, np.int64),
        first=first,
        values=np.empty(words),
        held=held,
        room=room,
        first_cell=first_cell,
        first_member=first_member,
        cells=np.empty(2 * words, np.float32),
        member=np.empty(words, np.int64),
        scale=scale,
        faint=0.0,
    )


def planned_vectors(counts: Floats, sizes: Ints, scale: float) -> AlphaVectors:
    """Make an empty set, whose indices have room for counts[stage] vectors of sizes[stage] states.

    As many again fit, once their indices have moved.
    """
    columns = np.ceil(counts / LANES).astype(np.int64) * LANES
    vectors = blank_vectors(len(sizes), 8 * 2 * float(columns @ (sizes + 8)), scale)
    cells, members = offsets(columns * sizes), offsets(columns)
    vectors.cells[: cells[-1]] = 0
    vectors.room[:], vectors.used[1:] = columns, (cells[-1], members[-1])
    vectors.first_cell[:], vectors.first_member[:] = cells[:-1], members[:-1]
    return vectors


def listed(vectors: AlphaVectors, chosen: Ints) -> VectorList:
    begin, end = vectors.first[chosen], vectors.first[chosen + 1]
    return VectorList(vectors.stage[chosen], vectors.action[chosen], begin, end, vectors.values)


def snapshot(vectors: AlphaVectors) -> AlphaVectors:
    changing = ("used", "held", "room", "first_cell", "first_member")
    return vectors._replace(**{name: getattr(vectors, name).copy() for name in changing})


def blank_scores(most_vectors: int) -> Scores:
    return np.empty(most_vectors + LANES, np.float32)


@part_of_caller
def values_of(vectors: AlphaVectors, vector: int) -> Floats:
    return vectors.values[vectors.first[vector] : vectors.first[vector + 1]]


@leaf
def add_vector(vectors: AlphaVectors, stage: int, action: int, values: Floats) -> bool:
    """Add a vector, unless the set is full."""
    new, size, count = vectors.used[0], len(values), vectors.held[stage]
    if new == len(vectors.stage) or vectors.first[new] + size > len(vectors.values):
        return False
    if count == vectors.room[stage] and not _make_room(vectors, stage, size, 2 * count + LANES):
        return False
    vectors.stage[new], vectors.action[new] = stage, action
    vectors.first[new + 1] = vectors.first[new] + size
    stored = values_of(vectors, new)
    for state in range(size):
        stored[state] = values[state]
    vectors.member[vectors.first_member[stage] + count] = new
    reference = values_of(vectors, vectors.member[vectors.first_member[stage]])
    column, room = vectors.first_cell[stage] + count, vectors.room[stage]
    for state in range(size):
        difference = (values[state] - reference[state]) * vectors.scale
        vectors.cells[unsigned(column + state * room)] = difference
    vectors.held[stage] += 1
    vectors.used[0] += 1
    return True


@leaf
def _make_room(vectors: AlphaVectors, stage: int, size: int, room: int) -> bool:
    """Move a stage's index to a new place with so many columns, unless the set is full."""
    _, cell, member = vectors.used
    if cell + size * room > len(vectors.cells) or member + room > len(vectors.member):
        return False
    for state in range(size):
        old = vectors.cells[vectors.first_cell[stage] + state * vectors.room[stage] :]
        new = vectors.cells[cell + state * room :]
        for column in range(vectors.held[stage]):
            new[column] = old[column]
        for column in range(vectors.held[stage], room):
            new[column] = 0
    for column in range(vectors.held[stage]):
        vectors.member[member + column] = vectors.member[vectors.first_member[stage] + column]
    vectors.first_cell[stage], vectors.first_member[stage] = cell, member
    vectors.room[stage] = room
    vectors.used[1] += size * room
    vectors.used[2] += room
    return True


@leaf
def add_all(vectors: AlphaVectors, new: VectorList) -> bool:
    """Add vectors to a set, and return whether all fitted."""
    for index in range(len(new.stage)):
        values = new.values[new.begin[index] : new.end[index]]
        if not add_vector(vectors, new.stage[index], new.action[index], values):
            return False
    return True


@leaf
def score(
    vectors: AlphaVectors, stage: int, belief: Belief, first_state: int, scores: Scores
) -> float:
    """Write scores[column], which rank a stage's vectors for a belief. Returns the work."""
    columns = (vectors.held[stage] + LANES - 1) // LANES * LANES
    if vectors.held[stage] <= 1:
        scores[0] = 0
        return 0.0
    for column in range(columns):
        scores[column] = 0
    total, room = total_of(belief.mass), vectors.room[stage]
    first_cell = vectors.first_cell[stage] - first_state * room
    faint = min(vectors.faint, MOST_FAINT_MASS / len(belief.mass)) * total
    rows, a, b, c = 0, 0, 0, 0  # four rows at a time spare most loads and stores of the scores
    mass_a = mass_b = mass_c = np.float32(0)
    for entry in range(len(belief.mass)):
        if belief.mass[entry] > faint:
            d, mass_d = (
                first_cell + belief.state[entry] * room,
                np.float32(belief.mass[entry] / total),
            )
            rows += 1
            if rows % 4 == 0:
                _add_rows(
                    vectors.cells, (a, b, c, d), (mass_a, mass_b, mass_c, mass_d), scores[:columns]
                )
                mass_b = mass_c = mass_d = np.float32(0)
            a, b, c, mass_a, mass_b, mass_c = b, c, d, mass_b, mass_c, mass_d
    if rows % 4:
        masses = mass_a, mass_b, mass_c, np.float32(0)
        _add_rows(vectors.cells, (a, b, c, c), masses, scores[:columns])
    return float(SEARCH_WORK + 2 * len(belief.mass) + (SCORE_WORK * columns + 2) * (rows + 8))


@inlined
def _add_rows(
    index: Scores, begins: tuple[int, ...], masses: tuple[np.float32, ...], scores: Scores
) -> None:
    a, b, c, d = index[begins[0] :], index[begins[1] :], index[begins[2] :], index[begins[3] :]
    for column in range(len(scores)):
        scores[column] += (masses[0] * a[column] + masses[1] * b[column]) + (
            masses[2] * c[column] + masses[3] * d[column]
        )


@leaf
def best_scored(vectors: AlphaVectors, stage: int, scores: Scores) -> int:
    """Return the latest of the vectors with the highest score, or NONE if the stage has none."""
    column, highest = vectors.held[stage] - 1, scores[0]
    if column < 0:
        return NONE
    for other in range(column + 1):
        highest = max(highest, scores[other])
    while column and scores[unsigned(column)] != highest:
        column -= 1
    return int(vectors.member[vectors.first_member[stage] + column])
