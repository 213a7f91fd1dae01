"""The memo of the exact search: a hash table from occupancies to arrays of notes.

A hash only says where to look. Notes are handed out only if all entries of the occupancy match. A
record is known by the index of its first word.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import slot_of
from decpomdp.planners.kernels.basics.rounding import close
from decpomdp.planners.kernels.evaluation.clusters import entry_hash, hash_table_of
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch
from decpomdp.planners.kernels.types import NONE, Occupancy

# A record begins with these words. Then come its key's labels and entries, and its notes.
NEXT = 0  # the next record in its bucket, or 0
HASH = 1
LENGTH = 2  # of the whole record
NOTES = 3  # where in the record its notes begin
KEY = 4  # from here on, its key

WORDS_PER_BUCKET = 64  # a record is rarely much shorter
HASH_SCALE = 2.0**32  # rounding seldom changes a projection's first bits


@by_reference
class Memo(NamedTuple):
    """The records end to end, in one linked list for each bucket of hashes."""

    words: Ints  # the records, from word 1 on
    numbers: Floats  # the same memory, read as floating-point numbers
    buckets: Ints  # the latest record of each bucket, or 0
    used: Ints  # [1] the number of words in use


class MemoKey(NamedTuple):
    """What a record of the memo is looked up by."""

    labels: Ints  # whatever else the notes depend on
    occupancy: Occupancy  # whose masses add up to 1


def new_memo(words: int, earlier: Memo | None = None) -> Memo:
    """Make a memo with room for so many words, which holds the records of an earlier one."""
    room, buckets = np.empty(words, np.int64), np.zeros(words // WORDS_PER_BUCKET + 1, np.int64)
    memo = Memo(room, room.view(np.float64), buckets, np.ones(1, np.int64))
    if earlier:
        memo.used[:] = earlier.used
        room[: memo.used.item()] = earlier.words[: memo.used.item()]
    link_records(memo)
    return memo


@leaf
def link_records(memo: Memo) -> None:
    """Put every record into its bucket. The buckets must be empty."""
    record = 1
    while record < memo.used[0]:
        _link(memo, record)
        record += memo.words[record + LENGTH]


@kernel
def recall(memo: Memo, key: MemoKey, scratch: Scratch) -> Floats:
    """Return a view of a key's notes, to read and to change. It is empty if there are none."""
    code = _hash(key)
    record = memo.buckets[code % len(memo.buckets)]
    while record:
        if memo.words[record + HASH] == code and _matches(
            memo, record, key, hash_table_of(key.occupancy, scratch)
        ):
            return _notes_at(memo, record)
        record = memo.words[record + NEXT]
    return memo.numbers[:0]


@kernel
def remember(memo: Memo, key: MemoKey, notes: Floats) -> Floats:
    """Store a copy of the notes, and return a view of it. That is empty if there is no room."""
    record, length = memo.used[0], KEY + _key_words(key) + len(notes)
    if record + length > len(memo.words):
        return memo.numbers[:0]
    header = memo.words[record:]
    header[HASH], header[LENGTH], header[NOTES] = _hash(key), length, length - len(notes)
    memo.used[0] += length
    _link(memo, record)
    _write(memo, record + KEY, key, notes)
    return _notes_at(memo, record)


@kernel
def _notes_at(memo: Memo, record: int) -> Floats:
    return memo.numbers[record + memo.words[record + NOTES] : record + memo.words[record + LENGTH]]


@leaf
def _link(memo: Memo, record: int) -> None:
    bucket = memo.words[record + HASH] % len(memo.buckets)
    memo.words[record + NEXT], memo.buckets[bucket] = memo.buckets[bucket], record


@leaf
def _key_words(key: MemoKey) -> int:
    """Count a key's words: a length, the labels, and each entry's mass, state and nodes."""
    return 1 + len(key.labels) + key.occupancy.node.size + 2 * len(key.occupancy.mass)


@leaf
def _hash(key: MemoKey) -> int:
    """Hash a key, in a way that does not depend on the order of its entries."""
    projection = 0.0
    for entry, mass in enumerate(key.occupancy.mass):
        projection += mass * entry_hash(key.occupancy, entry, NONE)
    code = int(projection * HASH_SCALE)
    for label in key.labels:
        code = (31 * code + label + 1) % 2**52
    return code


@leaf
def _write(memo: Memo, word: int, key: MemoKey, notes: Floats) -> None:
    """Write a key and then its notes, from this word on."""
    (state, node, mass), memo.words[word] = key.occupancy, len(key.labels)
    for index, label in enumerate(key.labels):
        memo.words[word + 1 + index] = label
    word += 1 + len(key.labels)
    for entry in range(len(mass)):
        memo.numbers[word], memo.words[word + 1] = mass[entry], state[entry]
        for agent in range(node.shape[1]):
            memo.words[word + 2 + agent] = node[entry, agent]
        word += 2 + node.shape[1]
    for index, note in enumerate(notes):
        memo.numbers[word + index] = note


@leaf
def _matches(memo: Memo, record: int, key: MemoKey, slots: Ints) -> bool:
    """Return whether a record has this key, up to rounding. `slots` indexes the key's entries."""
    (state, node, mass), begin = key.occupancy, record + KEY
    if memo.words[record + NOTES] != KEY + _key_words(key) or memo.words[begin] != len(key.labels):
        return False
    for index, label in enumerate(key.labels):
        if memo.words[begin + 1 + index] != label:
            return False
    row_words = 2 + node.shape[1]
    for row in range(begin + 1 + len(key.labels), record + memo.words[record + NOTES], row_words):
        nodes = memo.words[row + 2 : row + row_words]
        entry = slots[slot_of(state, node, slots, memo.words[row + 1], nodes)] - 1
        if entry == NONE or not close(mass[entry], memo.numbers[row]):
            return False
    return True
