"""The exceptions of the package, and the checks on arguments that raise them."""

import difflib
import inspect
import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any


class DecPomdpError(ValueError):
    """A mistake in a model, a policy, a file or an argument. The message names its cause.

    It is a kind of ValueError.

    Example:
        >>> try:
        ...     decpomdp.solve("tiger", horizon=0)
        ... except decpomdp.DecPomdpError as error:
        ...     print(error)
        horizon must be at least 1, not 0
    """


class NewerFormatError(DecPomdpError):
    """A file comes from a later release. It is not damaged, and must not be replaced."""


class NoPolicyError(DecPomdpError):
    """A planner reached its time or memory limit before it had any policy."""


def whole_number(name: str, value: object, lowest: int = 1, highest: int | None = None) -> int:
    """Return the value as an int. Refuse it, under this name, unless it is one within the range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise DecPomdpError(f"{name} must be a whole number, not {value!r}")
    number = int(value)
    if number < lowest:
        raise DecPomdpError(f"{name} must be at least {lowest}, not {number}")
    if highest is not None and number > highest:
        raise DecPomdpError(f"{name} must be at most {highest:,}, not {number:,}")
    return number


def real_number(
    name: str, value: Any, lowest: float = -math.inf, highest: float = math.inf
) -> float:
    """Return the value as a float. Refuse it, under this name, unless it is finite and in range."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and hasattr(value, "item"):
        value = value.item()  # a NumPy float32 would overflow in the comparison below
    if not is_real or not abs(value) < sys.float_info.max:
        raise DecPomdpError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if not lowest <= number <= highest:
        raise DecPomdpError(f"{name} must be between {lowest:g} and {highest:g}, not {number:g}")
    return number


def positive_number(name: str, value: object) -> float:
    number = real_number(name, value)
    if number <= 0:
        raise DecPomdpError(f"{name} must be above 0, not {number:g}")
    return number


def probability(name: str, value: object) -> float:
    return real_number(name, value, 0, 1)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise DecPomdpError(f"{name} must be true or false, not {value!r}")
    return value


def check_function(name: str, given: Any, *arguments: str) -> None:
    """Refuse `given` unless it can be called with one positional value for each of `arguments`."""
    wanted = f"{name} must be a function that takes ({', '.join(arguments)})"
    if not callable(given):
        raise DecPomdpError(f"{wanted}, not {given!r:.80}")
    try:
        signature = inspect.signature(given, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # some built-in functions have no signature
    try:
        signature.bind(*arguments)
    except TypeError:
        raise DecPomdpError(f"{wanted}, but this one takes {signature}") from None


def check_seed(seed: object) -> int:
    return whole_number("seed", seed, 0)


def unknown(kind: str, name: object, known: Iterable[str]) -> DecPomdpError:
    """Make the error for a name that is not among the known ones, with the nearest as a hint."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name)[:100], choices[:2000], n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(choices[:16]) + (", ..." if len(choices) > 16 else "")
    return DecPomdpError(f"unknown {kind} {name!r:.100}.{hint} Choices: {listed or 'none'}")
