"""The best layers for a window of a policy, given the occupancy before it and the values after it.

The exact search changes all agents' nodes over several steps at once, so it finds what ascent
cannot: a convention that pays only once everyone keeps to it.
"""

import contextlib
from dataclasses import replace

import numpy as np

from decpomdp.planners.algorithms.anytime.moves import Job, refine
from decpomdp.planners.graphs import from_layers, narrowed, tidied
from decpomdp.planners.incumbent import Candidate
from decpomdp.planners.kernels.backward import action_values, terminal_values, values_through
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.types import Layer, Layers
from decpomdp.planners.search.exact import Search
from decpomdp.planners.values.exact import follow

WORK, LONGEST = 3e7, 12  # of the search for one window, which grows until that is spent
GAIN = 1e-6  # the least share that is worth a change
MEMORY = 0.02  # of all, for one job's search


def solve_window(job: Job, policy: Layers) -> Candidate:
    tables, meter = job.task.tables, job.budget.meter
    end = int(job.rng.integers(min(2, job.horizon), job.horizon + 1))
    forward = follow(tables, policy, meter, job.entries)
    tail = policy.take(slice(end, None))
    exit = values_through(tables, tail, terminal_values(tables), len(tables.reach), meter)
    job.task.check()
    heuristic = [exit.table.max(axis=1)]
    for _ in range(min(end, LONGEST)):
        heuristic.append(action_values(tables, heuristic[-1]).table.max(axis=1))
    budget = replace(job.budget.part(WORK), memory=MEMORY * job.budget.memory)
    best, most = None, GAIN * abs(forward.value)
    with contextlib.suppress(MemoryError):
        search = Search(tables, np.array(heuristic), budget, exit)
        for steps in range(2, len(heuristic)):
            begin, weight = end - steps, tables.discount ** (end - steps)
            if not weight or budget.exhausted:
                break
            entry = occupancy_at(forward.occupancies, begin)
            present = forward.value - forward.earned[begin]
            value = search.run(entry, steps, (present + most) / weight).value
            if weight * value - present > most and (layers := search.layers(entry, steps)):
                best, most = (begin, layers), weight * value - present
    if best is None:
        return Candidate(policy, forward.value)
    begin, layers = best
    layers[0] = _as_wide(layers[0], policy.at(begin))
    layers = [*map(policy.at, range(begin)), *layers, *map(policy.at, range(end, job.horizon))]
    whole = from_layers(tables, layers)
    return refine(
        job, narrowed(tidied(tables, whole), max(job.width, policy.width.max())), patience=0
    )


def _as_wide(new: Layer, old: Layer) -> Layer:
    """Edges may lead to nodes that were too unlikely to take part. They now copy node 0."""
    nodes = np.arange(old.width.max())
    team, source = np.arange(len(old.width))[:, None], nodes * (nodes < new.width[:, None])
    return Layer(old.width, new.action[team, source], new.next_node[team, source])
