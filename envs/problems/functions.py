"""Imports a user's problem or policy from a name of the form package.module:function.

Only the command line and sweep files run such code. `load` never does.
"""

import functools
import importlib
import inspect
import math
import os
import re
import sys
from collections.abc import Callable
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath, check_input
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.problems.unwrapping import ModelEnv
from decpomdp.envs.wrappers import is_env

DOTTED_NAME = r"[^\W\d]\w*(\.[^\W\d]\w*)*"


def names_a_function(name: str) -> bool:
    return bool(re.fullmatch(f"{DOTTED_NAME}:{DOTTED_NAME}", name)) and not os.path.exists(name)


def model_from_function(
    name: str, settings: dict[str, Any], horizon: float | None, folder: FilePath = "."
) -> tuple[Model, Any]:
    """Call the named function, and return its model and its env, or None if it made no env.

    The module may lie in `folder`. The settings are the function's arguments, except `discount`,
    which replaces the model's. An env is explored up to the horizon unless it is a bare decpomdp
    env: a wrapped one is explored too, since a wrapper may change the problem.
    """
    arguments = {key: value for key, value in settings.items() if key != "discount"}
    make = _bound_function(name, arguments, folder)
    made = make()
    if not isinstance(made, Model) and not is_env(made):
        raise DecPomdpError(f"{name} must return a Model or an env, not {made!r:.80}")
    if isinstance(made, Model | ModelEnv):
        model = as_model(made)
    elif horizon is None or horizon == math.inf:
        raise DecPomdpError(f"{name} returns an env; say with --horizon how many steps to explore")
    else:
        model = Model.from_env(make, int(horizon))
    if settings.get("discount") is not None:
        model = model.with_discount(settings["discount"])
    return model, made if is_env(made) else None


def policy_from_function(name: str) -> Any:
    """Return what the named function returns, or the named object if it is not callable."""
    found = _import_object(name, ".")
    return _bound_function(name, {}, ".")() if callable(found) else found


def _bound_function(name: str, settings: dict[str, Any], folder: FilePath) -> Callable[[], Any]:
    found = _import_object(name, folder)
    try:
        inspect.signature(found).bind(**settings)
    except TypeError as error:
        raise DecPomdpError(
            f"{name}: {error}; a model's function gets its arguments from --set or a sweep's table"
        ) from None
    return functools.partial(found, **settings)


def _import_object(name: str, folder: FilePath) -> Any:
    """Import module:attribute. The folder is searched too, and stays on sys.path."""
    module, _, path = name.partition(":")
    if os.path.abspath(folder) not in sys.path:
        sys.path.insert(0, os.path.abspath(folder))
    try:
        found: Any = importlib.import_module(module)
    except ModuleNotFoundError as error:
        hint = ". Leave out the .py" if module.endswith(".py") else ""
        raise DecPomdpError(f"{name}: {error}{hint}") from None
    check_input(getattr(found, "__file__", None) or "")
    for part in path.split("."):
        if (found := getattr(found, part, None)) is None:
            raise DecPomdpError(f"{name}: {module} has no {path}")
    return found
