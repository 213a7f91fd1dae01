"""Making, reading and thinning out occupancies."""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.basics.indices import find_or_insert, total_of
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, heap, ints
from decpomdp.planners.kernels.types import Occupancies, Occupancy

NEGLIGIBLE_MASS = 1e-12  # a mass too small to guide a search; exact values still count it


@kernel
def empty_occupancy(entries: int, agents: int, scratch: Scratch) -> Occupancy:
    """Make an occupancy of so many entries, all zeros."""
    return Occupancy(
        ints(scratch, entries), ints(scratch, entries, agents), floats(scratch, entries)
    )


@kernel
def section(occupancy: Occupancy, begin: int, end: int) -> Occupancy:
    """Return a view of a range of entries."""
    state, node, mass = occupancy
    return Occupancy(state[begin:end], node[begin:end], mass[begin:end])


@kernel
def occupancy_at(occupancies: Occupancies, index: int) -> Occupancy:
    """Return a view of one of several occupancies."""
    return section(occupancies.entries, occupancies.first[index], occupancies.first[index + 1])


def entries_of(many: Occupancies) -> tuple[Ints, Occupancy]:
    """Return the number of the occupancy to which each entry belongs, and all the entries."""
    index = np.repeat(np.arange(len(many.first) - 1), np.diff(many.first))
    return index, Occupancy._make(part[: len(index)] for part in many.entries)


@kernel
def widths_of(occupancy: Occupancy, scratch: Scratch = HEAP) -> Ints:
    """Return each agent's number of nodes, which is taken to be its highest node plus one."""
    width = ints(scratch, occupancy.node.shape[1])
    for agent in range(len(width)):
        width[agent] = 1
        for entry in range(len(occupancy.mass)):
            width[agent] = max(width[agent], occupancy.node[entry, agent] + 1)
    return width


@leaf
def copy_entry(source: Occupancy, entry: int, target: Occupancy, place: int) -> None:
    entry, place = unsigned(entry), unsigned(place)
    target.state[place], target.mass[place] = source.state[entry], source.mass[entry]
    for agent in range(source.node.shape[1]):
        target.node[place, agent] = source.node[entry, agent]


@leaf
def normalise(occupancy: Occupancy) -> None:
    """Scale the masses in place so that they add up to 1."""
    total = total_of(occupancy.mass)
    for entry in range(len(occupancy.mass)):
        occupancy.mass[entry] /= total


@kernel
def merged(occupancy: Occupancy, scratch: Scratch = HEAP) -> Occupancy:
    """Return a copy in which the entries with the same state and joint node are added up."""
    entries, agents = occupancy.node.shape
    kept, slots, count = empty_occupancy(entries, agents, scratch), ints(scratch, 2 * entries), 0
    for entry in range(entries):
        copy_entry(occupancy, entry, kept, count)
        twin = find_or_insert(kept.state, kept.node, slots, count)
        if twin < count:
            kept.mass[twin] += occupancy.mass[entry]
        count += twin == count
    return section(kept, 0, count)


@kernel
def heaviest(occupancy: Occupancy, most: int, scratch: Scratch = HEAP) -> Occupancy:
    """Return at most so many of the heaviest entries, and none of negligible mass.

    The selection is approximate: an entry that is left out may be twice as heavy as one that is
    kept. The result may be the given occupancy itself.
    """
    cut_off, count = NEGLIGIBLE_MASS / 2, most + 1
    while count > most:
        cut_off, count = 2 * cut_off, 0
        for mass in occupancy.mass:
            count += mass >= cut_off
    if count == len(occupancy.mass):
        return occupancy
    left = most - count if cut_off > NEGLIGIBLE_MASS else 0  # places for the next heaviest
    kept, count = empty_occupancy(count + left, occupancy.node.shape[1], scratch), 0
    for entry, mass in enumerate(occupancy.mass):
        if mass >= cut_off or (left > 0 and mass >= cut_off / 2):
            left -= mass < cut_off
            copy_entry(occupancy, entry, kept, count)
            count += 1
    return kept


@kernel
def no_occupancies(count: int, agents: int) -> Occupancies:
    """Make room for so many occupancies, which `record` then fills in order."""
    return Occupancies(ints(heap(), count + 1), empty_occupancy(count, agents, heap()))


@kernel
def record(
    many: Occupancies, index: int, occupancy: Occupancy, most: int, scratch: Scratch
) -> Occupancies:
    """Append at most so many of the heaviest entries as occupancy number `index`.

    The arrays may move, so the caller must go on with the result.
    """
    kept, end, entries = heaviest(occupancy, most, scratch), many.first[index], many.entries
    many.first[index + 1] = end + len(kept.mass)
    if many.first[index + 1] > len(entries.mass):
        room = min(2 * many.first[index + 1], most * (len(many.first) - 1))
        entries = empty_occupancy(room, kept.node.shape[1], heap())
        for entry in range(end):
            copy_entry(many.entries, entry, entries, entry)
    for entry in range(len(kept.mass)):
        copy_entry(kept, entry, entries, end + entry)
    return Occupancies(many.first, entries)
