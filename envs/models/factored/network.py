"""One step of a factored model, as a Bayesian network with rewards.

Each quantity of the step has a *slot*. In order, they are the variables, the agents' actions, the
variables after the step, and the parts of the agents' observations. Most observations are one part.
The last variables may be the links of sums (sums.py), which are no part of the state.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, Ints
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


class Sum(NamedTuple):
    name: str
    terms: tuple[Factor, ...]  # their tables hold whole numbers
    links: range  # the slots of the total after each term

    @property
    def slot(self) -> int:
        return self.links[-1]


@dataclass(frozen=True, eq=False, repr=False)
class Network(Immutable):
    """The factors of a model. Equal factors share one table, so `id` tells tables apart."""

    spaces: Spaces
    variables: tuple[str, ...]
    values: tuple[tuple[str, ...], ...]  # [variable][value] names
    start: tuple[Factor, ...]  # [variable]; its parents are other variables at the start
    transitions: tuple[Factor, ...]  # [variable]
    observations: tuple[Factor, ...]  # [part]
    rewards: tuple[Factor, ...]
    order: tuple[int, ...]  # of the variables: each comes after those whose new value it reads
    start_order: tuple[int, ...]  # the same for the start
    parts: tuple[tuple[tuple[str, ...], ...], ...]  # [agent][part of its observation][value] names
    first_observations: tuple[Factor, ...] = ()  # [part], or none; they read just the state
    sums: tuple[Sum, ...] = ()
    terminal: tuple[Factor, ...] = ()  # a state ends the episode if any of them is 1
    legal: tuple[Factor, ...] = ()  # [agent], or none; 1 at [parents..., allowed action]

    @cached_property
    def state_size(self) -> int:
        """The number of variables that are no links."""
        return len(self.variables) - sum(len(total.links) for total in self.sums)

    @cached_property
    def link_slots(self) -> range:
        return range(self.next_slots.start + self.state_size, self.next_slots.stop)

    @cached_property
    def action_slots(self) -> range:
        return range(len(self.variables), len(self.variables) + len(self.spaces.agents))

    @cached_property
    def next_slots(self) -> range:
        return range(self.action_slots.stop, self.action_slots.stop + len(self.variables))

    @cached_property
    def observation_slots(self) -> range:
        return range(self.next_slots.stop, self.next_slots.stop + len(self.observations))

    @cached_property
    def part_slots(self) -> tuple[range, ...]:
        """The slots of each agent's observation."""
        bounds = accumulate(map(len, self.parts), initial=self.observation_slots.start)
        return tuple(range(*pair) for pair in pairwise(bounds))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of values of each slot."""
        state = tuple(map(len, self.values))
        parts = tuple(factor.table.shape[-1] for factor in self.observations)
        return state + self.spaces.action_counts + state + parts

    @cached_property
    def parent_names(self) -> tuple[str, ...]:
        """The name of each slot, but for the observations, which cannot be parents."""
        state, links = self.variables[: self.state_size], self.variables[self.state_size :]
        return (*self.variables, *self.spaces.agents, *(f"{name}'" for name in state), *links)

    @cached_property
    def drawn(self) -> dict[int, Factor]:
        """The factors of the slots that are drawn at random, each after those of its parents."""
        transitions = {self.next_slots[index]: self.transitions[index] for index in self.order}
        return transitions | dict(zip(self.observation_slots, self.observations, strict=True))

    @cached_property
    def rank(self) -> dict[int, int]:
        """Each drawn slot's place in that order."""
        return {slot: place for place, slot in enumerate(self.drawn)}

    @cached_property
    def drawn_at_start(self) -> dict[int, Factor]:
        """The factors of the variables at the start, each after those of its parents."""
        return {variable: self.start[variable] for variable in self.start_order}

    @cached_property
    def seen_at_start(self) -> dict[int, Factor]:
        """The factors of the first observations, by slot."""
        return dict(zip(self.observation_slots, self.first_observations, strict=False))

    @property
    def factors(self) -> Iterator[Factor]:
        yield from (*self.transitions, *self.observations, *self.rewards, *self.first_observations)
        yield from (*self.terminal, *self.legal)

    @property
    def has_start_parents(self) -> bool:
        return any(factor.parents for factor in self.start)

    @property
    def begins_plainly(self) -> bool:
        """Whether the variables start independently, and nobody sees anything at the start."""
        return not (self.first_observations or self.has_start_parents)

    @property
    def is_plain(self) -> bool:
        """Whether it begins plainly, and has neither ends nor masks."""
        return self.begins_plainly and not (self.terminal or self.legal)

    @property
    def has_parts(self) -> bool:
        return len(self.observations) > len(self.parts)

    def ancestors(
        self, slots: Iterable[int], factors: Mapping[int, Factor], through_sums: bool = True
    ) -> list[int]:
        """List some slots, and all that they depend on by way of these factors."""
        found = [*dict.fromkeys(slots)]
        known = {*found}
        for slot in found:
            if slot in factors and (through_sums or slot not in self.link_slots):
                found += [parent for parent in factors[slot].parents if parent not in known]
                known.update(factors[slot].parents)
        return found

    def links_for(self, factors: Iterable[Factor]) -> dict[int, Factor]:
        """Return the links that factors of the state need, each after its parents."""
        read = {slot for factor in factors for slot in factor.parents}
        links = (slot for total in self.sums if total.slot in read for slot in total.links)
        return {slot: self.drawn[slot] for slot in links}

    def joint_index(self, slots: Sequence[int], values: Any) -> Ints:
        """Join some slots' values, which are looked up by slot. The last varies fastest."""
        joint = values[slots[0]]
        for slot in slots[1:]:
            joint = joint * self.sizes[slot] + values[slot]
        return np.asarray(joint)

    @cached_property
    def digest(self) -> str:
        """A digest of every bit of the tables and of their parents, whatever the names."""
        wiring: list[Any] = [self.sizes, [factor.parents for factor in self.factors]]
        if self.has_parts or not self.begins_plainly:
            start_parents = [factor.parents for factor in self.start]
            wiring += [[*map(len, self.parts)], start_parents, len(self.first_observations)]
        if self.sums or self.terminal or self.legal:
            wiring += [self.state_size, len(self.terminal), len(self.legal)]
        digest = hashlib.sha256(json.dumps(wiring).encode())
        for factor in (*self.start, *self.factors):
            digest.update(factor.table.astype("<f8").tobytes())
        return digest.hexdigest()


def with_whole_observations(network: Network) -> Network:
    """Return an equal network with one part to an observation. It must be plain otherwise.

    Each part becomes one more variable, and the observation reads the new values of those.
    """
    assert network.is_plain
    if not network.has_parts:
        return network
    variables, added = len(network.variables), len(network.observations)
    counts = network.spaces.observation_counts
    cells = sum(count**2 for count in set(counts))
    limits.check_size("cells in a table that joins an observation's parts", cells, limits.ENTRIES)

    def moved(factor: Factor) -> Factor:
        slots = (slot if slot < variables else slot + added for slot in factor.parents)
        return Factor(tuple(slots), factor.table)

    sizes = network.sizes[network.observation_slots.start :]
    shapes = [network.sizes[slots.start : slots.stop] for slots in network.part_slots]
    joins = {shape: np.eye(math.prod(shape)).reshape(*shape, -1) for shape in set(shapes)}
    starts = {size: Factor((), np.eye(1, size)[0]) for size in set(sizes)}
    new = range(variables, variables + added)
    return Network(
        spaces=network.spaces,
        variables=network.variables + tuple(f"part {part}" for part in range(added)),
        values=network.values + tuple(names for parts in network.parts for names in parts),
        start=network.start + tuple(starts[size] for size in sizes),
        transitions=tuple(map(moved, network.transitions + network.observations)),
        observations=tuple(
            Factor(tuple(slot + added for slot in slots), joins[shape])
            for slots, shape in zip(network.part_slots, shapes, strict=True)
        ),
        rewards=tuple(map(moved, network.rewards)),
        order=(*network.order, *new),
        start_order=(*network.start_order, *new),
        parts=tuple((names,) for names in network.spaces.observations),
    )
