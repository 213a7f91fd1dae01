"""A Gymnasium vector env that steps thousands of episodes at once, in NumPy."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.core.errors import DecPomdpError, check_seed, whole_number
from decpomdp.core.files import FilePath
from decpomdp.envs.encoding import Window
from decpomdp.envs.interfaces.episode import Episode, checked_action
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.table import Table


def vector_env(
    model: Model | FilePath, horizon: int | None = None, *, num_envs: int, **options: Any
) -> "BatchEnv":
    """Many copies of gym_env. Observations and actions are tuples of one array for each agent.

    All episodes end together, and the step after that starts new ones. It does not render.
    """
    return BatchEnv(model, horizon, num_envs=num_envs, **options)


class BatchEnv(VectorEnv[Any, Any, Any]):
    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self, model: Model | FilePath, horizon: int | None = None, *, num_envs: int, **options: Any
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        like = Episode(model, horizon, **options)
        if like.render_mode:
            raise DecPomdpError("the vector env does not render; use gym_env or parallel_env")
        self.model, self.horizon, self._encoding = like.model, like.horizon, like.encoding
        self._end = min(like.horizon, like.max_cycles)
        self.n_agents = len(self.model.agents)
        names = self.model.names
        self.single_observation_space = spaces.Tuple(
            map(self._encoding.space, range(self.n_agents))
        )
        self.single_action_space = spaces.Tuple(map(spaces.Discrete, names.action_counts))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.single_state_space = self._encoding.state_space()
        self._sampler = Sampler(self.model.table)
        self._parts = names.observation_parts().T.copy()  # [agent][joint]
        self._time: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=None if seed is None else check_seed(seed))
        self._states: Ints = self.np_random.choice(
            len(self.model.states), self.num_envs, p=self.model.start
        )
        self._time = 0
        team = range(self.n_agents) if self._encoding.one_hot else ()
        self._windows = [Window(self._encoding, agent, self.num_envs) for agent in team]
        counts = self.model.names.observation_counts
        return self._encoded([np.full(self.num_envs, count) for count in counts]), {}

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        if self._time is None:
            raise DecPomdpError("step() was called before the first reset; call reset()")
        if self._time == self._end:
            return self.reset()[0], np.zeros(self.num_envs), self._all(False), self._all(False), {}
        joint, table = self._joint(actions), self.model.table
        row = joint * len(self.model.states) + self._states
        outcome = self._sampler.draw(row, self.np_random)
        self._states = table.next_state.take(outcome)
        joint_observation = table.observation.take(outcome)
        seen = [part.take(joint_observation) for part in self._parts]
        for window in self._windows:
            window.push(actions[window.agent], seen[window.agent])
        self._time += 1
        terminated = self._time == self.horizon
        ends = self._all(terminated), self._all(self._time == self._end and not terminated)
        return self._encoded(seen), table.reward.take(outcome), *ends, {}

    def state(self) -> NDArray[np.float32]:
        """Each episode's true state and the time step, both one-hot."""
        if self._time is None:
            raise DecPomdpError("state() was called before the first reset; call reset()")
        return self._encoding.state_vectors(self._states, self._time)

    def _all(self, value: bool) -> Flags:
        return np.full(self.num_envs, value)

    def _encoded(self, seen: list[Any]) -> tuple[Any, ...]:
        return tuple([window.vectors() for window in self._windows] or seen)

    def _joint(self, actions: Any) -> Ints:
        if not hasattr(actions, "__len__") or len(actions) != self.n_agents:
            raise DecPomdpError(f"expected an array of actions for each of {self.n_agents} agents")
        joint = np.zeros(self.num_envs, dtype=np.int64)
        counts = self.model.names.action_counts
        for agent, given, count in zip(self.model.agents, actions, counts, strict=True):
            own = np.asarray(given)
            if own.shape != joint.shape or own.dtype.kind not in "iu":
                raise DecPomdpError(
                    f"the actions of {agent} must be {self.num_envs} whole numbers, "
                    f"not an array of {own.dtype} with shape {own.shape}"
                )
            for extreme in (own.min(), own.max()):
                checked_action(agent, int(extreme), count)
            joint = joint * count + own.astype(np.int64, copy=False)
        return joint


class Sampler:
    """Draws an outcome in each of many rows, by a binary search that all rows take in step."""

    def __init__(self, table: Table) -> None:
        self.first = table.first
        length = np.diff(table.first)
        self.strides = [2**bit for bit in reversed(range(int(length.max() - 1).bit_length()))]
        # The probability of the earlier outcomes of the same row, summed within the row.
        place = np.arange(len(table.probability)) - np.repeat(table.first[:-1], length)
        self.before = np.where(place > 0, np.roll(table.probability, 1), 0.0)
        for stride in reversed(self.strides):
            self.before[stride:] += np.where(place[stride:] >= stride, self.before[:-stride], 0.0)

    def draw(self, row: Ints, rng: np.random.Generator) -> Ints:
        chance = rng.random(len(row))
        outcome, last = self.first.take(row), self.first.take(row + 1) - 1
        for stride in self.strides:
            further = np.minimum(outcome + stride, last)
            outcome += (further - outcome) * (self.before.take(further) <= chance)
        return outcome
