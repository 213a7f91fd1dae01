"""Controllers between a model's indices and the values that its rules or its env use."""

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
class Clock:
    """In an env of turns an agent is asked only for its own moves, so the team counts them all."""

    moves: int = 0


class NativeController:
    """Takes native observations and returns native actions, for a controller that uses indices.

    An observation that exploration never met counts as the known one that differs from it in the
    fewest entries. `unknown` says how often that has happened, over all episodes.
    """

    def __init__(self, inner: Controller, model: Model, agent: int, clock: Clock) -> None:
        self.inner, self.agent, self.fingerprint = inner, agent, model.fingerprint
        self.actions = len(model.actions[agent])
        self._native, self._clock = model.native_values, clock
        self._sees_first = model.conditions.opening is not None
        self._masks = model.masks and model.masks[agent]
        self._step = self.unknown = 0

    def reset(self) -> None:
        self.inner.reset()
        self._step = self._clock.moves = 0

    def act(self, observation: Any = None, action_mask: Any = None) -> Any:
        """The mask is needed only for an unknown observation that does not hold its own."""
        if action_mask is None and isinstance(observation, Mapping):
            action_mask = observation.get("action_mask")
        if action_mask is None or not self._native.explored:
            return self.act_within(observation, None)
        first, last = self._native.actions[self.agent][0], self._native.actions[self.agent][-1]
        return self.act_within(
            observation, combined_mask(action_mask, np.ravel(last - first + 1).tolist())
        )

    def act_within(self, observation: Any, allowed: Flags | None) -> Any:
        """Where the env does what the model thinks it cannot, the first allowed action serves."""
        native = self._native
        while native.turns and self._step < self._clock.moves:
            self._choose(NOTHING)
        symbol, action = self._choose(observation)
        self._clock.moves = self._step
        if allowed is None and native.explored and self._masks is not None:
            allowed = self._masks[symbol]
        return native.action(
            self.agent, action if allowed is None or allowed[action] else int(allowed.argmax())
        )

    def _choose(self, observation: Any) -> tuple[int, int]:
        lookup = self._native.observation_lookups[self.agent]
        symbol = lookup.find(observation) if self._step or self._sees_first else len(lookup.values)
        if symbol is None and observation is None:  # it sits out this step
            symbol = lookup.find(NOTHING)
        if symbol is None:
            if not self._native.explored:
                raise DecPomdpError(
                    f"{observation!r:.80} is no observation of {self._native.agents[self.agent]}, "
                    f"whose observations are {[*lookup.values[:8]]!s:.200} and so on"
                )
            symbol, self.unknown = lookup.nearest(observation), self.unknown + 1
        action = self.inner.act(np.int64(symbol))
        self._step += 1
        return symbol, action


def native_team(controllers: Sequence[Controller], model: Model) -> dict[Any, NativeController]:
    clock, team = Clock(), zip(model.native_values.agents, controllers, strict=True)
    return {
        name: NativeController(own, model, agent, clock) for agent, (name, own) in enumerate(team)
    }


class IndexController:
    """The other way round: takes and returns indices, for a controller of native values."""

    def __init__(self, inner: Controller, model: Model, agent: int) -> None:
        self.inner, self._native, self._agent = inner, model.native_values, agent

    def reset(self) -> None:
        self.inner.reset()

    def act(self, observation: Any) -> int:
        values = self._native.observations[self._agent]
        value = values[observation] if observation < len(values) else None
        if NOTHING.stands_for(value):
            return 0
        action = self.inner.act(copy.deepcopy(value))
        if (index := self._native.action_lookups[self._agent].find(action)) is None:
            raise DecPomdpError(
                f"{action!r:.80} is no action of {self._native.agents[self._agent]}"
            )
        return index
