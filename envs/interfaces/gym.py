"""Gymnasium envs for any model: for the whole team, or for one agent among fixed teammates."""

import copy
import weakref
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from decpomdp.core.arrays import Flags
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.episode import METADATA, Episode, EpisodeView, ModelSource
from decpomdp.envs.interfaces.epymarl import gymma_time_limit
from decpomdp.envs.models.names import position
from decpomdp.policies.controller import Controller, GraphController

GymStep = tuple[Any, float, bool, bool, dict[str, Any]]

# By a controller's id, the env that it plays in. Two envs must not share a controller's memory.
_env_of_teammate: "weakref.WeakValueDictionary[int, AgentEnv]" = weakref.WeakValueDictionary()


def gym_env(model: ModelSource, horizon: float | None = None, **options: Any) -> "JointEnv":
    """Make a Gymnasium env for the whole team, with Tuple spaces and one scalar reward.

    Args:
        model: A Model, a built-in problem's name or a file's path.
        horizon: The number of steps in an episode, as in parallel_env.
        **options: The options of parallel_env.

    Returns:
        The env. Its observations and actions are tuples with one entry for each agent.

    Example:
        >>> env = decpomdp.gym_env("tiger", horizon=1)
        >>> observations, info = env.reset(seed=0)
        >>> observations, reward, terminated, truncated, info = env.step((0, 0))
        >>> reward, terminated
        (-2.0, True)
    """
    return JointEnv(model, horizon, **options)


def agent_env(
    model: ModelSource,
    horizon: float | None = None,
    *,
    agent: str | int,
    teammates: Mapping[str, Controller],
    **options: Any,
) -> "AgentEnv":
    """Make a Gymnasium env for one agent, whose teammates follow fixed controllers.

    Args:
        model: A Model, a built-in problem's name or a file's path.
        horizon: The number of steps in an episode, as in parallel_env.
        agent: The name or the index of the agent that the caller controls.
        teammates: A Controller for each other agent, by name. One for `agent` itself is ignored.
            Envs never share a teammate: one that already plays in another env is copied.
        **options: The options of parallel_env. They also apply to the teammates' observations.

    Returns:
        The env. It has that agent's observations and actions, and the team's reward.

    Example:
        >>> class Listener:
        ...     def reset(self): pass
        ...     def act(self, observation): return 0
        >>> env = decpomdp.agent_env("tiger", 4, agent="agent_0", teammates={"agent_1": Listener()})
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, *_ = env.step(0)
        >>> reward
        -2.0
    """
    return AgentEnv(Episode(model, horizon, **options), agent, teammates)


class _GymEpisodeEnv(EpisodeView, gymnasium.Env[Any, Any]):
    """Gymnasium's reset and step for an Episode, with joint actions and observations."""

    metadata = METADATA

    @property  # Gymnasium's seeding and its checks read this attribute; the episode owns it
    def _np_random(self) -> np.random.Generator | None:
        return self.episode.rng

    @_np_random.setter
    def _np_random(self, rng: np.random.Generator | None) -> None:
        self.episode.rng = rng

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self.episode.reset(seed)
        if seed is not None:
            self._np_random_seed = seed
        return self._observe(), self._info()

    def step(self, action: Any) -> GymStep:
        if not hasattr(action, "__len__"):
            raise DecPomdpError(f"expected an action for each agent, not {action!r:.80}")
        episode = self.episode
        episode.step(action)
        info = self._info() if episode.masks else {}
        return episode.observations(), episode.reward, episode.terminated, episode.truncated, info

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self._masks()} if self.episode.masks else {}

    def _observe(self) -> Any:
        return self.episode.observations()


class JointEnv(_GymEpisodeEnv):
    """The env that gym_env returns."""

    def __init__(self, model: ModelSource, horizon: float | None = None, **options: Any) -> None:
        if horizon is None and options.get("max_cycles") is None:
            horizon = gymma_time_limit()
        super().__init__(Episode(model, horizon, **options))
        self.n_agents = len(self.episode.action_spaces)
        self.observation_space = spaces.Tuple(self.episode.observation_spaces)
        self.action_space = spaces.Tuple(self.episode.action_spaces)


class AgentEnv(_GymEpisodeEnv):
    """The env that agent_env returns. Its `agent` and the keys of `teammates` are indices."""

    def __init__(self, episode: Episode, agent: str | int, teammates: Mapping[str, Any]) -> None:
        super().__init__(episode)
        team = episode.model.spaces.agents
        self.agent = position("agent", agent, team)
        others = {other: name for other, name in enumerate(team) if other != self.agent}
        for name in others.values():
            if not (isinstance(teammates, Mapping) and isinstance(teammates.get(name), Controller)):
                raise DecPomdpError(f"teammates needs a controller (reset and act) for {name!r}")
        self.teammates = {
            other: self._unshared(name, teammates[name]) for other, name in others.items()
        }
        self.observation_space = episode.observation_spaces[self.agent]
        self.action_space = episode.action_spaces[self.agent]
        self._teammate_actions: list[int] = []

    def step(self, action: Any) -> GymStep:
        joint_action = self._teammate_actions.copy()
        joint_action.insert(self.agent, action)
        result = super().step(joint_action)
        return self._observe(), *result[1:]

    def action_masks(self) -> Flags:
        return self._masks()[self.agent].astype(bool)

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self._masks()[self.agent]} if self.episode.masks else {}

    def _unshared(self, name: str, teammate: Controller) -> Controller:
        """Return a controller that plays in no other env.

        A user's controller is copied only if necessary, since the user may go on to train it.
        """
        if isinstance(teammate, GraphController):
            return teammate.another()
        if _env_of_teammate.setdefault(id(teammate), self) is self:
            return teammate
        try:
            return copy.deepcopy(teammate)
        except Exception as error:
            raise DecPomdpError(
                f"the controller of {name} already plays in another env, and cannot be copied "
                f"({error}); give each env its own"
            ) from error

    def _observe(self) -> Any:
        """Return the agent's observation, and let the teammates choose their next actions.

        If they chose in step(), a refused action would make them act twice on one observation.
        """
        if self.episode.time == 0:
            for teammate in self.teammates.values():
                teammate.reset()
        observations = self.episode.observations()
        acting = self.teammates.items() if self.episode.running else ()
        self._teammate_actions = [teammate.act(observations[other]) for other, teammate in acting]
        return observations[self.agent]
