"""A Stable-Baselines3 model that was trained in the env that the Dec-POMDP was explored from."""

from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.native import NOTHING
from decpomdp.envs.wrappers import layers_of, wrappers_of
from decpomdp.evaluation.libraries.sb3_model import (
    Predictor,
    has_run_in_its_env,
    is_maskable,
    is_trained,
    normalises,
)
from decpomdp.planners.values.agents import Memory


def native_step(
    learner: Any,
    model: Model,
    agent: int,
    predict: Predictor,
    step: int,
    symbols: Ints,
    actions: Ints,
    memory: Memory,
) -> tuple[Floats, Memory]:
    """Run the model on the env's own observations. An agent that is not asked takes action 0."""
    observations = model.native_values.observations[agent]
    normaliser = learner.get_vec_normalize_env()
    if (symbols == len(observations)).any():
        raise DecPomdpError("this model has no first observations to give a native learner")
    table = np.eye(learner.action_space.n)[np.zeros(len(symbols), int)]
    waiting = model.native_values.observation_lookups[agent].find(NOTHING)
    if len(rows := np.flatnonzero(symbols[:, 0] != waiting)):
        given = [observations[symbol] for symbol in symbols[rows, 0]]
        batch: Any = np.array(given)
        if isinstance(given[0], dict):
            batch = {key: np.array([parts[key] for parts in given]) for key in given[0]}
        batch = normaliser.normalize_obs(batch) if normaliser else batch
        allowed = (
            model.masks[agent][symbols[rows, 0]] if model.masks and is_maskable(learner) else None
        )
        table[rows], after = predict(batch, allowed, tuple(part[rows] for part in memory))
        for part, new in zip(memory, after, strict=True):
            part[rows] = new
    return table, memory


def check_native(learner: Any, model: Model, stated_observation: str | None, subject: str) -> None:
    """Refuse a model that may have been trained under other wrappers than the explored env has."""
    if is_maskable(learner) and not model.masks:
        raise DecPomdpError(f"{subject} takes masks, and the explored env gave none")
    advice = "Explore the env with its wrappers on, or pass a callable that applies them"
    env = learner.get_env()
    in_reach = env is not None and not hasattr(layers_of(env)[-1], "num_envs")
    theirs, explored = (
        {name for name in names if not _is_harmless(name)}
        for names in (wrappers_of(env), model.native_values.wrappers)
    )
    if unexplored := sorted(theirs - explored):
        raise DecPomdpError(f"{subject} has the wrapper {unexplored[0]}. {advice}")
    _check_last_observations(learner, model, subject, advice)
    wrappers_known = has_run_in_its_env(learner) or theirs or normalises(learner)
    if (
        is_trained(learner)
        and not stated_observation
        and not (wrappers_known and in_reach and theirs == explored)
    ):
        raise DecPomdpError(
            f"{subject} may have been trained under other wrappers than the explored env has. If "
            f"it takes that env's observations as they are, say so by passing "
            f'observation="native". {advice}'
        )


def _is_harmless(wrapper: str) -> bool:
    """Whether, by its name, it leaves the policy alone. native_step applies VecNormalize."""
    return wrapper in ("TimeLimit", "VecNormalize") or "reward" in wrapper.lower()


def _check_last_observations(learner: Any, model: Model, subject: str, advice: str) -> None:
    """Check that most of its last observations are known. Exploration may have missed a few."""
    normaliser = learner.get_vec_normalize_env()
    last = (
        normaliser.get_original_obs() if normaliser and learner.num_timesteps else learner._last_obs
    )
    if last is None:
        return

    def flat(value: Any, rows: int) -> Any:
        parts = [value[key] for key in last] if isinstance(last, dict) else [value]
        return np.hstack([np.reshape(part, (rows, -1)) for part in parts]).astype(np.float32)

    known = {
        flat(value, 1).tobytes()
        for values in model.native_values.observations
        for value in values
        if not NOTHING.stands_for(value) and isinstance(value, dict) == isinstance(last, dict)
    }
    last_rows = flat(last, len(next(iter(last.values())) if isinstance(last, dict) else last))
    if 2 * sum(row.tobytes() in known for row in last_rows) <= len(last_rows):
        raise DecPomdpError(
            f"{subject} last saw observations that the explored env does not give, so it was "
            f"trained under a wrapper. {advice}; VecNormalize is applied if you load it with that "
            "env"
        )
