"""One running episode of a model. Every env that steps one episode at a time is a view of it."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from decpomdp.core.arrays import Flags, Ints, Vectors
from decpomdp.core.copying import BranchingGenerator
from decpomdp.core.errors import DecPomdpError, check_seed, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import AGENTS, check_any_horizon
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.models.conditions import Masks, forbidden
from decpomdp.envs.models.names import tally
from decpomdp.envs.models.simulator import Simulated, States
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.problems.unwrapping import ModelEnv
from decpomdp.envs.rendering.frame import Frame
from decpomdp.envs.rendering.screen import FRAMES_A_SECOND, RENDER_MODES, Screen

DEFAULT_HORIZON = 10  # the registries make envs without arguments
REMEMBERED = 4096  # joint actions that need no second check: all of a small team's
METADATA = {"render_modes": RENDER_MODES, "render_fps": FRAMES_A_SECOND}

Source = Simulated | FilePath


class AllowedActions(spaces.Discrete):
    """Unless it is told otherwise, it samples among the actions that are allowed just now."""

    mask: NDArray[np.int8] | None = None

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        untold = mask is None and probability is None
        return super().sample(self.mask if untold else mask, probability)


class Episode:
    """See parallel_env for the arguments."""

    def __init__(
        self,
        model: Source,
        horizon: float | None = None,
        *,
        observation: str = "index",
        history: int = 1,
        own_actions: bool = False,
        max_cycles: int | None = None,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.render_mode, self.screen = render_mode, Screen(render_mode)
        cycles = None if max_cycles is None else whole_number("max_cycles", max_cycles)
        horizon = cycles if horizon is None else horizon
        # This comes before the long part.
        if horizon is not None and check_any_horizon(horizon) == math.inf and cycles is None:
            raise DecPomdpError("at an infinite horizon, give max_cycles to truncate the episodes")
        if parameters or not isinstance(model, Simulated):
            model = as_model(model, **parameters)
        self.model, names, longest = model, model.spaces, model.simulator.horizon
        self.horizon = check_any_horizon(horizon or longest or DEFAULT_HORIZON, longest)
        self.max_cycles = cycles or int(self.horizon)
        self.masks, self._can_end = model.simulator.masks, model.simulator.can_end
        self.encoding = Encoding(names, self.horizon, observation, history, own_actions)
        self.observation_spaces = [*map(self.encoding.space, range(len(names.agents)))]
        self.action_spaces: list[Any] = [
            *map(AllowedActions if self.masks else spaces.Discrete, names.action_counts)
        ]
        state_size = model.simulator.state_size + self.encoding.times
        self.state_space = spaces.Box(0, 1, (state_size,), np.float32)
        self.start_symbols = tuple(map(np.int64, names.observation_counts))
        self.rng: np.random.Generator | None = None
        self.started = self.running = False
        self._valid: set[tuple[int, ...]] = set()

    def reset(self, seed: int | None = None) -> None:
        if seed is not None or self.rng is None:
            self.rng = BranchingGenerator.seeded(None if seed is None else check_seed(seed))
        states = self.model.simulator.first_states(1, self.rng)
        first = self.model.simulator.first_observations(states, self.rng)
        self.state = states[0]
        self.seen = tuple(np.int64(own[0]) for own in first) if first else self.start_symbols
        self.time, self.reward, self.total, self._weight = 0, 0.0, 0.0, 1.0
        self.actions: tuple[int, ...] = ()
        self.started = self.running = True
        self.terminated = self.truncated = False
        self.windows = self.encoding.windows()
        for window in self.windows:
            window.begin(self.seen[window.agent])
        if self.masks:
            self._tell_spaces()
        if self.render_mode == "human":
            self.render()

    def step(self, actions: Sequence[Any]) -> None:
        if not self.running or self.rng is None:
            self.require_start("step")
            raise DecPomdpError("step() was called after the episode's end; call reset()")
        try:
            chosen = tuple(map(operator.index, actions))
        except TypeError:
            chosen = ()
        if chosen not in self._valid:
            chosen = self._checked(actions)
        if self.masks:
            self._check_masks(self.masks, chosen)
        simulator = self.model.simulator
        self.state, self.seen, self.reward = simulator.step_one(self.state, chosen, self.rng)
        self.actions = chosen
        self.total += self._weight * self.reward
        self._weight *= simulator.discount
        for window in self.windows:
            window.push(chosen[window.agent], self.seen[window.agent])
        if self.masks:
            self._tell_spaces()
        self.time += 1
        # The horizon is part of the problem, so reaching it is no truncation.
        ended = self.time == self.horizon or (
            self._can_end and bool(simulator.terminal(self.state))
        )
        if ended or self.time >= self.max_cycles:
            self.running, self.terminated, self.truncated = False, ended, not ended
        if self.render_mode == "human":
            self.render()

    def observations(self) -> tuple[Any, ...]:
        return tuple(window.vectors()[0] for window in self.windows) if self.windows else self.seen

    def masks_after(self, seen: Sequence[Any]) -> tuple[NDArray[np.int8], ...]:
        """For each agent, 1 for the actions that it may take, in one episode or in many."""
        if self.masks is None:
            pairs = zip(seen, self.model.spaces.action_counts, strict=True)
            return tuple(np.ones((*np.shape(own), count), np.int8) for own, count in pairs)
        return tuple(own[at].astype(np.int8) for own, at in zip(self.masks, seen, strict=True))

    def check_action(self, agent: int, given: Any) -> None:
        names, seen = self.model.spaces, self.seen[agent]
        action = checked_action(names.agents[agent], given, names.action_counts[agent])
        if self.masks and not self.masks[agent][seen, action]:
            raise DecPomdpError(self.refusal(agent, seen, action))

    def refusal(self, agent: int, seen: Any, action: int) -> str:
        assert self.masks is not None
        return forbidden(self.model.spaces, agent, seen, action, self.masks[agent][seen])

    def state_vectors(self, states: States, time: int | Ints) -> Vectors:
        """For each episode, the state's vector and then the time step, one-hot."""
        simulator = self.model.simulator
        vectors = np.zeros((len(states), *self.state_space.shape), np.float32)
        vectors[:, : simulator.state_size] = simulator.state_vectors(states)
        if self.encoding.times:
            vectors[np.arange(len(states)), simulator.state_size + time] = 1
        return vectors

    def frame(self) -> Frame:
        self.require_start("render")
        names = self.model.spaces
        done = tuple(map(operator.getitem, names.actions, self.actions))
        sights = [
            f"sees {own[seen]}" if seen < len(own) else "has seen nothing yet"
            for own, seen in zip(names.observations, self.seen, strict=True)
        ]
        reports = [*map("{}, {}".format, done, sights)] or sights
        state, scene = self.model.simulator.describe(self.state, done)
        clock = f"step {self.time}" + f" of {self.horizon}" * (self.horizon < math.inf)
        heading = f"{clock}, reward {self.reward:.6g}, return {self.total:.6g}"
        lines = [f"{agent}: {report}" for agent, report in zip(names.agents, reports, strict=True)]
        if len(lines) > AGENTS:
            lines = [f"actions {tally(done) or 'are yet to come'}", tally(sights)]
        return Frame(scene, heading, f"state {state}", lines)

    def render(self) -> Any:
        return self.render_mode and self.screen.render(self.frame())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"screen": Screen(self.render_mode)}

    def require_start(self, method: str) -> None:
        if not self.started:
            raise DecPomdpError(f"{method}() was called before the first reset; call reset()")

    def _tell_spaces(self) -> None:
        for space, mask in zip(self.action_spaces, self.masks_after(self.seen), strict=True):
            space.mask = mask

    def _check_masks(self, masks: Masks, chosen: tuple[int, ...]) -> None:
        for agent, (seen, action) in enumerate(zip(self.seen, chosen, strict=True)):
            if not masks[agent][seen, action]:
                raise DecPomdpError(self.refusal(agent, seen, action))

    def _checked(self, actions: Sequence[Any]) -> tuple[int, ...]:
        names = self.model.spaces
        if len(actions) != (team := len(names.agents)):
            raise DecPomdpError(f"expected actions for {team} agents, not {actions!r:.80}")
        chosen = tuple(map(checked_action, names.agents, actions, names.action_counts))
        if len(self._valid) < REMEMBERED and team <= AGENTS:
            self._valid.add(chosen)
        return chosen


class EpisodeView(ModelEnv):
    """What the PettingZoo and the Gymnasium envs share."""

    def __init__(self, episode: Episode) -> None:
        self.episode, self.horizon = episode, episode.horizon
        self.model = episode.model
        self.render_mode, self.state_space = episode.render_mode, episode.state_space

    def state(self) -> Vectors:
        """The true state and the time step, both one-hot, for centralised critics."""
        self.episode.require_start("state")
        return self.episode.state_vectors(np.array([self.episode.state]), self.episode.time).ravel()

    def get_avail_actions(self) -> list[list[int]]:
        """For each agent, 1 for the actions that it may take. EPyMARL asks so."""
        return [mask.tolist() for mask in self._masks()]

    def get_avail_agent_actions(self, agent: int) -> list[int]:
        return self.get_avail_actions()[agent]

    def action_masks(self) -> Flags:
        """The same end to end, as sb3-contrib asks for them."""
        return np.concatenate(self._masks()).astype(bool)

    def _masks(self) -> tuple[NDArray[np.int8], ...]:
        self.episode.require_start("action_masks")
        return self.episode.masks_after(self.episode.seen)

    def render(self) -> Any:
        return self.episode.render()

    def close(self) -> None:
        self.episode.screen.close()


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
