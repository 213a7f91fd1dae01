"""A deterministic controller in its agent's own problem: where it goes, and what it is worth.

These guide a search. They iterate to a tolerance, so no reported value comes from them.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Meter, Process

LEFT_OVER, MOST_SWEEPS = 1e-9, 1000  # of the visits: the share that may be misplaced
ENTRY_WORK = 2


class Nodes(NamedTuple):
    action: Ints  # [node]
    next_node: Ints  # [node, observation]
    start: int


class Reached(NamedTuple):
    """The pairs that a controller reaches. A pair is situation * nodes + node."""

    pairs: Ints  # in the order in which they were found
    stay: Floats  # [place in that order] the discounted chance that a step ends where it began
    pending: Floats  # [pair] mass that has arrived, and is not yet counted or passed on


@inlined
def entries_of(process: Process, situation: int, action: int) -> range:
    row = unsigned(situation * process.reward.shape[1] + action)
    return range(unsigned(process.first[row]), unsigned(process.first[row + unsigned(1)]))


@kernel
def count_visits(process: Process, own: Nodes, visits: Floats, meter: Meter) -> float:
    """Write the discounted visits into zeros, as [situation, node]. Returns the value.

    It is Gauss-Seidel. The visits add up to 1 / (1 - discount), and scaling them to that after each
    sweep removes the slowest part of the error, as in PageRank.
    """
    reached = Reached(np.empty(visits.size, np.int64), np.empty(visits.size), np.zeros(visits.size))
    count, entries = _reach(process, own, reached)
    value = 0.0
    for _ in range(MOST_SWEEPS):
        meter.spent[0] += ENTRY_WORK * (entries + 4 * count)
        _pass_on(process, own, reached, count, visits)
        value, misplaced = _rescale(process, own, reached, count, visits)
        if misplaced < LEFT_OVER or meter.stop[0]:
            break
    return value


@leaf
def _reach(process: Process, own: Nodes, reached: Reached) -> tuple[int, int]:
    """Returns the numbers of pairs and of their entries. Only the start's mass is then pending."""
    (pairs, stay, pending), nodes = reached, len(own.action)
    count, place, entries = len(process.start), 0, 0
    for situation in range(count):
        pairs[situation] = situation * nodes + own.start
        pending[pairs[situation]] = 1.0
    while place < count:
        situation, node, stay[place] = pairs[place] // nodes, pairs[place] % nodes, 0.0
        for entry in entries_of(process, situation, own.action[node]):
            pair = process.arrival[entry] * nodes + own.next_node[node, process.observation[entry]]
            if not pending[pair]:
                pairs[count], pending[pair], count = pair, 1.0, count + 1
            if pair == pairs[place]:
                stay[place] += process.discount * process.probability[entry]
            entries += 1
        place += 1
    for place in range(count):
        pending[pairs[place]] = process.start[place] if place < len(process.start) else 0.0
    return count, entries


@leaf
def _pass_on(process: Process, own: Nodes, reached: Reached, count: int, visits: Floats) -> None:
    (pairs, stay, pending), nodes = reached, unsigned(len(own.action))
    for place in range(count):
        pair = unsigned(pairs[place])
        situation, node, mass = pair // nodes, pair % nodes, pending[pair] / (1 - stay[place])
        visits[situation, node] += mass
        edges, mass = own.next_node[node], process.discount * mass
        for entry in entries_of(process, pairs[place] // len(own.action), own.action[node]):
            target = process.arrival[entry] * nodes + unsigned(edges[process.observation[entry]])
            pending[target] += mass * process.probability[entry]
        pending[pair] = 0.0


@leaf
def _rescale(
    process: Process, own: Nodes, reached: Reached, count: int, visits: Floats
) -> tuple[float, float]:
    """Returns the value, and the mass that is still pending."""
    (pairs, _, pending), nodes = reached, len(own.action)
    total = value = misplaced = 0.0
    for pair in pairs[:count]:
        total += visits[pair // nodes, pair % nodes]
    scale = 1 / ((1 - process.discount) * total)
    for place in range(count):
        situation, node = pairs[place] // nodes, pairs[place] % nodes
        first = process.start[place] if place < len(process.start) else 0.0
        visits[situation, node] *= scale
        pending[pairs[place]] = scale * (pending[pairs[place]] - first) + first
        value += visits[situation, node] * process.reward[situation, own.action[node]]
        misplaced += abs(pending[pairs[place]])
    return value, misplaced * (1 - process.discount)


@leaf
def sweep_values(process: Process, own: Nodes, baseline: float, values: Floats) -> float:
    """One Gauss-Seidel sweep over values[situation, node], with the baseline taken off each reward.

    Returns the span of the changes.
    """
    least, most = np.inf, -np.inf
    for situation in range(len(values) - 1, -1, -1):
        for node in range(len(own.action)):
            total, edges = 0.0, own.next_node[node]
            for entry in entries_of(process, situation, own.action[node]):
                onward = values[process.arrival[entry], unsigned(edges[process.observation[entry]])]
                total += process.probability[entry] * onward
            value = (
                process.reward[situation, own.action[node]] - baseline + process.discount * total
            )
            change, values[situation, node] = value - values[situation, node], value
            least, most = min(least, change), max(most, change)
    return most - least


@leaf
def add_onward(process: Process, mass: Floats, values: Floats, onward: Floats) -> None:
    """From mass[situation, group], what edges earn: [group, action, observation, next node]."""
    for situation in range(len(mass)):
        for group in range(mass.shape[1]):
            weight = process.discount * mass[situation, group]
            for action in range(onward.shape[1] if weight > 0 else 0):
                for entry in entries_of(process, situation, action):
                    chance = weight * process.probability[entry]
                    sums = onward[group, action, process.observation[entry]]
                    after = values[process.arrival[entry]]
                    for node in range(len(sums)):
                        sums[node] += chance * after[node]


@leaf
def add_arrivals(process: Process, own: Nodes, visits: Floats, group: Ints, mass: Floats) -> None:
    """Add to mass[situation, group] what arrives by the edges of each group[node, observation]."""
    for situation in range(len(visits)):
        for node in range(len(own.action)):
            weight = process.discount * visits[situation, node]
            if weight > 0:
                for entry in entries_of(process, situation, own.action[node]):
                    by = group[node, process.observation[entry]]
                    if by != NONE:
                        mass[process.arrival[entry], by] += weight * process.probability[entry]
