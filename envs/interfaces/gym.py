"""Any model as a Gymnasium env: for the whole team, or for one agent among fixed teammates."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.envs.interfaces.episode import FRAMES_A_SECOND, RENDER_MODES, Episode
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import position
from decpomdp.policies.controller import Controller

Step = tuple[Any, float, bool, bool, dict[str, Any]]


def gym_env(model: Model | FilePath, horizon: int | None = None, **options: Any) -> "JointEnv":
    """The team as one Gymnasium env with Tuple spaces and a scalar reward.

    The options are those of parallel_env.
    """
    return JointEnv(model, horizon, **options)


def agent_env(
    model: Model | FilePath,
    horizon: int | None = None,
    *,
    agent: str | int,
    teammates: Mapping[str, Controller],
    **options: Any,
) -> "AgentEnv":
    """A Gymnasium env for one agent, whose teammates follow the given controllers.

    The options are those of parallel_env. A controller for the agent itself is ignored.
    """
    return AgentEnv(model, horizon, agent=agent, teammates=teammates, **options)


class _EpisodeEnv(gymnasium.Env[Any, Any]):
    metadata = {"render_modes": RENDER_MODES, "render_fps": FRAMES_A_SECOND}  # noqa: RUF012

    def __init__(self, episode: Episode) -> None:
        self.episode, self.model, self.horizon = episode, episode.model, episode.horizon
        self.render_mode = episode.render_mode
        self.state_space = episode.encoding.state_space()

    @property  # Gymnasium's seeding and its checks read this attribute; the episode owns it
    def _np_random(self) -> np.random.Generator | None:
        return self.episode.rng

    @_np_random.setter
    def _np_random(self, rng: np.random.Generator | None) -> None:
        self.episode.rng = rng

    def _restart(self, seed: int | None) -> None:
        self.episode.reset(seed)
        if seed is not None:
            self._np_random_seed = seed

    def _result(self, observation: Any) -> Step:
        return observation, self.episode.reward, self.episode.terminated, self.episode.truncated, {}

    def state(self) -> NDArray[np.float32]:
        """The true state and the time step, both one-hot, for centralised critics."""
        return self.episode.state_vector()

    def render(self) -> Any:
        return self.episode.render()

    def close(self) -> None:
        self.episode.close()


class JointEnv(_EpisodeEnv):
    def __init__(self, model: Model | FilePath, horizon: int | None = None, **options: Any) -> None:
        super().__init__(Episode(model, horizon, **options))
        self.n_agents = len(self.model.agents)
        self.observation_space = spaces.Tuple(
            map(self.episode.encoding.space, range(self.n_agents))
        )
        self.action_space = spaces.Tuple(map(spaces.Discrete, self.model.names.action_counts))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._restart(seed)
        return self.episode.observations(), {}

    def step(self, action: Any) -> Step:
        if not hasattr(action, "__len__"):
            raise DecPomdpError(f"expected an action for each agent, not {action!r:.80}")
        self.episode.step(action)
        return self._result(self.episode.observations())


class AgentEnv(_EpisodeEnv):
    def __init__(
        self,
        model: Model | FilePath,
        horizon: int | None = None,
        *,
        agent: str | int,
        teammates: Mapping[str, Controller],
        **options: Any,
    ) -> None:
        super().__init__(Episode(model, horizon, **options))
        self.agent = position("agent", agent, self.model.agents)
        self.teammates: dict[int, Controller] = {}
        for other, name in enumerate(self.model.agents):
            if other == self.agent:
                continue
            if not isinstance(teammates, Mapping) or not isinstance(
                teammates.get(name), Controller
            ):
                raise DecPomdpError(f"teammates needs a controller (reset and act) for {name!r}")
            self.teammates[other] = teammates[name]
        self.observation_space = self.episode.encoding.space(self.agent)
        self.action_space = spaces.Discrete(self.model.names.action_counts[self.agent])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._restart(seed)
        for controller in self.teammates.values():
            controller.reset()
        return self._observe(), {}

    def step(self, action: Any) -> Step:
        others = self._planned if self.episode.started else []
        self.episode.step([*others[: self.agent], action, *others[self.agent :]])
        return self._result(self._observe())

    def _observe(self) -> Any:
        """Teammates choose now, so that a refused action cannot make them act twice."""
        observations = self.episode.observations()
        acting = self.teammates.items() if self.episode.running else ()
        self._planned: list[int] = [mate.act(observations[other]) for other, mate in acting]
        return observations[self.agent]
