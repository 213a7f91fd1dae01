"""What a search has found out, kept by occupancy.

A hash only says where to look. Notes are handed out if all entries of the occupancy match.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.clusters import indexed, scrambled_entry
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.indices import slot_of
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.rounding import close
from decpomdp.planners.kernels.scratch import Scratch
from decpomdp.planners.kernels.types import NONE, Occupancy

# A record begins with these words. Then come its key's labels and entries, and its notes.
NEXT, HASH, LENGTH, NOTES, HEAD = range(5)
WORDS_A_BUCKET = 64  # a record is rarely much shorter
HASH_SCALE = 2.0**32  # rounding seldom changes a projection's first bits


@by_reference
class Memo(NamedTuple):
    words: Ints  # the records, from word 1 on
    numbers: Floats  # the same memory
    buckets: Ints  # where the latest record with each hash begins, or 0
    used: Ints  # [1] how many words


class Key(NamedTuple):
    labels: Ints  # whatever else the notes depend on
    occupancy: Occupancy  # of mass 1


def new_memo(words: int, earlier: Memo | None = None) -> Memo:
    """With room for so many words, and with the records of an earlier one."""
    room, buckets = np.empty(words, np.int64), np.zeros(words // WORDS_A_BUCKET + 1, np.int64)
    memo = Memo(room, room.view(np.float64), buckets, np.ones(1, np.int64))
    if earlier:
        memo.used[:] = earlier.used
        room[: memo.used.item()] = earlier.words[: memo.used.item()]
    link_records(memo)
    return memo


@leaf
def link_records(memo: Memo) -> None:
    place = 1
    while place < memo.used[0]:
        _link(memo, place)
        place += memo.words[place + LENGTH]


@kernel
def recall(memo: Memo, key: Key, scratch: Scratch) -> Floats:
    """The notes, to read and to change. They are empty if there are none."""
    code = _hash(key)
    place = memo.buckets[code % len(memo.buckets)]
    while place:
        if memo.words[place + HASH] == code and _matches(
            memo, place, key, indexed(key.occupancy, scratch)
        ):
            return _notes_at(memo, place)
        place = memo.words[place + NEXT]
    return memo.numbers[:0]


@kernel
def remember(memo: Memo, key: Key, notes: Floats) -> Floats:
    """Keep a copy of the notes, and return it. That is empty if there is no room."""
    place, length = memo.used[0], HEAD + _key_words(key) + len(notes)
    if place + length > len(memo.words):
        return memo.numbers[:0]
    record = memo.words[place:]
    record[HASH], record[LENGTH], record[NOTES] = _hash(key), length, length - len(notes)
    memo.used[0] += length
    _link(memo, place)
    _write(memo, place + HEAD, key, notes)
    return _notes_at(memo, place)


@kernel
def _notes_at(memo: Memo, place: int) -> Floats:
    return memo.numbers[place + memo.words[place + NOTES] : place + memo.words[place + LENGTH]]


@leaf
def _link(memo: Memo, place: int) -> None:
    bucket = memo.words[place + HASH] % len(memo.buckets)
    memo.words[place + NEXT], memo.buckets[bucket] = memo.buckets[bucket], place


@leaf
def _key_words(key: Key) -> int:
    return 1 + len(key.labels) + key.occupancy.node.size + 2 * len(key.occupancy.mass)


@leaf
def _hash(key: Key) -> int:
    """The order of the entries does not matter."""
    projection = 0.0
    for entry, mass in enumerate(key.occupancy.mass):
        projection += mass * scrambled_entry(key.occupancy, entry, NONE)
    code = int(projection * HASH_SCALE)
    for label in key.labels:
        code = (31 * code + label + 1) % 2**52
    return code


@leaf
def _write(memo: Memo, place: int, key: Key, notes: Floats) -> None:
    (state, node, mass), memo.words[place] = key.occupancy, len(key.labels)
    for index, label in enumerate(key.labels):
        memo.words[place + 1 + index] = label
    place += 1 + len(key.labels)
    for entry in range(len(mass)):
        memo.numbers[place], memo.words[place + 1] = mass[entry], state[entry]
        for agent in range(node.shape[1]):
            memo.words[place + 2 + agent] = node[entry, agent]
        place += 2 + node.shape[1]
    for index, note in enumerate(notes):
        memo.numbers[place + index] = note


@leaf
def _matches(memo: Memo, place: int, key: Key, slots: Ints) -> bool:
    (state, node, mass), begin = key.occupancy, place + HEAD
    if memo.words[place + NOTES] != HEAD + _key_words(key) or memo.words[begin] != len(key.labels):
        return False
    for index, label in enumerate(key.labels):
        if memo.words[begin + 1 + index] != label:
            return False
    row_words = 2 + node.shape[1]
    for row in range(begin + 1 + len(key.labels), place + memo.words[place + NOTES], row_words):
        nodes = memo.words[row + 2 : row + row_words]
        entry = slots[slot_of(state, node, slots, memo.words[row + 1], nodes)] - 1
        if entry == NONE or not close(mass[entry], memo.numbers[row]):
            return False
    return True
