"""Between a policy's graph and a Controller.

A graph has an edge for every observation, and its nodes know no regions. So one of its nodes can
stand for many of a controller. For an MDP, a node for each action is enough.
"""

import math

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Ints, offsets, owners
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.kernels.jit import leaf
from decpomdp.planners.kernels.types import NONE
from decpomdp.planners.pomdp.controllers import VALUE_BYTES, Controller, branches_of, controller_of
from decpomdp.planners.pomdp.model import Pomdp
from decpomdp.policies import graph as graphs
from decpomdp.policies.graph import Graph

EDGE_BYTES = 48  # of a graph, while it is checked and restored
PRIME = 2**31 - 1  # two hashes modulo this tell nodes apart
FACTORS = (1_327_217_885, 1_583_458_089)


def controller_from(
    pomdp: Pomdp, graph: Graph, horizon: float, budget: Budget
) -> tuple[Controller, Ints]:
    """Make a node of each pair of a deterministic graph's node and a region that can occur.

    At a finite horizon each step has its own nodes. Returns the step at which each is first met.
    """
    regions, sizes = len(pomdp.first_state) - 1, np.diff(pomdp.first_state)
    assert isinstance(graph.start, int)
    frontier, numbers = np.array([graph.start * regions]), {graph.start * regions: 0}
    pairs, edges, count, values = list[Ints](), list[Ints](), 1, 0
    while len(frontier):
        budget.check()
        node, region = np.divmod(frontier, regions)
        values += sizes[region].sum()
        budget.reserve(VALUE_BYTES * values, "the values of a controller")
        pairs.append(frontier)
        branch, source = branches_of(pomdp, region, graph.action[node])
        if len(pairs) == horizon:
            edges.append(np.full(len(branch), NONE))
            break
        targets = graph.next_node[node[source], pomdp.observation[branch]]
        met, place = np.unique(targets * regions + pomdp.next_region[branch], return_inverse=True)
        if horizon < math.inf:
            number = count + np.arange(len(met))
        else:
            number = np.array(
                [numbers.setdefault(pair, len(numbers)) for pair in met.tolist()], int
            )
        edges.append(number[place])
        frontier = met[number >= count]
        count += len(frontier)
    node, region = np.divmod(np.concatenate(pairs), regions)
    step = owners(offsets(np.array([*map(len, pairs)])))
    return controller_of(pomdp, region, graph.action[node], np.concatenate(edges)), step


def graph_from(
    pomdp: Pomdp,
    controller: Controller,
    step: Ints,
    horizon: float,
    observations: int,
    budget: Budget,
) -> Graph:
    """Make a graph with the fewest nodes. `step` is that of each node, or 0 at an infinite horizon.

    An edge that cannot be taken leads where the step's first edge with its observation does.
    """
    layered, steps = horizon < math.inf, 1 if horizon == math.inf else int(horizon)
    branch, source = branches_of(pomdp, controller.region, controller.action)
    observation = pomdp.observation[branch]
    _, first, place = np.unique(step[source] * observations + observation, True, True)
    usual = controller.edge[first]
    # Should two hashes collide, the graph would act otherwise. Then no nodes are merged.
    for group in (
        _groups(controller, step, observation, usual[place], layered),
        np.arange(len(step)),
    ):
        member = np.unique(group, return_index=True)[1]
        widths = np.maximum(np.bincount(step[member], minlength=steps), 1)  # it may end sooner
        if widths.sum() * observations > limits.POLICY_EDGES:
            raise OutOfRoom("a policy would have too many edges")
        budget.reserve(EDGE_BYTES * widths.sum() * observations, "a policy's edges")
        in_layer = np.append(group - offsets(widths)[step], 0)  # the last place is for NONE
        by_step = np.zeros((steps, observations), np.int64)
        by_step[step[source[first]], observation[first]] = in_layer[usual]
        next_node = by_step.repeat(widths, axis=0)
        next_node[group[source], observation] = in_layer[controller.edge]
        action = np.pad(controller.action[member], (0, len(next_node) - len(member)))
        same_edges = next_node[group[source], observation] == in_layer[controller.edge]
        same_steps = step[member][group] == step
        if same_edges.all() and same_steps.all() and (action[group] == controller.action).all():
            break
    if layered:
        return graphs.layered(widths, action, next_node)
    return graphs.controller(action, next_node)


def _groups(
    controller: Controller, step: Ints, observation: Ints, usual: Ints, layered: bool
) -> Ints:
    """Number the groups of nodes that act alike, in their order, by Moore's algorithm on hashes."""
    label = step * (controller.action.max() + 1) + controller.action
    hashes, count = np.zeros((len(FACTORS), len(step) + 1), np.int64), 0
    while True:
        for factor, old in zip(FACTORS, hashes, strict=True):
            _hash(
                controller, label, observation, usual, factor, old if layered else old.copy(), old
            )
        _, member, group = np.unique(hashes[0, :-1] * PRIME + hashes[1, :-1], True, True)
        if layered or len(member) <= count:
            return np.argsort(np.argsort(member))[group]
        count = len(member)


@leaf
def _hash(
    controller: Controller,
    label: Ints,
    observation: Ints,
    usual: Ints,
    factor: int,
    old: Ints,
    new: Ints,
) -> None:
    """Hash each node's label and unusual edges, from the last node to the first."""
    for node in range(len(label) - 1, -1, -1):
        total = _scrambled(label[node], factor)
        for edge in range(controller.first_edge[node], controller.first_edge[node + 1]):
            target = old[controller.edge[edge]]
            if target != old[usual[edge]]:
                total += _scrambled(target + _scrambled(observation[edge], factor), factor)
        new[node] = _scrambled(total, factor)


@leaf
def _scrambled(number: int, factor: int) -> int:
    mixed = (number % PRIME + 1) * factor % PRIME
    return (mixed ^ mixed >> 15) * factor % PRIME
