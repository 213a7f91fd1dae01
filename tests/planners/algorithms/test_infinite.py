"""Planning and bounds at an infinite horizon."""

import math

import numpy as np
import pytest
from conftest import built_in, refused
from cyclic import best_of_size, plain_return
from games import game
from references import plain_mdp_value, random_model

import decpomdp
from decpomdp import Model, Policy
from decpomdp.planners.algorithms.layer_search import moves
from decpomdp.planners.solving import PLANNERS
from decpomdp.planners.task import Abilities
from decpomdp.policies.graph import controller
from decpomdp.policies.policy import policy_text
from decpomdp.policies.smallest import smallest

INF, QUICK = math.inf, 0.03
TIGER = built_in("tiger", discount=0.9)


def sizes(policy):
    return [graph.nodes for graph in policy.graphs]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("actions", "observations", "nodes"),
    [((2,), (2,), 3), ((2, 2), (2, 2), 2), ((3, 2), (1, 2), 2), ((2, 2, 2), (2, 1, 1), 2)],
    ids=str,
)
def test_it_finds_the_best_controller_of_each_size(seed, actions, observations, nodes):
    model = random_model(seed, actions, observations, discount=(0.9, 0.5, 0.99)[seed % 3])
    found = decpomdp.solve(model, INF, max_nodes=nodes, effort=2 * QUICK)
    assert found.value == pytest.approx(plain_return(model, found.policy)[0], rel=1e-10)
    assert max(sizes(found.policy)) <= nodes
    for size in range(1, nodes + 1):
        ours = max(value for count, value in found.sizes if count <= size)
        assert ours == pytest.approx(best_of_size(model, size), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_every_bound_holds_against_a_long_plan_and_the_worst_that_can_follow_it(seed):
    model = random_model(seed, (2, 2), (2, 2), discount=(0.5, 0.8, 0.9)[seed % 3])
    plan = decpomdp.solve(model, 150, effort=QUICK)
    least = plan.value + model.discount**150 * model.expected_rewards.min() / (1 - model.discount)
    parts = decpomdp.bound(model, INF, effort=QUICK).parts
    assert parts.keys() == {"mdp", "pomdp", "reveal"}
    assert min(parts.values()) >= least
    assert parts["mdp"] == pytest.approx(plain_mdp_value(model, 400), rel=1e-6)
    assert decpomdp.solve(model, INF, effort=QUICK).upper_bound >= least


@pytest.mark.slow
def test_one_agent_solves_the_tiger_of_kaelbling_littman_and_cassandra():
    half, heard = np.full((2, 2), 0.5), np.array([[0.85, 0.15], [0.15, 0.85]])
    model = Model.from_arrays(
        np.array([np.eye(2), half, half]),
        np.array([heard, half, half]),
        np.array([[-1, -1], [-100, 10], [10, -100]]),
        [0.5, 0.5],
        actions=[3],
        observations=[2],
        discount=0.95,
    )
    found = decpomdp.solve(model, INF, effort=0.2)
    assert (found.value, sizes(found.policy)) == (pytest.approx(19.3714, abs=1e-4), [5])
    assert found.value <= found.upper_bound < found.value + 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "published", "nodes", "gap"),
    [("tiger", 13.448, 6, 2), ("recycling", 31.929, 3, 0.01), ("broadcast", 9.271, 24, 0.01)],
)
def test_it_reaches_published_values_with_small_controllers(problem, published, nodes, gap):
    found = decpomdp.solve(built_in(problem, discount=0.9), INF, max_nodes=nodes, effort=0.3)
    assert found.value == pytest.approx(published, abs=1e-3)
    assert 0 <= found.gap < gap * found.value
    assert found.policy.horizon == INF


@pytest.mark.slow
def test_without_a_limit_it_returns_the_smallest_that_is_nearly_as_good():
    found = decpomdp.solve(built_in("grid_small", discount=0.9), INF, effort=0.3)
    counts, values = map(np.array, zip(*found.sizes, strict=True))
    assert (np.diff(counts) > 0).all()
    assert (np.diff(values) > 0).all()
    first = np.flatnonzero(values >= values[-1] * (1 - 1e-4))[0]
    assert (max(sizes(found.policy)), found.value) == found.sizes[first] != found.sizes[-1]


@pytest.mark.slow
def test_a_seed_gives_one_result_on_any_number_of_threads():
    model = random_model(2, (3, 2), (2, 2), discount=0.9)
    runs = [decpomdp.solve(model, INF, effort=0.05, threads=count) for count in (1, 3)]
    assert len({policy_text(run.policy).partition("\n")[2] for run in runs}) == 1
    assert len({(run.value, run.upper_bound, run.sizes) for run in runs}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_first_observations_terminal_states_and_masks(seed):
    rules = game(seed)
    model = rules.model.with_discount(0.6)
    found = decpomdp.solve(model, INF, max_nodes=4, effort=QUICK)
    assert max(sizes(found.policy)) <= 4
    long = decpomdp.evaluate(model, found.policy, 80, episodes=2).exact
    for env in (None, True):
        check = decpomdp.evaluate(model, found.policy, env=env, episodes=300)
        assert (check.exact, check.agrees) == (pytest.approx(long), True)
    assert found.value == pytest.approx(long)
    assert found.upper_bound >= decpomdp.solve(model, 80, effort=QUICK).value - 1e-9
    again = decpomdp.solve(model, INF, start=found, max_nodes=4, target=found.value)
    assert again.value >= found.value - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_discount_of_0_leaves_the_first_step(seed):
    model = game(seed).model.with_discount(0)
    found = decpomdp.solve(model, INF, effort=QUICK)
    assert found.value == pytest.approx(game(seed).optimum(1))
    assert (found.optimal, decpomdp.evaluate(model, found).agrees) == (True, True)
    assert set(decpomdp.solo_gains(model, found).values()) == {0}


def test_an_action_that_is_always_allowed_makes_a_controller_of_one_node():
    model = Model.from_rules(
        {0: 1.0},
        lambda state, actions: [(1 - state, (1 - state,), 1.0, 1.0 if actions[0] == 2 else 2.0)],
        actions=[3],
        observations=[2],
        legal=lambda state, _: [state, 2],
        discount=0.5,
    )
    found = decpomdp.solve(model, INF, max_nodes=2, effort=QUICK)
    assert found.sizes == ((1, pytest.approx(2)), (2, pytest.approx(4)))


@pytest.mark.slow
@pytest.mark.parametrize("cells", [30, 400])
def test_a_first_controller_that_is_worth_all_but_nothing(cells):
    def outcomes(cell, actions):
        way = 2 * actions[0] - 1
        for move, chance in ((way, 0.95), (-way, 0.05)):
            yield min(max(cell + move, 0), cells), (0,), chance, float(cell == cells)

    model = Model.from_rules({0: 1.0}, outcomes, actions=[2], observations=[1], discount=0.9)
    left, right = (
        Policy(model.spaces, (controller(np.array([action]), np.zeros((1, 1), int)),), INF)
        for action in (0, 1)
    )
    assert decpomdp.evaluate(model, left, episodes=2).exact == pytest.approx(0, abs=1e-20)
    best = decpomdp.evaluate(model, right, 1000, episodes=2).exact
    assert decpomdp.solve(model, INF, effort=QUICK).value == pytest.approx(best)


def test_a_discount_near_1():
    model = built_in("recycling", discount=0.99999)
    found = decpomdp.solve(model, INF, effort=QUICK)
    assert found.value == pytest.approx(plain_return(model, found.policy)[0], rel=1e-9)
    assert found.value <= found.upper_bound < 1.1 * found.value


@pytest.mark.slow
@pytest.mark.parametrize("rest", [1e-8, 2e-9])
def test_a_discount_near_1_widens_no_proof(rest):
    def outcomes(state, actions):
        """It takes two nodes to earn the little more at every step."""
        yield 1 - state, (0,), 1, 1 + 1e-6 * (actions[0] == state)

    model = Model.from_rules(0, outcomes, actions=[2], discount=1 - rest)
    found = decpomdp.solve(model, INF, max_nodes=1, effort=QUICK)
    assert not found.optimal
    assert found.value < (1 + 1e-6) / (1 - model.discount) <= found.upper_bound


@pytest.mark.slow
def test_a_start_is_never_lost_and_a_large_one_is_folded():
    best = decpomdp.solve(TIGER, INF, target=13.448)
    assert best.stopped == "target"
    assert decpomdp.solve(TIGER, INF, start=best, effort=1e-4).value == pytest.approx(best.value)
    assert max(sizes(decpomdp.solve(TIGER, INF, start=best, max_nodes=4, effort=QUICK).policy)) <= 4
    assert decpomdp.solve(TIGER, 30, start=best, effort=1e-4).value >= (
        decpomdp.evaluate(TIGER, best, 30).exact - 1e-9
    )
    with refused("the start policy has horizon 3, not inf"):
        decpomdp.solve(TIGER, INF, start=decpomdp.solve(TIGER, 3))


def test_a_time_limit_leaves_a_controller_and_a_bound():
    model = built_in("mars", discount=0.9)
    found = decpomdp.solve(model, INF, time_limit=0.3)
    assert (found.stopped, found.upper_bound > 26.95) == ("time limit", True)
    assert decpomdp.evaluate(model, found, episodes=2).exact == pytest.approx(found.value)


def test_what_cannot_run_for_ever_says_why():
    for call in (decpomdp.solve, decpomdp.bound, decpomdp.compare):
        with refused("needs a discount below 1.*--discount 0.9"):
            call("tiger", INF)
    finite = [name for name, plan in PLANNERS.items() if not Abilities.of(plan).infinite_horizon]
    assert "maa" in finite
    for planner in finite:
        with refused(f"{planner} needs a finite horizon"):
            decpomdp.solve(TIGER, INF, planner)
    with refused("max_nodes is for an infinite horizon"):
        decpomdp.solve(TIGER, 5, max_nodes=3)
    with refused("max_nodes"):
        decpomdp.solve(TIGER, INF, max_nodes=0)
    with refused("rounding of the probabilities"):
        decpomdp.solve(TIGER.with_discount(1 - 1e-12), INF)
    for horizon in (-INF, math.nan):
        with refused("horizon"):
            decpomdp.solve(TIGER, horizon)


def test_nodes_that_act_alike_become_one_and_unreached_ones_go():
    edges = np.array([[1, 2], [0, 3], [0, 3], [0, 4], [4, 4]])
    taken = np.ones(edges.shape, bool)
    taken[3, 1] = False
    found = smallest(controller(np.array([0, 1, 1, 2, 0]), edges), taken)
    assert found.action.tolist() == [0, 1, 2]
    assert found.next_node[:2].tolist() == [[1, 1], [0, 2]]


@pytest.mark.slow
def test_a_long_finite_horizon_tries_folded_controllers(monkeypatch):
    fold, values = moves.unrolled_fold, []

    def unrolled_fold(job, parents):
        values.append((found := fold(job, parents)).value)
        return found

    monkeypatch.setattr(moves, "unrolled_fold", unrolled_fold)
    found = decpomdp.solve("recycling", 400, effort=0.1)
    assert found.value >= max(values) - 1e-9 > 0.999 * found.value
