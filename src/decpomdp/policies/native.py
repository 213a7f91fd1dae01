"""Controllers that translate between a model's indices and its native values.

Native values are the observations and actions as the model's rules or its env have them.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from decpomdp.core.arrays import Flags
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.native import NOTHING, combined_mask
from decpomdp.policies.controller import Controller


@dataclass
class MoveCounter:
    """The number of moves that a team has made, which its controllers share.

    In a turn-based env an agent is called only for its own moves, but every move is a step.
    """

    moves: int = 0


class NativeController:
    """Takes native observations and returns native actions, for a controller that uses indices.

    An observation that exploration never met counts as the known one that differs from it in the
    fewest entries. `unknown` says how often that has happened, over all episodes.
    """

    def __init__(self, inner: Controller, model: Model, agent: int, counter: MoveCounter) -> None:
        self.inner = inner
        self.agent = agent
        self.fingerprint = model.fingerprint
        self.actions = len(model.actions[agent])
        self.unknown = 0
        self._native = model.native_values
        self._has_first_observations = model.has_first_observations
        self._masks = model.masks and model.masks[agent]  # [observation, action]
        self._counter = counter
        self._step = 0

    def reset(self) -> None:
        self.inner.reset()
        self._step = self._counter.moves = 0

    def act(self, observation: Any = None, action_mask: Any = None) -> Any:
        """Choose the next action.

        The mask is needed only for an unknown observation that has no "action_mask" of its own.
        """
        if action_mask is None and isinstance(observation, Mapping):
            action_mask = observation.get("action_mask")
        if action_mask is None or not self._native.explored:
            return self.act_within(observation, None)
        actions = self._native.actions[self.agent]
        part_sizes = np.ravel(actions[-1] - actions[0] + 1).tolist()  # several for a MultiDiscrete
        return self.act_within(observation, combined_mask(action_mask, part_sizes))

    def act_within(self, observation: Any, allowed: Flags | None) -> Any:
        """Choose the next action, or the first allowed one if the policy's own is not allowed.

        That can happen where an env does something that its explored model does not know of.
        """
        native = self._native
        while native.turns and self._step < self._counter.moves:  # catch up on the others' turns
            self._advance(NOTHING)
        symbol, action = self._advance(observation)
        self._counter.moves = self._step
        if allowed is None and native.explored and self._masks is not None:
            allowed = self._masks[symbol]
        if allowed is not None and not allowed[action]:
            action = int(allowed.argmax())
        return native.action(self.agent, action)

    def _advance(self, observation: Any) -> tuple[int, int]:
        """Step the inner controller. Return the indices of the observation and the action."""
        lookup = self._native.observation_lookups[self.agent]
        observes = self._step or self._has_first_observations
        start_symbol = len(lookup.values)
        symbol = lookup.find(observation) if observes else start_symbol
        if symbol is None and observation is None:  # the agent sits out this step
            symbol = lookup.find(NOTHING)
        if symbol is None:
            if not self._native.explored:
                raise DecPomdpError(
                    f"{observation!r:.80} is no observation of {self._native.agents[self.agent]}, "
                    f"whose observations are {[*lookup.values[:8]]!s:.200} and so on"
                )
            symbol = lookup.nearest(observation)
            self.unknown += 1
        action = self.inner.act(np.int64(symbol))
        self._step += 1
        return symbol, action


def native_team(controllers: Sequence[Controller], model: Model) -> dict[Any, NativeController]:
    """Wrap each agent's controller, and return them by the agents' native names."""
    counter = MoveCounter()
    team = zip(model.native_values.agents, controllers, strict=True)
    return {
        name: NativeController(controller, model, agent, counter)
        for agent, (name, controller) in enumerate(team)
    }


class IndexController:
    """Takes and returns indices, for a controller that uses native values."""

    def __init__(self, inner: Controller, model: Model, agent: int) -> None:
        self.inner = inner
        self._native = model.native_values
        self._agent = agent

    def reset(self) -> None:
        self.inner.reset()

    def act(self, observation: Any) -> int:
        values = self._native.observations[self._agent]
        value = values[observation] if observation < len(values) else None  # None at the start
        if NOTHING.stands_for(value):  # the env would not ask this agent now
            return 0
        action = self.inner.act(copy.deepcopy(value))
        if (index := self._native.action_lookups[self._agent].find(action)) is None:
            raise DecPomdpError(
                f"{action!r:.80} is no action of {self._native.agents[self._agent]}"
            )
        return index
