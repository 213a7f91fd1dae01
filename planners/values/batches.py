"""Many episodes at once, with one call of each agent a step, in which each episode has a row."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.models.model import Model
from decpomdp.planners.values.agents import Agent, AgentStates
from decpomdp.planners.values.masks import check_probabilities

BATCH_NUMBERS = 2**23  # the most numbers in the agent states of one batch


class Steps(NamedTuple):
    """One step of each episode that is still running. The team's parts are [agent][episode]."""

    episode: Ints
    time: int
    state: Ints
    seen: Sequence[Ints]  # the latest observations
    actions: Sequence[Ints]
    chances: Sequence[Floats]  # the probabilities of those actions
    reward: Floats
    next_state: Ints
    next_seen: Sequence[Ints]


def batched_returns(model: Model, steps: Iterable[Steps], episodes: int) -> Floats:
    returns = np.zeros(episodes)
    for step in steps:
        returns[step.episode] += model.discount**step.time * step.reward
    return returns


def batched_steps(
    model: Model, agents: Sequence[Agent], horizon: int, episodes: int, rng: np.random.Generator
) -> Iterator[Steps]:
    size = BATCH_NUMBERS // sum(agent.state_size + 10 for agent in agents) + 1
    actors = [_Actor(model, index, agent) for index, agent in enumerate(agents)]
    for begin in range(0, episodes, size):
        yield from _batch(
            model, actors, horizon, np.arange(begin, min(begin + size, episodes)), rng
        )


def _batch(
    model: Model, actors: list["_Actor"], horizon: int, episode: Ints, rng: np.random.Generator
) -> Iterator[Steps]:
    simulator = model.simulator
    state = simulator.first_states(len(episode), rng)
    seen = simulator.first_observations(state, rng) or [
        np.full(len(episode), symbol) for symbol in model.spaces.observation_counts
    ]
    for time in range(horizon):
        running = np.flatnonzero(~simulator.terminal(state))
        if not len(running):
            return
        episode = episode[running]
        state = state[running]
        seen = [symbols[running] for symbols in seen]
        moves = [
            actor.act(time, running, latest, rng)
            for actor, latest in zip(actors, seen, strict=True)
        ]
        actions, chances = zip(*moves, strict=True)
        next_state, next_seen, reward = simulator.step(state, actions, rng)
        yield Steps(episode, time, state, seen, actions, chances, reward, next_state, next_seen)
        state, seen = next_state, next_seen


class _Actor:
    """One agent in all episodes of a batch."""

    states: AgentStates  # [episode]
    action: Ints  # [episode]

    def __init__(self, model: Model, index: int, agent: Agent) -> None:
        self.model, self.index, self.agent = model, index, agent

    def act(
        self, time: int, running: Ints, observations: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Draw actions, with their probabilities. `running` indexes the last step's episodes."""
        if time:
            states, actions = self.states.take(running), self.action[running]
            self.states = self.agent.advance(time, states, actions, observations)
        else:
            self.states = self.agent.begin(observations)
        table = self.states.probabilities
        check_probabilities(self.model, self.index, observations, table)
        sums = table.cumsum(axis=1)
        self.action = (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
        return self.action, table[np.arange(len(table)), self.action]
