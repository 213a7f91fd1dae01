"""One running episode of a model, which holds the logic of all single-episode envs.

The envs for PettingZoo, Gymnasium and EPyMARL only translate between an Episode and their library.
"""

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
from decpomdp.envs.models.names import count_summary
from decpomdp.envs.models.simulator import Simulated, States
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.problems.unwrapping import ModelEnv
from decpomdp.envs.rendering.frame import Frame
from decpomdp.envs.rendering.screen import FRAMES_PER_SECOND, RENDER_MODES, Screen

DEFAULT_HORIZON = 10  # the registries make envs without arguments
MAX_CHECKED_JOINT_ACTIONS = 4096  # remembered as valid; enough for all of a small team's
METADATA = {"render_modes": RENDER_MODES, "render_fps": FRAMES_PER_SECOND}

ModelSource = Simulated | FilePath  # a model, a built-in problem's name or a file


class AllowedActions(spaces.Discrete):
    """An action space whose sample() by default draws only actions that are allowed now."""

    mask: NDArray[np.int8] | None = None

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        use_current_mask = mask is None and probability is None
        return super().sample(self.mask if use_current_mask else mask, probability)


class Episode:
    """A model's spaces, and the current state of one episode in it.

    The arguments are described at parallel_env. These attributes exist after the first reset.

    Attributes:
        state: The true state, in the simulator's form.
        seen: Each agent's latest observation as an index, or its start symbol.
        actions: The latest joint action, or () before the first step.
        reward: The team's latest reward.
        total: The discounted return so far.
        time: The number of steps taken.
        windows: Each agent's recent history if observations are one-hot, or else an empty list.
    """

    def __init__(
        self,
        model: ModelSource,
        horizon: float | None = None,
        *,
        observation: str = "index",
        history: int = 1,
        own_actions: bool = False,
        max_cycles: int | None = None,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.render_mode = render_mode
        self.screen = Screen(render_mode)
        cycles = None if max_cycles is None else whole_number("max_cycles", max_cycles)
        horizon = cycles if horizon is None else horizon
        # Check the horizon first, as building the model can take long.
        if horizon is not None and check_any_horizon(horizon) == math.inf and cycles is None:
            raise DecPomdpError("at an infinite horizon, give max_cycles to truncate the episodes")
        if parameters or not isinstance(model, Simulated):
            model = as_model(model, **parameters)
        self.model = model
        names = model.spaces
        longest = model.simulator.horizon
        self.horizon = check_any_horizon(horizon or longest or DEFAULT_HORIZON, longest)
        self.max_cycles = cycles or int(self.horizon)
        self.masks = model.simulator.masks
        self._can_end = model.simulator.can_end

        self.encoding = Encoding(names, self.horizon, observation, history, own_actions)
        self.observation_spaces = [self.encoding.space(agent) for agent in range(len(names.agents))]
        space_class = AllowedActions if self.masks else spaces.Discrete
        self.action_spaces: list[Any] = [space_class(count) for count in names.action_counts]
        state_size = model.simulator.state_size + self.encoding.times
        self.state_space = spaces.Box(0, 1, (state_size,), np.float32)
        self.start_symbols = tuple(map(np.int64, names.observation_counts))

        self.rng: np.random.Generator | None = None
        self.started = self.running = False
        self._checked_joint_actions: set[tuple[int, ...]] = set()

    def reset(self, seed: int | None = None) -> None:
        if seed is not None or self.rng is None:
            self.rng = BranchingGenerator.seeded(None if seed is None else check_seed(seed))
        states = self.model.simulator.first_states(1, self.rng)
        first = self.model.simulator.first_observations(states, self.rng)
        self.state = states[0]
        self.seen = tuple(np.int64(batch[0]) for batch in first) if first else self.start_symbols
        self.time = 0
        self.reward = self.total = 0.0
        self._discount_weight = 1.0
        self.actions: tuple[int, ...] = ()
        self.started = self.running = True
        self.terminated = self.truncated = False
        self.windows = self.encoding.windows()
        for window in self.windows:
            window.begin(self.seen[window.agent])
        if self.masks:
            self._update_space_masks()
        if self.render_mode == "human":
            self.render()

    def step(self, actions: Sequence[Any]) -> None:
        """Take one action for each agent. If any is refused, the episode stays as it was."""
        if not self.running or self.rng is None:
            self.require_start("step")
            raise DecPomdpError("step() was called after the episode's end; call reset()")
        try:
            joint_action = tuple(map(operator.index, actions))
        except TypeError:
            joint_action = ()  # the full check below names the faulty action
        if joint_action not in self._checked_joint_actions:
            joint_action = self._checked_joint_action(actions)
        if self.masks:
            self._check_masks(self.masks, joint_action)
        simulator = self.model.simulator
        self.state, self.seen, self.reward = simulator.step_one(self.state, joint_action, self.rng)
        self.actions = joint_action
        self.total += self._discount_weight * self.reward
        self._discount_weight *= simulator.discount
        for window in self.windows:
            window.push(joint_action[window.agent], self.seen[window.agent])
        if self.masks:
            self._update_space_masks()
        self.time += 1
        # The horizon is part of the problem, so reaching it is no truncation.
        ended = self.time == self.horizon or (
            self._can_end and bool(simulator.terminal(self.state))
        )
        if ended or self.time >= self.max_cycles:
            self.running = False
            self.terminated = ended
            self.truncated = not ended
        if self.render_mode == "human":
            self.render()

    def observations(self) -> tuple[Any, ...]:
        """Each agent's current observation, encoded as the options ask."""
        return tuple(window.vectors()[0] for window in self.windows) if self.windows else self.seen

    def action_masks_for(self, seen: Sequence[Any]) -> tuple[NDArray[np.int8], ...]:
        """Each agent's action mask, given its latest symbol in one episode or in a batch."""
        if self.masks is None:
            return tuple(
                np.ones((*np.shape(symbols), count), np.int8)
                for symbols, count in zip(seen, self.model.spaces.action_counts, strict=True)
            )
        return tuple(
            agent_masks[symbols].astype(np.int8)
            for agent_masks, symbols in zip(self.masks, seen, strict=True)
        )

    def check_action(self, agent: int, given: Any) -> None:
        """Refuse a value that is no action of this agent, or that is forbidden now."""
        names = self.model.spaces
        symbol = self.seen[agent]
        action = checked_action(names.agents[agent], given, names.action_counts[agent])
        if self.masks and not self.masks[agent][symbol, action]:
            raise DecPomdpError(self.forbidden_message(agent, symbol, action))

    def forbidden_message(self, agent: int, symbol: Any, action: int) -> str:
        assert self.masks is not None
        return forbidden(self.model.spaces, agent, symbol, action, self.masks[agent][symbol])

    def state_vectors(self, states: States, time: int | Ints) -> Vectors:
        """Encode each state of a batch, followed by its one-hot time step."""
        simulator = self.model.simulator
        vectors = np.zeros((len(states), *self.state_space.shape), np.float32)
        vectors[:, : simulator.state_size] = simulator.state_vectors(states)
        if self.encoding.times:
            vectors[np.arange(len(states)), simulator.state_size + time] = 1
        return vectors

    def frame(self) -> Frame:
        """Describe the current step, for rendering."""
        self.require_start("render")
        names = self.model.spaces
        action_names = tuple(map(operator.getitem, names.actions, self.actions))
        observed = [
            f"sees {labels[symbol]}" if symbol < len(labels) else "has seen nothing yet"
            for labels, symbol in zip(names.observations, self.seen, strict=True)
        ]
        if len(names.agents) > AGENTS:  # too many for a line each
            lines = [
                f"actions {count_summary(action_names) or 'are yet to come'}",
                count_summary(observed),
            ]
        elif action_names:
            lines = [*map("{}: {}, {}".format, names.agents, action_names, observed)]
        else:
            lines = [*map("{}: {}".format, names.agents, observed)]
        state_name, scene = self.model.simulator.describe(self.state, action_names)
        out_of = f" of {self.horizon}" if self.horizon < math.inf else ""
        heading = f"step {self.time}{out_of}, reward {self.reward:.6g}, return {self.total:.6g}"
        return Frame(scene, heading, f"state {state_name}", lines)

    def render(self) -> Any:
        return self.render_mode and self.screen.render(self.frame())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"screen": Screen(self.render_mode)}  # pygame cannot be pickled

    def require_start(self, method: str) -> None:
        if not self.started:
            raise DecPomdpError(f"{method}() was called before the first reset; call reset()")

    def _update_space_masks(self) -> None:
        for space, mask in zip(self.action_spaces, self.action_masks_for(self.seen), strict=True):
            space.mask = mask

    def _check_masks(self, masks: Masks, joint_action: tuple[int, ...]) -> None:
        for agent, (symbol, action) in enumerate(zip(self.seen, joint_action, strict=True)):
            if not masks[agent][symbol, action]:
                raise DecPomdpError(self.forbidden_message(agent, symbol, action))

    def _checked_joint_action(self, actions: Sequence[Any]) -> tuple[int, ...]:
        names = self.model.spaces
        agent_count = len(names.agents)
        if len(actions) != agent_count:
            raise DecPomdpError(f"expected actions for {agent_count} agents, not {actions!r:.80}")
        joint_action = tuple(map(checked_action, names.agents, actions, names.action_counts))
        if len(self._checked_joint_actions) < MAX_CHECKED_JOINT_ACTIONS and agent_count <= AGENTS:
            self._checked_joint_actions.add(joint_action)
        return joint_action


class EpisodeView(ModelEnv):
    """The base of the envs that run one Episode: it gives the state, masks and rendering."""

    def __init__(self, episode: Episode) -> None:
        self.episode = episode
        self.model = episode.model
        self.horizon = episode.horizon
        self.render_mode = episode.render_mode
        self.state_space = episode.state_space

    def state(self) -> Vectors:
        """The true state and the time step, both one-hot, for centralised critics."""
        self.episode.require_start("state")
        return self.episode.state_vectors(np.array([self.episode.state]), self.episode.time).ravel()

    def get_avail_actions(self) -> list[list[int]]:
        """Each agent's action mask as a list, with 1 for allowed, as EPyMARL expects it."""
        return [mask.tolist() for mask in self._masks()]

    def get_avail_agent_actions(self, agent: int) -> list[int]:
        return self.get_avail_actions()[agent]

    def action_masks(self) -> Flags:
        """All agents' action masks in one boolean array, as sb3-contrib expects them."""
        return np.concatenate(self._masks()).astype(bool)

    def _masks(self) -> tuple[NDArray[np.int8], ...]:
        self.episode.require_start("action_masks")
        return self.episode.action_masks_for(self.episode.seen)

    def render(self) -> Any:
        return self.episode.render()

    def close(self) -> None:
        self.episode.screen.close()


def checked_action(agent: str, given: Any, count: int) -> int:
    """Return `given` as the index of one of the agent's `count` actions, or refuse it."""
    try:
        action = operator.index(given)
    except TypeError:
        action = -1
    if not 0 <= action < count:
        raise DecPomdpError(
            f"{given!r:.80} is no action of {agent}: expected a whole number from 0 to {count - 1}"
        )
    return action
