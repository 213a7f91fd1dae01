"""An env with EPyMARL's own interface, for any model. EPyMARL itself is not imported."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Vectors
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.episode import Episode, EpisodeView, ModelSource

MAX_STACK_DEPTH = 6  # frames from an env's constructor up to GymmaWrapper's, with some to spare


def epymarl_env(
    key: ModelSource,
    time_limit: int,
    *,
    seed: int | None = None,
    common_reward: bool = True,
    reward_scalarisation: str = "sum",
    pretrained_wrapper: None = None,
    **options: Any,
) -> "PyMarlEnv":
    """Make an env for EPyMARL. Add this function to its `envs.REGISTRY`.

    Mixers and critics get the true state. Agents get one-hot observations and action masks.

    Args:
        key: A Model, a built-in problem's name or a file's path.
        time_limit: The horizon.
        seed: Seeds the episodes.
        common_reward: Whether a step returns the team's reward once, or once for each agent.
        reward_scalarisation: EPyMARL passes this, and it is ignored: the team's reward counts once.
        pretrained_wrapper: EPyMARL passes this too. It must be None.
        **options: The options of parallel_env, except that observations must be one-hot.

    Returns:
        The env, already reset.

    Example:
        >>> env = decpomdp.epymarl_env("tiger", time_limit=4, seed=0)
        >>> env.get_env_info()
        {'state_shape': 7, 'obs_shape': 8, 'n_actions': 3, 'n_agents': 2, 'episode_limit': 4}
    """
    if pretrained_wrapper or options.setdefault("observation", "one_hot") != "one_hot":
        raise DecPomdpError("epymarl_env has one-hot observations, and no pretrained_wrapper")
    if "horizon" in options:
        raise DecPomdpError("epymarl_env takes its horizon from time_limit")
    episode = Episode(key, time_limit, **options)
    episode.reset(seed)
    return PyMarlEnv(episode, common_reward)


def gymma_time_limit() -> int | None:
    """Return the time limit of the GymmaWrapper that is making an env now, if there is one.

    This wrapper of EPyMARL does not pass its limit on to the env, so our default horizon would
    silently end its episodes early. The limit is therefore read from the call stack.
    """
    frame = inspect.currentframe()
    for _ in range(MAX_STACK_DEPTH):
        if (frame := frame and frame.f_back) is None:
            break
        if frame.f_code.co_qualname == "GymmaWrapper.__init__":
            return frame.f_locals.get("time_limit")
    return None


class PyMarlEnv(EpisodeView):
    """The env that epymarl_env returns.

    EPyMARL needs equal shapes for all agents, so observations and masks are padded with zeros.
    """

    def __init__(self, episode: Episode, common_reward: bool) -> None:
        super().__init__(episode)
        self.common_reward = common_reward
        self.episode_limit = episode.max_cycles
        self.n_agents = len(episode.action_spaces)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.episode.reset(seed)
        return self.get_obs(), {}

    def step(self, actions: Sequence[Any]) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        episode = self.episode
        episode.step(actions.tolist() if hasattr(actions, "tolist") else actions)
        reward = episode.reward if self.common_reward else [episode.reward] * self.n_agents
        # This key makes EPyMARL bootstrap from the last state of a truncated episode.
        info = {"episode_limit": True} if episode.truncated else {}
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
        """Do nothing. EPyMARL calls this on every env, but only StarCraft has replays."""


def _padded(rows: Sequence[Any]) -> Any:
    table = np.zeros((len(rows), max(map(len, rows))), rows[0].dtype)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
