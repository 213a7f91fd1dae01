"""Episodes of a team in its model. Whatever code of the user's it has is called at every step."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from decpomdp.envs.interfaces.parallel import TeamEnv, parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.adapters import Team
from decpomdp.planners.values.batches import Steps, batched_steps
from decpomdp.policies.controller import Controller

TEAM = 3  # agents of a factored model take about as long to step as a table does
HELD_STEPS = 100_000  # of episodes that are played one by one, before they are handed on as arrays


def episodes_within(model: Model, horizon: int, steps: int) -> int:
    """How many take as long as so many steps of a table."""
    return steps // horizon // (1 if model.tabular else math.ceil(len(model.agents) / TEAM))


def steps_of(
    team: Team,
    horizon: int,
    episodes: int,
    rng: Generator,
    in_env: bool = False,
    draws: bool = True,
) -> Iterator[Steps]:
    """In batches, unless `in_env` or an agent needs our env. Without `draws`, a library's agent
    gives its probabilities, as far as we can read them, instead of drawing its own actions."""
    if not in_env and (players := team.players(rng if draws else None)):
        return batched_steps(team.model, players, horizon, episodes, rng)
    return _in_env(team, horizon, episodes, rng)


def play(env: TeamEnv, controllers: Mapping[str, Controller], seed: int | None) -> Iterator[None]:
    """Start an episode, and pause then and after each step."""
    observations, _ = env.reset(seed=seed)
    for controller in controllers.values():
        controller.reset()
    yield
    while env.agents:
        actions = {agent: controllers[agent].act(observations[agent]) for agent in env.agents}
        observations, *_ = env.step(actions)
        yield


def _in_env(team: Team, horizon: int, episodes: int, rng: Generator) -> Iterator[Steps]:
    """Controllers tell no probabilities."""
    options = {
        key: getattr(team.encoding, key) for key in ("observation", "history", "own_actions")
    }
    env = parallel_env(team.model, team.horizon, max_cycles=horizon, **options)
    controllers, now, simulator = team.controllers(rng), env.episode, team.model.simulator
    size = HELD_STEPS // horizon + 1
    for begin in range(0, episodes, size):
        by_time: dict[int, list[tuple[Any, ...]]] = {}
        for episode in range(begin, min(begin + size, episodes)):
            pauses = play(env, controllers, None if episode else int(rng.integers(2**63)))
            next(pauses)
            if simulator.can_end and simulator.terminal(now.state):
                continue
            before = now.state, now.seen
            for time, _ in enumerate(pauses):
                after = now.state, now.seen
                by_time.setdefault(time, []).append(
                    (episode, *before, now.actions, now.reward, *after)
                )
                before = after
        for time, steps in by_time.items():
            number, state, seen, actions, reward, next_state, next_seen = map(
                np.array, zip(*steps, strict=True)
            )
            chances = np.full(actions.T.shape, np.nan)
            yield Steps(
                number,
                time,
                state,
                [*seen.T],
                [*actions.T],
                [*chances],
                reward,
                next_state,
                [*next_seen.T],
            )
