"""Any model as a task of BenchMARL, which is imported only when one is made."""

import os
import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.episode import Source
from decpomdp.envs.interfaces.parallel import TeamEnv, parallel_env


def benchmarl_task(model: Source, horizon: float, **options: Any) -> Any:
    """A task for BenchMARL's Experiment, whose critics and mixers get the true state.

    The options are those of parallel_env, but observations are one-hot. Agents with equal spaces
    form a group.
    """
    if options.setdefault("observation", "one_hot") != "one_hot":
        raise DecPomdpError("benchmarl_task has one-hot observations")
    parallel_env(model, horizon, **options)  # a mistake shows here, not deep in an experiment
    name = os.path.basename(model) if isinstance(model, str | os.PathLike) else "model"
    return _task_class()(name, {"model": model, "horizon": horizon, **options})


@cache
def _task_class() -> Any:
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
            return partial(benchmarl_task, **self.config), ()

    return DecPomdpTask


def _wrapped_copy(env: TeamEnv, device: Any) -> Any:
    """A pickled copy draws numbers of its own, where one seed would make all copies alike."""
    from torchrl.envs import PettingZooWrapper

    alike: dict[str, list[str]] = {}
    for agent in env.possible_agents:
        alike.setdefault(f"{env.observation_space(agent)} {env.action_space(agent)}", []).append(
            agent
        )
    names = ["agents"] if len(alike) == 1 else [f"agents_{own}" for own in range(len(alike))]
    return PettingZooWrapper(
        pickle.loads(pickle.dumps(env)),
        return_state=True,
        group_map=dict(zip(names, alike.values(), strict=True)),
        use_mask=env.episode.masks is not None,
        categorical_actions=True,
        device=device,
    )
