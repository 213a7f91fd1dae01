"""Episodes of a team in its model. Whatever code of the user's it has is called at every step."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from decpomdp.envs.drivers import Allowed, Driver, TimeStep, driver_of
from decpomdp.envs.interfaces.parallel import parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.teams import Team
from decpomdp.planners.values.batches import Steps, batched_steps
from decpomdp.policies.controller import Controller
from decpomdp.policies.native import NativeController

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
    if team.batched and not in_env:
        players = [agent.player(rng if draws else None) for agent in team.agents]
        return batched_steps(team.model, players, horizon, episodes, rng)
    return _in_env(team, horizon, episodes, rng)


def play(
    driver: Driver, controllers: Sequence[Controller], steps: float, seed: int | None
) -> Iterator[TimeStep]:
    """One episode of at most so many steps in any env. Yields its start, and then each step's end.

    The controllers are in the order of the env's agents.
    """
    time_step, step = driver.reset(seed), 0
    for controller in controllers:
        controller.reset()
    yield time_step
    while step < steps and not time_step.over:
        choices = zip(controllers, time_step.observations, time_step.allowed, strict=True)
        time_step = driver.step([_action(driver, *choice) for choice in choices])
        step += 1
        yield time_step


def _action(driver: Driver, controller: Controller, observation: Any, allowed: Allowed) -> Any:
    """None for an agent that is not asked. A native controller must count such a step too."""
    if not isinstance(controller, NativeController):
        return None if allowed == () else controller.act(observation)
    if allowed == () and driver.turns:
        return None
    actions = np.arange(controller.actions)
    return controller.act_within(observation, np.isin(actions, allowed or actions))


def _in_env(team: Team, horizon: int, episodes: int, rng: Generator) -> Iterator[Steps]:
    """Controllers tell no probabilities."""
    options = {
        key: getattr(team.encoding, key) for key in ("observation", "history", "own_actions")
    }
    env = parallel_env(team.model, team.horizon, max_cycles=horizon, **options)
    controllers, now, simulator = team.controllers(rng), env.episode, team.model.simulator
    driver = driver_of(env, "mean")
    size = HELD_STEPS // horizon + 1
    for begin in range(0, episodes, size):
        by_time: dict[int, list[tuple[Any, ...]]] = {}
        for episode in range(begin, min(begin + size, episodes)):
            pauses = play(
                driver, controllers, horizon, None if episode else int(rng.integers(2**63))
            )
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
