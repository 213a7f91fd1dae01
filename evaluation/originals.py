"""Episodes in the env that a model was explored from."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.drivers import SEEDS, driver_of
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.unwrapping import models_in
from decpomdp.policies.controller import Controller
from decpomdp.policies.native import NativeController


def is_original(env: Any, model: Model) -> bool:
    """Whether it speaks the model's native values, as our own envs of that model do not."""
    if env is None or isinstance(env, bool) or not model.native_values.explored:
        return False
    return all(getattr(own, "fingerprint", None) != model.fingerprint for own in models_in(env))


class Original:
    def __init__(self, env: Any, model: Model) -> None:
        self.native = native = model.native_values
        self.driver = driver = driver_of(env, native.team_reward or "mean")
        sizes = tuple(map(len, driver.actions()))
        if (driver.agents, sizes, driver.turns) != (
            native.agents,
            model.spaces.action_counts,
            native.turns,
        ):
            raise DecPomdpError(
                f"env is not the one that this model was explored from: it has the agents "
                f"{[*driver.agents]} with {[*sizes]} actions, and a step is "
                + ("one agent's move" if driver.turns else "a move of all")
            )

    def play(self, controllers: Sequence[Controller], seed: int | None) -> Iterator[float]:
        """As episodes.play."""
        moment = self.driver.reset(None if seed is None else seed % SEEDS)
        for controller in controllers:
            controller.reset()
        yield 0.0
        while not moment.over:
            team = zip(
                range(len(controllers)),
                controllers,
                moment.observations,
                moment.allowed,
                strict=True,
            )
            moment = self.driver.step([self._action(*own) for own in team])
            yield moment.reward

    def _action(self, agent: int, controller: Controller, seen: Any, allowed: Any) -> Any:
        if not isinstance(controller, NativeController):
            return None if allowed == () else controller.act(seen)
        if allowed == () and self.native.turns:
            return None
        actions = np.arange(len(self.native.actions[agent]))
        return controller.act_within(
            seen, actions >= 0 if not allowed else np.isin(actions, allowed)
        )
