"""The sizes past which input is refused, before any memory is spent on it."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp.core.errors import DecPomdpError, whole_number

FILE_BYTES = 512 * 2**20  # also after unpacking; most readers hold the text in memory
AGENTS = 16  # a table grows by a factor of four or more with each agent
FACTORED_AGENTS = 100_000  # each has a few factors and a graph, which are Python objects
STATES = 2_000_000  # each has a name, which is a Python string
EXPLORED_STATES = 200_000  # the default for rules, so that unbounded ones fail within seconds
JOINT_CHOICES = 1_000_000  # joint actions; also joint observations. Each is listed as a tuple
ENTRIES = 50_000_000  # outcomes in a model's table, which then takes 1.2 GB
FACTOR_CALLS = 5_000_000  # of one factor's function, which then takes some ten seconds
REWARD = 1e100  # keeps sums, and sums of squares, finite at any horizon
HORIZON = 1_000_000  # a policy has a layer, and a one-hot vector an entry, for each step
DISCOUNT_GAP = 1e-9  # the least 1 - discount at an infinite horizon, for six right digits
POLICY_EDGES = 250_000_000  # a gigabyte of 32-bit node numbers


def check_horizon(horizon: object, explored: int | None = None) -> int:
    """Return a finite horizon as an int, or refuse it.

    `explored` is the longest horizon for which the model holds, if it was explored from an env.
    """
    if is_infinite(horizon):
        raise DecPomdpError("this needs a finite horizon, not inf; give a number of steps")
    steps = whole_number("horizon", horizon, 1, HORIZON)
    if explored is not None and steps > explored:
        raise DecPomdpError(
            f"horizon {steps} is too long: this model knows the first {explored} steps of its env. "
            f"Explore that again with horizon={steps}, and without a wrapper that ends it sooner"
        )
    return steps


def is_infinite(horizon: object) -> bool:
    return isinstance(horizon, float | np.floating) and bool(horizon == math.inf)


def check_any_horizon(horizon: object, explored: int | None = None, discount: float = 0.0) -> float:
    """Return a horizon as an int or as math.inf, or refuse it.

    Pass the discount if values will be computed: an infinite horizon cannot take one just below 1.
    """
    if isinstance(horizon, str) and horizon.lower().startswith("inf"):
        raise DecPomdpError(
            f"an infinite horizon is math.inf, or inf without quotes; not {horizon!r}"
        )
    if not is_infinite(horizon):
        return check_horizon(horizon, explored)
    if explored is not None:
        raise DecPomdpError(
            f"this model knows only the first {explored} steps of its env, so it has no infinite "
            "horizon. Build it from rules or arrays for that"
        )
    if 1 - DISCOUNT_GAP < discount < 1:
        raise DecPomdpError(
            f"with a discount of {discount!r}, the rounding of the probabilities would decide the "
            f"value of an infinite horizon. Keep it at least {DISCOUNT_GAP:g} below 1"
        )
    return math.inf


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
