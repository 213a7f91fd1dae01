"""Episodes in an env that the user hands in: the one that a model was explored from, or another."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.drivers import SEED_LIMIT, GymnasiumDriver, driver_of
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.unwrapping import innermost
from decpomdp.evaluation.episodes import play
from decpomdp.evaluation.teams import is_original
from decpomdp.policies.controller import Controller


class OutsideEnv:
    """The team's reward is the mean of the agents', unless the model was explored with their
    sum."""

    def __init__(self, env: Any, model: Model, horizon: float) -> None:
        self.model, self.original = model, is_original(env, model)
        team_reward = model.native_values.team_reward if self.original else None
        if not self.original:
            _check_fit(env, horizon)
        self.driver = driver_of(env, team_reward or "mean", in_rounds=not self.original)
        self.order = self._original_agents() if self.original else self._named_agents()

    def returns(
        self, controllers: Sequence[Controller], steps: int, episodes: int, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """Each episode's return over so many steps, and after how many it was cut.

        One that terminates in a model that can end was not cut, and so counts as having had all.
        """
        returns, lengths = np.zeros(episodes), np.zeros(episodes, np.int64)
        can_end = self.model.conditions.terminal is not None
        team = [controllers[agent] for agent in self.order]
        for episode in range(episodes):
            seed = None if episode else int(rng.integers(SEED_LIMIT))
            for step, time_step in enumerate(play(self.driver, team, steps, seed)):
                if step:
                    returns[episode] += self.model.discount ** (step - 1) * time_step.reward
                lengths[episode] = steps if can_end and not time_step.truncated else step
        return returns, lengths

    def _original_agents(self) -> Sequence[int]:
        driver, native = self.driver, self.model.native_values
        sizes = tuple(map(len, driver.actions()))
        explored = native.agents, self.model.spaces.action_counts, native.turns
        if (driver.agents, sizes, driver.turns) != explored:
            raise DecPomdpError(
                f"env is not the one that this model was explored from: it has the agents "
                f"{[*driver.agents]} with {[*sizes]} actions, and a step is "
                + ("one agent's move" if driver.turns else "a move of all")
            )
        return range(len(sizes))

    def _named_agents(self) -> Sequence[int]:
        """The model's number of each of the env's agents. Gymnasium's have no names."""
        theirs, ours = self.driver.agents, self.model.agents
        if isinstance(self.driver, GymnasiumDriver) and len(theirs) == len(ours):
            return range(len(ours))
        if set(theirs) != set(ours):
            raise DecPomdpError(f"env has the agents {[*theirs]}, and the model {[*ours]}")
        return [*map(ours.index, theirs)]


def _check_fit(env: Any, horizon: float) -> None:
    """It must be for the whole team, and its episodes must last as long as a finite horizon."""
    inner = innermost(env)[0]
    limits = ["horizon"] + ["max_cycles"] * (horizon < math.inf)
    lengths = [getattr(getattr(inner, "episode", inner), name, None) for name in limits]
    if short := [length for length in lengths if isinstance(length, int) and length < horizon]:
        raise DecPomdpError(
            f"env ends after {min(short)} steps, but the horizon is {horizon}; make it with "
            f"horizon={horizon}, or evaluate with horizon={min(short)}"
        )
    joint = isinstance(env, gymnasium.Env) and isinstance(env.action_space, gymnasium.spaces.Tuple)
    if not joint and not hasattr(env, "possible_agents"):
        raise DecPomdpError(
            "env must step the whole team through one episode, as parallel_env and gym_env do, "
            f"or be True for our own; not {env!r:.80}"
        )
