"""Episodes of controllers in a real env."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import islice, repeat
from typing import Any

import gymnasium
import numpy as np
from numpy.random import Generator
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel_wrapper

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.interfaces.parallel import TeamEnv, parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import numbered_agents
from decpomdp.policies.controller import Controller


def env_for(model: Model, encoding: Encoding, steps: int) -> TeamEnv:
    options = {key: getattr(encoding, key) for key in ("observation", "history", "own_actions")}
    return parallel_env(model, encoding.horizon, max_cycles=steps, **options)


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
        each = (np.broadcast_to(np.asarray(own), len(actions)) for own in (reward, terminated))
        results = observations, *each
        return tuple(dict(zip(actions, own, strict=True)) for own in results)


def as_parallel(env: Any, model: Model, horizon: float) -> Any:
    """A user's env for the whole team, whose episodes must last as long as a finite horizon."""
    inner = getattr(env, "unwrapped", env)
    own = getattr(getattr(inner, "env", inner), "episode", inner)
    limits = ["horizon"] + ["max_cycles"] * (horizon < math.inf)
    lengths = [getattr(own, name, None) for name in limits]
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
    env: ParallelEnv[str, Any, Any],
    controllers: Mapping[str, Controller],
    seed: int | None,
    rest: bool = False,
) -> Iterator[float]:
    """Start an episode, yielding 0, and then yield the team's reward after each step.

    With `rest`, an episode that terminates goes on with rewards of 0, as one that is cut does not.
    """
    observations, _ = env.reset(seed=seed)
    for controller in controllers.values():
        controller.reset()
    yield 0.0
    while env.agents:
        actions = {agent: controllers[agent].act(observations[agent]) for agent in env.agents}
        observations, rewards, terminations, *_ = env.step(actions)
        yield next(iter(rewards.values()))  # every agent receives it, and it counts once
        if rest and all(terminations.values()):
            yield from repeat(0.0)


def roll_out(
    episode_of: Callable[[int | None], Iterator[float]],
    discount: float,
    horizon: int,
    episodes: int,
    rng: Generator,
) -> tuple[Floats, Ints]:
    """Each episode's return up to the horizon, and its steps. See play."""
    returns, lengths = np.zeros(episodes), np.zeros(episodes, np.int64)
    weights = discount ** np.arange(horizon)
    for episode in range(episodes):
        steps = episode_of(None if episode else int(rng.integers(2**63)))
        rewards = np.fromiter(islice(steps, 1, horizon + 1), float)
        returns[episode], lengths[episode] = weights[: len(rewards)] @ rewards, len(rewards)
    return returns, lengths
