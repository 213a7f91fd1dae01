"""A Dec-POMDP whose states are belief points, so that revealing its state reveals less.

Its state is the belief of someone who hears every observation, or else one point from a mixture
that equals that belief. A policy's value is linear in the belief, so every policy earns here what
it earns in the model. But agents that are told this state learn little more than the joint history.

It is computed from raised rewards, and kernels/bounds/mixtures.py says why its rounding does no
harm.
"""

import contextlib
import itertools

import numpy as np

from decpomdp.core.arrays import offsets, owners
from decpomdp.planners.bounds.deepening import Deepener
from decpomdp.planners.bounds.points import BeliefPoints
from decpomdp.planners.bounds.pomdp import Pomdp
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.types import Matrix, Outcomes, Tables
from decpomdp.planners.values.tables import frozen, with_outcomes

ROW_WORK = 4e5  # a guess: to find a row, and to use it in every step of a table
FEWEST_POINTS = 8
MOST_POINTS = 300  # beside the corners; with more, searches cost too much
OUTCOME_BYTES = 80  # in the pieces of a table, and in the whole


def lift(pomdp: Pomdp, plain: Deepener, budget: Budget) -> Deepener | None:
    """Make a Deepener for the lifted tables, which begins with the bounds found so far.

    Returns None if that costs too much, or if the joint history tells the state anyway.
    """
    tables, steps = pomdp.tables, len(plain.table)
    room = min(budget.left / (ROW_WORK * len(tables.reward)) - len(tables.start), MOST_POINTS)
    if room < FEWEST_POINTS or pomdp.points.added <= 1 or len(pomdp.values) < steps:
        return None
    with contextlib.suppress(MemoryError):
        points = _chosen_points(pomdp, int(room), budget)
        table = np.hstack([plain.table, plain.table @ points.inner])
        centralised = np.hstack(
            [pomdp.values[:, : points.states], pomdp.values_at(points.inner.T.copy(), budget)]
        )[:steps]
        points.aim_at(centralised)
        if plain.horizon < steps:  # to be extrapolated, a table must rest on its own rows alone
            table = np.minimum(table, centralised)
        if lifted := lifted_tables(points, budget):
            return Deepener(lifted, table, plain.horizon, plain.deepest)
    return None


def _chosen_points(pomdp: Pomdp, room: int, budget: Budget) -> BeliefPoints:
    """Choose the start, the points that the POMDP's policy visits most, and their successors.

    The successors matter because the agents cannot follow that policy. They may go on listening
    where it would act, for instance.
    """
    points, states = BeliefPoints(pomdp.tables), pomdp.points.states
    visits = pomdp.visits[states:]
    likeliest = np.argsort(-visits, kind="stable")[: min(room // 2, np.count_nonzero(visits))]
    for point in dict.fromkeys([0, *likeliest.tolist()]):
        points.add(pomdp.points[states + point], budget)
    point = states
    while point < len(points) and points.added < room and not budget.exhausted:
        for joint_action in range(len(pomdp.tables.reward)):
            _, beliefs = points.following(point, joint_action, budget)
            leaks = points.leaks(beliefs, points.mix(beliefs, budget))
            for belief in beliefs[leaks > 0][: room - points.added, None]:
                if points.leaks(belief, points.mix(belief, budget)).any():  # still leaks
                    points.add(belief[0], budget)
        point += 1
    return points


def lifted_tables(points: BeliefPoints, budget: Budget) -> Tables | None:
    """Build the Dec-POMDP whose states are the points. Returns None if the work runs out."""
    tables, rows, outcomes = points.tables, [], 0
    for joint_action, point in itertools.product(range(len(tables.reward)), range(len(points))):
        observations, beliefs = points.following(point, joint_action, budget)
        weights = points.mix(beliefs, budget)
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
        start=points.mix(tables.start[None], budget)[0],
        reach=np.array([len(points)]),
    )
