"""What a problem, a planner or a learner says about itself."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from decpomdp.core.errors import unknown, whole_number


def keyword_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """A problem's parameters, or a planner's or a learner's options, with their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {given.name: given.default for given in parameters if given.kind is given.KEYWORD_ONLY}


def summary(function: Callable[..., Any]) -> str:
    """The first line of the docstring of the function's module."""
    return (inspect.getdoc(inspect.getmodule(function)) or "").partition("\n")[0]


def label_of(name: str, settings: Mapping[str, Any]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def value_of(text: str) -> Any:
    """An option as it was typed: a number, true or false, or else the text itself."""
    for parse in (int, float):
        with contextlib.suppress(ValueError):
            return parse(text)
    return {"true": True, "false": False}.get(text.lower(), text)


class Check:
    """How to check an option, as in `Annotated[int, Check(whole_number, 0)]`."""

    def __init__(self, function: Callable[..., object], *limits: float) -> None:
        self.function, self.limits = function, limits


Count = Annotated[int, Check(whole_number)]
Repeats = Annotated[int, Check(whole_number, 0)]


def checked_options(
    owner: str, function: Callable[..., Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """All of the function's options: the given ones, and the defaults for the rest."""
    defaults, parameters = keyword_defaults(function), inspect.signature(function).parameters
    for name, value in given.items():
        if name not in defaults:
            raise unknown(f"{owner} option", name, defaults)
        for check in getattr(parameters[name].annotation, "__metadata__", ()):
            if isinstance(check, Check) and value is not defaults[name]:
                check.function(name, value, *check.limits)
    return defaults | dict(given)
