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
from decpomdp.envs.encoding import ALL
from decpomdp.envs.interfaces.episode import Episode, Source, checked_action
from decpomdp.envs.problems.unwrapping import ModelEnv

Some = slice | Ints  # of the episodes
MOST_AGENTS = 100_000_000  # over all episodes. Their spaces and observations then take gigabytes


def vector_env(
    model: Source,
    horizon: float | None = None,
    *,
    num_envs: int,
    max_episode_steps: int | None = None,
    **options: Any,
) -> "BatchEnv":
    """Many copies of gym_env. Observations and actions are tuples of one array for each agent.

    The step after an episode's end starts a new one in its place. It does not render.
    """
    return BatchEnv(Episode(model, horizon, **options), num_envs, max_episode_steps)


class Streams:
    """In the place of one generator, where each episode has its own."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = generators

    def random(self, size: int | tuple[int, ...]) -> Floats:
        """The first axis is that of the episodes."""
        rest = size[1:] if isinstance(size, tuple) else None
        return np.array([generator.random(rest) for generator in self.generators])


class BatchEnv(ModelEnv, VectorEnv[Any, Any, Any]):
    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, like: Episode, num_envs: int, max_episode_steps: int | None = None) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        check_size("agents in all envs", num_envs * len(like.action_spaces), MOST_AGENTS)
        if like.render_mode:
            raise DecPomdpError("the vector env does not render; use gym_env or parallel_env")
        self.model, self.horizon, self._like = like.model, like.horizon, like
        self._limit = None  # as in Gymnasium's TimeLimit, for which -1 also means none
        if max_episode_steps not in (None, -1):
            self._limit = whole_number("max_episode_steps", max_episode_steps)
        self.n_agents = len(like.action_spaces)
        self.single_observation_space = spaces.Tuple(like.observation_spaces)
        self.single_action_space = spaces.Tuple(like.action_spaces)
        self.single_state_space = like.state_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        self._states: Any = None  # until the first reset
        self._seen = [np.full(num_envs, symbol) for symbol in like.start_symbols]
        self._time, self._over = np.zeros(num_envs, np.int64), np.zeros(num_envs, bool)
        self._windows = like.encoding.windows(num_envs)
        self._generators: np.ndarray | None = None  # one for each episode, after a list of seeds

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """With a list of seeds, each episode draws what gym_env would with its own.

        `options["reset_mask"]` says which episodes begin anew; the others go on.
        """
        which = self._chosen((options or {}).get("reset_mask"))
        if isinstance(seed, list | tuple | np.ndarray):
            self._seed_each(seed, which)
        elif seed is not None:
            super().reset(seed=check_seed(seed))
            self._generators = None
        self._begin(which)
        return self._observations(), self._info()

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        self._require_start("step")
        like, over, rewards = self._like, np.flatnonzero(self._over), np.zeros(self.num_envs)
        if len(over) < self.num_envs:
            running = np.flatnonzero(~self._over) if len(over) else ALL
            rewards[running] = self._advance(running, self._checked(actions, running))
        terminated, cut = self._time == self.horizon, self._time >= like.max_cycles
        if self.model.simulator.can_end:
            terminated |= self.model.simulator.terminal(self._states)
        truncated = cut & ~terminated
        if self._limit:
            truncated |= self._time >= self._limit
        if len(over):
            self._begin(over)
            terminated[over] = truncated[over] = False
        self._over = terminated | truncated
        return self._observations(), rewards, terminated, truncated, self._info()

    def state(self) -> Vectors:
        """Each episode's true state and the time step, both one-hot."""
        self._require_start("state")
        return self._like.state_vectors(self._states, self._time)

    def action_masks(self) -> Flags:
        """[episode, action], with the agents' actions end to end."""
        self._require_start("action_masks")
        return np.hstack(self._like.masks_after(self._seen)).astype(bool)

    def _begin(self, which: Some) -> None:
        simulator, rng = self.model.simulator, self._rng(which)
        states = simulator.first_states(len(self._time[which]), rng)
        if self._states is None:
            self._states = states
        seen = simulator.first_observations(states, rng) or self._like.start_symbols
        self._states[which], self._time[which], self._over[which] = states, 0, False
        for own, first in zip(self._seen, seen, strict=True):
            own[which] = first
        for window in self._windows:
            window.begin(seen[window.agent], which)

    def _advance(self, which: Some, actions: list[Ints]) -> Floats:
        states, seen, rewards = self.model.simulator.step(
            self._states[which], actions, self._rng(which)
        )
        self._states[which] = states
        self._time[which] += 1
        for own, latest in zip(self._seen, seen, strict=True):
            own[which] = latest
        for window in self._windows:
            window.push(actions[window.agent], seen[window.agent], which)
        return np.asarray(rewards)

    def _observations(self) -> tuple[Any, ...]:
        vectors = [window.vectors() for window in self._windows]
        return tuple(vectors or map(np.copy, self._seen))

    def _info(self) -> dict[str, Any]:
        if self._like.masks is None:
            return {}
        masks = self._like.masks_after(self._seen)
        return {"action_mask": masks, "_action_mask": np.ones(self.num_envs, bool)}

    def _rng(self, which: Some) -> Any:
        return (
            self.np_random if self._generators is None else Streams(list(self._generators[which]))
        )

    def _seed_each(self, seeds: Any, which: Some) -> None:
        if np.ndim(seeds) != 1 or len(seeds) != self.num_envs:
            raise DecPomdpError(
                f"expected one seed, or a list of {self.num_envs}, not {seeds!r:.80}"
            )
        given = [None if seed is None else check_seed(seed) for seed in seeds]
        if self._generators is None:
            self._generators = np.array(self.np_random.spawn(self.num_envs))
        for episode in np.arange(self.num_envs)[which]:
            if given[episode] is not None:
                self._generators[episode] = np.random.default_rng(given[episode])

    def _chosen(self, given: Any) -> Some:
        if given is None:
            return ALL
        mask = np.asarray(given)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise DecPomdpError(f"reset_mask must be {self.num_envs} booleans, not {given!r:.80}")
        if self._states is None and not mask.all():
            raise DecPomdpError("the first reset must be of all episodes, whatever reset_mask says")
        return np.flatnonzero(mask)

    def _require_start(self, method: str) -> None:
        if self._states is None:
            self._like.require_start(method)

    def _checked(self, actions: Any, which: Some) -> list[Ints]:
        if not hasattr(actions, "__len__") or len(actions) != self.n_agents:
            raise DecPomdpError(f"expected an array of actions for each of {self.n_agents} agents")
        names, arrays = self.model.spaces, [np.asarray(own) for own in actions]
        for agent, own, count in zip(names.agents, arrays, names.action_counts, strict=True):
            if own.shape != (self.num_envs,) or own.dtype.kind not in "iu":
                raise DecPomdpError(
                    f"the actions of {agent} must be {self.num_envs} whole numbers, "
                    f"not an array of {own.dtype} with shape {own.shape}"
                )
            for extreme in (own[which].min(), own[which].max()):
                checked_action(agent, int(extreme), count)
        chosen: list[Ints] = [own[which].astype(np.int64, copy=False) for own in arrays]
        for index, masks in enumerate(self._like.masks or ()):
            seen = self._seen[index][which]
            for case in np.flatnonzero(masks[seen, chosen[index]] == 0)[:1]:
                reason = self._like.refusal(index, seen[case], chosen[index][case])
                raise DecPomdpError(f"in episode {np.arange(self.num_envs)[which][case]}, {reason}")
        return chosen
