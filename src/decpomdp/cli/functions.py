"""A MODEL or POLICY of the form package.module:function. Only the command line runs such code."""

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
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.problems.unwrapping import ModelEnv, is_env

DOTTED = r"[^\W\d]\w*(\.[^\W\d]\w*)*"


def names_a_function(name: str) -> bool:
    return bool(re.fullmatch(f"{DOTTED}:{DOTTED}", name)) and not os.path.exists(name)


def model_from_function(name: str, settings: dict[str, Any], horizon: float | None) -> Model:
    """Even an env of ours is explored if it is wrapped, since a wrapper may change the problem."""
    make = _function(name, settings)
    if isinstance(made := make(), Model):
        return made
    if not is_env(made):
        raise DecPomdpError(f"{name} must return a Model or an env, not {made!r:.80}")
    if isinstance(made, ModelEnv):
        return as_model(made)
    if horizon is None or horizon == math.inf:
        raise DecPomdpError(f"{name} returns an env; say with --horizon how many steps to explore")
    return Model.from_env(make, int(horizon))


def env_from(name: str, settings: dict[str, Any]) -> Any:
    """None if the function returns a model."""
    made = _function(name, {key: settings[key] for key in settings if key != "discount"})()
    return made if is_env(made) else None


def policy_from_function(name: str) -> Any:
    """The name may also be that of the policy itself."""
    return _function(name, {})() if callable(found := _named(name)) else found


def _function(name: str, settings: dict[str, Any]) -> Callable[[], Any]:
    found = _named(name)
    try:
        inspect.signature(found).bind(**settings)
    except TypeError as error:
        raise DecPomdpError(
            f"{name}: {error}; a model's function gets its arguments from --set"
        ) from None
    return functools.partial(found, **settings)


def _named(name: str) -> Any:
    """Modules are also found in the working directory, as with python -m."""
    module, _, path = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        found: Any = importlib.import_module(module)
    except ModuleNotFoundError as error:
        hint = ". Leave out the .py" * module.endswith(".py")
        raise DecPomdpError(f"{name}: {error}{hint}") from None
    for part in path.split("."):
        if (found := getattr(found, part, None)) is None:
            raise DecPomdpError(f"{name}: {module} has no {path}")
    return found
