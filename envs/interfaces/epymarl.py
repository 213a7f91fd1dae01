"""Any model as an env of EPyMARL, which has an interface of its own. Nothing here imports it."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Vectors
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.episode import Episode, EpisodeView, Source

CALLERS = 6  # from an env's constructor up to that of EPyMARL's wrapper, with some to spare


def epymarl_env(
    key: Source,
    time_limit: int,
    *,
    seed: int | None = None,
    common_reward: bool = True,
    reward_scalarisation: str = "sum",
    pretrained_wrapper: None = None,
    **options: Any,
) -> "PyMarlEnv":
    """An entry for EPyMARL's `envs.REGISTRY`, whose critics and mixers get the true state.

    `key` is a model, a built-in's name or a file, and `time_limit` is the horizon. The options are
    those of parallel_env, but observations are one-hot. The team's reward counts once, whatever
    `reward_scalarisation` says.
    """
    if pretrained_wrapper or options.setdefault("observation", "one_hot") != "one_hot":
        raise DecPomdpError("epymarl_env has one-hot observations, and no pretrained_wrapper")
    if "horizon" in options:
        raise DecPomdpError("epymarl_env takes its horizon from time_limit")
    episode = Episode(key, time_limit, **options)
    episode.reset(seed)
    return PyMarlEnv(episode, common_reward)


def gymma_time_limit() -> int | None:
    """That of EPyMARL's GymmaWrapper, if it is making an env just now.

    It passes the limit to no env, and a default horizon would silently end its episodes early.
    """
    frame = inspect.currentframe()
    for _ in range(CALLERS):
        if (frame := frame and frame.f_back) is None:
            break
        if frame.f_code.co_qualname == "GymmaWrapper.__init__":
            return frame.f_locals.get("time_limit")
    return None


class PyMarlEnv(EpisodeView):
    """Observations and masks are padded with zeros, to those of the agent that has the most."""

    def __init__(self, episode: Episode, common_reward: bool) -> None:
        super().__init__(episode)
        self.common_reward, self.episode_limit = common_reward, episode.max_cycles
        self.n_agents = len(episode.action_spaces)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.episode.reset(seed)
        return self.get_obs(), {}

    def step(self, actions: Sequence[Any]) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        episode = self.episode
        episode.step(actions.tolist() if hasattr(actions, "tolist") else actions)
        reward = episode.reward if self.common_reward else [episode.reward] * self.n_agents
        info = {"episode_limit": True} if episode.truncated else {}  # so that it bootstraps
        return self.get_obs(), reward, episode.terminated, episode.truncated, info

    def get_obs(self) -> Vectors:
        return np.asarray(_padded(self.episode.observations()))

    def get_state(self) -> Vectors:
        return self.state()

    def get_avail_actions(self) -> list[list[int]]:
        return _padded(self._masks()).tolist()  # type: ignore[no-any-return]

    def get_env_info(self) -> dict[str, int]:
        return {
            "state_shape": self.state_space.shape[0],
            "obs_shape": self.get_obs().shape[1],
            "n_actions": max(self.model.spaces.action_counts),
            "n_agents": self.n_agents,
            "episode_limit": self.episode_limit,
        }

    def get_stats(self) -> dict[str, float]:
        return {}

    def save_replay(self) -> None:
        """EPyMARL asks every env to, and only StarCraft can."""


def _padded(rows: Sequence[Any]) -> Any:
    table = np.zeros((len(rows), max(map(len, rows))), rows[0].dtype)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
