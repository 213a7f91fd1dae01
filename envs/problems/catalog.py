"""Finding a model by its name or its path."""

import os
from typing import Any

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
    """A built-in problem with the given parameters, or the model in a .dpomdp, .pomdp or .npz
    file.

    `discount` replaces the model's own.
    """
    if not isinstance(source, str | os.PathLike):
        raise DecPomdpError(f"expected a problem's name or a file's path, not {source!r:.80}")
    bare_word = isinstance(source, str) and source.replace("-", "_").isidentifier()
    if problem := built_in(source):
        name = label_of(problem, parameters)
        model = _build(problem, parameters).named(name)
    elif bare_word and not os.path.exists(source):
        raise DecPomdpError(f"{unknown('problem', source, PROBLEMS)}, or a .dpomdp file")
    elif parameters:
        raise DecPomdpError(
            f"{source}: a file takes no parameters, but got {', '.join(parameters)}"
        )
    else:
        model = read_model(source)
    return model if discount is None else model.with_discount(discount)


def as_model(source: Any, **parameters: Any) -> Model:
    """The model itself, the one that an env of ours stands for, or the one that load finds."""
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
    """The built-in problem that source names, if any."""
    name = source.replace("-", "_") if isinstance(source, str) else None
    return name if name in PROBLEMS else None


def with_fingerprint(fingerprint: str, spaces: Spaces) -> Model | None:
    """The built-in that has this fingerprint and these sizes with its default parameters."""

    def sizes(own: Spaces) -> tuple[tuple[int, ...], ...]:
        return own.action_counts, own.observation_counts

    # The sizes come first, since a factored model is slow to flatten.
    fitting = (own for own in map(load, PROBLEMS) if sizes(own.spaces) == sizes(spaces))
    return next((model for model in fitting if model.fingerprint == fingerprint), None)


def _build(name: str, parameters: dict[str, Any]) -> Model:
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
