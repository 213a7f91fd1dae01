"""Finding the model inside one of our envs, under other libraries' wrappers."""

from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model

# Where the wrappers of Gymnasium, PettingZoo, SuperSuit and Stable-Baselines3 keep what they wrap.
INNER = ("unwrapped", "env", "aec_env", "par_env", "venv", "envs", "vec_envs")
DEEPEST = 50  # far more wrappers than anyone stacks; it ends the search if they form a circle


class ModelEnv:
    """The base of our own envs. Others may have a `model` that means something else."""

    model: Any


def is_env(candidate: object) -> bool:
    return all(callable(getattr(candidate, method, None)) for method in ("reset", "step"))


def model_of(env: object) -> Model:
    first, *others = models = models_in(env)
    if not all(isinstance(model, Model) for model in models):
        raise DecPomdpError(
            f"a Model is needed, and none can be found in this {type(env).__name__}. Make one with "
            "Model.from_env, Model.from_rules, Model.from_arrays or decpomdp.load. If a decpomdp "
            "env runs inside it, in another process perhaps, pass the model that it was made from"
        )
    if any(
        (own.fingerprint, own.discount) != (first.fingerprint, first.discount) for own in others
    ):
        raise DecPomdpError("the copies in this vector env have different models; pass one of them")
    return first  # type: ignore[no-any-return]


def models_in(env: object, depth: int = DEEPEST) -> list[Any]:
    """The model of each innermost env, or None where that is not ours."""
    if isinstance(env, ModelEnv):
        return [env.model]
    for name in INNER if depth else ():
        inner = getattr(env, name, None)
        if inner is not env and is_env(inner):
            return models_in(inner, depth - 1)
        if isinstance(inner, list | tuple) and inner:
            return [model for own in inner for model in models_in(own, depth - 1)]
    return [None]
