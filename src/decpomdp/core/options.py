"""The options of problems, planners and learners.

Each of those is a function, and its options are its keyword-only parameters.
"""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from decpomdp.core.errors import DecPomdpError, unknown, whole_number


def keyword_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """Return the function's keyword-only parameters, with their defaults."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }


def summary(function: Callable[..., Any]) -> str:
    """Return the first line of the docstring of the function's module."""
    return (inspect.getdoc(inspect.getmodule(function)) or "").partition("\n")[0]


def label_of(name: str, settings: Mapping[str, Any]) -> str:
    """Join a name and its settings into a label such as "mbdp max_trees=3"."""
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def parse_option(text: str) -> Any:
    """Parse an option as it was typed: a number, true or false, or else the text itself."""
    for parse in (int, float):
        with contextlib.suppress(ValueError):
            return parse(text)
    return {"true": True, "false": False}.get(text.lower(), text)


class Check:
    """An annotation that has an option checked, as in `Annotated[int, Check(whole_number, 0)]`.

    The function is called with the option's name, its value and the limits.
    """

    def __init__(self, function: Callable[..., object], *limits: float) -> None:
        self.function = function
        self.limits = limits


Count = Annotated[int, Check(whole_number)]  # 1 or more
CountFromZero = Annotated[int, Check(whole_number, 0)]  # 0 or more


def checked_options(
    owner: str, function: Callable[..., Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Check the given options, and add the defaults of the rest. Errors name the `owner`."""
    defaults = keyword_defaults(function)
    parameters = inspect.signature(function).parameters
    for name in defaults.keys() - given.keys():
        if defaults[name] is inspect.Parameter.empty:
            raise DecPomdpError(f"{owner} needs the option {name}")
    with contextlib.suppress(NameError):  # an annotation may name what only type checkers import
        parameters = inspect.signature(function, eval_str=True).parameters
    for name, value in given.items():
        if name not in defaults:
            raise unknown(f"{owner} option", name, defaults)
        for check in getattr(parameters[name].annotation, "__metadata__", ()):
            if isinstance(check, Check) and value is not defaults[name]:
                check.function(name, value, *check.limits)
    return defaults | dict(given)
