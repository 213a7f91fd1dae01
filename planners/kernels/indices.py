"""Finding things: a row's outcomes, a joint index, the order of some keys, a row met before."""

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, ints
from decpomdp.planners.kernels.types import NONE, Layer, Meter, Tables

HASH_BITS, GOLDEN = 31, 1_327_217_885  # 2**31 over the golden ratio spreads near keys far apart


@leaf
def outcomes_of(tables: Tables, joint_action: int, state: int) -> range:
    row = unsigned(joint_action * len(tables.start) + state)
    return range(unsigned(tables.first[row]), unsigned(tables.first[row + unsigned(1)]))


@inlined
def draw_outcome(tables: Tables, joint_action: int, state: int, draw: float) -> int:
    """The outcome that a number from 0 to 1 picks."""
    row = joint_action * len(tables.start) + state
    return pick(tables.probability, tables.first[row], tables.first[row + 1], draw)


@inlined
def pick(weights: Floats, begin: int, end: int, draw: float) -> int:
    """The index in a range at which the weights, added up, pass the draw; or else the last."""
    while begin + 1 < end and draw >= weights[unsigned(begin)]:
        draw -= weights[unsigned(begin)]
        begin += 1
    return unsigned(begin)


@inlined
def joint_action_at(tables: Tables, layer: Layer, nodes: Ints) -> int:
    """The joint action of one node an agent, or NONE where an agent's action is."""
    joint_action = 0
    for agent in range(len(nodes)):
        action: int = layer.action[agent, unsigned(nodes[agent])]
        if action == NONE:
            return NONE
        joint_action = joint_action * tables.actions[agent] + action
    return joint_action


@leaf
def exhausted(meter: Meter) -> bool:
    return bool(meter.stop[0] or meter.spent[0] > meter.limit)


@leaf
def product(counts: Ints) -> int:
    total = 1
    for count in counts:
        total *= count
    return total


@leaf
def best_index(values: Floats) -> int:
    """That of the first largest value."""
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
    for agent in range(len(source)):
        for own in range(source.shape[1]):
            target[agent, own] = source[agent, own]


@kernel
def strides(counts: Ints, scratch: Scratch = HEAP) -> Ints:
    """How much each agent's index weighs in the joint index."""
    stride = ints(scratch, len(counts))
    for agent in range(len(counts)):
        stride[agent] = product(counts[agent + 1 :])
    return stride


@kernel
def descending(keys: Floats, scratch: Scratch = HEAP) -> Ints:
    """The indices from the largest key down. A Shell sort: np.argsort takes seconds to compile."""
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
def first_like(heads: Ints, rows: Ints, slots: Ints, index: int) -> int:
    """The first index whose head and row equal this one's. If there is none, it is noted itself.

    `slots` is a hash table of 1 + the indices so far: zeros at first, and twice as many as needed.
    """
    slot = slot_of(heads, rows, slots, heads[unsigned(index)], rows[unsigned(index)])
    if not slots[slot]:
        slots[slot] = index + 1
    return int(slots[slot] - 1)


@inlined
def slot_of(heads: Ints, rows: Ints, slots: Ints, head: int, row: Ints) -> int:
    """Where first_like has noted this head and row, or else the empty slot where it would."""
    mask = 2**HASH_BITS - 1
    key = head * GOLDEN & mask
    for column in range(len(row)):
        key = (key + row[column]) * GOLDEN & mask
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
