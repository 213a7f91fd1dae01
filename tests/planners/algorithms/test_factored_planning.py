"""Values, bounds and plans on factors, against those on the table."""

import math

import numpy as np
import pytest
from conftest import built_in, refused
from factors import Unflattened, both_ways, network, random_policy, river
from references import best_alone

import decpomdp
from decpomdp.planners.algorithms.factored_search.patches import InfluenceGraph, PatchEpisodes
from decpomdp.planners.algorithms.factored_search.rules import Lasso, ObservationMemory
from decpomdp.planners.bounds.factored import all_bounds, elimination, plain_bounds, priced_bounds
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes

QUICK = {"effort": 0.02}


def exact(model, policy):
    return decpomdp.evaluate(model, policy, episodes=2).exact


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_contraction_and_episodes_agree_with_the_table(seed):
    model, flat = both_ways(seed, agents=3, variables=4)
    policy = random_policy(model, 4, seed)
    found, plain = decpomdp.evaluate(model, policy), decpomdp.evaluate(flat, policy, episodes=2)
    assert found.exact == pytest.approx(plain.exact, abs=1e-10)
    assert found.agrees
    assert found.standard_error == pytest.approx(plain.exact_deviation / 100, rel=0.1, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_solo_gains_are_those_of_the_best_responses(seed):
    model, flat = both_ways(seed)
    policy = decpomdp.learn(model, 3, training_episodes=3, seed=seed)
    best = [best_alone(flat, policy, agent) - exact(flat, policy) for agent in range(2)]
    assert [*decpomdp.solo_gains(model, policy).values()] == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("most", [10**6, 8])
def test_elimination_finds_the_maximum_or_bounds_it(seed, most):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 4, 6).tolist()
    scopes = [tuple(sorted(rng.permutation(6)[: rng.integers(4)].tolist())) for _ in range(9)]
    tables = [rng.normal(size=[sizes[variable] for variable in scope]) for scope in scopes]
    total = sum(
        term[tuple(np.indices(sizes)[[*scope]])] for scope, term in zip(scopes, tables, strict=True)
    )
    schedule = elimination.schedule_for(scopes, sizes, most)
    bound, values = elimination.maximise(schedule, tables.__getitem__, Budget())
    assert bound >= total.max() - 1e-12
    if most > 8:
        reached = total[tuple(values.get(variable, 0) for variable in range(6))]
        assert (bound, reached) == pytest.approx((total.max(),) * 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_short_horizons_are_proven_and_every_bound_holds(seed):
    model, flat = both_ways(seed)
    found, best = decpomdp.solve(model, 3), decpomdp.solve(flat, 3, "maa")
    assert (found.optimal, found.estimated, found.stopped) == (True, False, "optimal")
    assert (found.value, exact(flat, found.policy)) == pytest.approx((best.value,) * 2)
    best = decpomdp.solve(flat, 4, "maa")
    for bounds in (plain_bounds, priced_bounds):
        findings = [*bounds(Scopes(model.network), 4, model.discount, Budget().part(2e8))]
        assert min(finding.bound for finding in findings) >= best.value - 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [12, 13, 40, math.inf])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_are_tight_for_one_who_sees_all(seed, horizon):
    """With one variable, the prices are the values of the MDP."""
    rng = np.random.default_rng(seed)
    model = Unflattened(
        {"x": [1, 0, 0]},
        {"ann": 2},
        {"x": (["x", "ann"], rng.dirichlet(np.ones(3), (3, 2)))},
        {"ann": (["x'"], np.eye(3))},
        [(["x", "ann"], rng.random((3, 2)))],
        0.9,
    )
    (_, moves), (_, rewards), values = *model.network.transitions, *model.network.rewards, [0] * 3
    for _ in range(min(horizon, 400)):
        values = (rewards + 0.9 * moves @ values).max(axis=1)
    bounds = [
        bound for _, bound in all_bounds(Scopes(model.network), horizon, 0.9, Budget().part(1e8))
    ]
    assert values[0] - 1e-12 <= min(bounds) <= 1.01 * values[0]


@pytest.mark.parametrize(("agents", "optimum"), [(6, -7.666185), (100, -84.977355)])
def test_two_steps_of_fire_fighting_are_proven(agents, optimum):
    """MADP lists the first."""
    found = decpomdp.solve(built_in("fire_fighting_graph", agents=agents), 2)
    assert found.optimal
    assert found.value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("horizon", [5, 31, 300])
def test_a_circuit_plays_the_graphs_that_its_rules_become(seed, horizon):
    (model, flat), rng = both_ways(seed), np.random.default_rng(seed)
    memory, lasso = ObservationMemory(model.spaces, 5, 4), Lasso(4, 2)
    rules = rng.integers(memory.actions[:, None, None], size=memory.blank().shape).astype(np.uint16)
    policy = decpomdp.Policy(model.spaces, tuple(memory.graphs(rules, horizon, lasso)), horizon)
    order = lasso.order(5 if horizon < 300 else 4, horizon)
    whole = InfluenceGraph(model.network, model.discount, memory).whole
    returns = PatchEpisodes(whole, horizon, 2000, rng, Budget().meter).returns(
        rules.take(order, axis=1)
    )
    assert returns.mean() == pytest.approx(exact(flat, policy), abs=0.1 * returns.std() + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["ring", "tree", "grid"])
def test_the_search_comes_near_the_flat_one(shape):
    model = network(shape, 3, 0)
    found, best = (
        decpomdp.solve(model, 6, flatten=False, effort=0.1),
        decpomdp.solve(model, 6, effort=0.1),
    )
    random = decpomdp.evaluate(model, "random", 6, episodes=2).exact
    value = exact(model, found.policy)
    assert found.value == pytest.approx(value, abs=4 * found.value_error + 1e-9)
    assert best.value - value <= 0.01 * (best.value - random)
    assert found.upper_bound >= best.value or (
        found.optimal and found.value == pytest.approx(best.value)
    )


@pytest.mark.slow
def test_a_seed_gives_one_result_on_any_number_of_threads():
    model = network("ring", 20, 0)
    one, two = (decpomdp.solve(model, 8, threads=count, effort=0.1) for count in (1, 3))
    assert (one.value, one.upper_bound) == (two.value, two.upper_bound)
    assert one.value != decpomdp.solve(model, 8, seed=1, effort=0.1).value


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [9, 45, 500, math.inf])
def test_a_sampled_value_is_marked_and_holds_on_other_episodes(horizon):
    model = built_in("fire_fighting_graph", agents=20, discount=0.9)
    found = decpomdp.solve(model, horizon, **QUICK)
    assert (found.estimated, found.optimal, found.policy.horizon) == (True, False, horizon)
    assert "sampled" in repr(found)
    again = decpomdp.evaluate(model, found, episodes=500, seed=5)
    assert abs(again.mean - found.value) < 4 * math.hypot(again.standard_error, found.value_error)
    assert found.value < found.upper_bound


def test_a_start_is_kept_if_nothing_is_better():
    model = network("tree", 3, 1)
    start = decpomdp.solve(model, 5, effort=0.2)
    found = decpomdp.solve(model, 5, flatten=False, start=start, width=1, effort=1e-3)
    assert found.value == pytest.approx(start.value)


def test_width_limits_the_nodes_of_a_step():
    found = decpomdp.solve(network("ring", 20, 0), 5, width=2, **QUICK)
    assert max(np.diff(graph.layers).max() for graph in found.policy.graphs) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "stopped"),
    [
        ({"time_limit": 0.3}, "time limit"),
        ({"target": -1000}, "target"),
        ({"memory_limit": 0.01}, "memory limit"),
    ],
)
def test_a_limit_ends_the_search_with_a_true_value(limits, stopped):
    model = built_in("fire_fighting_graph", agents=100)
    found = decpomdp.solve(model, 10, **limits)
    again = decpomdp.evaluate(model, found, episodes=300)
    assert found.stopped == stopped
    assert abs(again.mean - found.value) < 4 * math.hypot(again.standard_error, found.value_error)


def test_options_that_do_not_fit_are_refused():
    with refused("flatten=False needs a FactoredModel"):
        decpomdp.solve("tiger", 2, flatten=False)
    with refused("max_nodes needs a table"):
        decpomdp.solve(built_in("aloha", agents=30, discount=0.9), math.inf, max_nodes=2)


@pytest.mark.slow
@pytest.mark.parametrize("effort", [1e-6, 1e-3])
def test_a_search_with_next_to_no_work_ends(effort):
    assert decpomdp.solve(network("ring", 20, 0), 8, effort=effort).stopped == "finished"


def test_patches_grow_until_they_see_a_distant_cost():
    found = decpomdp.solve(river(25, "'"), 10, effort=0.1)
    assert found.value > -0.1


def test_a_cost_that_comes_too_late_for_the_search_is_avoided_all_the_same():
    assert decpomdp.solve(river(25, ""), 60, **QUICK).value == 0


@pytest.mark.slow
def test_a_sampled_value_stays_below_the_bound_and_owns_up_to_what_it_missed():
    breaks = [[[1, 0], [1 - 1e-8, 1e-8]], [[0, 1], [0, 1]]]
    rewards = [(["x"], [0, -1e10]), (["ann"], [0, 1])]
    model = Unflattened(
        {"x": [1, 0]}, {"ann": 2}, {"x": (["x", "ann"], breaks)}, {"ann": ([], [1])}, rewards, 0.9
    )
    found = decpomdp.solve(model, math.inf, effort=0.2)
    truth = decpomdp.evaluate(model, found, 200).exact
    assert found.value - 4 * found.value_error <= truth <= found.upper_bound
    assert found.value <= found.upper_bound
    with refused("rewards still matter after the 1,000,000 steps"):
        decpomdp.solve(model.with_discount(0.99999), math.inf)
