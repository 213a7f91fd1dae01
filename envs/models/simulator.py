"""What envs need of a model, which need not have a table, and how a table provides it."""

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
Steps = tuple[States, Sequence[Ints], Floats]  # next states, observations, rewards
Step = tuple[Any, tuple[np.int64, ...], float]  # the same for one episode

LISTED_OUTCOMES = 2**20  # as Python objects each takes some 300 bytes, so no more are kept


class Simulator(Protocol):
    """Actions and observations are [agent][episode]. A subclass needs the first three methods."""

    discount: float
    state_size: int
    horizon: int | None = None  # the longest for which it holds
    masks: Masks | None = None  # None if all is allowed
    can_end: bool = False  # whether any state is terminal

    def first_states(self, episodes: int, rng: Generator) -> States: ...

    def step(self, states: States, actions: Sequence[Ints], rng: Generator) -> Steps: ...

    def state_vectors(self, states: States) -> Vectors:
        """[episode, state_size], with entries from 0 to 1."""

    def first_observations(self, states: States, rng: Generator) -> Sequence[Ints] | None:
        """None if the agents see nothing before they act."""
        return None

    def terminal(self, states: States) -> Flags:
        """It also takes one state."""
        return np.zeros(len(states), bool)

    def step_one(self, state: Any, actions: tuple[int, ...], rng: Generator) -> Step:
        states, seen, rewards = self.step(np.array([state]), [np.array([a]) for a in actions], rng)
        return states[0], tuple(np.int64(own[0]) for own in seen), float(rewards[0])

    def describe(self, state: Any, actions: tuple[str, ...]) -> tuple[str, Scene | None]:
        """The state's name and, if it can be drawn, its scene after these actions."""
        return str(state), None


@runtime_checkable
class Simulated(Protocol):
    @property
    def spaces(self) -> Spaces: ...

    @property
    def simulator(self) -> Simulator: ...


class Sampler:
    """One uniform number draws an outcome: the last of its row whose threshold it reaches."""

    def __init__(self, table: Table) -> None:
        self.first, self.thresholds = table.first, np.empty(len(table.probability))
        for row, block in table.blocks():
            self.thresholds[table.first[row] :][: len(block.probability)] = _thresholds(block)
        self.strides = max((_strides(own) for _, own in table.blocks()), key=len)[::-1]

    def draw(self, rows: Ints, rng: Generator) -> Ints:
        chance = rng.random(len(rows))
        outcome, last = self.first.take(rows), self.first.take(rows + 1) - 1
        for stride in self.strides:  # a binary search that all episodes take in step
            further = np.minimum(outcome + stride, last)
            outcome += (further - outcome) * (self.thresholds.take(further) <= chance)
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
        self.names, self.table, self.discount, self.scene = names, table, discount, scene
        self.state_size, self.masks, self.horizon = len(start), masks, horizon
        self.can_end, self._terminal = conditions.terminal is not None, ~conditions.going_on(names)
        self._opening = conditions.opening and (conditions.opening, Sampler(conditions.opening))
        self._starts: Floats = start.cumsum() / start.cumsum()[-1]
        self._parts = names.observation_parts().T.copy()  # [agent, joint observation]
        self._rows: dict[tuple[int, tuple[int, ...]], tuple[list[float], list[Step]]] = {}
        self._outcomes_listed = 0

    def first_states(self, episodes: int, rng: Generator) -> States:
        return self._starts.searchsorted(rng.random(episodes), side="right")

    def first_observations(self, states: Ints, rng: Generator) -> Sequence[Ints] | None:
        if not self._opening:
            return None
        opening, sampler = self._opening
        return list(self._parts[:, opening.observation[sampler.draw(states, rng)]])

    def terminal(self, states: Ints) -> Flags:
        return self._terminal[states]

    def step(self, states: Ints, actions: Sequence[Ints], rng: Generator) -> Steps:
        table, outcome = self.table, self._sampler.draw(self._row(states, actions), rng)
        joint = table.observation.take(outcome)
        seen = [part.take(joint) for part in self._parts]
        return table.next_state.take(outcome), seen, table.reward.take(outcome)

    def step_one(self, state: int, actions: tuple[int, ...], rng: Generator) -> Step:
        thresholds, steps = self._rows.get((state, actions)) or self._listed(state, actions)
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

    def _listed(self, state: int, actions: tuple[int, ...]) -> tuple[list[float], list[Step]]:
        """A row as lists, from which Python draws one outcome faster than from arrays."""
        row = self._row(state, actions)
        own = self.table.block(row, row + 1)
        seen = map(tuple, self._parts.T[own.observation])
        steps = zip(own.next_state.tolist(), seen, own.reward.tolist(), strict=True)
        self._outcomes_listed += len(own.reward)
        if self._outcomes_listed > LISTED_OUTCOMES:
            self._rows, self._outcomes_listed = {}, len(own.reward)
        return self._rows.setdefault((state, actions), (_thresholds(own).tolist(), list(steps)))

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.table)


def _strides(table: Table) -> list[int]:
    """The powers of two that add up to any distance within a row."""
    return [2**bit for bit in range(int(np.diff(table.first).max() - 1).bit_length())]


def _thresholds(table: Table) -> Floats:
    """For each outcome, the probability of the earlier ones in its row."""
    place = np.arange(len(table.probability)) - table.first[table.rows()]
    before = np.where(place > 0, np.roll(table.probability, 1), 0.0)
    for stride in _strides(table):  # one sum over all rows would lose the small probabilities
        before[stride:] += np.where(place[stride:] >= stride, before[:-stride], 0.0)
    return before
