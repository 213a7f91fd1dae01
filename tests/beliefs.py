"""Plain references and hard models for the tests of planning on beliefs."""

import itertools
from collections import defaultdict
from fractions import Fraction
from functools import cache

import numpy as np

import decpomdp
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.basics.rounding import margin_for
from decpomdp.planners.pomdp.building import pomdp_of
from decpomdp.planners.pomdp.upper_bound import UpperBound
from decpomdp.planners.preparing import prepare
from decpomdp.planners.values.tables import raised_tables


def roomy(work=np.inf):
    return Budget(memory=1e9).part(work)


def raised(model, horizon):
    return raised_tables(prepare(model, roomy()), margin_for(horizon))


def scattered(rng, decades, *shape):
    """Distributions whose entries lie anywhere within so many decades, or are 0."""
    weights = 10 ** (-decades * rng.random(shape) * (rng.random(shape) < 0.5)) * rng.random(shape)
    weights *= (rng.random(shape) < 0.85) | (weights == weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def extreme_model(seed):
    """Probabilities and rewards span 20 decades. A rare state pays enough to matter."""
    rng = np.random.default_rng(seed)
    transitions = scattered(rng, 20, 4, 3, 3)
    rarity = 10 ** (-20 * rng.random())
    transitions[..., 2] *= rarity
    transitions[..., 0] += 1 - transitions.sum(-1) + 1e-15
    start = np.array([0.5, 0.5 * (1 - rarity), 0.5 * rarity])
    size = np.array([1, 10 ** (-20.0 * (seed % 2)), 1 / rarity])
    return decpomdp.Model.from_arrays(
        transitions,
        scattered(rng, 20, 4, 3, 4),
        rng.normal(size=(4, 3)) * size,
        start,
        actions=(2, 2),
        observations=(2, 2),
    )


def rational_outcomes(model):
    @cache
    def outcomes(state, actions):
        return [
            (arrival, seen, Fraction(chance), Fraction(reward))
            for arrival, seen, chance, reward in model.outcomes(state, actions)
        ]

    return outcomes


def rational_pomdp_value(model, horizon):
    outcomes = rational_outcomes(model)

    def earned(belief, actions, to_go):
        total, following = 0, defaultdict(lambda: defaultdict(int))
        for state, mass in belief.items():
            for arrival, seen, chance, reward in outcomes(state, actions):
                total += mass * chance * reward
                following[seen][arrival] += mass * chance
        onward = sum(value(after, to_go - 1) for after in following.values()) if to_go > 1 else 0
        return total + Fraction(model.discount) * onward

    def value(belief, to_go):
        choices = itertools.product(*map(range, model.spaces.action_counts))
        return max(earned(belief, actions, to_go) for actions in choices)

    return value(dict(enumerate(map(Fraction, model.start))), horizon)


def upper_bound_of(model, horizon):
    return UpperBound(pomdp_of(raised(model, horizon), roomy()), horizon, np.zeros(0), roomy())


def corridor(length, discount):
    """The agent sees its place, and hears ever better which of two doors at the end pays.

    It listens, walks on, or opens a door, which ends the problem and pays only at the last place.
    """
    states = 2 * length + 1
    moves, heard, reward = (
        np.zeros((4, states, states)),
        np.zeros((4, states, 2)),
        np.zeros((4, states)),
    )
    moves[2:, :, -1] = moves[:, -1, -1] = 1
    heard[:] = 0.5
    for state, (place, door) in enumerate(np.ndindex(length, 2)):
        moves[0, state, state] = moves[1, state, 2 * min(place + 1, length - 1) + door] = 1
        right = 0.6 + 0.25 * place / (length - 1)
        heard[0, state] = (right, 1 - right) if door == 0 else (1 - right, right)
        reward[:2, state] = -0.1
        reward[2 + door, state], reward[3 - door, state] = 10 * (place == length - 1), -20
    start = np.pad([0.5, 0.5], (0, states - 2))
    return decpomdp.Model.from_arrays(
        moves, heard, reward, start, actions=[4], observations=[2], discount=discount
    )
