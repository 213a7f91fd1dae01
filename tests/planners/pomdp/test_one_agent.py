"""solve with one agent, against plain references."""

import math
from functools import cache

import numpy as np
import pytest
from beliefs import corridor, rational_pomdp_value, roomy, scattered, upper_bound_of
from conftest import CASE_FILES
from cyclic import plain_return
from references import random_model

import decpomdp
from decpomdp.planners.algorithms.point_search import PointSearch
from decpomdp.planners.pomdp import lower_bound

INF = math.inf


def corridor_optimum(length, discount, horizon):
    """Walk to the end, and listen there. The belief is a count of what was heard."""

    @cache
    def value(count, to_go):
        if not to_go:
            return 0
        first = 1 / (1 + (0.15 / 0.85) ** count)
        again = 0.85 * first + 0.15 * (1 - first)
        onward = again * value(count + 1, to_go - 1) + (1 - again) * value(count - 1, to_go - 1)
        return max(-0.1 + discount * onward, 30 * max(first, 1 - first) - 20)

    walk = -0.1 * sum(discount**step for step in range(length - 1))
    return walk + discount ** (length - 1) * value(0, min(horizon, 150) - length + 1)


@pytest.mark.parametrize("discount", [0.95, 1])
@pytest.mark.parametrize("horizon", [12, 40, INF])
def test_a_corridor_with_a_hidden_door(discount, horizon):
    solution = decpomdp.solve(corridor(5, discount), horizon, effort=0.02)
    best = corridor_optimum(5, discount, horizon)
    assert best - 1e-4 <= solution.value <= best + 1e-9
    assert best - 1e-9 <= solution.upper_bound <= best + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_value_is_exact_and_the_bound_true_at_an_infinite_horizon(seed):
    model = random_model(seed, (2,), (2,), states=3, discount=0.2)
    solution = decpomdp.solve(model, INF, effort=0.01)
    assert solution.value == pytest.approx(plain_return(model, solution.policy)[0], rel=1e-10)
    begun, rest = float(rational_pomdp_value(model, 6)), 0.2**6 / 0.8 * model.largest_reward()
    assert begun - rest <= solution.value <= solution.upper_bound <= begun + rest


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_model_that_changes_from_step_to_step(seed):
    """Each step has its own transitions, observations and rewards."""
    rng, steps, hidden = np.random.default_rng(seed), 5, 3
    states = steps * hidden
    moves = np.zeros((2, states, states))
    for step in range(steps):
        after = min(step + 1, steps - 1) * hidden
        rows = slice(step * hidden, (step + 1) * hidden)
        moves[:, rows, after : after + hidden] = scattered(rng, 1, 2, hidden, hidden)
    model = decpomdp.Model.from_arrays(
        moves,
        scattered(rng, 1, 2, states, 2),
        rng.normal(size=(2, states)),
        np.pad(scattered(rng, 1, hidden), (0, states - hidden)),
        actions=[2],
        observations=[2],
    )
    solution = decpomdp.solve(model, steps)
    assert solution.value == pytest.approx(float(rational_pomdp_value(model, steps)))
    assert solution.optimal
    assert np.diff(upper_bound_of(model, steps).pomdp.first_state).max() <= hidden


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_bound_at_a_long_horizon_is_below_a_policys_value(seed):
    model = random_model(seed, (3,), (2,), states=4, discount=1)
    solution = decpomdp.solve(model, 300, effort=0.02)
    assert solution.value == pytest.approx(decpomdp.evaluate(model, solution.policy).exact)
    bound = min(upper_bound_of(model, 300).bounds(roomy(3e8)))
    assert solution.value <= bound <= solution.value + 0.05 * 300


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [15, INF])
def test_a_seed_gives_one_result_on_any_number_of_threads(horizon):
    model = random_model(0, (3,), (3,), states=8, discount=0.95)
    effort = 0.02 if horizon == INF else 0.2
    one, many = (decpomdp.solve(model, horizon, effort=effort, threads=count) for count in (1, 4))
    assert (one.value, one.upper_bound) == (many.value, many.upper_bound)
    assert np.array_equal(one.policy.graphs[0].next_node, many.policy.graphs[0].next_node)
    assert not one.optimal


@pytest.mark.slow
def test_a_small_model_with_a_discount_near_1():
    """The optimum is 61.5531."""
    solution = decpomdp.solve(CASE_FILES / "wear.pomdp", INF, target=61.5511)
    assert 61.5511 <= solution.value <= 61.5532
    assert 61.5530 <= solution.upper_bound <= 61.613


@pytest.mark.slow
def test_max_nodes_folds_the_controller():
    solution = decpomdp.solve(CASE_FILES / "wear.pomdp", INF, effort=0.05, max_nodes=8)
    assert solution.policy.graphs[0].nodes <= 8
    assert 60.5 < solution.value < 61.5 < solution.upper_bound < 61.7


@pytest.mark.parametrize("horizon", [20, INF])
def test_a_start_is_never_given_up(horizon):
    model = random_model(0, (3,), (3,), states=8, discount=0.95)
    first = decpomdp.solve(model, horizon, effort=0.01)
    again = decpomdp.solve(model, horizon, effort=1e-4, seed=1, start=first.policy)
    assert again.value >= first.value - 1e-9


@pytest.mark.parametrize("horizon", [50, INF])
@pytest.mark.parametrize(
    ("limit", "reason"), [({"time_limit": 0.3}, "time limit"), ({"target": -1e9}, "target")]
)
def test_limits_end_the_search_with_a_policy_and_its_exact_value(horizon, limit, reason):
    model = random_model(0, (3,), (4,), states=30, discount=0.95)
    solution = decpomdp.solve(model, horizon, **limit)
    assert solution.stopped == reason
    assert solution.value == pytest.approx(decpomdp.evaluate(model, solution.policy).exact)


@pytest.mark.parametrize("horizon", [10, INF])
def test_other_methods_plan_where_the_vectors_do_not_fit_the_memory(horizon, monkeypatch):
    monkeypatch.setattr(lower_bound, "VECTORS_MEMORY", 1e-12)
    monkeypatch.setattr(PointSearch, "next_job", None)
    solution = decpomdp.solve(corridor(3, 0.95), horizon, effort=0.05)
    assert solution.value == pytest.approx(corridor_optimum(3, 0.95, horizon), abs=0.05)


@pytest.mark.parametrize("rarity", [1e-6, 1e-12])
def test_a_rare_fire_is_fought_if_it_is_costly_enough(rarity):
    """A fire begins on either side, and an alarm names the side. Most alarms are false."""
    moves = np.tile([1 - 2 * rarity, rarity, rarity], (3, 3, 1))
    alarms = np.tile([[0.98, 0.01, 0.01], [0, 1, 0], [0, 0, 1]], (3, 1, 1))
    reward = -np.array([[0, 1 / rarity, 1 / rarity], [1, 1, 1 / rarity], [1, 1 / rarity, 1]])
    model = decpomdp.Model.from_arrays(
        moves, alarms, reward, [1, 0, 0], actions=[3], observations=[3], discount=0.9
    )
    assert decpomdp.solve(model, INF, effort=0.02).value == pytest.approx(-0.02 * 9, rel=1e-3)


def test_without_max_nodes_only_the_best_size_is_reported():
    solution = decpomdp.solve(CASE_FILES / "wear.pomdp", INF, effort=0.01)
    assert solution.sizes == ((solution.policy.graphs[0].nodes, solution.value),)
