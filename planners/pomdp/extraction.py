"""From alpha vectors to a controller, whose nodes are some of those vectors.

Suppose that each edge leads to the vector that is best for the occupancy that takes this edge. Then
on its occupancy, no node earns less than its vector promised. By the performance difference lemma,
the controller so earns at least what the best vector promises at the start.

Occupancies depend on the edges in turn, so a few passes alternate between the two. A vector becomes
a node only if it gains a given price over the nodes that there are, which keeps controllers small.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, spans
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.indices import total_of
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.jit import leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Meter
from decpomdp.planners.pomdp.controllers import Controller, controller_of
from decpomdp.planners.pomdp.model import (
    Belief,
    Pomdp,
    Stages,
    add_branch_mass,
    dense_work,
    expectation,
    largest_region,
    mass_after,
    move_of,
    next_stage,
    size_of,
)
from decpomdp.planners.pomdp.vectors import (
    AlphaVectors,
    Scores,
    best_scored,
    blank_scores,
    score,
    values_of,
)
from decpomdp.planners.pomdp.walks import SAMPLED_STATES, sampled_belief

MOST_PASSES = 6
SETTLED_PRICES = 300  # the passes end when one changes the value by no more than so many prices
EARLIER_SHARE = 0.5  # of the earlier passes' occupancy stays, since otherwise the edges oscillate
WAITING_SHARE = 0.1  # mass waits at a node until it is this share of the node's occupancy
MOST_SWEEPS = 300  # in a pass
FAINTEST_MASS = 1e-12  # that is sent on
NO_MASS = 1e-200
UNSEEN_MASS = 1e-30  # of an edge that no mass has taken, so that it pays no price


@by_reference
class Draft(NamedTuple):
    """A controller under construction, with room for each vector to become a node."""

    used: Ints  # [1] the nodes
    vector: Ints  # [node]
    node: Ints  # [vector] or NONE
    first_value: Ints  # [node + 1]
    first_edge: Ints  # [node + 1]
    edge: Ints  # NONE until it is chosen
    occupancy: Floats  # the discounted mass that has left each state of each node
    waiting: Floats  # likewise, the mass that has arrived and not left
    totals: Floats  # [2, node] of those two
    price: float
    most_values: int  # beyond so many, a vector becomes a node only if its stage has none
    # Working memory.
    scores: Scores
    by_arrival: Floats
    by_state: Floats
    belief: Belief


def extract(
    pomdp: Pomdp,
    stages: Stages,
    vectors: AlphaVectors,
    price: float,
    most_values: int,
    budget: Budget,
) -> tuple[Controller, Ints]:
    """Return a controller, and the vector that each of its nodes came from."""
    count, size = int(vectors.used[0]), max(largest_region(pomdp), SAMPLED_STATES)
    draft = Draft(
        used=np.zeros(1, np.int64),
        vector=np.zeros(count, np.int64),
        node=np.full(count, NONE),
        first_value=np.zeros(count + 1, np.int64),
        first_edge=np.zeros(count + 1, np.int64),
        edge=np.empty(_edges_of(pomdp, stages, vectors), np.int64),
        occupancy=np.zeros(vectors.first[count]),
        waiting=np.zeros(vectors.first[count]),
        totals=np.zeros((2, count)),
        price=price,
        most_values=most_values,
        scores=blank_scores(count),
        by_arrival=np.zeros(np.diff(pomdp.first_arrival).max()),
        by_state=np.zeros(size),
        belief=Belief(np.zeros(size, np.int64), np.zeros(size)),
    )
    root = _root(pomdp, stages, vectors, draft, budget.meter)
    _settle_edges(pomdp, stages, vectors, draft, root, budget.meter)
    order = np.zeros(count, np.int64)
    reached = _complete(pomdp, stages, vectors, draft, root, order, budget.meter)
    budget.check()
    order = order[:reached]
    numbers = np.full(count + 1, NONE)  # the last place is that of the edges to no node
    numbers[order] = np.arange(reached)
    edges = spans(draft.first_edge[order], draft.first_edge[order + 1] - draft.first_edge[order])
    vector = draft.vector[order]
    region = stages.region[vectors.stage[vector]]
    return controller_of(pomdp, region, vectors.action[vector], numbers[draft.edge[edges]]), vector


def _settle_edges(
    pomdp: Pomdp, stages: Stages, vectors: AlphaVectors, draft: Draft, root: int, meter: Meter
) -> None:
    """Alternate between occupancies and edges, and keep the edges that seemed to earn most."""
    best, best_edges, previous = -np.inf, draft.edge[:0], -np.inf
    for passes in range(MOST_PASSES):
        if passes:
            _choose_all_edges(pomdp, stages, vectors, draft, meter)
        value = _find_occupancies(pomdp, stages, vectors, draft, root, meter)
        if value > best:
            best, best_edges = value, draft.edge[: draft.first_edge[draft.used[0]]].copy()
        if abs(value - previous) <= SETTLED_PRICES * draft.price:
            break
        previous = value
    draft.edge[: len(best_edges)] = best_edges


def _edges_of(pomdp: Pomdp, stages: Stages, vectors: AlphaVectors) -> int:
    count = vectors.used[0]
    move = stages.region[vectors.stage[:count]] * len(pomdp.reward) + vectors.action[:count]
    return int(np.diff(pomdp.first_branch)[move].sum())


@leaf
def _root(pomdp: Pomdp, stages: Stages, vectors: AlphaVectors, draft: Draft, meter: Meter) -> int:
    for state in range(len(pomdp.start)):
        draft.by_state[state] = pomdp.start[state]
    return _target(pomdp, stages, vectors, draft, 0, _sparse(draft, 0, len(pomdp.start)), meter)


@leaf
def _choose_all_edges(
    pomdp: Pomdp, stages: Stages, vectors: AlphaVectors, draft: Draft, meter: Meter
) -> None:
    for node in range(draft.used[0]):
        if draft.totals[0, node] > 0 and not meter.stop[0]:
            _choose_edges(pomdp, stages, vectors, draft, node, draft.occupancy, True, meter)


@leaf
def _complete(
    pomdp: Pomdp,
    stages: Stages,
    vectors: AlphaVectors,
    draft: Draft,
    root: int,
    order: Ints,
    meter: Meter,
) -> int:
    """Choose the open edges, list the nodes that can be reached breadth first, and count those."""
    listed = draft.totals[0]
    for node in range(len(listed)):
        listed[node] = node == root
    order[0], done, reached = root, 0, 1
    while done < reached and not meter.stop[0]:
        node, done = order[done], done + 1
        stage = vectors.stage[draft.vector[node]]
        move = move_of(pomdp, stages.region[stage], vectors.action[draft.vector[node]])
        for edge in range(draft.first_edge[node], draft.first_edge[node + 1]):
            branch = pomdp.first_branch[move] + edge - draft.first_edge[node]
            following = next_stage(pomdp, stages, stage, branch)
            if following == NONE:
                continue
            if draft.edge[edge] == NONE:
                room = Belief(
                    draft.belief.state[:SAMPLED_STATES], draft.belief.mass[:SAMPLED_STATES]
                )
                sample = sampled_belief(pomdp, branch, room)
                for entry in range(len(sample.mass)):
                    sample.mass[entry] *= UNSEEN_MASS
                draft.edge[edge] = _target(pomdp, stages, vectors, draft, following, sample, meter)
            if not listed[draft.edge[edge]]:
                listed[draft.edge[edge]], order[reached] = 1, draft.edge[edge]
                reached += 1
    return reached


@leaf
def _find_occupancies(
    pomdp: Pomdp, stages: Stages, vectors: AlphaVectors, draft: Draft, root: int, meter: Meter
) -> float:
    """Send the start through the draft, and choose the edges that it finds open on its way.

    Returns an estimate of the value, in which the mass that still waits earns what it is promised.
    """
    occupancy, waiting, totals, first = (
        draft.occupancy,
        draft.waiting,
        draft.totals,
        draft.first_value,
    )
    for place in range(first[draft.used[0]]):
        occupancy[place], waiting[place] = EARLIER_SHARE * occupancy[place], 0.0
    for node in range(draft.used[0]):
        totals[0, node] = totals[1, node] = 0.0
    for state in range(len(pomdp.start)):
        waiting[first[root] + state] = pomdp.start[state]
    totals[1, root], value = 1, 0.0
    for _ in range(MOST_SWEEPS):
        node, moved = 0, False
        while node < draft.used[0] and not meter.stop[0]:
            if totals[1, node]:
                mass = total_of(waiting[first[node] : first[node + 1]])
                totals[1, node] = 0
                meter.spent[0] += first[node + 1] - first[node]
                if mass > WAITING_SHARE * totals[0, node] + FAINTEST_MASS:
                    _choose_edges(pomdp, stages, vectors, draft, node, waiting, False, meter)
                    value += _send_on(pomdp, stages, vectors, draft, node, meter)
                    totals[0, node] += mass
                    moved = True
            node += 1
        if not moved:
            break
    for node in range(draft.used[0]):
        promised = values_of(vectors, draft.vector[node])
        for place in range(first[node], first[node + 1]):
            occupancy[place] += waiting[place]
            value += waiting[place] * promised[place - first[node]]
    return value


@leaf
def _send_on(
    pomdp: Pomdp, stages: Stages, vectors: AlphaVectors, draft: Draft, node: int, meter: Meter
) -> float:
    """Move a node's waiting mass along its edges, and return the reward that it earns."""
    vector, first = draft.vector[node], draft.first_value
    region, action = stages.region[vectors.stage[vector]], vectors.action[vector]
    waiting = draft.waiting[first[node] : first[node + 1]]
    occupancy = draft.occupancy[first[node] :]
    mass_after(pomdp, region, action, waiting, draft.by_arrival)
    reward, earned = pomdp.reward[action, pomdp.first_state[region] :], 0.0
    for state in range(len(waiting)):
        earned += waiting[state] * reward[state]
        occupancy[state] += waiting[state]
        waiting[state] = 0.0
    for index, target in enumerate(draft.edge[draft.first_edge[node] : draft.first_edge[node + 1]]):
        if target != NONE:
            branch = pomdp.first_branch[move_of(pomdp, region, action)] + index
            add_branch_mass(pomdp, branch, draft.by_arrival, draft.waiting[first[target] :])
            draft.totals[1, target] = 1
    meter.spent[0] += dense_work(pomdp, region, action)
    return earned


@leaf
def _choose_edges(
    pomdp: Pomdp,
    stages: Stages,
    vectors: AlphaVectors,
    draft: Draft,
    node: int,
    masses: Floats,
    anew: bool,
    meter: Meter,
) -> None:
    """Choose the node's edges that its mass can take: all anew, or only those that are open."""
    stage, action = vectors.stage[draft.vector[node]], vectors.action[draft.vector[node]]
    region, arrived = stages.region[stage], False
    first_branch = pomdp.first_branch[move_of(pomdp, region, action)]
    edges = draft.edge[draft.first_edge[node] : draft.first_edge[node + 1]]
    for index in range(len(edges)):
        following = next_stage(pomdp, stages, stage, first_branch + index)
        if following == NONE or not (anew or edges[index] == NONE):
            continue
        if not arrived:
            mass = masses[draft.first_value[node] : draft.first_value[node + 1]]
            mass_after(pomdp, region, action, mass, draft.by_arrival)
            meter.spent[0] += dense_work(pomdp, region, action)
            arrived = True
        add_branch_mass(pomdp, first_branch + index, draft.by_arrival, draft.by_state)
        arrival = stages.region[following]
        belief = _sparse(draft, pomdp.first_state[arrival], size_of(pomdp, arrival))
        meter.spent[0] += size_of(pomdp, arrival)
        if len(belief.mass):
            edges[index] = _target(pomdp, stages, vectors, draft, following, belief, meter)


@leaf
def _sparse(draft: Draft, first_state: int, size: int) -> Belief:
    """Take the belief out of draft.by_state, which is left blank."""
    belief, count = draft.belief, 0
    for state in range(size):
        if draft.by_state[state] > NO_MASS:
            belief.state[count], belief.mass[count] = first_state + state, draft.by_state[state]
            count += 1
        draft.by_state[state] = 0.0
    return Belief(belief.state[:count], belief.mass[:count])


@leaf
def _target(
    pomdp: Pomdp,
    stages: Stages,
    vectors: AlphaVectors,
    draft: Draft,
    stage: int,
    belief: Belief,
    meter: Meter,
) -> int:
    """Return the best node for an occupancy. A vector becomes one if it is worth the price."""
    region, count = stages.region[stage], draft.used[0]
    first_state = pomdp.first_state[region]
    meter.spent[0] += score(vectors, stage, belief, first_state, draft.scores)
    best = best_scored(vectors, stage, draft.scores)
    if draft.node[best] != NONE:
        return int(draft.node[best])
    rival, highest = NONE, -np.inf
    members = vectors.member[vectors.first_member[stage] :]
    for column in range(vectors.held[stage]):
        if draft.scores[column] > highest and draft.node[unsigned(members[column])] != NONE:
            rival, highest = members[column], draft.scores[column]
    meter.spent[0] += vectors.held[stage]
    if rival != NONE:
        gain = expectation(belief, values_of(vectors, best), first_state)
        gain -= expectation(belief, values_of(vectors, rival), first_state)
        if gain <= draft.price or draft.first_value[count] >= draft.most_values:
            return int(draft.node[rival])
    move = move_of(pomdp, region, vectors.action[best])
    draft.vector[count], draft.node[best], draft.used[0] = best, count, count + 1
    draft.first_value[count + 1] = draft.first_value[count] + size_of(pomdp, region)
    branches = pomdp.first_branch[move + 1] - pomdp.first_branch[move]
    draft.first_edge[count + 1] = draft.first_edge[count] + branches
    for edge in range(draft.first_edge[count], draft.first_edge[count + 1]):
        draft.edge[edge] = NONE
    return int(count)
