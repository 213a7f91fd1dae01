"""The returns of a policy's episodes in a factored model."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import HORIZON
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.envs.models.factored.simulator import thresholds
from decpomdp.planners.kernels.evaluation.factored_episodes import (
    Controllers,
    Wiring,
    play_episodes,
)
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.values.infinite import steps_until
from decpomdp.policies.graph import Graph

FACTOR_WORK = 16  # for one factor or agent, at one step of one episode; as measured
LAST_WEIGHT = 1e-9  # a planner's episodes end where the discount leaves this, far below their noise
FEWEST_EPISODES = 30  # so that their mean is about normal
ROUGH_WORK = 5e7  # for the episodes of a rough value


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


def check_episodes_suffice(horizon: float, discount: float) -> None:
    """Refuse a problem whose rewards still matter after the longest episode."""
    if horizon == math.inf and discount**HORIZON > LAST_WEIGHT:
        raise DecPomdpError(
            f"on factors the value is sampled, and with this discount rewards still matter "
            f"after the {HORIZON:,} steps that an episode can have"
        )


def player_for(model: FactoredModel, graphs: Sequence[Graph], horizon: float) -> Player:
    """A player of the steps whose rewards matter."""
    matter = steps_until(model.discount, LAST_WEIGHT) if model.discount < 1 else HORIZON
    return Player(model.network, graphs, int(min(horizon, matter, HORIZON)), model.discount)


def rough_returns(
    model: FactoredModel,
    graphs: Sequence[Graph],
    horizon: float,
    rng: np.random.Generator,
    meter: Meter,
) -> Floats:
    """The returns of a few episodes, which take some hundredths of a second."""
    player = player_for(model, graphs, horizon)
    episodes = max(int(ROUGH_WORK / player.work), FEWEST_EPISODES)
    return player.returns(episodes, rng.spawn(1)[0], meter)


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
