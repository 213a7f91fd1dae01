"""No proof and no bound may be false, however far apart a model's numbers lie."""

import itertools
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from conftest import CASE_FILES
from references import SHAPES, all_trees, evaluator, trees_of

import decpomdp
from decpomdp.planners.kernels.evaluation.clusters import next_stage
from decpomdp.planners.solving import PLANNERS
from decpomdp.planners.values.tables import start_of, whole_tables

PROVERS = {"anytime": {"effort": 0.1}, "maa": {}, "dp": {}, "pbdp": {"exact": True}}
SEEDS = range(42)


@pytest.mark.parametrize("planner", PLANNERS)
@pytest.mark.parametrize(
    ("name", "horizon", "best"),
    [("rare-prize", 4, 4.345056), ("faint-risk", 2, 0.5), ("near-twins", 3, 0)],
)
def test_tiny_chances_of_huge_rewards(planner, name, horizon, best):
    if planner in ("dp", "pbdp") and horizon == 4:
        horizon, best = 3, decpomdp.solve(CASE_FILES / f"{name}.dpomdp", 3, "maa").value
    model = decpomdp.load(CASE_FILES / f"{name}.dpomdp")
    solution = decpomdp.solve(model, horizon, planner)
    assert solution.value == pytest.approx(evaluator(model)(trees_of(solution.policy)))
    assert solution.upper_bound >= best - 1e-6
    if solution.optimal or planner in PROVERS:
        assert solution.value == pytest.approx(best, abs=1e-6)


def extreme_model(seed):
    """Ordinary rows, to which rare outcomes are added whose rewards are as large as they are rare.
    Some states and observations are the same as others but for those."""
    rng, (actions, observations, horizon) = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    moves, states, seen = np.prod(actions), 4, np.prod(observations)
    rarity = 10.0 ** -rng.integers(1, 21, 2)  # of the last two states

    def distributions(*shape):
        weights = rng.integers(3, size=shape) + (np.arange(shape[-1]) == rng.integers(shape[-1]))
        return weights / weights.sum(-1, keepdims=True)

    def with_rare(rows):
        rare = rarity * rng.integers(3, size=rows.shape)
        return np.concatenate([rows * (1 - rare.sum(-1, keepdims=True)), rare], axis=-1)

    usual, rewards = distributions(moves, states, 2), rng.integers(-4, 5, (moves, states)) * 1.0
    views = distributions(moves, states, seen)
    if rng.random() < 0.5:
        usual[:, 1], rewards[:, 1], views[:, :2] = usual[:, 0], rewards[:, 0], 1 / seen
    rewards[:, 2:] /= rarity
    rewards[rng.integers(moves), rng.integers(states)] -= 10.0 ** rng.integers(21) * (seed % 3 == 0)
    start = with_rare(distributions(2))
    model = decpomdp.Model.from_arrays(
        with_rare(usual), views, rewards, start, actions=actions, observations=observations
    )
    return model, horizon


@cache
def solved_exactly(seed):
    model, horizon = extreme_model(seed)
    value = evaluator(model, Fraction)
    candidates = [all_trees(model, agent, horizon) for agent in range(len(model.agents))]
    roughly = evaluator(model)  # only to spare the fractions for policies that are far behind
    size = evaluator(model, reward_of=abs)
    rough = {team: (roughly(team), 1e-9 * size(team)) for team in itertools.product(*candidates)}
    least = max(mean - doubt for mean, doubt in rough.values())
    best = max(value(team) for team, (mean, doubt) in rough.items() if mean + doubt >= least)
    return model, horizon, best


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_proofs_and_bounds_hold_in_exact_arithmetic(seed):
    model, horizon, best = solved_exactly(seed)
    assert decpomdp.bound(model, horizon, effort=0.01).upper_bound >= best
    for planner, options in PROVERS.items():
        solution = decpomdp.solve(model, horizon, planner, **options)
        trees = trees_of(solution.policy)
        value, size = evaluator(model, Fraction)(trees), evaluator(model, reward_of=abs)(trees)
        assert abs(solution.value - value) <= 1e-13 * size, planner
        if solution.optimal:
            assert best - value <= 1e-10 * size, planner
        else:
            assert solution.upper_bound >= best, planner
        assert solution.optimal or planner != "maa" or size > 100 * max(abs(value), 1)


def test_rewards_that_cancel_beyond_all_digits_prove_nothing():
    def outcomes(state, actions):
        reward = {0: 1e18, 1: actions[0], 2: -1e18}[state]
        return [((state + 1) % 3, (0,), 1.0, reward)]

    solution = decpomdp.solve(
        decpomdp.Model.from_rules(0, outcomes, actions=[2], observations=[1]), 3, "maa"
    )
    assert (solution.optimal, solution.stopped) == (False, "finished")
    assert solution.upper_bound >= 1


@pytest.mark.parametrize(("hidden", "clusters"), [((1e-20, 1e-20), 1), ((1e-20, 2e-20), 2)])
def test_histories_stay_apart_if_any_entry_differs(hidden, clusters):
    def outcomes(state, _):
        for seen, chance in enumerate(hidden):
            yield from [
                ("usual", (seen,), 0.5 - chance, 0),
                ("rare", (seen,), chance, state == "rare"),
            ]

    tables = whole_tables(
        decpomdp.Model.from_rules("usual", outcomes, actions=[1], observations=[2])
    )
    _, following = next_stage(tables, start_of(tables), np.zeros((1, 1), np.int64))
    assert following.node.max() + 1 == clusters
