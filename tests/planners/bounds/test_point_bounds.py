"""Bounds on belief points: mixtures, the centralised POMDP, and lifted tables."""

import itertools
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from beliefs import (
    extreme_model,
    raised,
    rational_outcomes,
    rational_pomdp_value,
    roomy,
    scattered,
    upper_bound_of,
)
from conftest import built_in
from references import all_trees, random_model, solved_case
from scipy.optimize import linprog

import decpomdp
from decpomdp.envs.models.names import split
from decpomdp.planners import bounds
from decpomdp.planners.bounds import deepening, lifting, revealing
from decpomdp.planners.bounds.points import BeliefPoints
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import random_graph
from decpomdp.planners.kernels.basics.rounding import ROUNDING
from decpomdp.planners.kernels.types import Occupancy
from decpomdp.planners.pomdp import mixtures
from decpomdp.planners.pomdp.model import Belief
from decpomdp.planners.preparing import first_mdp_values
from decpomdp.planners.search.exact import Search
from decpomdp.planners.values.exact import follow


def rational_optimum(model, horizon):
    outcomes = rational_outcomes(model)

    def value(state, trees):
        total = 0
        for arrival, seen, chance, reward in outcomes(state, tuple(tree[0] for tree in trees)):
            parts = zip(trees, split(seen, model.spaces.observation_counts), strict=True)
            below = tuple(tree[1][symbol] for tree, symbol in parts) if trees[0][1] else ()
            total += chance * (reward + (below_value(arrival, below) if below else 0))
        return total

    below_value, start = cache(value), list(enumerate(map(Fraction, model.start)))
    teams = itertools.product(*(all_trees(model, agent, horizon) for agent in range(2)))
    return max(sum(mass * value(state, team) for state, mass in start) for team in teams)


def points_with_values(rng, decades, states, count):
    """Random points, and values for them that are convex."""
    points = BeliefPoints(raised(random_model(0, states=states), 1), count, roomy())
    for belief in scattered(rng, decades, count, states):
        points.add(belief)
    beliefs = np.array([points[point] for point in range(len(points))])
    values = (beliefs @ rng.normal(size=(states, 20))).max(axis=1)
    points.aim_at(values[None])
    return points, beliefs, values


@pytest.mark.parametrize(("states", "count"), [(2, 5), (4, 60), (12, 200)])
def test_a_mixture_is_the_lowest_that_a_linear_program_finds(states, count):
    rng = np.random.default_rng(states)
    points, beliefs, values = points_with_values(rng, 1, states, count)
    targets = scattered(rng, 1, 20, states)
    for target, weights in zip(targets, points.mix(targets, roomy())[0], strict=True):
        assert weights @ values == pytest.approx(linprog(values, A_eq=beliefs.T, b_eq=target).fun)


@pytest.mark.parametrize(("decades", "mass"), [(1, 1), (20, 1), (20, 1e-190), (250, 1e-20)])
@pytest.mark.parametrize(("states", "count"), [(3, 30), (40, 400)])
def test_a_mixture_is_its_belief_in_every_state_however_unlikely(decades, mass, states, count):
    rng = np.random.default_rng(decades)
    points, beliefs, _ = points_with_values(rng, decades, states, count)
    blends = scattered(rng, decades, 10, 5) @ beliefs[-5:]
    nearly = beliefs[-10:] * (1 + 1e-12 * rng.random((10, states)))
    targets = mass * np.vstack([scattered(rng, decades, 10, states), blends, nearly])
    found = points.mix(targets, roomy())[0]
    assert found.min() == 0
    assert found[:, states:].any()
    for target, weights in zip(targets, found, strict=True):
        used = np.flatnonzero(weights)
        for state, wanted in enumerate(map(Fraction, target)):
            mixed = sum(Fraction(weights[row]) * Fraction(beliefs[row, state]) for row in used)
            assert abs(mixed - wanted) <= max(ROUNDING * wanted, 1e-305)


def test_a_mixture_does_not_trust_its_linear_program():
    points = BeliefPoints(raised(random_model(0, states=2), 1), 1, roomy())
    points.add(np.array([0.5, 0.5]))
    points._sparse.place[:] = 0, 1
    belief, point, weight = (
        Belief(np.arange(2), np.array([0.9, 0.1])),
        np.zeros(3, int),
        np.zeros(3),
    )
    count, _ = mixtures._weigh(
        points._sparse, belief, np.array([0]), np.array([0.3]), point, weight
    )
    assert (point[:count].tolist(), weight[:count]) == ([0, 2], pytest.approx([0.8, 0.2]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("shape", "horizon"), [(((2, 2), (2, 2)), 3), (((3,), (2,)), 5)])
def test_the_pomdp_bound_falls_to_the_exact_value(seed, shape, horizon):
    model = random_model(seed, *shape, states=4)
    exact, solver = (
        rational_pomdp_value(model, horizon),
        upper_bound_of(model, horizon),
    )
    assert exact <= min(solver.bounds(roomy())) <= exact + 1e-9
    assert solver.exact


def test_the_centralised_tiger():
    """Its belief is a count: how much more often the tiger was heard on the left."""

    @cache
    def value(count, to_go):
        if not to_go:
            return 0
        left = 1 / (1 + (0.15 / 0.85) ** count)
        both_left, both_right = (side * 0.85**2 + (1 - side) * 0.15**2 for side in (left, 1 - left))
        heard = {count + 2: both_left, count - 2: both_right, count: 1 - both_left - both_right}
        listen = -2 + sum(chance * value(after, to_go - 1) for after, chance in heard.items())
        return max(listen, 70 * max(left, 1 - left) - 50 + value(0, to_go - 1))

    found = decpomdp.bound("tiger", 100, effort=0.02)
    assert found.parts["pomdp"] == pytest.approx(value(0, 100))
    beyond_the_table = decpomdp.bound("tiger", 140, effort=0.02)
    assert beyond_the_table.parts["pomdp"] == pytest.approx(value(0, 140))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_pomdp_bound_is_below_the_exact_value_of_an_extreme_model(seed):
    model = extreme_model(seed)
    found = list(upper_bound_of(model, 3).bounds(roomy(1e9)))
    assert len(found) > 1
    assert min(found) >= rational_pomdp_value(model, 3)


def lifted_deepener(model, horizon, work):
    tables = raised(model, horizon)
    solver = upper_bound_of(model, horizon)
    list(solver.bounds(roomy(work)))
    plain = deepening.Deepener(tables, first_mdp_values(tables, horizon, roomy()), horizon)
    return lifting.lift(solver, plain, roomy(1e9))


@pytest.mark.parametrize("seed", range(6))
def test_every_policy_earns_the_same_in_lifted_tables(seed, monkeypatch):
    monkeypatch.setattr(lifting, "MOST_POINTS", 20)
    model, rng = random_model(seed, (2, 3), (3, 2), states=4), np.random.default_rng(seed)
    tables, lifted = raised(model, 8), lifted_deepener(model, 8, 3e7).tables
    assert len(lifted.start) > len(tables.start)
    for _ in range(5):
        policy, meter = random_graph(tables, 8, 3, rng), Budget().meter
        assert follow(lifted, policy, meter).value == pytest.approx(
            follow(tables, policy, meter).value, rel=1e-12
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_revealing_belief_points_gives_true_bounds_down_to_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(lifting, "MOST_POINTS", 8)
    model, horizon, best = solved_case(seed, ((2, 2), (2, 2), 3))
    lifted = lifted_deepener(model, horizon, 1e9)
    assert lifted.deepen(roomy(1e9)) >= best
    searched = revealing.from_start(lifted.tables, lifted.table, horizon, roomy(1e9))
    assert best <= min(searched) <= best + 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_every_entry_of_a_deepened_table_bounds_the_optimum_from_its_point(seed, monkeypatch):
    monkeypatch.setattr(lifting, "MOST_POINTS", 8)
    lifted = lifted_deepener(random_model(seed, (2, 2), (2, 1)), 6, 1e8)
    lifted.deepen(roomy(3e8))
    assert lifted.deepest > 3
    search = Search(lifted.tables, first_mdp_values(lifted.tables, 6, roomy()), roomy())
    for to_go, point in itertools.product(range(1, 7), range(len(lifted.tables.start))):
        known = Occupancy(np.array([point]), np.zeros((1, 2), np.int64), np.ones(1))
        assert lifted.table[to_go, point] >= search.run(known, to_go).value - 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_no_lifted_bound_is_below_the_optimum_of_an_extreme_model(seed):
    model = extreme_model(seed)
    tables, rng = raised(model, 2), np.random.default_rng(seed)
    points = BeliefPoints(tables, 8, roomy())
    for joint_action in range(4):
        points.add(tables.start * scattered(rng, 1, 3) + tables.start)
        points.add(points.following(len(points) - 1, joint_action, roomy())[1][0])
    points.aim_at(-np.arange(len(points), dtype=float).clip(2)[None])
    lifted = lifting.lifted_tables(points, roomy())
    searched = revealing.from_start(lifted, first_mdp_values(lifted, 2, roomy()), 2, roomy(1e9))
    assert min(searched) >= rational_optimum(model, 2)


def test_the_joint_history_tells_the_tigers_agents_far_less_than_the_state():
    """With the state revealed, the bound is above 300 even for r = 11."""
    assert 170.9 < decpomdp.bound("tiger", 100, effort=0.15).upper_bound < 260


def test_the_pomdp_closes_the_gap_on_the_small_grid():
    """A policy that shares nothing earns 83.2478, and the MDP 98.8."""
    solver = upper_bound_of(built_in("grid_small"), 100)
    assert 83.2478 < min(solver.bounds(roomy(1.5e9))) < 83.4


@pytest.mark.parametrize("work", [0, 1e6, 1e7, 1e8])
def test_the_pomdp_keeps_to_its_work(work):
    budget = roomy(work)
    found = list(upper_bound_of(built_in("grid_small"), 30).bounds(budget))
    assert budget.spent <= work
    assert found or work < 1e7


def test_the_pomdp_ends_at_its_memory_limit_with_the_bounds_so_far():
    solver = upper_bound_of(random_model(0, states=6), 30)
    found = list(solver.bounds(Budget(memory=4e6).part(1e10)))
    assert min(found) < found[0]
    assert not solver.settled
    assert solver.size < 4e6 / 300


def test_bounds_repeat():
    tables = raised(random_model(0, states=4), 20)
    mdp = first_mdp_values(tables, 20, roomy())
    one, other = (list(bounds.deep_bounds(tables, mdp, 20, roomy(5e8))) for _ in range(2))
    assert one == other != []
