"""A Gymnasium vector env that steps thousands of episodes at once, in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from decpomdp.core.arrays import Flags, Floats, Ints, Vectors
from decpomdp.core.errors import DecPomdpError, check_seed, whole_number
from decpomdp.envs.interfaces.episode import Episode, Source, checked_action
from decpomdp.envs.problems.unwrapping import ModelEnv


def vector_env(
    model: Source, horizon: int | None = None, *, num_envs: int, **options: Any
) -> "BatchEnv":
    """Many copies of gym_env. Observations and actions are tuples of one array for each agent.

    All episodes end together, and the step after that starts new ones. It does not render.
    """
    return BatchEnv(Episode(model, horizon, **options), num_envs)


class BatchEnv(ModelEnv, VectorEnv[Any, Any, Any]):
    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, like: Episode, num_envs: int) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        if like.render_mode:
            raise DecPomdpError("the vector env does not render; use gym_env or parallel_env")
        self.model = like.model
        self.horizon, self._clock = like.horizon, like
        self.n_agents = len(like.action_spaces)
        self.single_observation_space = spaces.Tuple(like.observation_spaces)
        self.single_action_space = spaces.Tuple(like.action_spaces)
        self.single_state_space = like.state_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=None if seed is None else check_seed(seed))
        self._states = self.model.simulator.first_states(self.num_envs, self.np_random)
        self._clock.begin(self.num_envs)
        return self._encoded([np.full(self.num_envs, own) for own in self._clock.start_symbols]), {}

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        clock = self._clock
        clock.require_start("step")
        if clock.running:
            actions, simulator = self._checked(actions), self.model.simulator
            self._states, seen, rewards = simulator.step(self._states, actions, self.np_random)
            clock.advance(actions, seen)
            observations = self._encoded(seen)
        else:
            observations, rewards = self.reset()[0], np.zeros(self.num_envs)
        terminated = np.full(self.num_envs, clock.terminated)
        return observations, rewards, terminated, np.full(self.num_envs, clock.truncated), {}

    def state(self) -> Vectors:
        """Each episode's true state and the time step, both one-hot."""
        self._clock.require_start("state")
        return self._clock.state_vectors(self._states)

    def _encoded(self, seen: Sequence[Any]) -> tuple[Any, ...]:
        return tuple([window.vectors() for window in self._clock.windows] or seen)

    def _checked(self, actions: Any) -> list[Ints]:
        if not hasattr(actions, "__len__") or len(actions) != self.n_agents:
            raise DecPomdpError(f"expected an array of actions for each of {self.n_agents} agents")
        names, arrays = self.model.spaces, [np.asarray(own) for own in actions]
        for agent, own, count in zip(names.agents, arrays, names.action_counts, strict=True):
            if own.shape != (self.num_envs,) or own.dtype.kind not in "iu":
                raise DecPomdpError(
                    f"the actions of {agent} must be {self.num_envs} whole numbers, "
                    f"not an array of {own.dtype} with shape {own.shape}"
                )
            for extreme in (own.min(), own.max()):
                checked_action(agent, int(extreme), count)
        return [own.astype(np.int64, copy=False) for own in arrays]
