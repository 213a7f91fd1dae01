"""Point-based dynamic programming (Szer and Charpillet, 2006).

Like exact dynamic programming, but an agent keeps only trees that are its best response to some
multi-agent belief that can arise. Such a belief follows from a joint policy for the earlier steps,
one of the agent's histories, and a tree for each history of each other agent.

With all of those the result is optimal. Otherwise `samples` of them are drawn for each step, and an
agent keeps the `max_trees` trees that were best for the most probability. By default a step is
exact if that is affordable, and `exact=True` insists on it.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.errors import flag
from decpomdp.core.options import Check, Count
from decpomdp.planners.graphs import from_layers, random_graph, stacked_bytes
from decpomdp.planners.kernels.basics.layers import empty_layer
from decpomdp.planners.kernels.basics.occupancy import occupancy_at, widths_of
from decpomdp.planners.kernels.evaluation.backward import terminal_values
from decpomdp.planners.kernels.evaluation.clusters import next_stage
from decpomdp.planners.kernels.improvement.best_responses import best_nodes
from decpomdp.planners.kernels.types import Layer, Occupancies, Occupancy, Values
from decpomdp.planners.search import trees
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import start_of

MOST_RESPONSES = 300_000  # best responses in a step that is exact by default: some seconds of work
PRIOR_WIDTHS = (1, 2, 3, 4) * 4  # of the random policies for the earlier steps, which samples share
PRIOR_MEMORY_SHARE = 0.5  # for the occupancies of those policies
OCCUPANCY_BYTES = 1000  # of the Python objects around an occupancy

# An occupancy over histories, the agent that responds, and a tree for each history of the others.
ResponseProblem = tuple[Occupancy, int, Layer]


def plan(
    task: Task,
    *,
    samples: Count = 200,
    max_trees: Count = 12,
    exact: Annotated[bool, Check(flag)] = False,
) -> None:
    tables, layers, all_exact = task.raised, list[Layer](), True
    widest = max(PRIOR_WIDTHS)
    task.reserve(stacked_bytes(tables, task.horizon, widest), "the policy")
    most_entries = task.entries_a_step(PRIOR_MEMORY_SHARE / len(PRIOR_WIDTHS))
    priors = list[Occupancies]()
    for width in PRIOR_WIDTHS:
        policy = random_graph(tables, task.horizon, width, task.rng)
        priors.append(follow(tables, policy, task.budget.meter, most_entries).occupancies)
        task.check()
        task.reserve(
            sum(part.nbytes for part in priors[-1].entries), "beliefs to sample", keep=True
        )
    values = terminal_values(tables)
    for step in range(task.horizon - 1, 0, -1):
        task.check()
        if exact or _problem_count(task, step, values) <= MOST_RESPONSES:
            kept = best_responses(task, _all_problems(task, step, values), values, None)
        else:
            drawn = (occupancy_at(priors[index % len(priors)], step) for index in range(samples))
            kept = best_responses(task, _sampled_problems(task, drawn, values), values, max_trees)
            all_exact = False
        rows = 2 * len(tables.start) + (len(kept) + 3) * len(tables.parts)
        widest = max(widest, *map(len, kept))
        size = 8 * rows * math.prod(map(len, kept)) + stacked_bytes(tables, task.horizon, widest)
        task.reserve(size, f"the policy and the values of its trees of depth {task.horizon - step}")
        layer, values = trees.level_of(tables, kept, values)
        layers.append(layer)
        task.budget.progress = 1 - step / task.horizon
    layers.append(trees.best_root(tables, values, task.budget, exact=all_exact))
    policy = from_layers(tables, layers[::-1])
    if all_exact:
        task.prove(policy)
    else:
        task.offer(policy)


def best_responses(
    task: Task, problems: Iterator[ResponseProblem], future: Values, max_trees: int | None
) -> list[Ints]:
    """Return each agent's trees that are best after some history, the most probable first."""
    tree_mass: list[Counter[tuple[int, ...]]] = [Counter() for _ in future.width]
    for occupancy, agent, layer in problems:
        task.check()
        best_nodes(task.raised, layer, occupancy, agent, future)
        history_mass = np.bincount(occupancy.node[:, agent], occupancy.mass)
        for history, mass in enumerate(history_mass.tolist()):
            if mass > 0:
                tree = (
                    layer.action.item(agent, history),
                    *layer.next_node[agent, history].tolist(),
                )
                tree_mass[agent][tree] += mass
    return [np.array([tree for tree, _ in masses.most_common(max_trees)]) for masses in tree_mass]


def _problem_count(task: Task, step: int, future: Values) -> float:
    """Return an upper bound on the number of an exact step's problems, by way of logarithms."""
    tables = task.raised
    depths = np.minimum(np.arange(min(step, 64) + 1), 16)  # cut off so as not to overflow
    histories = tables.observations.astype(float) ** depths[:, None]
    priors = (histories[:-1] * np.log(tables.actions)).sum()
    assignments = histories[-1] * np.log(trees.backup_sizes(tables, future.width))
    return float(np.exp(np.minimum(priors + assignments.sum() - assignments, 600)).sum())


def _all_problems(task: Task, step: int, future: Values) -> Iterator[ResponseProblem]:
    tables = task.raised
    sizes = trees.backup_sizes(tables, future.width)
    task.reserve(16 * sum(sizes) * (1 + tables.most_observations), "all trees of the next backup")
    candidates = trees.backups(tables, future.width)
    for occupancy in _all_occupancies(task, step):
        widths = widths_of(occupancy).tolist()
        for agent in range(len(widths)):
            counts = [1 if other == agent else len(pool) for other, pool in enumerate(candidates)]
            for rule in _all_rules(counts, widths):
                assigned = [
                    pool[rule[other, : widths[other]]] for other, pool in enumerate(candidates)
                ]
                yield occupancy, agent, trees.layer_of(assigned)


def _all_occupancies(task: Task, step: int) -> list[Occupancy]:
    """Return the distinct occupancies that the joint policies for the earlier steps lead to."""
    occupancies = [start_of(task.raised)]
    for _ in range(step):
        distinct, size = dict[bytes, Occupancy](), 0
        for occupancy in occupancies:
            for rule in _all_rules(task.raised.actions.tolist(), widths_of(occupancy).tolist()):
                task.check()
                following = next_stage(task.raised, occupancy, rule)[1]
                if distinct.setdefault(_key(following), following) is following:
                    size += OCCUPANCY_BYTES + 3 * sum(part.nbytes for part in following)
                    task.reserve(2 * size, "the beliefs of all earlier policies")
        occupancies = list(distinct.values())
    return occupancies


def _key(occupancy: Occupancy) -> bytes:
    """Return the sorted entries, less the last six bits of their masses, which rounding decides."""
    masses = (occupancy.mass.view(np.int64) + 2**5) >> 6
    rows = np.column_stack([occupancy.state, occupancy.node, masses])
    return rows[np.lexsort(rows.T)].tobytes()


def _all_rules(choices: list[int], widths: list[int]) -> Iterator[Ints]:
    used = np.arange(max(widths)) < np.array(widths)[:, None]
    for flat in itertools.product(*(range(count) for count in np.repeat(choices, widths))):
        rule = np.zeros(used.shape, np.int64)
        rule[used] = flat
        yield rule


def _sampled_problems(
    task: Task, occupancies: Iterator[Occupancy], future: Values
) -> Iterator[ResponseProblem]:
    """Yield a problem for each occupancy and agent, with random trees for the others.

    `best_responses` edits the layer in place, so later agents face the responses just found.
    """
    tables, rng = task.raised, task.rng
    for occupancy in occupancies:
        widths = widths_of(occupancy)
        layer = empty_layer(tables, widths.max())
        layer.width[:] = widths
        layer.action[:] = rng.integers(tables.actions[:, None], size=layer.action.shape)
        for agent, observations in enumerate(tables.observations.tolist()):
            shape = (widths.max(), observations if rng.random() < 0.5 else 1)
            layer.next_node[agent, :, :observations] = rng.integers(future.width[agent], size=shape)
        for agent in rng.permutation(len(widths)).tolist():
            yield occupancy, agent, layer
