"""A Dec-POMDP whose states are belief points, so that revealing its state reveals less.

Its state is the belief of someone who hears every observation, or else one point from a mixture
that equals that belief. A policy's value is linear in the belief, so every policy earns here what
it earns in the model. But agents that are told this state learn little more than the joint history.

It is computed from raised rewards, and pomdp/mixtures.py says why its rounding does no
harm.
"""

import contextlib
import itertools

import numpy as np

from decpomdp.core.arrays import Floats, offsets, owners
from decpomdp.planners.bounds.deepening import Deepener
from decpomdp.planners.bounds.points import BeliefPoints, dense_mixtures
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.types import Matrix, Outcomes, Tables
from decpomdp.planners.pomdp.upper_bound import UpperBound
from decpomdp.planners.values.tables import frozen, with_outcomes

ROW_WORK = 4e5  # a guess: to find a row, and to use it in every step of a table
FEWEST_POINTS = 8
MOST_POINTS = 300  # beside the corners; with more, searches cost too much
OUTCOME_BYTES = 80  # in the pieces of a table, and in the whole


def lift(pomdp: UpperBound, plain: Deepener, budget: Budget) -> Deepener | None:
    """Make a Deepener for the lifted tables, which begins with the bounds found so far.

    Returns None if that costs too much, or if the joint history tells the state anyway.
    """
    tables, steps = plain.tables, len(plain.table)
    room = min(budget.left / (ROW_WORK * len(tables.reward)) - len(tables.start), MOST_POINTS)
    if room < FEWEST_POINTS or pomdp.points.used[0] <= 1:
        return None
    with contextlib.suppress(MemoryError):
        points = _chosen_points(pomdp, tables, int(room), budget)
        table = np.hstack([plain.table, plain.table @ points.inner])
        centralised = _centralised(pomdp, points, plain.table, budget)
        points.aim_at(centralised)
        if plain.horizon < steps:  # to be extrapolated, a table must rest on its own rows alone
            table = np.minimum(table, centralised)
        if lifted := lifted_tables(points, budget):
            return Deepener(lifted, table, plain.horizon, plain.deepest)
    return None


def _centralised(pomdp: UpperBound, points: BeliefPoints, plain: Floats, budget: Budget) -> Floats:
    """Return the POMDP's bounds as [steps to go, point]. States that it lacks keep plain ones."""
    listed, values = pomdp.pomdp.original, pomdp.table(len(plain) - 1, budget)[:, :-1]
    corners = plain.copy()
    corners[:, listed] = 0
    weights, _ = dense_mixtures(pomdp.points, points.inner[listed].T, budget)
    inner = corners @ points.inner + values @ weights.T
    corners[:, listed] = values[:, : len(listed)]
    return np.hstack([corners, inner])


def _chosen_points(pomdp: UpperBound, tables: Tables, room: int, budget: Budget) -> BeliefPoints:
    """Choose the start, the points that the POMDP's policy visits most, and their successors.

    The successors matter because the agents cannot follow that policy. They may go on listening
    where it would act, for instance.
    """
    points, listed = BeliefPoints(tables, room + 1, budget), pomdp.pomdp.original
    visits = pomdp.visits[len(listed) :]
    likeliest = np.argsort(-visits, kind="stable")[: min(room // 2, np.count_nonzero(visits))]
    for inner in dict.fromkeys([0, *likeliest.tolist()]):
        state, mass = pomdp.belief_of(len(listed) + inner)
        points.add(np.bincount(listed[state], mass, points.states).astype(float))
    point = points.states
    while point < len(points) and points.added < room and not budget.exhausted:
        for joint_action in range(len(tables.reward)):
            _, beliefs = points.following(point, joint_action, budget)
            _, leaks = points.mix(beliefs, budget)
            for belief in beliefs[leaks > 0][: room - points.added, None]:
                if points.mix(belief, budget)[1].any():  # it still leaks
                    points.add(belief[0])
        point += 1
    return points


def lifted_tables(points: BeliefPoints, budget: Budget) -> Tables | None:
    """Build the Dec-POMDP whose states are the points. Returns None if the work runs out."""
    tables, rows, outcomes = points.tables, [], 0
    for joint_action, point in itertools.product(range(len(tables.reward)), range(len(points))):
        observations, beliefs = points.following(point, joint_action, budget)
        weights, _ = points.mix(beliefs, budget)
        case, arrival = np.nonzero(weights)
        rows.append((arrival, observations[case], weights[case, arrival]))
        outcomes += len(case)
        budget.reserve(OUTCOME_BYTES * outcomes, "the lifted tables")
        if budget.exhausted:
            return None
    next_state, observation, probability = map(np.concatenate, zip(*rows, strict=True))
    first = offsets(np.array([len(arrival) for arrival, _, _ in rows]))
    (reward,) = frozen(np.hstack([tables.reward, tables.reward @ points.inner]))
    indices = next_state.astype(np.uint32), observation.astype(np.uint32)
    lifted = with_outcomes(
        tables, Outcomes(first, *indices, probability, reward.ravel()[owners(first)])
    )
    return lifted._replace(
        emissions=Matrix._make(array[:0] for array in tables.emissions),
        reward=reward,
        start=points.mix(tables.start[None], budget)[0][0],
        reach=np.array([len(points)]),
    )
