"""The sizes past which input is refused, before any memory is spent on it."""

import math
from collections.abc import Sequence

from decpomdp.core.errors import DecPomdpError, whole_number

FILE_BYTES = 512 * 2**20  # also after unpacking; the reader holds the text in memory
AGENTS = 16  # a table grows by a factor of four or more with each agent
STATES = 2_000_000  # each has a name, which is a Python string
EXPLORED_STATES = 200_000  # the default for rules, so that endless ones fail within seconds
JOINT_CHOICES = 1_000_000  # joint actions; also joint observations. Each is listed as a tuple
ENTRIES = 50_000_000  # outcomes in a model's table, which then takes 1.2 GB
REWARD = 1e100  # keeps sums, and sums of squares, finite at any horizon
HORIZON = 1_000_000  # a policy has a layer, and a one-hot vector an entry, for each step
POLICY_EDGES = 250_000_000  # a gigabyte of 32-bit node numbers


def check_horizon(horizon: object, explored: int | None = None) -> int:
    """`explored` is the model's own horizon, if it has one."""
    steps = whole_number("horizon", horizon, 1, HORIZON)
    if explored is not None and steps > explored:
        raise DecPomdpError(
            f"horizon {steps} is too long: this model knows the first {explored} steps of its env. "
            f"Explore that again with horizon={steps}"
        )
    return steps


def check_size(what: str, size: float, limit: int) -> None:
    if size > limit:
        raise DecPomdpError(f"too many {what}: {size:,.0f}, where the limit is {limit:,}")


def check_entries(count: int) -> None:
    check_size("table entries", count, ENTRIES)


def check_shape(states: int, actions: Sequence[int], observations: Sequence[int]) -> None:
    """Refuse a model with these counts if its table cannot stay within the limits."""
    check_size("agents", len(actions), AGENTS)
    check_size("states", states, STATES)
    check_size("joint actions", math.prod(actions), JOINT_CHOICES)
    check_size("joint observations", math.prod(observations), JOINT_CHOICES)
    check_entries(states * math.prod(actions))
