"""Episodes of controllers in a real env."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator
from pettingzoo import ParallelEnv

from decpomdp.core.arrays import Floats
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.interfaces.parallel import TeamEnv, parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.policies.controller import Controller


def env_for(model: Model, encoding: Encoding) -> TeamEnv:
    options = {key: getattr(encoding, key) for key in ("observation", "history", "own_actions")}
    return parallel_env(model, encoding.horizon, **options)


def play(
    env: ParallelEnv[str, Any, Any], controllers: Mapping[str, Controller], seed: int | None
) -> Iterator[float]:
    """Start an episode, yielding 0, and then yield the team's reward after each step."""
    observations, _ = env.reset(seed=seed)
    for controller in controllers.values():
        controller.reset()
    yield 0.0
    while env.agents:
        actions = {agent: controllers[agent].act(observations[agent]) for agent in env.agents}
        observations, rewards, *_ = env.step(actions)
        yield next(iter(rewards.values()))  # every agent receives it, and it counts once


def roll_out(
    env: ParallelEnv[str, Any, Any],
    controllers: Mapping[str, Controller],
    discount: float,
    episodes: int,
    rng: Generator,
) -> Floats:
    returns = np.zeros(episodes)
    for episode in range(episodes):
        steps = play(env, controllers, None if episode else int(rng.integers(2**63)))
        next(steps)
        returns[episode] = sum(discount**step * reward for step, reward in enumerate(steps))
    return returns
