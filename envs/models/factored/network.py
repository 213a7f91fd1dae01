"""One step of a factored model, as a Bayesian network with rewards.

Each quantity of the step has a *slot*. In order, they are the variables, the agents' actions, the
variables after the step, and the agents' observations.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.copying import Immutable
from decpomdp.envs.models.names import Spaces


class Factor(NamedTuple):
    parents: tuple[int, ...]  # slots
    table: Floats  # [parents..., value] of probabilities, or [parents...] of rewards

    @property
    def strides(self) -> list[int]:
        """Each parent's stride. A row's number is the sum of the parents' values times these."""
        sizes = self.table.shape[: len(self.parents)]
        return [int(np.prod(sizes[place + 1 :])) for place in range(len(sizes))]


@dataclass(frozen=True, eq=False, repr=False)
class Network(Immutable):
    """The factors of a model. Equal factors share one table, so `id` tells tables apart."""

    spaces: Spaces
    variables: tuple[str, ...]
    values: tuple[tuple[str, ...], ...]  # [variable][value] names
    start: tuple[Floats, ...]  # [variable][value]
    transitions: tuple[Factor, ...]  # [variable]
    observations: tuple[Factor, ...]  # [agent]
    rewards: tuple[Factor, ...]
    order: tuple[int, ...]  # of the variables: each comes after those whose new value it reads

    @cached_property
    def action_slots(self) -> range:
        return range(len(self.variables), len(self.variables) + len(self.observations))

    @cached_property
    def next_slots(self) -> range:
        return range(self.action_slots.stop, self.action_slots.stop + len(self.variables))

    @cached_property
    def observation_slots(self) -> range:
        return range(self.next_slots.stop, self.next_slots.stop + len(self.observations))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of values of each slot."""
        state, spaces = tuple(map(len, self.values)), self.spaces
        return state + spaces.action_counts + state + spaces.observation_counts

    @cached_property
    def parent_names(self) -> tuple[str, ...]:
        """The name of each slot, but for the observations, which cannot be parents."""
        return (*self.variables, *self.spaces.agents, *(f"{name}'" for name in self.variables))

    @cached_property
    def drawn(self) -> dict[int, Factor]:
        """The factors of the slots that are drawn at random, each after those of its parents."""
        transitions = {self.next_slots[index]: self.transitions[index] for index in self.order}
        return transitions | dict(zip(self.observation_slots, self.observations, strict=True))

    @property
    def factors(self) -> Iterator[Factor]:
        yield from (*self.transitions, *self.observations, *self.rewards)

    @cached_property
    def digest(self) -> str:
        """A digest of every bit of the tables and of their parents, whatever the names."""
        wiring = [self.sizes, [factor.parents for factor in self.factors]]
        digest = hashlib.sha256(json.dumps(wiring).encode())
        for table in (*self.start, *(factor.table for factor in self.factors)):
            digest.update(table.astype("<f8").tobytes())
        return digest.hexdigest()
