"""A team's episodes: in the model's simulator, in our env of the model, or in a user's env.

Any code of the user's in the team is called at every step.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.drivers import SEED_LIMIT, Allowed, Driver, GymnasiumDriver, TimeStep, driver_of
from decpomdp.envs.interfaces.parallel import parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.unwrapping import innermost
from decpomdp.evaluation.teams import Team, is_explored_env
from decpomdp.planners.values.batches import Steps, batched_steps
from decpomdp.policies.controller import Controller
from decpomdp.policies.native import NativeController

AGENTS_PER_TABLE_STEP = 3  # so many of a factored model take as long to step as a table does
BUFFERED_STEPS = 100_000  # of episodes played one by one, before they are handed on as arrays


def episodes_within(model: Model, horizon: int, steps: int) -> int:
    """The number of episodes that take as long as so many steps of a table model."""
    step_cost = 1 if model.tabular else math.ceil(len(model.agents) / AGENTS_PER_TABLE_STEP)
    return steps // horizon // step_cost


def simulated_steps(
    team: Team,
    horizon: int,
    episodes: int,
    rng: Generator,
    in_env: bool = False,
    draws: bool = True,
) -> Iterator[Steps]:
    """Play episodes in batches, or one by one in our env if `in_env` or an agent needs that.

    Without `draws`, another library's agent gives probabilities instead of drawing its actions.
    """
    if team.batched and not in_env:
        players = [agent.player(rng if draws else None) for agent in team.agents]
        return batched_steps(team.model, players, horizon, episodes, rng)
    return _steps_in_our_env(team, horizon, episodes, rng)


def play(
    driver: Driver, controllers: Sequence[Controller], steps: float, seed: int | None
) -> Iterator[TimeStep]:
    """Play one episode of at most so many steps. Yields its start, and then each step's end.

    The controllers are in the order of the env's agents.
    """
    time_step = driver.reset(seed)
    step = 0
    for controller in controllers:
        controller.reset()
    yield time_step
    while step < steps and not time_step.over:
        choices = zip(controllers, time_step.observations, time_step.allowed, strict=True)
        time_step = driver.step([_action(driver, *choice) for choice in choices])
        step += 1
        yield time_step


def _action(driver: Driver, controller: Controller, observation: Any, allowed: Allowed) -> Any:
    """The agent's action, or None if it is not asked. A native controller counts such a step."""
    if not isinstance(controller, NativeController):
        return None if allowed == () else controller.act(observation)
    if allowed == () and driver.turns:
        return None
    actions = np.arange(controller.actions)
    return controller.act_within(observation, np.isin(actions, allowed or actions))


def _steps_in_our_env(team: Team, horizon: int, episodes: int, rng: Generator) -> Iterator[Steps]:
    options = {
        key: getattr(team.encoding, key) for key in ("observation", "history", "own_actions")
    }
    env = parallel_env(team.model, team.horizon, max_cycles=horizon, **options)
    controllers = team.controllers(rng)
    current = env.episode
    simulator = team.model.simulator
    driver = driver_of(env, "mean")
    batch_size = BUFFERED_STEPS // horizon + 1
    for begin in range(0, episodes, batch_size):
        by_time: dict[int, list[tuple[Any, ...]]] = {}
        for episode in range(begin, min(begin + batch_size, episodes)):
            seed = None if episode else int(rng.integers(2**63))
            time_steps = play(driver, controllers, horizon, seed)
            next(time_steps)
            if simulator.can_end and simulator.terminal(current.state):
                continue
            before = current.state, current.seen
            for time, _ in enumerate(time_steps):
                after = current.state, current.seen
                row = (episode, *before, current.actions, current.reward, *after)
                by_time.setdefault(time, []).append(row)
                before = after
        for time, rows in by_time.items():
            number, state, seen, actions, reward, next_state, next_seen = map(
                np.array, zip(*rows, strict=True)
            )
            probabilities = np.full(actions.T.shape, np.nan)  # controllers do not give them
            by_agent = [*seen.T], [*actions.T], [*probabilities]
            yield Steps(number, time, state, *by_agent, reward, next_state, [*next_seen.T])


class UserEnv:
    """An env that the user hands in: the one that the model was explored from, or another.

    The team's reward is the mean of the agents', unless the model was explored with their sum.
    """

    def __init__(self, env: Any, model: Model, horizon: float) -> None:
        self.model = model
        self.is_explored = is_explored_env(env, model)
        team_reward = model.native_values.team_reward if self.is_explored else None
        if not self.is_explored:
            _check_fit(env, model, horizon)
        self.driver = driver_of(env, team_reward or "mean", in_rounds=not self.is_explored)
        self.driver.check_horizon(horizon)
        self.order = self._explored_order() if self.is_explored else self._order_by_name()

    def returns(
        self, controllers: Sequence[Controller], steps: int, episodes: int, rng: Generator
    ) -> tuple[Floats, Ints]:
        """Each episode's return over so many steps, and the step at which it was cut.

        In a model that can end, an episode that terminates counts as having had all its steps.
        """
        returns, lengths = np.zeros(episodes), np.zeros(episodes, np.int64)
        can_end = self.model.simulator.can_end
        team = [controllers[agent] for agent in self.order]
        for episode in range(episodes):
            seed = None if episode else int(rng.integers(SEED_LIMIT))
            for step, time_step in enumerate(play(self.driver, team, steps, seed)):
                if step:
                    returns[episode] += self.model.discount ** (step - 1) * time_step.reward
                lengths[episode] = steps if can_end and not time_step.truncated else step
        return returns, lengths

    def _explored_order(self) -> Sequence[int]:
        driver = self.driver
        native = self.model.native_values
        action_counts = tuple(map(len, driver.actions()))
        explored = native.agents, self.model.spaces.action_counts, native.turns
        if (driver.agents, action_counts, driver.turns) != explored:
            raise DecPomdpError(
                f"env is not the one that this model was explored from: it has the agents "
                f"{[*driver.agents]} with {[*action_counts]} actions, and a step is "
                + ("one agent's move" if driver.turns else "a move of all")
            )
        return range(len(action_counts))

    def _order_by_name(self) -> Sequence[int]:
        """The model's index of each of the env's agents. Gymnasium's have no names."""
        theirs, ours = self.driver.agents, self.model.agents
        if isinstance(self.driver, GymnasiumDriver) and len(theirs) == len(ours):
            return range(len(ours))
        if set(theirs) != set(ours):
            raise DecPomdpError(f"env has the agents {[*theirs]}, and the model {[*ours]}")
        return [*map(ours.index, theirs)]


def _check_fit(env: Any, model: Model, horizon: float) -> None:
    """Refuse an env that is not for the whole team, or that ends before a finite horizon."""
    inner = innermost(env)[0]
    limits = ["horizon"] + ["max_cycles"] * (horizon < math.inf)
    lengths = [getattr(getattr(inner, "episode", inner), name, None) for name in limits]
    if short := [length for length in lengths if isinstance(length, int) and length < horizon]:
        raise DecPomdpError(
            f"env ends after {min(short)} steps, but the horizon is {horizon}; make it with "
            f"horizon={horizon}, or evaluate with horizon={min(short)}"
        )
    is_gymnasium = isinstance(env, gymnasium.Env)
    if is_gymnasium and isinstance(env.action_space, spaces.Tuple):
        return
    if is_gymnasium and len(model.agents) == 1:
        _check_indices(env, model)
    elif not hasattr(env, "possible_agents"):
        raise DecPomdpError(
            "env must step the whole team through one episode, as parallel_env and gym_env do, "
            f"or be True for our own; not {env!r:.80}"
        )


def _check_indices(env: gymnasium.Env[Any, Any], model: Model) -> None:
    """Refuse an env of one agent whose actions or observations are not the model's indices."""
    (action_count,) = model.spaces.action_counts
    observed = getattr(env, "observation_space", None)
    is_shifted = isinstance(observed, spaces.Discrete) and observed.start != 0
    acts = env.action_space
    fits = isinstance(acts, spaces.Discrete) and (acts.start, acts.n) == (0, action_count)
    if is_shifted or not fits:
        raise DecPomdpError(
            f"env acts in {acts} and observes {observed}, but the model has {action_count} "
            "actions, and numbers both from 0. Wrap the env to fit, or make its model with "
            "Model.from_env"
        )
