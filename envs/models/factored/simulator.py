"""Stepping a network in NumPy. Factors of one shape are looked up together."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter

import numpy as np
from numpy.random import Generator

from decpomdp.core.arrays import Flags, Floats, Ints, Vectors, offsets
from decpomdp.envs.models.conditions import Masks
from decpomdp.envs.models.factored.network import Factor, Network, Sum
from decpomdp.envs.models.factored.sums import added_by
from decpomdp.envs.models.names import count_summary
from decpomdp.envs.models.scene import Draw, Scene, Sprite, folded
from decpomdp.envs.models.simulator import BatchStep, Simulator, SingleStep

MAX_JOINED_VARIABLES = 6  # with more, a state's name has the variables' names too
MAX_NAMED_VARIABLES = 12  # with more, it tells how many have each value


def thresholds(table: Floats) -> Floats:
    """Return cumulative probabilities. The value drawn is how many a uniform number reaches."""
    sums = table.cumsum(axis=-1)
    return np.asarray(sums[..., :-1] / sums[..., -1:])


class _FactorBatch:
    """Factors of one shape, none of which is a parent of another."""

    def __init__(self, factors: Mapping[int, Factor], is_random: bool) -> None:
        first, *_ = factors.values()
        tables = {id(factor.table): factor.table for factor in factors.values()}
        rows = int(np.prod(first.table.shape[: len(first.parents)]))
        offset = {key: place * rows for place, key in enumerate(tables)}
        self.slots = np.array([*factors])
        self.strides = first.strides
        self.parents = np.array([factor.parents for factor in factors.values()], np.int64).T
        self.offset = np.array([offset[id(factor.table)] for factor in factors.values()])[:, None]
        stacked = np.stack([*tables.values()]).reshape(len(tables) * rows, -1)
        self.columns = np.ascontiguousarray((thresholds(stacked) if is_random else stacked).T)

    def rows(self, values: Ints) -> Ints:
        """Find each factor's row as [factor, episode], from values as [slot, episode]."""
        rows = self.offset.repeat(values.shape[1], axis=1)
        for parent, stride in zip(self.parents, self.strides, strict=True):
            rows += stride * values[parent]
        return rows

    def draw(self, values: Ints, uniforms: Floats) -> None:
        reached = self.columns.take(self.rows(values), axis=1) <= uniforms[self.slots]
        values[self.slots] = reached.sum(axis=0)

    def total(self, values: Ints) -> Floats:
        """Add up factors that are not random.

        Unlike sum, cumsum adds in the same order for any number of episodes, so all envs agree.
        """
        return np.asarray(self.columns[0].take(self.rows(values)).cumsum(axis=0)[-1])


class _SumBatch:
    """A sum, which is added up at once and not link by link."""

    def __init__(self, network: Network, total: Sum) -> None:
        self.slot, self.highest = total.slot, network.sizes[total.slot] - 1
        added = {id(table): added_by(table).astype(float) for _, table in total.terms}
        self.terms = _fixed_batches(Factor(slots, added[id(table)]) for slots, table in total.terms)

    def draw(self, values: Ints, uniforms: Floats) -> None:
        values[self.slot] = np.minimum(_total(self.terms, values), self.highest)


def _fixed_batches(factors: Iterable[Factor]) -> list[_FactorBatch]:
    """Batch factors that are not random."""
    alike = defaultdict[tuple[int, ...], dict[int, Factor]](dict)
    for index, factor in enumerate(factors):
        alike[factor.table.shape][index] = factor
    return [_FactorBatch(alike[shape], is_random=False) for shape in sorted(alike)]


def _total(batches: Iterable[_FactorBatch], values: Ints) -> Floats:
    return sum((batch.total(values) for batch in batches), np.zeros(values.shape[1]))


def _batches(network: Network, factors: Mapping[int, Factor]) -> list[_FactorBatch | _SumBatch]:
    """Batch factors that come in an order in which they can be drawn, and keep such an order."""
    depths, sums = dict[int, int](), {total.slot: total for total in network.sums}
    alike = defaultdict[tuple[int, tuple[int, ...]], dict[int, Factor]](dict)
    batches = list[tuple[int, _FactorBatch | _SumBatch]]()
    for slot, factor in factors.items():
        depths[slot] = max((depths.get(parent, 0) for parent in factor.parents), default=0)
        depths[slot] += slot in sums or slot not in network.link_slots
        if slot in sums:
            batches.append((depths[slot], _SumBatch(network, sums[slot])))
        elif slot not in network.link_slots:
            alike[depths[slot], factor.table.shape][slot] = factor
    batches += [(key[0], _FactorBatch(alike[key], is_random=True)) for key in sorted(alike)]
    return [batch for _, batch in sorted(batches, key=itemgetter(0))]


class FactoredSimulator(Simulator):
    """The simulator of a network. Its states are [episode, variable]."""

    def __init__(
        self, network: Network, discount: float, scene: Draw | None, masks: Masks | None
    ) -> None:
        self.network = network
        self.discount = discount
        self.scene = scene
        self.masks = masks
        self.can_end = bool(network.terminal)
        self._variables = count = network.state_size
        start = {slot: factor for slot, factor in network.drawn_at_start.items() if slot < count}
        first_seen = network.links_for(network.first_observations) | network.seen_at_start
        self._start_batches = _batches(network, start)
        self._first_observation_batches = _batches(network, first_seen)
        self._step_batches = _batches(network, network.drawn)
        self._reward_batches = _fixed_batches(network.rewards)
        self._terminal_sums = _batches(network, network.links_for(network.terminal))
        self._terminal_batches = _fixed_batches(network.terminal)
        self._one_hot_offsets = offsets(np.array(network.sizes[:count]))
        self.state_size = int(self._one_hot_offsets[-1])

    def first_states(self, episodes: int, rng: Generator) -> Ints:
        uniforms = rng.random((episodes, self._variables)).T
        values = np.zeros(uniforms.shape, np.int64)
        for batch in self._start_batches:
            batch.draw(values, uniforms)
        return np.ascontiguousarray(values.T)

    def first_observations(self, states: Ints, rng: Generator) -> Sequence[Ints] | None:
        if not self._first_observation_batches:
            return None
        values, uniforms = self._slots(states.T, self.network.observation_slots.start, rng)
        for batch in self._first_observation_batches:
            batch.draw(values, uniforms)
        return list(self._observations(values))

    def terminal(self, states: Ints) -> Flags:
        values = np.empty((len(self.network.sizes), states.size // self._variables), np.int64)
        values[: self._variables] = np.atleast_2d(states).T
        for batch in self._terminal_sums:
            batch.draw(values, np.zeros(0))
        return (_total(self._terminal_batches, values) > 0).reshape(states.shape[:-1])

    def step(self, states: Ints, actions: Sequence[Ints], rng: Generator) -> BatchStep:
        next_states, observations, rewards = self._step(states.T, np.asarray(actions), rng)
        return np.ascontiguousarray(next_states.T), list(observations), rewards

    def step_one(self, state: Ints, actions: tuple[int, ...], rng: Generator) -> SingleStep:
        next_states, observations, rewards = self._step(
            state[:, None], np.array(actions)[:, None], rng
        )
        return next_states[:, 0], tuple(observations[:, 0]), rewards.item()

    def _step(self, states: Ints, actions: Ints, rng: Generator) -> tuple[Ints, Ints, Floats]:
        """Take a step with arrays whose last axis is the episode."""
        network = self.network
        values, uniforms = self._slots(states, network.next_slots.start, rng)
        values[network.action_slots.start : network.action_slots.stop] = actions
        for batch in self._step_batches:
            batch.draw(values, uniforms)
        rewards = _total(self._reward_batches, values)
        next_states = values[network.next_slots.start : network.link_slots.start]
        if self.can_end:  # a terminal state stays as it is, for no reward
            is_over = _total(self._terminal_batches, values) > 0
            next_states[:, is_over], rewards[is_over] = states[:, is_over], 0
        return next_states, self._observations(values), rewards

    def _slots(self, states: Ints, first_drawn: int, rng: Generator) -> tuple[Ints, Floats]:
        """Return values and uniform numbers as [slot, episode], with the variables filled in."""
        slots, episodes = len(self.network.sizes), states.shape[1]
        values, uniforms = np.empty((slots, episodes), np.int64), np.empty((slots, episodes))
        values[: len(states)] = states
        uniforms[first_drawn:] = rng.random((episodes, slots - first_drawn)).T
        return values, uniforms

    def _observations(self, values: Ints) -> Ints:
        """Join the parts of each agent's observation, as [agent, episode]."""
        network = self.network
        if not network.has_parts:
            return values[network.observation_slots.start :]
        return np.array([network.joint_index(slots, values) for slots in network.part_slots])

    def state_vectors(self, states: Ints) -> Vectors:
        """Encode each variable as one-hot, and put those end to end."""
        vectors = np.zeros((len(states), self.state_size), np.float32)
        np.put_along_axis(vectors, states + self._one_hot_offsets[:-1], 1, axis=1)
        return vectors

    def describe(self, state: Ints, actions: tuple[str, ...]) -> tuple[str, Scene]:
        values = tuple(state.tolist())
        names = [domain[value] for domain, value in zip(self.network.values, values, strict=False)]
        name = count_summary(names)
        if len(names) <= MAX_JOINED_VARIABLES:
            name = "_".join(names)
        elif len(names) <= MAX_NAMED_VARIABLES:
            name = " ".join(map("{}={}".format, self.network.variables, names))
        return name, folded((self.scene or self._plain_scene)(values, actions))

    def _plain_scene(self, values: tuple[int, ...], actions: tuple[str, ...]) -> Scene:
        """Draw the variables' values, and below them the agents, each above its latest action."""
        action_names = self.network.spaces.actions
        sprites = [Sprite("value", 0, variable, value) for variable, value in enumerate(values)]
        sprites += [Sprite("agent", 1, agent, agent) for agent in range(len(action_names))]
        for agent, action in enumerate(actions):
            sprites.append(Sprite("action", 2, agent, action_names[agent].index(action)))
        return Scene(3, max(len(values), len(action_names)), sprites)
