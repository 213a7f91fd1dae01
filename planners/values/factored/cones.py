"""The expectation of one reward at one step, as a tensor contraction.

It depends only on its *cone*: its ancestors in the network, unrolled over the steps. An agent in it
either follows a graph, or is *open*. An open agent's actions and observations are not summed out,
and so the result holds the reward for whatever that agent may do.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, owners
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.budget import Budget
from decpomdp.planners.values.factored.contraction import Contraction
from decpomdp.planners.values.factored.rewards import Interner
from decpomdp.policies.graph import Graph, unrolled

MOST_TENSORS = 400  # in a cone. Finding an order for more would take as long as sampling
MOST_NUMBERS = 2**23  # in one tensor
LISTING_WORK = 1e4  # to list one tensor, as measured
ORDERING_WORK = 1.5e5  # to find its place in the order, as measured

SlotAtStep = tuple[int, int]  # past the network's slots come the agents' choices


class TooCostly(Exception):
    """A contraction would pass a limit."""


class Tensor(NamedTuple):
    keys: tuple[SlotAtStep, ...]  # one for each axis
    table: Floats


class Cone(NamedTuple):
    """The tensors that one reward at one step depends on.

    Axes are numbered as they were found, so that equal neighbourhoods have equal cones.
    """

    axes: tuple[tuple[int, ...], ...]  # [tensor] without those of length 1
    tables: tuple[Floats, ...]
    output: tuple[int, ...]  # each open agent's action, observation, action and so on
    depths: dict[int, int]  # [open agent] how many of its actions matter

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.axes, tuple(map(id, self.tables)), self.output

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(size for size in table.shape if size > 1) for table in self.tables)


class Cones:
    """Makes cones, and contracts each distinct one once."""

    def __init__(self, network: Network, graphs: Sequence[Graph] | None, steps: int) -> None:
        """Without graphs, all agents are open."""
        self.network, self.steps, self.graphs = network, steps, graphs
        self.work = 0.0  # of all that has been planned
        self._interned, self._unrolled = Interner(), dict[int, Graph]()
        self._tensors: dict[tuple[SlotAtStep, bool], Tensor] = {}
        self._contractions: dict[Any, Contraction] = {}
        self._planned: set[Any] = set()

    def cone(self, reward: Factor, step: int, open_agent: int | None = None) -> Cone:
        network, depths = self.network, dict[int, int]()
        tensors = [Tensor(tuple(self._key(slot, step) for slot in reward.parents), reward.table)]
        number = {key: place for place, key in enumerate(tensors[0].keys)}
        waiting = [*number]
        for key in waiting:
            if len(waiting) > MOST_TENSORS:
                raise TooCostly
            agent = key[0] - network.action_slots.start
            is_open = key[0] in network.action_slots and (not self.graphs or agent == open_agent)
            if (key, is_open) not in self._tensors:
                self._tensors[key, is_open] = self._open(key) if is_open else self._tensor(key)
            tensors.append(self._tensors[key, is_open])
            parents = tensors[-1].keys
            if is_open:
                depths[agent] = max(depths.get(agent, 0), key[1] + 1)
                parents = self._sequence(agent, key[1] + 1)[-3:]
            for parent in parents:
                if parent not in number:
                    number[parent] = len(number)
                    waiting.append(parent)
        self.work += LISTING_WORK * len(tensors)
        output = [key for agent in depths for key in self._sequence(agent, depths[agent])]
        return Cone(
            tuple(
                tuple(number[key] for key, size in zip(keys, table.shape, strict=True) if size > 1)
                for keys, table in tensors
            ),
            tuple(tensor.table for tensor in tensors),
            tuple(number[key] for key in output if network.sizes[key[0]] > 1),
            depths,
        )

    def agents_in(self, reward: Factor, step: int) -> list[int]:
        """List the agents whose actions can change a reward at this step."""
        keys = {self._key(parent, step) for parent in reward.parents}
        waiting, actions = [*keys], self.network.action_slots
        for key in waiting:
            fresh = set(self._tensors[key, False].keys) - keys
            keys |= fresh
            waiting += fresh
        return sorted({slot - actions.start for slot, _ in keys if slot in actions})

    def plan(self, cone: Cone, most_work: float) -> None:
        """Find the order of a cone's contraction, and count the work. Raises TooCostly."""
        if (identity := cone.identity) not in self._planned:
            self._planned.add(identity)
            self.work += self._contraction(cone).work
        if self.work > most_work:
            raise TooCostly

    def contracted(self, cone: Cone) -> Floats:
        return self._contraction(cone)([*map(np.reshape, cone.tables, cone.shapes)])

    def each_contracted(self, cones: Iterable[Cone], budget: Budget) -> list[Floats]:
        known, found = dict[Any, Floats](), []
        for cone in cones:
            budget.check()
            if (identity := cone.identity) not in known:
                known[identity] = self.contracted(cone)
            found.append(known[identity])
        return found

    def _contraction(self, cone: Cone) -> Contraction:
        shapes = cone.shapes
        if (key := (cone.axes, shapes, cone.output)) not in self._contractions:
            sizes = dict(zip(chain(*cone.axes), chain(*shapes), strict=True))
            self.work += ORDERING_WORK * len(cone.axes)
            self._contractions[key] = Contraction(cone.axes, cone.output, sizes)
        if self._contractions[key].largest > MOST_NUMBERS:
            raise TooCostly
        return self._contractions[key]

    def _key(self, slot: int, step: int) -> SlotAtStep:
        """Name a slot at a step. After step 0, a variable is the new value of the step before."""
        earlier = step > 0 and slot < len(self.network.variables)
        return (self.network.next_slots[slot], step - 1) if earlier else (slot, step)

    def _sequence(self, agent: int, actions: int) -> tuple[SlotAtStep, ...]:
        slots = self.network.action_slots[agent], self.network.observation_slots[agent]
        return tuple((slot, step) for step in range(actions) for slot in slots)[:-1]

    def _open(self, key: SlotAtStep) -> Tensor:
        return Tensor((key,), self._interned(np.ones(self.network.sizes[key[0]])))

    def _tensor(self, key: SlotAtStep) -> Tensor:
        network, (slot, step) = self.network, key
        if slot < len(network.variables):
            return Tensor((key,), network.start[slot].table)
        if slot in network.drawn:
            parents, table = network.drawn[slot]
            return Tensor((*(self._key(parent, step) for parent in parents), key), table)
        if slot in network.action_slots:
            agent = slot - network.action_slots.start
            graph, choices = self._choices(agent, step)
            table = np.eye(network.sizes[slot])[graph.action[choices]]
            return self._without_idle(((len(network.sizes) + agent, step), key), table)
        agent = slot - len(network.sizes)
        graph, choices = self._choices(agent, step)
        node, probability = owners(graph.first)[choices], graph.probability[choices]
        if step == 0:
            return Tensor((key,), self._interned(probability * (node == graph.start)))
        edges = graph.next_node[self._choices(agent, step - 1)[1]]
        if edges.size * len(node) > MOST_NUMBERS:
            raise TooCostly
        keys = (slot, step - 1), (network.observation_slots[agent], step - 1), key
        return self._without_idle(keys, probability * (edges[:, :, None] == node))

    def _choices(self, agent: int, step: int) -> tuple[Graph, slice]:
        if agent not in self._unrolled:
            assert self.graphs
            self._unrolled[agent] = unrolled(self.graphs[agent], self.steps)
        graph = self._unrolled[agent]
        assert graph.layers is not None
        return graph, slice(*graph.first[graph.layers[step : step + 2]])

    def _without_idle(self, keys: tuple[SlotAtStep, ...], table: Floats) -> Tensor:
        """Leave out each parent that makes no difference, and so all its ancestors."""
        for axis in reversed(range(len(keys) - 1)):
            if (table == table.take([0], axis)).all():
                keys, table = keys[:axis] + keys[axis + 1 :], table.take([0], axis).squeeze(axis)
        return Tensor(keys, self._interned(table))
