"""The visits and values of one agent's deterministic controller, while its teammates' are fixed.

The agent then faces a POMDP, the Process, over extended states: a state of the model together with
the other agents' nodes.

These kernels only guide a search. They iterate to a tolerance, so no reported value comes from
them.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Meter, Process

VISITS_TOLERANCE = 1e-9  # the share of the visits that may be misplaced
MOST_SWEEPS = 1000
ENTRY_WORK = 2  # of one entry of the process, in one sweep


class Nodes(NamedTuple):
    """One agent's deterministic finite-state controller."""

    action: Ints  # [node]
    next_node: Ints  # [node, observation]
    start: int  # a node


class ReachedPairs(NamedTuple):
    """The pairs that a controller reaches. A pair is extended state * nodes + node."""

    pairs: Ints  # in the order in which they were found
    stay: Floats  # [place in that order] the discounted probability of staying there for a step
    pending: Floats  # [pair] mass that has arrived, and is not yet counted or passed on


@inlined
def row_entries(process: Process, extended: int, action: int) -> range:
    """Return the indices of the entries of an action in an extended state."""
    row = unsigned(extended * process.reward.shape[1] + action)
    return range(unsigned(process.first[row]), unsigned(process.first[row + unsigned(1)]))


@kernel
def count_visits(process: Process, controller: Nodes, visits: Floats, meter: Meter) -> float:
    """Write the discounted visits into visits[extended state, node], and return the value.

    `visits` must be zeros. It solves d = start + discount * P^T d by Gauss-Seidel sweeps. The
    visits add up to 1 / (1 - discount), and scaling them to that after each sweep removes the
    slowest part of the error, as in PageRank.
    """
    reached = ReachedPairs(
        np.empty(visits.size, np.int64), np.empty(visits.size), np.zeros(visits.size)
    )
    count, entries = _find_pairs(process, controller, reached)
    value = 0.0
    for _ in range(MOST_SWEEPS):
        meter.spent[0] += ENTRY_WORK * (entries + 4 * count)
        _sweep_visits(process, controller, reached, count, visits)
        value, misplaced = _rescale(process, controller, reached, count, visits)
        if misplaced < VISITS_TOLERANCE or meter.stop[0]:
            break
    return value


@leaf
def _find_pairs(process: Process, controller: Nodes, reached: ReachedPairs) -> tuple[int, int]:
    """Find the pairs breadth first, and leave the start's mass pending.

    Returns the number of pairs, and the number of entries in their rows.
    """
    (pairs, stay, pending), nodes = reached, len(controller.action)
    count, place, entries = len(process.start), 0, 0
    for extended in range(count):
        pairs[extended] = extended * nodes + controller.start
        pending[pairs[extended]] = 1.0
    while place < count:
        extended, node, stay[place] = pairs[place] // nodes, pairs[place] % nodes, 0.0
        for entry in row_entries(process, extended, controller.action[node]):
            pair = (
                process.arrival[entry] * nodes
                + controller.next_node[node, process.observation[entry]]
            )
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
def _sweep_visits(
    process: Process, controller: Nodes, reached: ReachedPairs, count: int, visits: Floats
) -> None:
    """Count each pair's pending mass as visits, and pass it on to the pair's successors."""
    (pairs, stay, pending), nodes = reached, unsigned(len(controller.action))
    for place in range(count):
        pair = unsigned(pairs[place])
        extended, node, mass = pair // nodes, pair % nodes, pending[pair] / (1 - stay[place])
        visits[extended, node] += mass
        edges, mass = controller.next_node[node], process.discount * mass
        for entry in row_entries(
            process, pairs[place] // len(controller.action), controller.action[node]
        ):
            target = process.arrival[entry] * nodes + unsigned(edges[process.observation[entry]])
            pending[target] += mass * process.probability[entry]
        pending[pair] = 0.0


@leaf
def _rescale(
    process: Process, controller: Nodes, reached: ReachedPairs, count: int, visits: Floats
) -> tuple[float, float]:
    """Scale the visits to their known sum. Returns the value, and the share still pending."""
    (pairs, _, pending), nodes = reached, len(controller.action)
    total = value = misplaced = 0.0
    for pair in pairs[:count]:
        total += visits[pair // nodes, pair % nodes]
    scale = 1 / ((1 - process.discount) * total)
    for place in range(count):
        extended, node = pairs[place] // nodes, pairs[place] % nodes
        start = process.start[place] if place < len(process.start) else 0.0
        visits[extended, node] *= scale
        pending[pairs[place]] = scale * (pending[pairs[place]] - start) + start
        value += visits[extended, node] * process.reward[extended, controller.action[node]]
        misplaced += abs(pending[pairs[place]])
    return value, misplaced * (1 - process.discount)


@leaf
def sweep_values(process: Process, controller: Nodes, baseline: float, values: Floats) -> float:
    """Make one Gauss-Seidel sweep of policy evaluation over values[extended state, node].

    The baseline is taken off each reward. Returns the span of the changes: largest less smallest.
    """
    least, most = np.inf, -np.inf
    for extended in range(len(values) - 1, -1, -1):
        for node in range(len(controller.action)):
            total, edges = 0.0, controller.next_node[node]
            for entry in row_entries(process, extended, controller.action[node]):
                onward = values[process.arrival[entry], unsigned(edges[process.observation[entry]])]
                total += process.probability[entry] * onward
            value = (
                process.reward[extended, controller.action[node]]
                - baseline
                + process.discount * total
            )
            change, values[extended, node] = value - values[extended, node], value
            least, most = min(least, change), max(most, change)
    return most - least


@leaf
def add_onward(process: Process, mass: Floats, values: Floats, onward: Floats) -> None:
    """Add to onward[group, action, observation, next node] what such an edge would earn.

    A group g is any weighting mass[x, g] of the extended states x. For action a, observation o and
    next node n, the amount is

        discount * sum over x, x' of mass[x, g] P(x', o | x, a) values[x', n]
    """
    for extended in range(len(mass)):
        for group in range(mass.shape[1]):
            weight = process.discount * mass[extended, group]
            for action in range(onward.shape[1] if weight > 0 else 0):
                for entry in row_entries(process, extended, action):
                    chance = weight * process.probability[entry]
                    sums = onward[group, action, process.observation[entry]]
                    after = values[process.arrival[entry]]
                    for node in range(len(sums)):
                        sums[node] += chance * after[node]


@leaf
def add_arrivals(
    process: Process, controller: Nodes, visits: Floats, group: Ints, mass: Floats
) -> None:
    """Add to mass[extended state, g] the discounted visits that arrive by the edges of group g.

    group[node, observation] is the group of each edge, or NONE.
    """
    for extended in range(len(visits)):
        for node in range(len(controller.action)):
            weight = process.discount * visits[extended, node]
            if weight > 0:
                for entry in row_entries(process, extended, controller.action[node]):
                    column = group[node, process.observation[entry]]
                    if column != NONE:
                        mass[process.arrival[entry], column] += weight * process.probability[entry]
