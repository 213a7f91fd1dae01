"""Showing users' text as text, and bounds as bounds."""

import math
from collections.abc import Sequence

ESTIMATED = (
    "estimated from trials of an env: values are estimates for the env, and the upper bound holds "
    "for the model alone"
)


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that a name cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def outwards(bracket: Sequence[float], decimals: int) -> tuple[str, str]:
    """Its ends, rounded so that it still holds."""
    scale = 10**decimals
    low, high = math.floor(scale * bracket[0]) / scale, math.ceil(scale * bracket[1]) / scale
    return f"{low:z.{decimals}f}", f"{high:z.{decimals}f}"


def horizon_in_json(horizon: float) -> float | None:
    """JSON has no infinity."""
    return None if horizon == math.inf else horizon
