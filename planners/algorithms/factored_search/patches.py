"""The part of a model that a few agents' actions reach, as a circuit of its own.

A *unit* is a variable or an agent, and has the number of its first slot. What a patch reads from
units outside it comes from recorded episodes of the whole team. So the work of improving one agent
does not depend on how many there are.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.algorithms.factored_search.rules import Memory
from decpomdp.planners.kernels.improvement import circuits
from decpomdp.planners.kernels.improvement.circuits import NOISE_RANGE, Circuit, EpisodeRows, Small
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.values.factored.rewards import expected
from decpomdp.planners.values.factored.sampled import packed

NOISE_WORK = 4  # for a row of one episode, with its fresh memory
UNITS = 18  # a patch grows by whole layers until it has so many beyond its core


class Patch(NamedTuple):
    circuit: Circuit
    agents: Ints  # the core comes first
    core: int  # how many agents may change
    inputs: Ints  # units
    units: Ints  # the unit in each row of a step, up to the observations


class Atlas:
    """Who affects whom."""

    def __init__(self, network: Network, discount: float, memory: Memory) -> None:
        self.network, self.discount, self.memory = network, discount, memory
        self.rewards = expected(network, network.rewards)
        self.variables, self.units = len(network.variables), network.action_slots.stop
        self.factors = [*network.transitions, *network.observations]  # [unit]
        self.parents = [self._units_of(own) for own in self.factors]
        self.children: list[list[int]] = [[] for _ in self.factors]
        self.rewards_of: list[list[int]] = [[] for _ in self.factors]
        for unit, parents in enumerate(self.parents):
            for parent in parents:
                self.children[parent].append(unit)
        for index, reward in enumerate(self.rewards):
            for parent in self._units_of(reward):
                self.rewards_of[parent].append(index)
        starts = [Factor((), own) for own in network.start]
        self._packed = packed([*self.factors, *starts], self.rewards)
        self._thresholds = np.rint(NOISE_RANGE * self._packed.numbers.clip(0, 1)).astype(np.uint16)
        self._rank = dict(zip(network.order, range(self.variables), strict=True))
        everything = (len(memory.contexts), self.units, len(self.rewards))
        self.whole = self._patch(*map(range, everything))

    def nearest(self, agent: int, count: int) -> list[int]:
        """The agent and its nearest teammates. Those that share a factor with it come first."""
        met, team = {self.variables + agent: None}, [agent]
        waiting = [*met]
        for unit in waiting:
            if len(team) >= count:
                break
            sharing = (
                own
                for index in self.rewards_of[unit]
                for own in self._units_of(self.rewards[index])
            )
            for other in (*self.children[unit], *sharing, *self.parents[unit]):
                if other not in met:
                    met[other] = None
                    waiting.append(other)
                    team += [other - self.variables] * (other >= self.variables)
        return team[:count]

    def patch(self, core: Sequence[int], reach: int) -> Patch:
        """`reach` multiplies its size. It grows at least until it meets a reward of the state."""
        own = {self.variables + agent for agent in core}
        affected, size = set(own), reach * UNITS + 2 * len(core)
        layer, paid = own, False
        while layer and (len(affected) < size or not paid):
            layer = {child for unit in layer for child in self.children[unit]} - affected
            affected |= layer
            paid |= any(self.rewards_of[unit] for unit in layer)
        # If little else bears on it, that is simulated too, and no recording is needed.
        paying = sorted({index for unit in affected for index in self.rewards_of[unit]})
        rewards = (self.rewards[index] for index in paying)
        layer, causes = affected.union(*map(self._units_of, rewards)), set[int]()
        while layer and len(causes) <= len(affected) + size:
            causes |= layer
            layer = {parent for unit in layer for parent in self.parents[unit]} - causes
        return self._patch(core, affected if layer else causes, paying)

    def _units_of(self, factor: Factor) -> list[int]:
        return sorted({slot % self.units for slot in factor.parents})

    def _patch(self, core: Sequence[int], units: Iterable[int], paying: Sequence[int]) -> Patch:
        inside, variables, memory = set(units), self.variables, self.memory
        agents = [*core, *sorted({own - variables for own in inside if own >= variables} - {*core})]
        acting = [variables + agent for agent in agents]
        changing = sorted((own for own in inside if own < variables), key=self._rank.__getitem__)
        drawn = [*changing, *acting]
        factors = [self.factors[own] for own in drawn] + [self.rewards[own] for own in paying]
        inputs = sorted({unit for own in factors for unit in self._units_of(own)} - inside)
        row = {unit: place for place, unit in enumerate([*inputs, *acting, *changing])}
        rows = len(row) + len(agents)

        sources: list[list[int]] = [[] for _ in inputs]
        strides: list[int] = []
        for place, agent in enumerate(agents):
            lags = range(memory.lengths[agent])
            sources.append([len(row) + place - rows * (lag + 1) for lag in lags])
            strides += [memory.observations[agent] ** lag for lag in reversed(lags)]
        tables = [*drawn, *(self.units + variables + index for index in paying)]
        first, stride, offset, numbers = self._packed
        for factor, table in zip(factors, tables, strict=True):
            sources.append(
                [row[own % self.units] - rows * (own < variables) for own in factor.parents]
            )
            strides += stride[first[table] : first[table + 1]].tolist()
        given, sizes = len(inputs) + len(agents), self.network.sizes
        starts = [-1] * given + [offset[self.units + own] for own in changing] + [-1] * len(agents)
        circuit = Circuit(
            offsets(np.array([*map(len, sources)])),
            np.array([own for parents in sources for own in parents], np.int64),
            np.array(strides, np.int64),
            np.append(np.zeros(given, np.int64), offset[tables]),
            np.array(starts),
            np.array(
                [*(sizes[own] for own in row), *memory.observations[agents], *[0] * len(paying)]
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


class Episodes:
    """A patch's episodes, with fixed random numbers."""

    def __init__(
        self, patch: Patch, steps: int, count: int, rng: np.random.Generator, meter: Meter
    ) -> None:
        """The count is a multiple of 4."""
        self.patch, self.meter, circuit = patch, meter, patch.circuit
        shape, contexts = ((steps + 1) * circuit.rows, count), circuit.contexts.max()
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

    def ascend(self, rules: Small, rounds: Iterable[np.ndarray], caution: float) -> int:
        """Sweep the rules that each round frees, until the last kind of round changes nothing."""
        circuits.simulate(self.patch.circuit, rules, self.world, self.meter)
        self.world.base[:], changes = self.world.trial, 0
        for free in rounds:
            own = circuits.sweep(self.patch.circuit, rules, self.world, free, caution, self.meter)
            changes += own
            if not own and free[: self.patch.core].all():
                break
        return changes
