"""What a problem, a planner or a learner says about itself."""

import inspect
from collections.abc import Callable
from typing import Any


def keyword_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """A problem's parameters, or a planner's or a learner's options, with their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {given.name: given.default for given in parameters if given.kind is given.KEYWORD_ONLY}


def summary(function: Callable[..., Any]) -> str:
    """The first line of the docstring of the function's module."""
    return (inspect.getdoc(inspect.getmodule(function)) or "").partition("\n")[0]
