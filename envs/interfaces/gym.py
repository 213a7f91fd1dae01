"""Any model as a Gymnasium env: for the whole team, or for one agent among fixed teammates."""

import copy
import weakref
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from decpomdp.core.arrays import Flags
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.episode import METADATA, Episode, EpisodeView, Source
from decpomdp.envs.interfaces.epymarl import gymma_time_limit
from decpomdp.envs.models.names import position
from decpomdp.policies.controller import Controller, GraphController

Step = tuple[Any, float, bool, bool, dict[str, Any]]

# The env that each teammate plays in, by the teammate's id.
_engaged: "weakref.WeakValueDictionary[int, AgentEnv]" = weakref.WeakValueDictionary()


def gym_env(model: Source, horizon: float | None = None, **options: Any) -> "JointEnv":
    """The team as one Gymnasium env with Tuple spaces and a scalar reward.

    The options are those of parallel_env.
    """
    return JointEnv(model, horizon, **options)


def agent_env(
    model: Source,
    horizon: float | None = None,
    *,
    agent: str | int,
    teammates: Mapping[str, Controller],
    **options: Any,
) -> "AgentEnv":
    """A Gymnasium env for one agent, whose teammates follow the given controllers.

    The options are those of parallel_env. A controller for the agent itself is ignored. Each env
    has teammates of its own: a controller that already plays in another one is copied.
    """
    return AgentEnv(Episode(model, horizon, **options), agent, teammates)


class _EpisodeEnv(EpisodeView, gymnasium.Env[Any, Any]):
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

    def step(self, action: Any) -> Step:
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


class JointEnv(_EpisodeEnv):
    def __init__(self, model: Source, horizon: float | None = None, **options: Any) -> None:
        if horizon is None and options.get("max_cycles") is None:
            horizon = gymma_time_limit()
        super().__init__(Episode(model, horizon, **options))
        self.n_agents = len(self.episode.action_spaces)
        self.observation_space = spaces.Tuple(self.episode.observation_spaces)
        self.action_space = spaces.Tuple(self.episode.action_spaces)


class AgentEnv(_EpisodeEnv):
    def __init__(self, episode: Episode, agent: str | int, teammates: Mapping[str, Any]) -> None:
        super().__init__(episode)
        team = episode.model.spaces.agents
        self.agent = position("agent", agent, team)
        others = {other: name for other, name in enumerate(team) if other != self.agent}
        for name in others.values():
            if not (isinstance(teammates, Mapping) and isinstance(teammates.get(name), Controller)):
                raise DecPomdpError(f"teammates needs a controller (reset and act) for {name!r}")
        self.teammates = {other: self._own(name, teammates[name]) for other, name in others.items()}
        self.observation_space = episode.observation_spaces[self.agent]
        self.action_space = episode.action_spaces[self.agent]
        self._planned: list[int] = []

    def step(self, action: Any) -> Step:
        joint = [*self._planned[: self.agent], action, *self._planned[self.agent :]]
        result = super().step(joint)
        return self._observe(), *result[1:]

    def action_masks(self) -> Flags:
        return self._masks()[self.agent].astype(bool)

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self._masks()[self.agent]} if self.episode.masks else {}

    def _own(self, name: str, mate: Controller) -> Controller:
        """A user's controller stays itself where it can, since the user may go on to train it."""
        if isinstance(mate, GraphController):
            return mate.another()
        if _engaged.setdefault(id(mate), self) is self:
            return mate
        try:
            return copy.deepcopy(mate)
        except Exception as error:
            raise DecPomdpError(
                f"the controller of {name} already plays in another env, and cannot be copied "
                f"({error}); give each env its own"
            ) from error

    def _observe(self) -> Any:
        """Teammates choose now, so that a refused action cannot make them act twice."""
        if self.episode.time == 0:
            for mate in self.teammates.values():
                mate.reset()
        observations = self.episode.observations()
        acting = self.teammates.items() if self.episode.running else ()
        self._planned = [mate.act(observations[other]) for other, mate in acting]
        return observations[self.agent]
