"""Episodes of controllers in a real env."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any

import gymnasium
import numpy as np
from numpy.random import Generator
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel_wrapper

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.interfaces.parallel import TeamEnv, parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import numbered_agents
from decpomdp.policies.controller import Controller


def env_for(model: Model, encoding: Encoding) -> TeamEnv:
    options = {key: getattr(encoding, key) for key in ("observation", "history", "own_actions")}
    return parallel_env(model, encoding.horizon, **options)


class _Parallel:
    """A Gymnasium env with Tuple spaces, with the methods of a parallel env that `play` calls."""

    def __init__(self, env: gymnasium.Env[Any, Any], agents: tuple[str, ...]) -> None:
        self.env, self.possible_agents, self.agents = env, agents, agents

    def reset(self, seed: int | None) -> tuple[dict[str, Any], None]:
        self.agents = self.possible_agents
        return dict(zip(self.agents, self.env.reset(seed=seed)[0], strict=True)), None

    def step(self, actions: dict[str, int]) -> tuple[dict[str, Any], ...]:
        observations, reward, terminated, truncated, _ = self.env.step(tuple(actions.values()))
        self.agents = () if np.all(terminated) or np.all(truncated) else self.agents
        results = observations, np.broadcast_to(np.asarray(reward), len(actions))
        return tuple(dict(zip(actions, own, strict=True)) for own in results)


def as_parallel(env: Any, model: Model, horizon: int) -> Any:
    """A user's env for the whole team, whose episodes must last as long as the horizon."""
    inner = getattr(env, "unwrapped", env)
    own = getattr(getattr(inner, "env", inner), "episode", inner)
    lengths = [getattr(own, name, None) for name in ("horizon", "max_cycles")]
    if short := [length for length in lengths if isinstance(length, int) and length < horizon]:
        raise DecPomdpError(
            f"env ends after {min(short)} steps, but the horizon is {horizon}; make it with "
            f"horizon={horizon}, or evaluate with horizon={min(short)}"
        )
    if isinstance(env, gymnasium.Env) and isinstance(env.action_space, gymnasium.spaces.Tuple):
        env = _Parallel(env, numbered_agents(len(env.action_space)))
        env.possible_agents = model.agents if len(env.agents) == len(model.agents) else env.agents
    elif isinstance(env, AECEnv):
        env = aec_to_parallel_wrapper(env)  # type: ignore[no-untyped-call]
    elif isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv) or not hasattr(env, "step"):
        raise DecPomdpError(
            "env must step the whole team through one episode, as parallel_env and gym_env do, "
            f"or be True for our own; not {env!r:.80}"
        )
    if set(agents := getattr(env, "possible_agents", model.agents)) != set(model.agents):
        raise DecPomdpError(f"env has the agents {[*agents]}, and the model {[*model.agents]}")
    return env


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
    episode_of: Callable[[int | None], Iterator[float]],
    discount: float,
    horizon: int,
    episodes: int,
    rng: Generator,
) -> tuple[Floats, int]:
    """The returns up to the horizon, and the most steps that an episode had. See play."""
    returns, longest = np.zeros(episodes), 0
    for episode in range(episodes):
        steps = episode_of(None if episode else int(rng.integers(2**63)))
        rewards = list(islice(steps, 1, horizon + 1))
        returns[episode] = sum(discount**step * reward for step, reward in enumerate(rewards))
        longest = max(longest, len(rewards))
    return returns, longest
