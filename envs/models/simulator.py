"""Simulators, which are all that envs need of a model, and the simulator of a table."""

from bisect import bisect
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator

from decpomdp.core.arrays import Flags, Floats, Ints, Vectors
from decpomdp.envs.models.conditions import Conditions, Masks
from decpomdp.envs.models.names import Names, Spaces
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.table import Table

States = np.ndarray[Any, Any]  # [episode, ...], in any form that the simulator likes
BatchStep = tuple[States, Sequence[Ints], Floats]  # next states, observations, rewards
SingleStep = tuple[Any, tuple[np.int64, ...], float]  # the same for one episode

MAX_CACHED_OUTCOMES = 2**20  # as Python objects, each takes some 300 bytes


class Simulator(Protocol):
    """Steps a batch of episodes, whose actions and observations are [agent][episode].

    A subclass must define the first three methods.
    """

    discount: float
    state_size: int
    horizon: int | None = None  # the longest for which the model holds
    masks: Masks | None = None  # None if all is allowed
    can_end: bool = False  # whether any state is terminal

    def first_states(self, episodes: int, rng: Generator) -> States: ...

    def step(self, states: States, actions: Sequence[Ints], rng: Generator) -> BatchStep: ...

    def state_vectors(self, states: States) -> Vectors:
        """Encode states as [episode, state_size], with entries from 0 to 1."""

    def first_observations(self, states: States, rng: Generator) -> Sequence[Ints] | None:
        """Draw what the agents see before they first act, or return None if they see nothing."""
        return None

    def terminal(self, states: States) -> Flags:
        """Flag the terminal states of a batch. If `can_end`, it must also take a single state."""
        return np.zeros(len(states), bool)

    def step_one(self, state: Any, actions: tuple[int, ...], rng: Generator) -> SingleStep:
        """Step a single episode. A subclass may have a faster way than a batch of one."""
        batch_actions = [np.array([action]) for action in actions]
        states, observations, rewards = self.step(np.array([state]), batch_actions, rng)
        return states[0], tuple(np.int64(batch[0]) for batch in observations), float(rewards[0])

    def describe(self, state: Any, actions: tuple[str, ...]) -> tuple[str, Scene | None]:
        """Return a state's name and, if it can be drawn, its scene after these actions."""
        return str(state), None


@runtime_checkable
class Simulated(Protocol):
    """Anything that an env can be made from."""

    @property
    def spaces(self) -> Spaces: ...

    @property
    def simulator(self) -> Simulator: ...


class _OutcomeSampler:
    """Draws an outcome of a row: the last one whose threshold a uniform number reaches."""

    def __init__(self, table: Table) -> None:
        self.first = table.first
        self.thresholds = np.empty(len(table.probability))
        for row, block in table.blocks():
            self.thresholds[table.first[row] :][: len(block.probability)] = _thresholds(block)
        self.strides = max((_strides(block) for _, block in table.blocks()), key=len)[::-1]

    def draw(self, rows: Ints, rng: Generator) -> Ints:
        uniform = rng.random(len(rows))
        outcome, last = self.first.take(rows), self.first.take(rows + 1) - 1
        for stride in self.strides:  # a binary search that all episodes take in step
            further = np.minimum(outcome + stride, last)
            outcome += (further - outcome) * (self.thresholds.take(further) <= uniform)
        return outcome


class TableSimulator(Simulator):
    def __init__(
        self,
        names: Names,
        start: Floats,
        table: Table,
        discount: float,
        scene: Draw | None,
        conditions: Conditions,
        masks: Masks | None,
        horizon: int | None,
    ) -> None:
        self.names = names
        self.table = table
        self.discount = discount
        self.scene = scene
        self.state_size = len(start)
        self.masks = masks
        self.horizon = horizon
        self.can_end = conditions.terminal is not None
        self._terminal = ~conditions.non_terminal(names)
        opening = conditions.opening
        self._opening = opening and (opening, _OutcomeSampler(opening))
        self._start_cdf: Floats = start.cumsum() / start.cumsum()[-1]
        self._observation_parts = names.observation_parts().T.copy()  # [agent, joint observation]
        self._cached_rows: dict[
            tuple[int, tuple[int, ...]], tuple[list[float], list[SingleStep]]
        ] = {}
        self._cached_outcomes = 0

    def first_states(self, episodes: int, rng: Generator) -> States:
        return self._start_cdf.searchsorted(rng.random(episodes), side="right")

    def first_observations(self, states: Ints, rng: Generator) -> Sequence[Ints] | None:
        if not self._opening:
            return None
        opening, sampler = self._opening
        return list(self._observation_parts[:, opening.observation[sampler.draw(states, rng)]])

    def terminal(self, states: Ints) -> Flags:
        return self._terminal[states]

    def step(self, states: Ints, actions: Sequence[Ints], rng: Generator) -> BatchStep:
        table = self.table
        outcome = self._sampler.draw(self._row(states, actions), rng)
        joint = table.observation.take(outcome)
        observations = [part.take(joint) for part in self._observation_parts]
        return table.next_state.take(outcome), observations, table.reward.take(outcome)

    def step_one(self, state: int, actions: tuple[int, ...], rng: Generator) -> SingleStep:
        cached = self._cached_rows.get((state, actions))
        thresholds, steps = cached or self._cache_row(state, actions)
        return steps[bisect(thresholds, rng.random()) - 1]

    def state_vectors(self, states: Ints) -> Vectors:
        return np.asarray(states[:, None] == np.arange(self.state_size), np.float32)

    def describe(self, state: int, actions: tuple[str, ...]) -> tuple[str, Scene | None]:
        return self.names.states[state], self.scene(state, actions) if self.scene else None

    def _row(self, state: Any, actions: Sequence[Any]) -> Any:
        joint = 0
        for action, count in zip(actions, self.names.action_counts, strict=True):
            joint = joint * count + action
        return joint * self.state_size + state

    def _cache_row(
        self, state: int, actions: tuple[int, ...]
    ) -> tuple[list[float], list[SingleStep]]:
        """Keep a row as lists, from which Python draws one outcome faster than from arrays."""
        row = self._row(state, actions)
        block = self.table.block(row, row + 1)
        observations = map(tuple, self._observation_parts.T[block.observation])
        steps = zip(block.next_state.tolist(), observations, block.reward.tolist(), strict=True)
        self._cached_outcomes += len(block.reward)
        if self._cached_outcomes > MAX_CACHED_OUTCOMES:
            self._cached_rows, self._cached_outcomes = {}, len(block.reward)
        self._cached_rows[state, actions] = _thresholds(block).tolist(), list(steps)
        return self._cached_rows[state, actions]

    @cached_property
    def _sampler(self) -> _OutcomeSampler:
        return _OutcomeSampler(self.table)


def _strides(table: Table) -> list[int]:
    """List the powers of two that can add up to any distance within a row."""
    return [2**bit for bit in range(int(np.diff(table.first).max() - 1).bit_length())]


def _thresholds(table: Table) -> Floats:
    """For each outcome, sum the probabilities of the earlier ones in its row."""
    place = np.arange(len(table.probability)) - table.first[table.rows()]
    before = np.where(place > 0, np.roll(table.probability, 1), 0.0)
    for stride in _strides(table):  # one sum over all rows would lose the small probabilities
        before[stride:] += np.where(place[stride:] >= stride, before[:-stride], 0.0)
    return before
