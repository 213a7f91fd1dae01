"""Finds the model of a decpomdp env that may lie under other libraries' wrappers.

Wrappers that are known to leave the problem as it is are skipped. Any other is tried out, in
probing.py.
"""

import math
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.envs.wrappers import TRANSPARENT_WRAPPERS, is_among, layers_of, wrapped_by

# By library, the wrappers that give an agent the same information in another form. TimeLimit is
# among them because _models_under applies its limit.
REFORMATTING_WRAPPERS = {
    "gymnasium": (
        "FlattenObservation",
        "FrameStackObservation",
        "TimeAwareObservation",
        "TimeLimit",
    ),
    "stable_baselines3": ("VecFrameStack",),
}
REFUSAL_ADVICE = (
    "Pass env.unwrapped.model for the problem without it, or explore the env as it is with "
    "Model.from_env"
)


class ModelEnv:
    """The base class that marks a decpomdp env. In other envs, `model` may mean anything."""

    model: Any
    horizon: float


def model_of(env: Any) -> Model:
    """Return the env's model, with the rewards that its wrappers give.

    The env is refused if its wrappers change anything else, or if it has fixed teammates.
    """
    bare_model_of(env)  # refuses an env without a model
    if any(getattr(inner, "teammates", None) for inner in innermost(env)):
        raise DecPomdpError(
            "an agent_env is one agent's problem beside its teammates, which its model leaves out. "
            "Pass env.unwrapped.model for the whole team's problem, and to evaluate a policy give "
            "it the teammates too: {agent: policy, **teammates}"
        )
    return _common_model(_models_under(env))


def bare_model_of(env: object) -> Model:
    """Return the model that the env was made from, ignoring its wrappers and teammates."""
    models = [inner.model if isinstance(inner, ModelEnv) else None for inner in innermost(env)]
    if not all(isinstance(model, Model) for model in models):
        raise DecPomdpError(
            f"a Model is needed, and none can be found in this {type(env).__name__}. Make one with "
            "Model.from_env, Model.from_rules, Model.from_arrays or decpomdp.load. If a decpomdp "
            "env runs inside it, in another process perhaps, pass the model that it was made from"
        )
    return _common_model(models)


def innermost(env: object) -> list[Any]:
    """List the envs under all wrappers, or [None] if the wrappers form a circle."""
    return [layer for layer in layers_of(env) if not wrapped_by(layer)] or [None]


def _common_model(models: list[Any]) -> Model:
    if len({(model.fingerprint, model.discount, model.horizon) for model in models}) > 1:
        raise DecPomdpError("the copies in this vector env have different models; pass one of them")
    return models[0]  # type: ignore[no-any-return]


def _models_under(layer: Any) -> list[Model]:
    """Return the model of each innermost env, as this layer of wrappers presents it."""
    if _keeps_the_problem(layer):
        if isinstance(layer, ModelEnv):
            return [layer.model]
        models = [model for inner in wrapped_by(layer) for model in _models_under(inner)]
        limit = vars(layer).get("_max_episode_steps", math.inf)
        shortens = limit < innermost(layer)[0].horizon < math.inf
        return [model.within(limit) for model in models] if shortens else models
    from decpomdp.envs.problems.probing import probed_model  # slow to import

    try:
        if len(innermost(layer)) > 1 or hasattr(layer, "num_envs"):
            raise DecPomdpError("may change the problem, which cannot be tried in a vector env")
        return [probed_model(layer)]
    except DecPomdpError as error:
        culprit = "the wrapper {} or one inside it" if wrapped_by(layer) else "the altered env {}"
        raise DecPomdpError(
            f"{culprit.format(type(layer).__name__)} {error}. {REFUSAL_ADVICE}"
        ) from None


def _keeps_the_problem(layer: Any) -> bool:
    """Whether this wrapper or env is known to leave the problem as it is."""
    if type(layer).__name__ == "aec_to_parallel_wrapper":
        # It pays the inner env's `rewards`, which a wrapper may change without changing last().
        return all(is_among(inner, TRANSPARENT_WRAPPERS) for inner in layers_of(layer))
    if type(layer).__name__ == "VecNormalize":
        return not layer.norm_reward
    return is_among(layer, TRANSPARENT_WRAPPERS) or is_among(layer, REFORMATTING_WRAPPERS)
