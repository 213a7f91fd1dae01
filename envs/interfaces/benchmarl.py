"""A BenchMARL task for any model. BenchMARL is imported only when a task is made."""

import os
import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.episode import ModelSource
from decpomdp.envs.interfaces.parallel import TeamEnv, parallel_env


def benchmarl_task(model: ModelSource, horizon: float, **options: Any) -> Any:
    """Make a task for BenchMARL's Experiment. It needs the `benchmarl` extra.

    Critics and mixers get the true state. Agents with equal spaces form a group.

    Args:
        model: A Model, a built-in problem's name or a file's path.
        horizon: The number of steps in an episode, as in parallel_env.
        **options: The options of parallel_env, except that observations must be one-hot.

    Returns:
        The task, which is the first argument of Experiment.

    Example:
        >>> task = decpomdp.benchmarl_task("tiger", horizon=4, own_actions=True)
        >>> task.env_name(), task.supports_discrete_actions()
        ('decpomdp', True)
    """
    if options.setdefault("observation", "one_hot") != "one_hot":
        raise DecPomdpError("benchmarl_task has one-hot observations")
    parallel_env(model, horizon, **options)  # a mistake shows here, not deep in an experiment
    name = os.path.basename(model) if isinstance(model, str | os.PathLike) else "model"
    return _task_class()(name, {"model": model, "horizon": horizon, **options})


@cache
def _task_class() -> Any:
    """Define the class of tasks, whose base class exists only if BenchMARL is installed."""
    try:
        from benchmarl.environments.pettingzoo.common import PettingZooClass
    except ImportError as error:
        raise DecPomdpError(
            f"benchmarl_task needs the benchmarl extra, and for that Python 3.13 or older ({error})"
        ) from None

    class DecPomdpTask(PettingZooClass):  # type: ignore[misc]
        def get_env_fun(
            self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
        ) -> Callable[[], Any]:
            env = parallel_env(**{"render_mode": "rgb_array"} | self.config)
            env.reset(seed)
            return partial(_wrapped_copy, env, device)

        def supports_discrete_actions(self) -> bool:
            return True

        def supports_continuous_actions(self) -> bool:
            return False

        def max_steps(self, env: Any) -> Any:
            return self.config.get("max_cycles") or self.config["horizon"]

        @staticmethod
        def env_name() -> str:
            return "decpomdp"

        def __reduce__(self) -> tuple[Any, ...]:
            return partial(benchmarl_task, **self.config), ()  # pickle cannot find a local class

    return DecPomdpTask


def _wrapped_copy(env: TeamEnv, device: Any) -> Any:
    """Wrap a copy of the env for TorchRL.

    Pickling gives each copy a random stream of its own. Seeding each would make them all alike.
    """
    from torchrl.envs import PettingZooWrapper

    agents_by_spaces: dict[str, list[str]] = {}
    for agent in env.possible_agents:
        spaces = f"{env.observation_space(agent)} {env.action_space(agent)}"
        agents_by_spaces.setdefault(spaces, []).append(agent)
    groups = list(agents_by_spaces.values())
    names = ["agents"] if len(groups) == 1 else [f"agents_{index}" for index in range(len(groups))]
    return PettingZooWrapper(
        pickle.loads(pickle.dumps(env)),
        return_state=True,
        group_map=dict(zip(names, groups, strict=True)),
        use_mask=env.episode.masks is not None,
        categorical_actions=True,
        device=device,
    )
