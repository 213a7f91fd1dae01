"""PettingZoo's parallel and AEC envs, for any model."""

import copy
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.interfaces.episode import METADATA, Episode, EpisodeView, ModelSource

ByAgent = dict[str, Any]


def parallel_env(model: ModelSource, horizon: float | None = None, **options: Any) -> "TeamEnv":
    """Make a PettingZoo parallel env, in which all agents act at once.

    Every agent receives the team's reward, undiscounted. An episode terminates at the horizon or
    in a terminal state. If the model forbids some actions, each agent's info has an `action_mask`.

    Args:
        model: A Model, a built-in problem's name or a file's path.
        horizon: The number of steps in an episode. By default it is `max_cycles`, or an explored
            model's own horizon, or 10. It may be math.inf if `max_cycles` is given.
        **options: A built-in problem's parameters, and any of these.

            - `observation`: "index" (the default), or "one_hot" for float32 vectors. These hold
              the latest observations and, if the horizon is finite, the time step.
            - `history`: How many observations a one-hot vector holds. The default is 1.
            - `own_actions`: Whether it also holds as many of the agent's own actions.
            - `max_cycles`: Episodes are truncated after this many steps.
            - `render_mode`: "ansi", "rgb_array" or "human".

    Returns:
        The env. Its `model` is the problem, and `state()` gives the true state.

    Example:
        Both agents listen, which costs the team 2.

        >>> env = decpomdp.parallel_env("tiger", horizon=4)
        >>> observations, infos = env.reset(seed=0)
        >>> observations, rewards, *_ = env.step({"agent_0": 0, "agent_1": 0})
        >>> rewards
        {'agent_0': -2.0, 'agent_1': -2.0}
    """
    return TeamEnv(Episode(model, horizon, **options))


def aec_env(
    model: ModelSource, horizon: float | None = None, **options: Any
) -> AECEnv[str, Any, Any]:
    """Make a PettingZoo AEC env, in which the agents hand in their actions one after another.

    The problem is that of parallel_env. It advances by one step when all agents have acted.

    Args:
        model: A Model, a built-in problem's name or a file's path.
        horizon: The number of steps in an episode, as in parallel_env.
        **options: The options of parallel_env.

    Returns:
        The env.

    Example:
        >>> env = decpomdp.aec_env("tiger", horizon=4)
        >>> env.reset(seed=0)
        >>> env.step(0)
        >>> env.agent_selection
        'agent_1'
    """
    parallel = parallel_env(model, horizon, **options)
    env: Any = OrderEnforcingWrapper(TeamAecEnv(parallel))
    env.model = parallel.model
    env.horizon = parallel.horizon
    return env  # type: ignore[no-any-return]


class TeamAecEnv(parallel_to_aec_wrapper[str, Any, Any]):
    """The AEC form of a TeamEnv. It checks each action at once, so a refused one can be redone."""

    env: "TeamEnv"

    def step(self, action: Any) -> None:
        if self.env.episode.running:
            self.env.episode.check_action(self.possible_agents.index(self.agent_selection), action)
        super().step(action)


class TeamEnv(EpisodeView, ParallelEnv[str, Any, Any]):
    """The env that parallel_env returns."""

    def __init__(self, episode: Episode) -> None:
        super().__init__(episode)
        self.metadata = copy.deepcopy(METADATA) | {"name": "decpomdp_v0", "is_parallelizable": True}
        self.possible_agents = team = list(episode.model.spaces.agents)
        self.agents = []
        self.observation_spaces = dict(zip(team, episode.observation_spaces, strict=True))
        self.action_spaces = dict(zip(team, episode.action_spaces, strict=True))

    @property
    def max_cycles(self) -> int:
        return self.episode.max_cycles

    @max_cycles.setter
    def max_cycles(self, cycles: int) -> None:
        self.episode.max_cycles = whole_number("max_cycles", cycles)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        self.episode.reset(seed)
        self.agents = team = self.possible_agents.copy()
        return dict(zip(team, self.episode.observations(), strict=True)), self._infos()

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        episode = self.episode
        team = self.agents
        try:
            joint_action = [actions[agent] for agent in team]
        except (KeyError, TypeError, IndexError):
            raise DecPomdpError(
                f"expected a dict with an action for each of {team}, not {actions!r:.80}"
            ) from None
        episode.step(joint_action)
        if not episode.running:
            self.agents = []
        # Wrappers write into these dicts, so each step makes new ones. One plain loop is fastest.
        observations, rewards, terminations, truncations = {}, {}, {}, {}
        infos: ByAgent = {}
        next_observations = iter(episode.observations())
        for agent in team:
            observations[agent] = next(next_observations)
            rewards[agent] = episode.reward
            terminations[agent] = episode.terminated
            truncations[agent] = episode.truncated
            infos[agent] = {}
        if episode.masks:
            infos = self._infos()
        return observations, rewards, terminations, truncations, infos

    def _infos(self) -> ByAgent:
        """Each agent's info. Its keys are the same at every step, as TorchRL requires."""
        if not self.episode.masks:
            return {agent: {} for agent in self.possible_agents}
        masks = zip(self.possible_agents, self._masks(), strict=True)
        return {agent: {"action_mask": mask} for agent, mask in masks}
