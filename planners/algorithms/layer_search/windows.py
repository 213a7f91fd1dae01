"""A move that solves a *window*, a few consecutive layers of a policy, by the exact search.

The occupancy before the window and the values after it stay fixed. The search changes all agents'
nodes over several steps at once, so it finds what ascent cannot: a convention that pays only once
everyone keeps to it.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from decpomdp.planners.algorithms.layer_search.moves import Attempt, refine
from decpomdp.planners.graphs import Candidate, from_layers, narrowed, tidied
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.evaluation.backward import (
    action_values,
    terminal_values,
    values_through,
)
from decpomdp.planners.kernels.types import ForwardPass, Layer, Layers
from decpomdp.planners.search.exact import Search
from decpomdp.planners.values.exact import follow

SEARCH_WORK = 3e7  # the window grows until this is spent
LONGEST_WINDOW = 12
LEAST_GAIN = 1e-6  # the share of the value that is worth a change
MEMORY_SHARE = 0.02  # for one attempt's search


def solve_window(attempt: Attempt, policy: Layers) -> Candidate:
    """Solve ever longer windows that end at one step, and ascend from the one that gains most."""
    tables = attempt.task.tables
    end = int(attempt.rng.integers(min(2, attempt.horizon), attempt.horizon + 1))
    forward = follow(tables, policy, attempt.budget.meter, attempt.entries)
    found = []
    with contextlib.suppress(MemoryError):
        for better in _better_windows(_search_before(attempt, policy, end), forward, end):
            found = better
    if not found:
        return Candidate(policy, forward.value)
    layers = [policy.at(step) for step in range(attempt.horizon)]
    begin = end - len(found)
    layers[begin:end] = [_as_wide(found[0], layers[begin]), *found[1:]]
    whole = tidied(tables, from_layers(tables, layers))
    room = max(attempt.width, policy.width.max())
    return refine(attempt, narrowed(whole, room), patience=0)


def _search_before(attempt: Attempt, policy: Layers, end: int) -> Search:
    """Return an exact search for the windows that end at this step.

    Its heuristic lets the agents see the state, and so leave the window by that state's best nodes.
    """
    tables, tail = attempt.task.tables, policy.take(slice(end, None))
    every_state = len(tables.reach)  # a step so late that every state can occur
    exit_values = values_through(
        tables, tail, terminal_values(tables), every_state, attempt.budget.meter
    )
    attempt.task.check()
    heuristic = [exit_values.table.max(axis=1)]
    for _ in range(min(end, LONGEST_WINDOW)):
        heuristic.append(action_values(tables, heuristic[-1]).table.max(axis=1))
    backups = (
        len(tables.start) * policy.width.prod(axis=1).sum() + LONGEST_WINDOW * tables.reward.size
    )
    attempt.budget.spend(tables.row_work * backups)
    budget = replace(attempt.budget.part(SEARCH_WORK), memory=MEMORY_SHARE * attempt.budget.memory)
    return Search(tables, np.array(heuristic), budget, exit_values)


def _better_windows(search: Search, forward: ForwardPass, end: int) -> Iterator[list[Layer]]:
    """Yield the layers of ever longer windows, each of which gains more than the last."""
    gain = LEAST_GAIN * abs(forward.value)
    for steps in range(2, len(search.heuristic)):
        begin, weight = end - steps, search.tables.discount ** (end - steps)
        if not weight or search.budget.exhausted:
            return
        entry = occupancy_at(forward.occupancies, begin)
        present = forward.value - forward.earned[begin]
        value = weight * search.run(entry, steps, (present + gain) / weight).value
        if value > present + gain and (layers := search.layers(entry, steps)):
            gain = value - present
            yield layers


def _as_wide(new: Layer, old: Layer) -> Layer:
    """Pad the new layer to the old width with copies of node 0.

    Earlier edges may lead to nodes that were too unlikely to take part in the search.
    """
    nodes = np.arange(old.width.max())
    team, source = np.arange(len(old.width))[:, None], nodes * (nodes < new.width[:, None])
    return Layer(old.width, new.action[team, source], new.next_node[team, source])
