"""The halves of a step in split tables: transitions T(s' | s, a), then emissions O(o | a, s')."""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import Tables


class MovedMass(NamedTuple):
    """Mass that has passed through the transitions, in one or more separate columns."""

    mass: Floats  # [next state, column]
    reached: Ints  # [next state] 1 for the states that were reached
    states: Ints  # a list of those states, with a place to spare
    used: Ints  # [1] the length of that list


class EntryChains(NamedTuple):
    """An occupancy's entries, in one linked list for each group.

    A link is 1 + an entry, and 0 ends a list.
    """

    head: Ints  # [group] a link to its first entry
    link: Ints  # [entry] a link to the next entry of its group


@inlined
def transitions_of(tables: Tables, joint_action: int, state: int) -> range:
    """Return the indices into tables.transitions of a joint action in a state."""
    row, first = unsigned(joint_action * len(tables.start) + state), tables.transitions.first
    return range(unsigned(first[row]), unsigned(first[row + unsigned(1)]))


@inlined
def emissions_of(tables: Tables, joint_action: int, next_state: int) -> range:
    """Return the indices of the emissions of a joint action and the next state that it led to."""
    row, first = unsigned(joint_action * len(tables.start) + next_state), tables.emissions.first
    return range(unsigned(first[row]), unsigned(first[row + unsigned(1)]))


@kernel
def empty_moved_mass(tables: Tables, columns: int, scratch: Scratch) -> MovedMass:
    states = len(tables.start)
    mass, reached = floats(scratch, states, columns), ints(scratch, states)
    return MovedMass(mass, reached, ints(scratch, states + 1), ints(scratch, 1))


@inlined
def move(
    tables: Tables, joint_action: int, state: int, mass: float, moved: MovedMass, column: int
) -> None:
    """Add mass * T(s' | state, joint action) to moved.mass[s', column], for each next state s'."""
    count = moved.used[0]
    for transition in transitions_of(tables, joint_action, state):
        arrival = tables.transitions.column[transition]
        moved.mass[arrival, unsigned(column)] += mass * tables.transitions.probability[transition]
        moved.states[unsigned(count)] = arrival
        count, moved.reached[arrival] = count + 1 - moved.reached[arrival], 1
    moved.used[0] = count


@leaf
def clear(moved: MovedMass) -> None:
    """Remove all mass, in time proportional to the number of states that were reached."""
    for state in moved.states[: moved.used[0]]:
        moved.reached[unsigned(state)] = 0
        for column in range(moved.mass.shape[1]):
            moved.mass[unsigned(state), column] = 0.0
    moved.used[0] = 0


@kernel
def chains_of(group: Ints, groups: int, scratch: Scratch) -> EntryChains:
    """Link the entries by group[entry], where there are so many groups."""
    head, link = ints(scratch, groups), ints(scratch, len(group))
    for entry in range(len(group) - 1, -1, -1):
        link[entry], head[group[entry]] = head[group[entry]], entry + 1
    return EntryChains(head, link)
