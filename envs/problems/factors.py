"""Helpers for the factored problems."""

from collections.abc import Hashable, Mapping, Sequence
from operator import add
from typing import Any

from decpomdp.core import limits
from decpomdp.core.errors import whole_number
from decpomdp.envs.models.names import numbered_agents

VariableValues = tuple[int, ...]  # a state: the index of each variable's value
ActionNames = tuple[str, ...]  # one for each agent, or none before the first step
Chances = Mapping[Any, float]  # by value

COMPASS = {"west": (-1, 0), "east": (1, 0), "south": (0, -1), "north": (0, 1)}


def checked_team(agents: int, parameter: str = "agents") -> tuple[str, ...]:
    """Check the number of agents, and return their names."""
    return numbered_agents(whole_number(parameter, agents, 1, limits.FACTORED_AGENTS))


def either(chance: float, then: Hashable, otherwise: Hashable) -> Chances:
    """Return the distribution that gives one value with some probability, and else the other."""
    return {then: 1.0} if then == otherwise else {then: chance, otherwise: 1 - chance}


def neighbourhood(names: Sequence[str], middle: int) -> Sequence[str]:
    """Return the name at `middle` together with its left and right neighbours, if any."""
    return names[max(middle - 1, 0) : middle + 2]


def sure(value: int, count: int) -> tuple[bool, ...]:
    """Return the start of a variable with so many values, which surely has this one."""
    return tuple(other == value for other in range(count))


def walked(cell: int, action: str, side: int) -> int:
    """Return where an action leads on a square, whose cell (east, north) is east * side + north.

    One that is no point of the compass, or that would leave the square, stays where it is.
    """
    east, north = map(add, divmod(cell, side), COMPASS.get(action, (0, 0)))
    return int(east * side + north) if 0 <= east < side and 0 <= north < side else cell


def place_of(side: int, cell: int) -> tuple[int, int]:
    """Return such a cell's row and column in a scene."""
    return side - 1 - cell % side, cell // side
