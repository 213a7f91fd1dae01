"""Stepping a network in NumPy. Factors of one shape are looked up together."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.random import Generator

from decpomdp.core.arrays import Floats, Ints, Vectors, offsets
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.names import tally
from decpomdp.envs.models.scene import Draw, Scene, Sprite, folded
from decpomdp.envs.models.simulator import Simulator, Step, Steps

NAMED = 6  # variables: with more, a state's name tells how many have each value


def thresholds(table: Floats) -> Floats:
    """A uniform draw below 1 gives the value that is the number of thresholds it reaches."""
    sums = table.cumsum(axis=-1)
    return np.asarray(sums[..., :-1] / sums[..., -1:])


class _Group:
    """Factors of one shape, none of which is a parent of another."""

    def __init__(self, factors: Mapping[int, Factor], of_chance: bool) -> None:
        first, *_ = factors.values()
        tables = {id(own.table): own.table for own in factors.values()}
        rows = int(np.prod(first.table.shape[: len(first.parents)]))
        offset = {key: place * rows for place, key in enumerate(tables)}
        self.slots, self.strides = np.array([*factors]), first.strides
        self.parents = np.array([own.parents for own in factors.values()], np.int64).T
        self.offset = np.array([offset[id(own.table)] for own in factors.values()])[:, None]
        stacked = np.stack([*tables.values()]).reshape(len(tables) * rows, -1)
        self.columns = np.ascontiguousarray((thresholds(stacked) if of_chance else stacked).T)

    def rows(self, values: Ints) -> Ints:
        """[factor, episode], from values [slot, episode]."""
        rows = self.offset.repeat(values.shape[1], axis=1)
        for parent, stride in zip(self.parents, self.strides, strict=True):
            rows += stride * values[parent]
        return rows

    def draw(self, values: Ints, chances: Floats) -> None:
        reached = self.columns.take(self.rows(values), axis=1) <= chances[self.slots]
        values[self.slots] = reached.sum(axis=0)


def _groups(factors: Mapping[int, Factor], of_chance: bool = True) -> list[_Group]:
    """The factors come in an order in which they can be drawn, and so do the groups."""
    depths = dict[int, int]()
    alike = defaultdict[tuple[int, tuple[int, ...]], dict[int, Factor]](dict)
    for slot, own in factors.items():
        depth = 1 + max((depths.get(parent, 0) for parent in own.parents), default=0)
        depths[slot] = depth if of_chance else 0
        alike[depths[slot], own.table.shape][slot] = own
    return [_Group(alike[key], of_chance) for key in sorted(alike)]


class FactoredSimulator(Simulator):
    """States are [episode, variable]."""

    def __init__(self, network: Network, discount: float, scene: Draw | None) -> None:
        self.network, self.discount, self.scene = network, discount, scene
        self._first = _groups({slot: Factor((), own) for slot, own in enumerate(network.start)})
        self._drawn = _groups(network.drawn)
        self._paid = _groups(dict(enumerate(network.rewards)), of_chance=False)
        self._places = offsets(np.array([*map(len, network.values)]))
        self.state_size = int(self._places[-1])

    def first_states(self, episodes: int, rng: Generator) -> Ints:
        chances = rng.random((episodes, len(self.network.variables))).T
        values = np.zeros(chances.shape, np.int64)
        for group in self._first:
            group.draw(values, chances)
        return np.ascontiguousarray(values.T)

    def step(self, states: Ints, actions: Sequence[Ints], rng: Generator) -> Steps:
        following, seen, rewards = self._step(states.T, np.asarray(actions), rng)
        return np.ascontiguousarray(following.T), list(seen), rewards

    def step_one(self, state: Ints, actions: tuple[int, ...], rng: Generator) -> Step:
        following, seen, rewards = self._step(state[:, None], np.array(actions)[:, None], rng)
        return following[:, 0], tuple(seen[:, 0]), rewards.item()

    def _step(self, states: Ints, actions: Ints, rng: Generator) -> tuple[Ints, Ints, Floats]:
        """Here episodes are the last axis."""
        variables, episodes = states.shape
        given = variables + len(actions)  # as many slots are drawn
        values, chances = np.empty((2 * given, episodes), np.int64), np.empty((2 * given, episodes))
        values[:variables], values[variables:given] = states, actions
        chances[given:] = rng.random((episodes, given)).T
        for group in self._drawn:
            group.draw(values, chances)
        rewards = np.zeros(episodes)
        for group in self._paid:  # in one order for any number of episodes, so that all envs agree
            rewards += group.columns[0].take(group.rows(values)).cumsum(axis=0)[-1]
        return values[given : given + variables], values[given + variables :], rewards

    def state_vectors(self, states: Ints) -> Vectors:
        """Each variable one-hot, end to end."""
        vectors = np.zeros((len(states), self.state_size), np.float32)
        np.put_along_axis(vectors, states + self._places[:-1], 1, axis=1)
        return vectors

    def describe(self, state: Ints, actions: tuple[str, ...]) -> tuple[str, Scene]:
        levels = tuple(state.tolist())
        names = [own[level] for own, level in zip(self.network.values, levels, strict=True)]
        name = "_".join(names) if len(names) <= NAMED else tally(names)
        return name, folded((self.scene or self._plain_scene)(levels, actions))

    def _plain_scene(self, levels: tuple[int, ...], actions: tuple[str, ...]) -> Scene:
        """The variables' values, and below them the agents, each above its latest action."""
        choices = self.network.spaces.actions
        sprites = [Sprite("value", 0, variable, own) for variable, own in enumerate(levels)]
        sprites += [Sprite("agent", 1, agent, agent) for agent in range(len(choices))]
        for agent, own in enumerate(actions):
            sprites.append(Sprite("action", 2, agent, choices[agent].index(own)))
        return Scene(3, max(len(levels), len(choices)), sprites)
