"""Patches: the part of a factored model that a few agents' actions reach, as a circuit.

Those agents are the patch's *core*. A *unit* is a variable or an agent, and has the number of its
first slot. What a patch reads from units outside it comes from recorded episodes of the whole team.
So the work of improving one agent does not depend on how many there are.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.factored.simulator import thresholds
from decpomdp.planners.algorithms.factored_search.rules import ObservationMemory
from decpomdp.planners.kernels.improvement import circuits
from decpomdp.planners.kernels.improvement.circuits import NOISE_RANGE, Circuit, EpisodeRows, Small
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.values.factored.rewards import expected
from decpomdp.planners.values.factored.sampled import packed

NOISE_WORK = 4  # for a row of one episode, including the allocation
PATCH_UNITS = 18  # a patch grows by whole layers until it has so many beyond its core


class Patch(NamedTuple):
    circuit: Circuit
    agents: Ints  # the core comes first
    core: int  # how many agents may change
    inputs: Ints  # the units that are read from a recording
    units: Ints  # the unit in each row of a step, up to the observations


class InfluenceGraph:
    """Which units affect which units and rewards. It cuts patches out of the network."""

    def __init__(self, network: Network, discount: float, memory: ObservationMemory) -> None:
        self.network, self.discount, self.memory = network, discount, memory
        self.rewards = expected(network, network.rewards)
        self.variables, self.units = len(network.variables), network.action_slots.stop
        self.factors = [*network.transitions, *network.observations]  # [unit]
        self.parents = [self._units_of(factor) for factor in self.factors]
        self.children: list[list[int]] = [[] for _ in self.factors]
        self.rewards_of: list[list[int]] = [[] for _ in self.factors]
        for unit, parents in enumerate(self.parents):
            for parent in parents:
                self.children[parent].append(unit)
        for index, reward in enumerate(self.rewards):
            for parent in self._units_of(reward):
                self.rewards_of[parent].append(index)
        self._packed = packed([*self.factors, *network.start], self.rewards, thresholds)
        self._thresholds = np.rint(NOISE_RANGE * self._packed.numbers.clip(0, 1)).astype(np.uint16)
        self._rank = dict(zip(network.order, range(self.variables), strict=True))
        everything = (len(memory.contexts), self.units, len(self.rewards))
        self.whole = self._patch(*map(range, everything))

    def nearest(self, agent: int, count: int) -> list[int]:
        """Return the agent and its nearest teammates, first those that share a factor with it."""
        met, team = {self.variables + agent: None}, [agent]
        waiting = [*met]
        for unit in waiting:
            if len(team) >= count:
                break
            sharing = (
                parent
                for index in self.rewards_of[unit]
                for parent in self._units_of(self.rewards[index])
            )
            for other in (*self.children[unit], *sharing, *self.parents[unit]):
                if other not in met:
                    met[other] = None
                    waiting.append(other)
                    team += [other - self.variables] * (other >= self.variables)
        return team[:count]

    def patch(self, core: Sequence[int], reach: int) -> Patch:
        """Return the patch around a core. `reach` multiplies its size.

        It grows at least until it meets a reward that depends on a unit beyond the core.
        """
        core_units = {self.variables + agent for agent in core}
        affected, size = set(core_units), reach * PATCH_UNITS + 2 * len(core)
        layer, has_reward = core_units, False
        while layer and (len(affected) < size or not has_reward):
            layer = {child for unit in layer for child in self.children[unit]} - affected
            affected |= layer
            has_reward |= any(self.rewards_of[unit] for unit in layer)
        # If few other units bear on these, they are simulated too, and no recording is needed.
        reward_ids = sorted({index for unit in affected for index in self.rewards_of[unit]})
        rewards = (self.rewards[index] for index in reward_ids)
        layer, causes = affected.union(*map(self._units_of, rewards)), set[int]()
        while layer and len(causes) <= len(affected) + size:
            causes |= layer
            layer = {parent for unit in layer for parent in self.parents[unit]} - causes
        return self._patch(core, affected if layer else causes, reward_ids)

    def _units_of(self, factor: Factor) -> list[int]:
        return sorted({slot % self.units for slot in factor.parents})

    def _patch(self, core: Sequence[int], units: Iterable[int], reward_ids: Sequence[int]) -> Patch:
        inside, variables, memory = set(units), self.variables, self.memory
        reached = {unit - variables for unit in inside if unit >= variables}
        agents = [*core, *sorted(reached - {*core})]
        acting = [variables + agent for agent in agents]
        changing = sorted((unit for unit in inside if unit < variables), key=self._rank.__getitem__)
        drawn = [*changing, *acting]
        factors = [self.factors[unit] for unit in drawn]
        factors += [self.rewards[index] for index in reward_ids]
        inputs = sorted({unit for factor in factors for unit in self._units_of(factor)} - inside)
        row = {unit: place for place, unit in enumerate([*inputs, *acting, *changing])}
        rows = len(row) + len(agents)

        sources: list[list[int]] = [[] for _ in inputs]
        strides: list[int] = []
        for place, agent in enumerate(agents):
            lags = range(memory.lengths[agent])
            sources.append([len(row) + place - rows * (lag + 1) for lag in lags])
            strides += [memory.observations[agent] ** lag for lag in reversed(lags)]
        tables = [*drawn, *(self.units + variables + index for index in reward_ids)]
        first, stride, offset, numbers = self._packed
        for factor, table in zip(factors, tables, strict=True):
            sources.append(
                [row[slot % self.units] - rows * (slot < variables) for slot in factor.parents]
            )
            strides += stride[first[table] : first[table + 1]].tolist()
        given, sizes = len(inputs) + len(agents), self.network.sizes
        start_offsets = [offset[self.units + unit] for unit in changing]
        starts = [-1] * given + start_offsets + [-1] * len(agents)
        circuit = Circuit(
            offsets(np.array([*map(len, sources)])),
            np.array([source for parents in sources for source in parents], np.int64),
            np.array(strides, np.int64),
            np.append(np.zeros(given, np.int64), offset[tables]),
            np.array(starts),
            np.array(
                [
                    *(sizes[unit] for unit in row),
                    *memory.observations[agents],
                    *[0] * len(reward_ids),
                ]
            ),
            self._thresholds,
            numbers,
            memory.observations[agents],
            memory.contexts[agents],
            len(inputs),
            rows,
            self.discount,
        )
        return Patch(
            circuit, np.array(agents), len(core), np.array(inputs, np.int64), np.array([*row])
        )


class PatchEpisodes:
    """A patch's episodes, with fixed random numbers. Their count must be a multiple of 4."""

    def __init__(
        self, patch: Patch, steps: int, count: int, rng: np.random.Generator, meter: Meter
    ) -> None:
        self.patch, self.meter, circuit = patch, meter, patch.circuit
        shape = ((steps + 1) * circuit.rows, count)
        contexts = circuit.contexts.max()
        noise = rng.bit_generator.random_raw(shape[0] * count // 4).view(np.uint16).reshape(shape)
        noise >>= 1
        self.world = EpisodeRows(
            np.zeros(shape, np.uint16),
            np.zeros(shape, np.uint16),
            noise,
            np.zeros(shape[0], bool),
            np.zeros(count, np.uint32),
            np.zeros(count),
            np.zeros(count, np.uint32),
            np.zeros((contexts, circuit.size[circuit.inputs :][: len(patch.agents)].max(), 2)),
            np.zeros(contexts),
        )
        self.values = self.world.trial.reshape(steps + 1, circuit.rows, count)
        meter.spent[0] += NOISE_WORK * noise.size

    def replay(self, recording: Small, episodes: Ints) -> None:
        """Take the inputs from these episodes of a recording, which is [step, unit, episode]."""
        for row, unit in enumerate(self.patch.inputs):
            self.values[:, row] = recording[:, unit].take(episodes, axis=1)

    def returns(self, rules: Small) -> Floats:
        circuits.simulate(self.patch.circuit, rules, self.world, self.meter)
        return self.world.gain.copy()

    def ascend(self, rules: Small, masks: Iterable[np.ndarray], caution: float) -> int:
        """Sweep once for each mask [agent, step] of free rules, and return how many changed.

        It ends early when a sweep that frees the whole core changes nothing.
        """
        circuits.simulate(self.patch.circuit, rules, self.world, self.meter)
        self.world.base[:], changes = self.world.trial, 0
        for free in masks:
            count = circuits.sweep(self.patch.circuit, rules, self.world, free, caution, self.meter)
            changes += count
            if not count and free[: self.patch.core].all():
                break
        return changes
