"""The returns of a policy's episodes in a factored model."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.factored.simulator import thresholds
from decpomdp.planners.kernels.networks import Controllers, Wiring, play_episodes
from decpomdp.planners.kernels.types import Meter
from decpomdp.policies.graph import Graph

FACTOR_WORK = 16  # for one factor or agent, at one step of one episode; as measured


class Packed(NamedTuple):
    """Factors as kernels take them. See Wiring."""

    first: Ints
    stride: Ints
    offset: Ints
    numbers: Floats


def packed(chances: Iterable[Factor], rewards: Iterable[Factor] = ()) -> Packed:
    """A table that several factors share is held once."""
    placed: dict[tuple[int, bool], tuple[int, list[int]]] = {}
    numbers, entries, size = [np.zeros(0)], list[tuple[int, list[int]]](), 0
    for of_chance, factors in ((True, chances), (False, rewards)):
        for factor in factors:
            if (key := (id(factor.table), of_chance)) not in placed:
                width = factor.table.shape[-1] - 1 if of_chance else 1
                numbers.append((thresholds(factor.table) if of_chance else factor.table).ravel())
                placed[key] = size, [width * own for own in factor.strides]
                size += len(numbers[-1])
            entries.append(placed[key])
    return Packed(
        offsets(np.array([len(strides) for _, strides in entries], np.int64)),
        np.array([own for _, strides in entries for own in strides], np.int64),
        np.array([offset for offset, _ in entries], np.int64),
        np.concatenate(numbers),
    )


def wiring_of(network: Network, discount: float) -> Wiring:
    drawn = {slot: Factor((), own) for slot, own in enumerate(network.start)} | network.drawn
    first, stride, offset, numbers = packed(drawn.values(), network.rewards)
    parent = [slot for own in (*drawn.values(), *network.rewards) for slot in own.parents]
    slot, counts = np.array([*drawn]), (len(network.variables), len(network.observations))
    size = np.take(network.sizes, slot)
    return Wiring(
        first, np.array(parent, np.int64), stride, offset, slot, size, numbers, *counts, discount
    )


class Player:
    """Several threads may use one."""

    def __init__(
        self, network: Network, graphs: Sequence[Graph], steps: int, discount: float
    ) -> None:
        self.wiring, self.team = wiring_of(network, discount), _controllers(graphs)
        self.steps, self.slots = steps, len(network.sizes)
        self.work = steps * FACTOR_WORK * (len(network.drawn) + len(network.rewards) + len(graphs))

    def returns(self, episodes: int, rng: np.random.Generator, meter: Meter) -> Floats:
        """Fewer, if it is stopped."""
        returns, (values, choice) = np.zeros(episodes), np.zeros((2, self.slots), np.int64)
        played = play_episodes(
            self.wiring, self.team, self.steps, values, choice, returns, rng, meter
        )
        return returns[:played]


def _controllers(graphs: Sequence[Graph]) -> Controllers:
    nodes = offsets(np.array([own.nodes for own in graphs]))[:-1]
    widths = [np.full(len(own.action), own.next_node.shape[1]) for own in graphs]
    edges = [own.next_node.ravel() + first for own, first in zip(graphs, nodes, strict=True)]
    return Controllers(
        nodes + np.array([own.start for own in graphs]),
        offsets(np.concatenate([np.diff(own.first) for own in graphs])),
        np.concatenate([own.action for own in graphs]).astype(np.int64),
        np.concatenate([own.probability for own in graphs]),
        offsets(np.concatenate(widths)),
        np.concatenate(edges).astype(np.int64),
    )
