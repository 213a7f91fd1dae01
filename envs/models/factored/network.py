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
        """A row's number is the sum of each parent's value times its stride."""
        sizes = self.table.shape[: len(self.parents)]
        return [int(np.prod(sizes[place + 1 :])) for place in range(len(sizes))]


@dataclass(frozen=True, eq=False, repr=False)
class Network(Immutable):
    """Factors that are equal share one table, so `id` tells tables apart."""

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
        """[slot]"""
        state, spaces = tuple(map(len, self.values)), self.spaces
        return state + spaces.action_counts + state + spaces.observation_counts

    @cached_property
    def parent_names(self) -> tuple[str, ...]:
        """[slot], but for the observations, which are no parents."""
        return (*self.variables, *self.spaces.agents, *(f"{own}'" for own in self.variables))

    @cached_property
    def drawn(self) -> dict[int, Factor]:
        """The slots that chance fills, each after its parents."""
        changes = {self.next_slots[own]: self.transitions[own] for own in self.order}
        return changes | dict(zip(self.observation_slots, self.observations, strict=True))

    @property
    def factors(self) -> Iterator[Factor]:
        yield from (*self.transitions, *self.observations, *self.rewards)

    @cached_property
    def digest(self) -> str:
        """Of every bit of the tables and of how they are wired, whatever the names."""
        wiring = [self.sizes, [own.parents for own in self.factors]]
        found = hashlib.sha256(json.dumps(wiring).encode())
        for table in (*self.start, *(own.table for own in self.factors)):
            found.update(table.astype("<f8").tobytes())
        return found.hexdigest()
