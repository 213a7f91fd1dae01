"""The model that one of our envs stands for, under other libraries' wrappers."""

import math
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.envs.wrappers import CLEAR, is_among, layers_of, wrapped_by

# These tell an agent just what it knew, in another form. A time limit is looked at apart.
FAITHFUL = {
    "gymnasium": (
        "FlattenObservation",
        "FrameStackObservation",
        "TimeAwareObservation",
        "TimeLimit",
    ),
    "stable_baselines3": ("VecFrameStack",),
}
ADVICE = (
    "Pass env.unwrapped.model for the problem without it, or explore the env as it is with "
    "Model.from_env"
)


class ModelEnv:
    """The base of our own envs. Others may have a `model` that means something else."""

    model: Any
    horizon: float


def model_of(env: Any) -> Model:
    """With the rewards that its wrappers give. It is refused if they change anything else."""
    bare_model_of(env)
    if any(getattr(inner, "teammates", None) for inner in innermost(env)):
        raise DecPomdpError(
            "an agent_env is one agent's problem beside its teammates, which its model leaves out. "
            "Pass env.unwrapped.model for the whole team's problem, and to evaluate a policy give "
            "it the teammates too: {agent: policy, **teammates}"
        )
    return _the_one(_models_under(env))


def bare_model_of(env: object) -> Model:
    """Whatever the wrappers and teammates do."""
    models = [inner.model if isinstance(inner, ModelEnv) else None for inner in innermost(env)]
    if not all(isinstance(model, Model) for model in models):
        raise DecPomdpError(
            f"a Model is needed, and none can be found in this {type(env).__name__}. Make one with "
            "Model.from_env, Model.from_rules, Model.from_arrays or decpomdp.load. If a decpomdp "
            "env runs inside it, in another process perhaps, pass the model that it was made from"
        )
    return _the_one(models)


def innermost(env: object) -> list[Any]:
    return [layer for layer in layers_of(env) if not wrapped_by(layer)] or [None]


def _the_one(models: list[Any]) -> Model:
    if len({(model.fingerprint, model.discount, model.horizon) for model in models}) > 1:
        raise DecPomdpError("the copies in this vector env have different models; pass one of them")
    return models[0]  # type: ignore[no-any-return]


def _models_under(layer: Any) -> list[Model]:
    """The model of each innermost env, as it is at this layer."""
    if _is_known(layer):
        if isinstance(layer, ModelEnv):
            return [layer.model]
        models = [model for inner in wrapped_by(layer) for model in _models_under(inner)]
        limit = vars(layer).get("_max_episode_steps", math.inf)
        cuts = limit < innermost(layer)[0].horizon < math.inf
        return [model.within(limit) for model in models] if cuts else models
    from decpomdp.envs.problems.probing import probed  # slow to import

    try:
        if len(innermost(layer)) > 1 or hasattr(layer, "num_envs"):
            raise DecPomdpError("may change the problem, which cannot be tried in a vector env")
        return [probed(layer)]
    except DecPomdpError as error:
        culprit = "the wrapper {} or one inside it" if wrapped_by(layer) else "the altered env {}"
        raise DecPomdpError(f"{culprit.format(type(layer).__name__)} {error}. {ADVICE}") from None


def _is_known(layer: Any) -> bool:
    """Whether it is sure to leave the problem as it is."""
    if (
        type(layer).__name__ == "aec_to_parallel_wrapper"
    ):  # it pays `rewards`, not what last() gives
        return all(is_among(each, CLEAR) for each in layers_of(layer))
    if type(layer).__name__ == "VecNormalize":
        return not layer.norm_reward
    return is_among(layer, CLEAR) or is_among(layer, FAITHFUL)
