"""A Gymnasium vector env that steps thousands of episodes at once, in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from decpomdp.core.arrays import Flags, Floats, Ints, Vectors
from decpomdp.core.errors import DecPomdpError, check_seed, whole_number
from decpomdp.core.limits import check_size
from decpomdp.envs.encoding import ALL_EPISODES, EpisodeIndex
from decpomdp.envs.interfaces.episode import Episode, ModelSource, checked_action
from decpomdp.envs.problems.unwrapping import ModelEnv

MAX_AGENTS_IN_ALL_ENVS = 100_000_000  # their spaces and observations then take gigabytes


def vector_env(
    model: ModelSource,
    horizon: float | None = None,
    *,
    num_envs: int,
    max_episode_steps: int | None = None,
    **options: Any,
) -> "BatchEnv":
    """Make a Gymnasium vector env, which steps many copies of gym_env at once in NumPy.

    The step after an episode's end starts a new episode in its place. The env does not render.

    Args:
        model: A Model, a built-in problem's name or a file's path.
        horizon: The number of steps in an episode, as in parallel_env.
        num_envs: The number of episodes that run side by side.
        max_episode_steps: Episodes are truncated after this many steps, as by Gymnasium's
            TimeLimit.
        **options: The options of parallel_env, except `render_mode`.

    Returns:
        The env. Its observations and actions are tuples of one array for each agent.

    Example:
        >>> env = decpomdp.vector_env("tiger", horizon=4, num_envs=3)
        >>> observations, info = env.reset(seed=0)
        >>> observations, rewards, *_ = env.step(([0, 0, 0], [0, 0, 0]))
        >>> rewards.tolist()
        [-2.0, -2.0, -2.0]
    """
    return BatchEnv(Episode(model, horizon, **options), num_envs, max_episode_steps)


class EpisodeGenerators:
    """Stands in for one random generator, and draws for each episode from its own."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = generators

    def random(self, size: int | tuple[int, ...]) -> Floats:
        """Draw uniform numbers. The first axis of `size` runs over the episodes."""
        shape = size[1:] if isinstance(size, tuple) else None
        return np.array([generator.random(shape) for generator in self.generators])


class BatchEnv(ModelEnv, VectorEnv[Any, Any, Any]):
    """The env that vector_env returns.

    Its Episode never runs. That is only a template for the spaces, the masks and the encoding.
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self, template: Episode, num_envs: int, max_episode_steps: int | None = None
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        self.n_agents = len(template.action_spaces)
        check_size("agents in all envs", num_envs * self.n_agents, MAX_AGENTS_IN_ALL_ENVS)
        if template.render_mode:
            raise DecPomdpError("the vector env does not render; use gym_env or parallel_env")
        self._template = template
        self.model = template.model
        self.horizon = template.horizon
        self._max_episode_steps = None
        if max_episode_steps not in (None, -1):  # in Gymnasium, -1 also means no limit
            self._max_episode_steps = whole_number("max_episode_steps", max_episode_steps)
        self.single_observation_space = spaces.Tuple(template.observation_spaces)
        self.single_action_space = spaces.Tuple(template.action_spaces)
        self.single_state_space = template.state_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        self._states: Any = None  # [episode, ...], from the first reset on
        self._seen = [np.full(num_envs, symbol) for symbol in template.start_symbols]  # [agent]
        self._time = np.zeros(num_envs, np.int64)
        self._finished = np.zeros(num_envs, bool)  # these restart at the next step
        self._windows = template.encoding.windows(num_envs)
        self._generators: np.ndarray | None = None  # one for each episode, after a list of seeds

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start all episodes anew, or only those that `options["reset_mask"]` marks.

        With a list of seeds, each episode draws the same numbers as a gym_env with its seed.
        """
        episodes = self._episodes_to_reset((options or {}).get("reset_mask"))
        if isinstance(seed, list | tuple | np.ndarray):
            self._seed_each(seed, episodes)
        elif seed is not None:
            super().reset(seed=check_seed(seed))
            self._generators = None
        self._begin(episodes)
        return self._observations(), self._info()

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        self._require_start("step")
        finished = np.flatnonzero(self._finished)
        rewards = np.zeros(self.num_envs)
        if len(finished) < self.num_envs:
            running = np.flatnonzero(~self._finished) if len(finished) else ALL_EPISODES
            rewards[running] = self._advance(running, self._checked_actions(actions, running))
        terminated = self._time == self.horizon
        if self.model.simulator.can_end:
            terminated |= self.model.simulator.terminal(self._states)
        truncated = (self._time >= self._template.max_cycles) & ~terminated
        if self._max_episode_steps:
            truncated |= self._time >= self._max_episode_steps
        if len(finished):
            self._begin(finished)
            terminated[finished] = truncated[finished] = False
        self._finished = terminated | truncated
        return self._observations(), rewards, terminated, truncated, self._info()

    def state(self) -> Vectors:
        """Each episode's true state and the time step, both one-hot."""
        self._require_start("state")
        return self._template.state_vectors(self._states, self._time)

    def action_masks(self) -> Flags:
        """All agents' action masks side by side, as [episode, action]."""
        self._require_start("action_masks")
        return np.hstack(self._template.action_masks_for(self._seen)).astype(bool)

    def _begin(self, episodes: EpisodeIndex) -> None:
        simulator = self.model.simulator
        rng = self._rng(episodes)
        states = simulator.first_states(len(self._time[episodes]), rng)
        if self._states is None:
            self._states = states
        seen = simulator.first_observations(states, rng) or self._template.start_symbols
        self._states[episodes] = states
        self._time[episodes] = 0
        self._finished[episodes] = False
        for symbols, first in zip(self._seen, seen, strict=True):
            symbols[episodes] = first
        for window in self._windows:
            window.begin(seen[window.agent], episodes)

    def _advance(self, episodes: EpisodeIndex, actions: list[Ints]) -> Floats:
        states, seen, rewards = self.model.simulator.step(
            self._states[episodes], actions, self._rng(episodes)
        )
        self._states[episodes] = states
        self._time[episodes] += 1
        for symbols, latest in zip(self._seen, seen, strict=True):
            symbols[episodes] = latest
        for window in self._windows:
            window.push(actions[window.agent], seen[window.agent], episodes)
        return np.asarray(rewards)

    def _observations(self) -> tuple[Any, ...]:
        vectors = [window.vectors() for window in self._windows]
        return tuple(vectors or map(np.copy, self._seen))

    def _info(self) -> dict[str, Any]:
        if self._template.masks is None:
            return {}
        masks = self._template.action_masks_for(self._seen)
        return {"action_mask": masks, "_action_mask": np.ones(self.num_envs, bool)}

    def _rng(self, episodes: EpisodeIndex) -> Any:
        if self._generators is None:
            return self.np_random
        return EpisodeGenerators(list(self._generators[episodes]))

    def _seed_each(self, seeds: Any, episodes: EpisodeIndex) -> None:
        if np.ndim(seeds) != 1 or len(seeds) != self.num_envs:
            raise DecPomdpError(
                f"expected one seed, or a list of {self.num_envs}, not {seeds!r:.80}"
            )
        checked = [None if seed is None else check_seed(seed) for seed in seeds]
        if self._generators is None:
            self._generators = np.array(self.np_random.spawn(self.num_envs))
        for episode in np.arange(self.num_envs)[episodes]:
            if checked[episode] is not None:
                self._generators[episode] = np.random.default_rng(checked[episode])

    def _episodes_to_reset(self, given: Any) -> EpisodeIndex:
        if given is None:
            return ALL_EPISODES
        mask = np.asarray(given)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise DecPomdpError(f"reset_mask must be {self.num_envs} booleans, not {given!r:.80}")
        if self._states is None and not mask.all():
            raise DecPomdpError("the first reset must be of all episodes, whatever reset_mask says")
        return np.flatnonzero(mask)

    def _require_start(self, method: str) -> None:
        if self._states is None:
            self._template.require_start(method)  # raises, as the template is never reset

    def _checked_actions(self, actions: Any, episodes: EpisodeIndex) -> list[Ints]:
        """Check the actions in these episodes, and return them as [agent][episode]."""
        if not hasattr(actions, "__len__") or len(actions) != self.n_agents:
            raise DecPomdpError(f"expected an array of actions for each of {self.n_agents} agents")
        names = self.model.spaces
        arrays = [np.asarray(agent_actions) for agent_actions in actions]
        for name, array, count in zip(names.agents, arrays, names.action_counts, strict=True):
            if array.shape != (self.num_envs,) or array.dtype.kind not in "iu":
                raise DecPomdpError(
                    f"the actions of {name} must be {self.num_envs} whole numbers, "
                    f"not an array of {array.dtype} with shape {array.shape}"
                )
            for extreme in (array[episodes].min(), array[episodes].max()):
                checked_action(name, int(extreme), count)
        chosen: list[Ints] = [array[episodes].astype(np.int64, copy=False) for array in arrays]
        for agent, masks in enumerate(self._template.masks or ()):
            symbols = self._seen[agent][episodes]
            forbidden = np.flatnonzero(masks[symbols, chosen[agent]] == 0)
            if len(forbidden):
                row = forbidden[0]
                reason = self._template.forbidden_message(agent, symbols[row], chosen[agent][row])
                episode = np.arange(self.num_envs)[episodes][row]
                raise DecPomdpError(f"in episode {episode}, {reason}")
        return chosen
