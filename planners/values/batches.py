"""Many episodes at once, with one call of each agent a step, in which each episode has a row."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.models.model import Model
from decpomdp.planners.values.agents import Agent, AgentStates
from decpomdp.planners.values.masks import check_probabilities

BATCH_NUMBERS = 2**23  # in the minds of one batch


class Steps(NamedTuple):
    """One step of each episode that is still running. The team's parts are [agent][episode]."""

    episode: Ints
    time: int
    state: Ints
    seen: Sequence[Ints]
    actions: Sequence[Ints]
    chances: Sequence[Floats]  # of those actions
    reward: Floats
    next_state: Ints
    next_seen: Sequence[Ints]


def batched_returns(model: Model, steps: Iterable[Steps], episodes: int) -> Floats:
    returns = np.zeros(episodes)
    for own in steps:
        returns[own.episode] += model.discount**own.time * own.reward
    return returns


def batched_steps(
    model: Model, machines: Sequence[Agent], horizon: int, episodes: int, rng: np.random.Generator
) -> Iterator[Steps]:
    size = BATCH_NUMBERS // sum(own.state_size + 10 for own in machines) + 1
    players = [_Player(model, agent, own) for agent, own in enumerate(machines)]
    for begin in range(0, episodes, size):
        yield from _batch(
            model, players, horizon, np.arange(begin, min(begin + size, episodes)), rng
        )


def _batch(
    model: Model, players: list["_Player"], horizon: int, episode: Ints, rng: np.random.Generator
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
        episode, state, seen = episode[running], state[running], [own[running] for own in seen]
        moves = [
            own.act(time, running, latest, rng) for own, latest in zip(players, seen, strict=True)
        ]
        actions, chances = zip(*moves, strict=True)
        following, next_seen, reward = simulator.step(state, actions, rng)
        yield Steps(episode, time, state, seen, actions, chances, reward, following, next_seen)
        state, seen = following, next_seen


class _Player:
    """One agent in all episodes."""

    minds: AgentStates  # [episode]
    action: Ints  # [episode]

    def __init__(self, model: Model, agent: int, machine: Agent) -> None:
        self.model, self.agent, self.machine = model, agent, machine

    def act(
        self, time: int, running: Ints, seen: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """`running` picks from the episodes of the step before."""
        if time:
            minds, actions = self.minds.take(running), self.action[running]
            self.minds = self.machine.advance(time, minds, actions, seen)
        else:
            self.minds = self.machine.begin(seen)
        table = self.minds.probabilities
        check_probabilities(self.model, self.agent, seen, table)
        sums = table.cumsum(axis=1)
        self.action = (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
        return self.action, table[np.arange(len(table)), self.action]
