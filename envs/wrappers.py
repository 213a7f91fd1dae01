"""The wrappers around an env, and which of them are known to change nothing that matters."""

from typing import Any

# Where the wrappers of Gymnasium, PettingZoo, SuperSuit and Stable-Baselines3 keep what they wrap.
INNER = ("env", "aec_env", "par_env", "venv", "envs", "vec_envs", "_env")
METHODS = {"reset", "step", "step_wait", "last", "observe"}
DEEPEST = 50  # far more wrappers than anyone stacks; it ends the search if they form a circle

# By library, those that pass on observations, masks, actions, rewards and ends as they are.
CLEAR = {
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
    """The envs directly inside it."""
    for name in INNER:
        inner = getattr(env, "__dict__", {}).get(name)
        envs = inner if isinstance(inner, list | tuple) else [inner]
        if envs and all(map(is_env, envs)):
            return [*envs]
    return []


def layers_of(env: Any, depth: int = DEEPEST) -> list[Any]:
    """The env and all that it wraps. The innermost come in the order of their rows."""
    inside = wrapped_by(env) if depth else []
    return [env, *(layer for inner in inside for layer in layers_of(inner, depth - 1))]


def is_among(layer: object, classes: dict[str, tuple[str, ...]]) -> bool:
    """A subclass is not, as it may do anything; nor is an object whose methods were replaced."""
    names = classes.get(type(layer).__module__.partition(".")[0], ())
    return type(layer).__name__ in names and not vars(layer).keys() & METHODS


def wrappers_of(env: object) -> tuple[str, ...]:
    """The names of those that may change something, in order of the alphabet."""
    wrappers = [layer for layer in layers_of(env) if wrapped_by(layer)]
    return tuple(sorted({type(layer).__name__ for layer in wrappers if not is_among(layer, CLEAR)}))
