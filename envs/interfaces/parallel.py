"""Any model as a PettingZoo env."""

import copy
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.interfaces.episode import METADATA, Episode, EpisodeView, Source

ByAgent = dict[str, Any]


def parallel_env(model: Source, horizon: float | None = None, **options: Any) -> "TeamEnv":
    """A PettingZoo parallel env for a model, a built-in problem's name or a file.

    Every agent receives the team's reward. The last step terminates, and so does a terminal state.
    If some actions are forbidden, each agent's info has an `action_mask`. The options are:

    - `observation`: "index", or "one_hot" for float32 vectors that hold the time step, the last
      `history` observations and, with `own_actions=True`, the agent's last `history` actions.
    - `max_cycles`: truncate after this many steps. It is the horizon if none is given (else 10).
      A horizon of math.inf needs it, and then no vector holds the time step.
    - `render_mode`: "ansi", "rgb_array" or "human".
    - a built-in problem's own parameters.
    """
    return TeamEnv(Episode(model, horizon, **options))


def aec_env(model: Source, horizon: float | None = None, **options: Any) -> AECEnv[str, Any, Any]:
    """The same as parallel_env, with the agents taking turns to hand in their actions."""
    parallel = parallel_env(model, horizon, **options)
    env: Any = OrderEnforcingWrapper(InTurns(parallel))
    env.model, env.horizon = parallel.model, parallel.horizon
    return env  # type: ignore[no-any-return]


class InTurns(parallel_to_aec_wrapper[str, Any, Any]):
    """Checks each action as it is handed in, so that a refused one can be replaced."""

    env: "TeamEnv"

    def step(self, action: Any) -> None:
        if self.env.episode.running:
            self.env.episode.check_action(self.possible_agents.index(self.agent_selection), action)
        super().step(action)


class TeamEnv(EpisodeView, ParallelEnv[str, Any, Any]):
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
        episode, team = self.episode, self.agents
        try:
            chosen = [actions[agent] for agent in team]
        except (KeyError, TypeError, IndexError):
            raise DecPomdpError(
                f"expected a dict with an action for each of {team}, not {actions!r:.80}"
            ) from None
        episode.step(chosen)
        if not episode.running:
            self.agents = []
        # Fresh dicts, as wrappers write into them; infos keep their keys, as TorchRL fixes those.
        observations, rewards, terminations, truncations = {}, {}, {}, {}
        infos: ByAgent = {}
        seen = iter(episode.observations())
        for agent in team:
            observations[agent], rewards[agent], infos[agent] = next(seen), episode.reward, {}
            terminations[agent], truncations[agent] = episode.terminated, episode.truncated
        infos = self._infos() if episode.masks else infos
        return observations, rewards, terminations, truncations, infos

    def _infos(self) -> ByAgent:
        if not self.episode.masks:
            return {agent: {} for agent in self.possible_agents}
        masks = zip(self.possible_agents, self._masks(), strict=True)
        return {agent: {"action_mask": own} for agent, own in masks}
