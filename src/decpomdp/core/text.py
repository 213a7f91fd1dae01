"""Small pieces of output that reports and the command line share."""

import math
from collections.abc import Sequence

ESTIMATED_NOTE = (  # completes "The model is ..."
    "estimated from trials of an env: values are estimates for the env, and the upper bound holds "
    "for the model alone"
)


def printable(text: str) -> str:
    """Escape the text's control characters, so that a name from a file cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def rounded_outwards(bracket: Sequence[float], decimals: int) -> tuple[str, str]:
    """Format a lower and an upper bound, rounded away from each other so that both still hold."""
    scale = 10**decimals
    low = math.floor(scale * bracket[0]) / scale
    high = math.ceil(scale * bracket[1]) / scale
    return f"{low:z.{decimals}f}", f"{high:z.{decimals}f}"


def horizon_in_json(horizon: float) -> float | None:
    """Return the horizon, or None if it is infinite, because JSON has no infinity."""
    return None if horizon == math.inf else horizon
