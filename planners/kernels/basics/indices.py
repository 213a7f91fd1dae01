"""Small tools for kernels: rows of a table, joint indices, reductions, sorting and hashing."""

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, ints
from decpomdp.planners.kernels.types import NONE, Layer, Meter, Tables

HASH_BITS = 31
HASH_MULTIPLIER = 1_327_217_885  # 2**31 over the golden ratio, which spreads near keys far apart


@leaf
def outcomes_of(tables: Tables, joint_action: int, state: int) -> range:
    """Return the indices of the outcomes of a joint action in a state."""
    row = unsigned(joint_action * len(tables.start) + state)
    return range(unsigned(tables.first[row]), unsigned(tables.first[row + unsigned(1)]))


@inlined
def draw_outcome(tables: Tables, joint_action: int, state: int, draw: float) -> int:
    """Sample the index of an outcome from P(s', o | s, a), given a uniform draw from 0 to 1."""
    row = joint_action * len(tables.start) + state
    return pick(tables.probability, tables.first[row], tables.first[row + 1], draw)


@inlined
def pick(weights: Floats, begin: int, end: int, draw: float) -> int:
    """Return the first index in a range at which the summed weights pass the draw, or the last."""
    while begin + 1 < end and draw >= weights[unsigned(begin)]:
        draw -= weights[unsigned(begin)]
        begin += 1
    return unsigned(begin)


@inlined
def joint_action_at(tables: Tables, layer: Layer, nodes: Ints) -> int:
    """Return the joint action of nodes[agent] in a layer, or NONE if any agent's action is NONE."""
    joint_action = 0
    for agent in range(len(nodes)):
        action: int = layer.action[agent, unsigned(nodes[agent])]
        if action == NONE:
            return NONE
        joint_action = joint_action * tables.actions[agent] + action
    return joint_action


@leaf
def exhausted(meter: Meter) -> bool:
    """Return whether the work was stopped or has passed its limit."""
    return bool(meter.stop[0] or meter.spent[0] > meter.limit)


@leaf
def product(counts: Ints) -> int:
    total = 1
    for count in counts:
        total *= count
    return total


@leaf
def best_index(values: Floats) -> int:
    """Return the index of the first largest value."""
    best = 0
    for index in range(len(values)):
        if values[index] > values[best]:
            best = index
    return best


@leaf
def largest(values: Floats) -> float:
    most = values[0]
    for index in range(len(values)):
        most = max(most, values[index])
    return float(most)


@leaf
def most_of(counts: Ints) -> int:
    """Return the largest of some counts, or 0 if there are none."""
    most = 0
    for count in counts:
        most = max(most, count)
    return most


@leaf
def total_of(values: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@leaf
def copy_rule(source: Ints, target: Ints) -> None:
    """Copy one decision rule [agent, type] into another."""
    for agent in range(len(source)):
        for agent_type in range(source.shape[1]):
            target[agent, agent_type] = source[agent, agent_type]


@kernel
def strides(counts: Ints, scratch: Scratch = HEAP) -> Ints:
    """Return the factor by which each agent's index is multiplied in a joint index."""
    stride = ints(scratch, len(counts))
    for agent in range(len(counts)):
        stride[agent] = product(counts[agent + 1 :])
    return stride


@kernel
def descending(keys: Floats, scratch: Scratch = HEAP) -> Ints:
    """Return the indices that sort the keys from the largest down.

    This is a Shell sort, because np.argsort takes seconds to compile.
    """
    order, gap = ints(scratch, len(keys)), len(keys)
    for index in range(len(keys)):
        order[index] = index
    while gap > 1:
        gap = gap // 3 + 1 if gap > 3 else 1
        for index in range(gap, len(keys)):
            moved, place = order[index], index
            while place >= gap and keys[order[place - gap]] < keys[moved]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moved
    return order


@inlined
def find_or_insert(heads: Ints, rows: Ints, slots: Ints, index: int) -> int:
    """Return the earliest index with the same key as this one, and insert the index if it is new.

    The key of index i is heads[i] with rows[i], such as a state with a joint node. `slots` is a
    hash table that holds 1 + each inserted index. It starts as zeros, twice as many as there will
    be keys.
    """
    slot = slot_of(heads, rows, slots, heads[unsigned(index)], rows[unsigned(index)])
    if not slots[slot]:
        slots[slot] = index + 1
    return int(slots[slot] - 1)


@inlined
def slot_of(heads: Ints, rows: Ints, slots: Ints, head: int, row: Ints) -> int:
    """Return the slot of this key in a table of `find_or_insert`, or the empty slot for it."""
    mask = 2**HASH_BITS - 1
    key = head * HASH_MULTIPLIER & mask
    for column in range(len(row)):
        key = (key + row[column]) * HASH_MULTIPLIER & mask
    slot = key * len(slots) >> HASH_BITS
    while slots[unsigned(slot)]:
        other = unsigned(slots[unsigned(slot)] - 1)
        differences = heads[other] ^ head
        for column in range(len(row)):
            differences |= rows[other, column] ^ row[column]
        if not differences:
            break
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return unsigned(slot)
