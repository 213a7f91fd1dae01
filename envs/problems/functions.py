"""A problem or a policy of the form package.module:function.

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

DOTTED = r"[^\W\d]\w*(\.[^\W\d]\w*)*"


def names_a_function(name: str) -> bool:
    return bool(re.fullmatch(f"{DOTTED}:{DOTTED}", name)) and not os.path.exists(name)


def model_from_function(
    name: str, settings: dict[str, Any], horizon: float | None, folder: FilePath = "."
) -> tuple[Model, Any]:
    """The model, and the env if the function returns one. The module may lie in the folder.

    The settings are the function's arguments, but for `discount`, which replaces the model's. Even
    an env of ours is explored if it is wrapped, since a wrapper may change the problem.
    """
    arguments = {key: value for key, value in settings.items() if key != "discount"}
    make = _function(name, arguments, folder)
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
    """The name may also be that of the policy itself."""
    return _function(name, {}, ".")() if callable(found := _named(name, ".")) else found


def _function(name: str, settings: dict[str, Any], folder: FilePath) -> Callable[[], Any]:
    found = _named(name, folder)
    try:
        inspect.signature(found).bind(**settings)
    except TypeError as error:
        raise DecPomdpError(
            f"{name}: {error}; a model's function gets its arguments from --set or a sweep's table"
        ) from None
    return functools.partial(found, **settings)


def _named(name: str, folder: FilePath) -> Any:
    """Modules are also found in the folder, as python -m finds them in the working directory."""
    module, _, path = name.partition(":")
    if os.path.abspath(folder) not in sys.path:
        sys.path.insert(0, os.path.abspath(folder))
    try:
        found: Any = importlib.import_module(module)
    except ModuleNotFoundError as error:
        hint = ". Leave out the .py" * module.endswith(".py")
        raise DecPomdpError(f"{name}: {error}{hint}") from None
    check_input(getattr(found, "__file__", None) or "")
    for part in path.split("."):
        if (found := getattr(found, part, None)) is None:
            raise DecPomdpError(f"{name}: {module} has no {path}")
    return found
