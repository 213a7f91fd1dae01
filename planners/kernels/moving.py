"""The two halves of a step in split tables: mass moves to next states, and is then observed."""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import Tables


class Moved(NamedTuple):
    """Mass that has reached its next states, in one or more columns."""

    mass: Floats  # [state, column]
    reached: Ints  # [state] 1 for those that have any
    states: Ints  # a list of them, with a place to spare
    used: Ints  # [1] its length


class Chains(NamedTuple):
    """Entries, linked where they share a group. A link is 1 + an entry, and 0 ends a chain."""

    head: Ints  # [group]
    link: Ints  # [entry]


@inlined
def transitions_of(tables: Tables, joint_action: int, state: int) -> range:
    row, first = unsigned(joint_action * len(tables.start) + state), tables.transitions.first
    return range(unsigned(first[row]), unsigned(first[row + unsigned(1)]))


@inlined
def sightings_of(tables: Tables, joint_action: int, next_state: int) -> range:
    row, first = unsigned(joint_action * len(tables.start) + next_state), tables.sightings.first
    return range(unsigned(first[row]), unsigned(first[row + unsigned(1)]))


@kernel
def nothing_moved(tables: Tables, columns: int, scratch: Scratch) -> Moved:
    states = len(tables.start)
    mass, reached = floats(scratch, states, columns), ints(scratch, states)
    return Moved(mass, reached, ints(scratch, states + 1), ints(scratch, 1))


@inlined
def move(
    tables: Tables, joint_action: int, state: int, mass: float, moved: Moved, column: int
) -> None:
    """Add where the mass in one state goes."""
    count = moved.used[0]
    for transition in transitions_of(tables, joint_action, state):
        arrival = tables.transitions.column[transition]
        moved.mass[arrival, unsigned(column)] += mass * tables.transitions.probability[transition]
        moved.states[unsigned(count)] = arrival
        count, moved.reached[arrival] = count + 1 - moved.reached[arrival], 1
    moved.used[0] = count


@leaf
def clear(moved: Moved) -> None:
    for state in moved.states[: moved.used[0]]:
        moved.reached[unsigned(state)] = 0
        for column in range(moved.mass.shape[1]):
            moved.mass[unsigned(state), column] = 0.0
    moved.used[0] = 0


@kernel
def chains_of(group: Ints, groups: int, scratch: Scratch) -> Chains:
    head, link = ints(scratch, groups), ints(scratch, len(group))
    for entry in range(len(group) - 1, -1, -1):
        link[entry], head[group[entry]] = head[group[entry]], entry + 1
    return Chains(head, link)
