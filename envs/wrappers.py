"""The wrappers around an env, and which of them are known to change nothing that matters."""

import math
from typing import Any

# Where the wrappers of Gymnasium, PettingZoo, SuperSuit and Stable-Baselines3 keep what they wrap.
INNER_ENV_ATTRIBUTES = ("env", "aec_env", "par_env", "venv", "envs", "vec_envs", "_env")
STEPPING_METHODS = {"reset", "step", "step_wait", "last", "observe"}
MAX_DEPTH = 50  # far more wrappers than anyone stacks; it ends the search if they form a circle

# By library, the wrappers that pass on observations, masks, actions, rewards and ends unchanged.
TRANSPARENT_WRAPPERS = {
    "decpomdp": ("AgentEnv", "BatchEnv", "TeamAecEnv", "JointEnv", "PyMarlEnv", "TeamEnv"),
    "gymnasium": (
        "Autoreset", "HumanRendering", "OrderEnforcing", "PassiveEnvChecker",
        "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "SyncVectorEnv",
    ),
    "pettingzoo": (
        "AssertOutOfBoundsWrapper", "BaseParallelWrapper", "BaseWrapper", "CaptureStdoutWrapper",
        "OrderEnforcingWrapper", "aec_to_parallel_wrapper", "parallel_to_aec_wrapper",
    ),
    "stable_baselines3": ("DummyVecEnv", "Monitor", "VecCheckNan", "VecMonitor"),
    "supersuit": ("ConcatVecEnv", "MarkovVectorEnv", "SB3VecEnvWrapper"),
    "torchrl": ("PettingZooWrapper",),
}  # fmt: skip


def is_env(candidate: object) -> bool:
    return all(callable(getattr(candidate, method, None)) for method in ("reset", "step"))


def wrapped_by(env: object) -> list[Any]:
    """List the envs directly inside a wrapper. A vector env has several, and a bare env none."""
    for name in INNER_ENV_ATTRIBUTES:
        inner = getattr(env, "__dict__", {}).get(name)
        envs = inner if isinstance(inner, list | tuple) else [inner]
        if envs and all(map(is_env, envs)):
            return [*envs]
    return []


def layers_of(env: Any, depth: int = MAX_DEPTH) -> list[Any]:
    """List an env and all that it wraps, depth first, so a vector env's copies stay in order."""
    inside = wrapped_by(env) if depth else []
    return [env, *(layer for inner in inside for layer in layers_of(inner, depth - 1))]


def time_limit_of(env: Any) -> float:
    """The steps after which a TimeLimit around the env cuts its episodes, or math.inf."""
    limits = [getattr(layer, "__dict__", {}).get("_max_episode_steps") for layer in layers_of(env)]
    return min((limit for limit in limits if isinstance(limit, int)), default=math.inf)


def is_among(layer: object, classes: dict[str, tuple[str, ...]]) -> bool:
    """Whether a layer is of one of these classes, which are given by library and name.

    A subclass does not count, as it may do anything. Nor does an object with replaced methods.
    """
    names = classes.get(type(layer).__module__.partition(".")[0], ())
    return type(layer).__name__ in names and not vars(layer).keys() & STEPPING_METHODS


def wrappers_of(env: object) -> tuple[str, ...]:
    """Name the wrappers around an env that may change something, in alphabetical order."""
    wrappers = [layer for layer in layers_of(env) if wrapped_by(layer)]
    return tuple(
        sorted(
            {
                type(layer).__name__
                for layer in wrappers
                if not is_among(layer, TRANSPARENT_WRAPPERS)
            }
        )
    )
