"""Finds the model that a user means: by a built-in problem's name, a path or an env."""

import os
from typing import Any

import gymnasium

from decpomdp.core.errors import DecPomdpError, flag, real_number, unknown
from decpomdp.core.files import FilePath
from decpomdp.core.options import keyword_defaults, label_of
from decpomdp.envs.formats import read_model
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import Spaces
from decpomdp.envs.problems import PROBLEMS
from decpomdp.envs.problems.unwrapping import model_of
from decpomdp.envs.wrappers import is_env


def load(source: FilePath, /, *, discount: float | None = None, **parameters: Any) -> Model:
    """Build a built-in problem, or read a model from a file.

    Args:
        source: The name of a built-in problem, or the path of a .dpomdp, .pomdp, .mdp, .pomdpx or
            .npz file. The command `decpomdp list` shows the names and their parameters.
        discount: Replaces the model's own discount.
        **parameters: The parameters of a built-in problem. A file takes none.

    Returns:
        The model.

    Example:
        >>> model = decpomdp.load("tiger", agents=3, discount=0.9)
        >>> model.agents, model.discount
        (('agent_0', 'agent_1', 'agent_2'), 0.9)
    """
    if not isinstance(source, str | os.PathLike):
        raise DecPomdpError(f"expected a problem's name or a file's path, not {source!r:.80}")
    looks_like_a_name = isinstance(source, str) and source.replace("-", "_").isidentifier()
    if problem := built_in(source):
        name = label_of(problem, parameters)
        model = _build(problem, parameters).named(name)
    elif looks_like_a_name and source in gymnasium.registry and not os.path.exists(source):
        raise DecPomdpError(
            f"{source} is a Gymnasium env, which must be explored: in Python by "
            f'Model.from_env(lambda: gymnasium.make("{source}"), horizon), and on the command '
            f"line as gymnasium:make --set id={source}"
        )
    elif looks_like_a_name and not os.path.exists(source):
        raise DecPomdpError(f"{unknown('problem', source, PROBLEMS)}, or a .dpomdp file")
    elif parameters:
        raise DecPomdpError(
            f"{source}: a file takes no parameters, but got {', '.join(parameters)}"
        )
    else:
        model = read_model(source)
    return model if discount is None else model.with_discount(discount)


def as_model(source: Any, **parameters: Any) -> Model:
    """Return the model for a Model, a decpomdp env, a built-in problem's name or a path."""
    if isinstance(source, str | os.PathLike):
        return load(source, **parameters)
    model = model_of(source) if is_env(source) else source
    if not isinstance(model, Model):
        raise DecPomdpError(
            f"expected a problem's name or a file's path, not {source!r:.80}; "
            "a Model or one of our envs will also do"
        )
    if parameters:
        raise DecPomdpError(
            f"unknown option {next(iter(parameters))!r}; a Model takes no parameters"
        )
    return model


def built_in(source: FilePath) -> str | None:
    """Return the key in PROBLEMS that `source` names, or None. A name may have - for _."""
    name = source.replace("-", "_") if isinstance(source, str) else None
    return name if name in PROBLEMS else None


def built_in_with_fingerprint(fingerprint: str, spaces: Spaces) -> Model | None:
    """Find the built-in problem that has this fingerprint with its default parameters."""
    # Sizes are compared first, as a factored model is flattened for its fingerprint, which is slow.
    fitting = (
        model
        for model in map(load, PROBLEMS)
        if model.spaces.action_counts == spaces.action_counts
        and model.spaces.observation_counts == spaces.observation_counts
    )
    return next((model for model in fitting if model.fingerprint == fingerprint), None)


def _build(name: str, parameters: dict[str, Any]) -> Model:
    """Build a problem, after checking its parameters against the types of their defaults."""
    defaults = keyword_defaults(PROBLEMS[name])
    for key, value in parameters.items():
        if key not in defaults:
            raise unknown(f"{name} parameter", key, defaults)
        if isinstance(defaults[key], float):
            parameters[key] = real_number(key, value)
        elif isinstance(defaults[key], bool):
            flag(key, value)
        elif isinstance(defaults[key], str):
            parameters[key] = str(value)
    return PROBLEMS[name](**parameters)
