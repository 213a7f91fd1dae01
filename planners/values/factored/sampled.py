"""The returns of a policy's episodes in a factored model."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
NO_RECORDING = np.zeros((0, 0, 0), np.uint16)

_wirings: "weakref.WeakKeyDictionary[Network, Wiring]" = weakref.WeakKeyDictionary()


class Packed(NamedTuple):
    """Factors as kernels take them. See Wiring."""

    first: Ints
    stride: Ints
    offset: Ints
    numbers: Floats


def packed(
    distributions: Iterable[Factor], rewards: Iterable[Factor], rows_of: Callable[[Floats], Floats]
) -> Packed:
    """Pack the factors of distributions, as `rows_of` writes them, and of rewards.

    A table that several share is held once.
    """
    placed: dict[tuple[int, bool], tuple[int, list[int]]] = {}
    numbers, entries, size = [np.zeros(0)], list[tuple[int, list[int]]](), 0
    for is_random, factors in ((True, distributions), (False, rewards)):
        for factor in factors:
            if (key := (id(factor.table), is_random)) not in placed:
                rows = rows_of(factor.table) if is_random else factor.table[..., None]
                numbers.append(rows.ravel())
                placed[key] = size, [rows.shape[-1] * stride for stride in factor.strides]
                size += len(numbers[-1])
            entries.append(placed[key])
    return Packed(
        offsets(np.array([len(strides) for _, strides in entries], np.int64)),
        np.array([stride for _, strides in entries for stride in strides], np.int64),
        np.array([offset for offset, _ in entries], np.int64),
        np.concatenate(numbers),
    )


def wiring_of(network: Network, discount: float) -> Wiring:
    if network not in _wirings:
        drawn = network.drawn_at_start | network.drawn
        first, stride, offset, numbers = packed(drawn.values(), network.rewards, _sparse_rows)
        factors = *drawn.values(), *network.rewards
        parent = np.array([slot for factor in factors for slot in factor.parents], np.int64)
        tables = {id(table): table for _, table in drawn.values()}
        widths = {key: _width(table) for key, table in tables.items()}
        slots = np.array([*drawn]), np.array([widths[id(table)] for _, table in drawn.values()])
        counts = len(network.variables), len(network.observations)
        _wirings[network] = Wiring(first, parent, stride, offset, *slots, numbers, *counts, 1.0)
    return _wirings[network]._replace(discount=discount)


def _width(table: Floats) -> int:
    return int(np.count_nonzero(table, axis=-1).max())


def _sparse_rows(table: Floats) -> Floats:
    """Write each row as the thresholds of its possible values, followed by those."""
    values = np.argsort(table == 0, axis=-1, kind="stable")[..., : _width(table)]
    return np.concatenate([thresholds(np.take_along_axis(table, values, -1)), values], axis=-1)


class ReturnSampler:
    """Samples a policy's returns in a network. Several threads may share one."""

    def __init__(
        self,
        network: Network,
        graphs: Sequence[Graph],
        steps: int,
        discount: float,
        straying: float = 0.0,
    ) -> None:
        self.wiring, self.team = (
            wiring_of(network, discount),
            _controllers(network, graphs, straying),
        )
        self.steps, self.slots = steps, len(network.sizes)
        self.work = steps * FACTOR_WORK * (len(network.drawn) + len(network.rewards) + len(graphs))

    def returns(
        self,
        episodes: int,
        rng: np.random.Generator,
        meter: Meter,
        recording: NDArray[np.uint16] = NO_RECORDING,
    ) -> Floats:
        """Sample the return of each episode. There are fewer than asked for if the meter stops.

        If given, recording[episode, step, slot] gets the values of each step.
        """
        returns = np.zeros(episodes)
        values, choice = np.zeros((2, self.slots), np.int64)
        played = play_episodes(
            self.wiring, self.team, self.steps, values, choice, returns, recording, rng, meter
        )
        return returns[:played]


def check_episodes_suffice(horizon: float, discount: float) -> None:
    """Refuse a problem whose rewards still matter after the longest episode."""
    if horizon == math.inf and discount**HORIZON > LAST_WEIGHT:
        raise DecPomdpError(
            f"on factors the value is sampled, and with this discount rewards still matter "
            f"after the {HORIZON:,} steps that an episode can have"
        )


def sampler_for(model: FactoredModel, graphs: Sequence[Graph], horizon: float) -> ReturnSampler:
    """Make a sampler whose episodes end once their rewards no longer matter."""
    matter = steps_until(model.discount, LAST_WEIGHT) if model.discount < 1 else HORIZON
    return ReturnSampler(model.network, graphs, int(min(horizon, matter, HORIZON)), model.discount)


def rough_returns(
    model: FactoredModel,
    graphs: Sequence[Graph],
    horizon: float,
    rng: np.random.Generator,
    meter: Meter,
) -> Floats:
    """Sample the returns of a few episodes, which take some hundredths of a second."""
    player = sampler_for(model, graphs, horizon)
    episodes = max(int(ROUGH_WORK / player.work), FEWEST_EPISODES)
    return player.returns(episodes, rng.spawn(1)[0], meter)


def _controllers(network: Network, graphs: Sequence[Graph], straying: float) -> Controllers:
    nodes = offsets(np.array([graph.nodes for graph in graphs]))[:-1]
    widths = [np.full(len(graph.action), graph.next_node.shape[1]) for graph in graphs]
    edges = [graph.next_node.ravel() + first for graph, first in zip(graphs, nodes, strict=True)]
    return Controllers(
        nodes + np.array([graph.start for graph in graphs]),
        offsets(np.concatenate([np.diff(graph.first) for graph in graphs])),
        np.concatenate([graph.action for graph in graphs]).astype(np.int64),
        np.concatenate([graph.probability for graph in graphs]),
        offsets(np.concatenate(widths)),
        np.concatenate(edges).astype(np.int64),
        np.array(network.spaces.action_counts, np.int64),
        float(straying),
    )
