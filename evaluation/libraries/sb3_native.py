"""A Stable-Baselines3 model that was trained in the env that ours was explored from."""

from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.native import NOTHING
from decpomdp.envs.wrappers import layers_of, wrappers_of
from decpomdp.evaluation.libraries.sb3_model import (
    Answer,
    has_run_in_its_env,
    is_maskable,
    is_trained,
    normalises,
)
from decpomdp.planners.values.agents import Memory


def ask_natively(
    learner: Any,
    model: Model,
    agent: int,
    answer: Answer,
    step: int,
    seen: Ints,
    done: Ints,
    memory: Memory,
) -> tuple[Floats, Memory]:
    observations = model.native_values.observations[agent]
    normaliser = learner.get_vec_normalize_env()
    if (seen == len(observations)).any():
        raise DecPomdpError("this model has no first observations to give a native learner")
    table = np.eye(learner.action_space.n)[np.zeros(len(seen), int)]
    waiting = model.native_values.observation_lookups[agent].find(NOTHING)
    if len(rows := np.flatnonzero(seen[:, 0] != waiting)):
        given = [observations[symbol] for symbol in seen[rows, 0]]
        batch: Any = np.array(given)
        if isinstance(given[0], dict):
            batch = {key: np.array([parts[key] for parts in given]) for key in given[0]}
        batch = normaliser.normalize_obs(batch) if normaliser else batch
        allowed = (
            model.masks[agent][seen[rows, 0]] if model.masks and is_maskable(learner) else None
        )
        table[rows], after = answer(batch, allowed, tuple(part[rows] for part in memory))
        for part, new in zip(memory, after, strict=True):
            part[rows] = new
    return table, memory


def check_native(learner: Any, model: Model, stated: str | None, place: str) -> None:
    if is_maskable(learner) and not model.masks:
        raise DecPomdpError(f"{place} takes masks, and the explored env gave none")
    advice = "Explore the env with its wrappers on, or pass a callable that applies them"
    env = learner.get_env()
    in_reach = env is not None and not hasattr(layers_of(env)[-1], "num_envs")
    theirs, explored = (
        {name for name in names if not _leaves_the_policy_alone(name)}
        for names in (wrappers_of(env), model.native_values.wrappers)
    )
    if unexplored := sorted(theirs - explored):
        raise DecPomdpError(f"{place} has the wrapper {unexplored[0]}. {advice}")
    _check_last_observations(learner, model, place, advice)
    vouched = has_run_in_its_env(learner) or theirs or normalises(learner)
    if is_trained(learner) and not stated and not (vouched and in_reach and theirs == explored):
        raise DecPomdpError(
            f"{place} may have been trained under other wrappers than the explored env has. If it "
            f"takes that env's observations as they are, say so by passing "
            f'observation="native". {advice}'
        )


def _leaves_the_policy_alone(wrapper: str) -> bool:
    """By its name. VecNormalize is applied."""
    return wrapper in ("TimeLimit", "VecNormalize") or "reward" in wrapper.lower()


def _check_last_observations(learner: Any, model: Model, place: str, advice: str) -> None:
    """Exploration may have missed a rare observation, so most of them must be known."""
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
    seen = flat(last, len(next(iter(last.values())) if isinstance(last, dict) else last))
    if 2 * sum(row.tobytes() in known for row in seen) <= len(seen):
        raise DecPomdpError(
            f"{place} last saw observations that the explored env does not give, so it was trained "
            f"under a wrapper. {advice}; VecNormalize is applied if you load it with that env"
        )
