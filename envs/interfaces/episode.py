"""One running episode of a model. Every env that steps one episode at a time is a view of it."""

import operator
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.errors import DecPomdpError, check_seed, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon
from decpomdp.envs.encoding import Encoding, Window
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import split
from decpomdp.envs.problems.catalog import as_model

if TYPE_CHECKING:
    from decpomdp.envs.rendering.screen import Screen

DEFAULT_HORIZON = 10
RENDER_MODES = ["ansi", "rgb_array", "human"]
FRAMES_A_SECOND = 2

Sample = tuple[int, tuple[np.int64, ...], float]  # next state, each agent's observation, reward


class Episode:
    """See parallel_env for the arguments."""

    def __init__(
        self,
        model: Model | FilePath,
        horizon: int | None = None,
        *,
        observation: str = "index",
        history: int = 1,
        own_actions: bool = False,
        max_cycles: int | None = None,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise unknown("render mode", render_mode, RENDER_MODES)
        cycles = None if max_cycles is None else whole_number("max_cycles", max_cycles)
        self.horizon = check_horizon((cycles or DEFAULT_HORIZON) if horizon is None else horizon)
        self.max_cycles = cycles or self.horizon
        self.model = as_model(model, **parameters)
        self.encoding = Encoding(self.model.names, self.horizon, observation, history, own_actions)
        self.render_mode = render_mode
        self.rng: np.random.Generator | None = None
        self.started = self.running = self._seeded = False
        self._starts = self.model.start.cumsum()
        self._first_rows: dict[tuple[int, ...], int] = {}  # by joint action
        self._rows: dict[int, tuple[list[float], list[Sample]]] = {}
        self._screen: Screen | None = None

    def reset(self, seed: int | None = None) -> None:
        if seed is not None or self.rng is None:
            self.rng = np.random.default_rng(None if seed is None else check_seed(seed))
            self._seeded = seed is not None
        draw = self.rng.random() * self._starts[-1]
        self.state = int(self._starts.searchsorted(draw, side="right"))
        self.time, self.reward, self.total = 0, 0.0, 0.0
        self.actions: tuple[int, ...] = ()
        self.seen = tuple(map(np.int64, self.model.names.observation_counts))
        one_hot = self.encoding.one_hot
        self._windows = [Window(self.encoding, agent) for agent in range(len(self.seen)) if one_hot]
        self.started = self.running = True
        self.terminated = self.truncated = False
        if self.render_mode == "human":
            self.render()

    def step(self, actions: Sequence[Any]) -> None:
        if not self.running or self.rng is None:
            when = "after the episode's end" if self.started else "before the first reset"
            raise DecPomdpError(f"step() was called {when}; call reset()")
        try:
            chosen = tuple(map(operator.index, actions))
            row = self._first_rows[chosen] + self.state
        except (KeyError, TypeError):
            chosen = self._checked(actions)
            row = self._first_rows[chosen] + self.state
        thresholds, samples = self._rows.get(row) or self._unpack(row)
        self.state, self.seen, self.reward = samples[bisect(thresholds, self.rng.random())]
        self.actions = chosen
        self.total += self.model.discount**self.time * self.reward
        self.time += 1
        for window in self._windows:
            window.push(chosen[window.agent], int(self.seen[window.agent]))
        # The horizon is part of the problem, so reaching it is no truncation.
        self.terminated = self.time == self.horizon
        self.truncated = self.time >= self.max_cycles and not self.terminated
        self.running = not (self.terminated or self.truncated)
        if self.render_mode == "human":
            self.render()

    def observations(self) -> tuple[Any, ...]:
        return (
            tuple(window.vectors()[0] for window in self._windows) if self._windows else self.seen
        )

    def state_vector(self) -> NDArray[np.float32]:
        self._require_start("state")
        return np.asarray(self.encoding.state_vectors(np.array([self.state]), self.time)[0])

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        self._require_start("render")
        from decpomdp.envs.rendering import frame, picture, screen, text

        current = frame.frame_of(self)
        if self.render_mode == "ansi":
            return text.draw(current)
        if self.render_mode == "rgb_array":
            return np.array(picture.draw(current))
        self._screen = self._screen or screen.Screen(FRAMES_A_SECOND)
        self._screen.show(current)
        return None

    def close(self) -> None:
        if self._screen:
            self._screen.close()
            self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        """Vector wrappers clone an env by pickling. Unless it was seeded, each draws for itself."""
        state: dict[str, Any] = self.__dict__ | {"_rows": {}, "_screen": None}
        if self.rng and not self._seeded:
            state["rng"] = True
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | ({"rng": np.random.default_rng()} if state["rng"] is True else {})

    def _require_start(self, method: str) -> None:
        if not self.started:
            raise DecPomdpError(f"{method}() was called before the first reset; call reset()")

    def _checked(self, actions: Sequence[Any]) -> tuple[int, ...]:
        """Check a joint action that we meet for the first time, and note where its rows begin."""
        names = self.model.names
        if len(actions) != len(names.agents):
            raise DecPomdpError(
                f"expected actions for {len(names.agents)} agents, not {actions!r:.80}"
            )
        chosen = tuple(map(checked_action, names.agents, actions, names.action_counts))
        self._first_rows[chosen] = names.joint_action_index(chosen) * len(names.states)
        return chosen

    def _unpack(self, row: int) -> tuple[list[float], list[Sample]]:
        """A row of the table as lists, from which Python samples faster than from arrays."""
        joint, state = divmod(row, len(self._starts))
        outcomes = self.model.outcomes(state, joint)
        counts = self.model.names.observation_counts
        self._rows[row] = (
            list(accumulate(outcome.probability for outcome in outcomes[:-1])),
            [
                (arrival, tuple(map(np.int64, split(seen, counts))), reward)
                for arrival, seen, _, reward in outcomes
            ],
        )
        return self._rows[row]


def checked_action(agent: str, given: Any, count: int) -> int:
    try:
        action = operator.index(given)
    except TypeError:
        action = -1
    if not 0 <= action < count:
        raise DecPomdpError(
            f"{given!r:.80} is no action of {agent}: expected a whole number from 0 to {count - 1}"
        )
    return action
