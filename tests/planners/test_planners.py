"""What holds for every planner, and what each one guarantees."""

import itertools

import numpy as np
import pytest
from conftest import built_in, optimum, refused
from references import (
    CASES,
    all_trees,
    best_alone,
    evaluator,
    plain_value,
    random_model,
    solved_case,
)

import decpomdp
from decpomdp.envs.transforms import Transform
from decpomdp.evaluation.experiments import table1
from decpomdp.planners.algorithms import dp, maa, pbdp
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import layers_of
from decpomdp.planners.incumbent import Contender, Incumbent
from decpomdp.planners.kernels.types import Values
from decpomdp.planners.solving import PLANNERS
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import whole_tables
from decpomdp.planners.values.value import Value

every_planner = pytest.mark.parametrize("planner", PLANNERS)
every_case = pytest.mark.parametrize(("seed", "shape"), CASES)
QUICK = {"anytime": {"effort": 0.1}}


def same_policy(first, second):
    pairs = zip(first.policy.graphs, second.policy.graphs, strict=True)
    return all(all(map(np.array_equal, *pair)) for pair in pairs)


@pytest.mark.slow
@every_planner
@every_case
def test_solutions_are_honest_and_tidy(planner, seed, shape):
    model, horizon, best = solved_case(seed, shape)
    solution = decpomdp.solve(model, horizon, planner, seed=seed, **QUICK.get(planner, {}))
    assert (
        solution.value
        == pytest.approx(plain_value(model, solution.policy))
        == solution.history[-1][1]
    )
    assert solution.value - 1e-9 <= best <= solution.upper_bound + 1e-9
    assert not solution.optimal or solution.value == pytest.approx(best)
    if planner in ("maa", "dp", "pbdp"):
        assert solution.optimal
    if planner == "anytime":
        assert solution.value == pytest.approx(best)
    tables = whole_tables(model)
    graph = layers_of(tables, solution.policy.graphs, horizon)
    assert (follow(tables, graph, Budget().meter).visited.sum(axis=2) == graph.width).all()
    for step, agent in np.ndindex(graph.width.shape):
        nodes = np.column_stack([graph.action[step, agent], graph.next_node[step, agent]])[
            : graph.width[step, agent]
        ]
        assert len(np.unique(nodes, axis=0)) == len(nodes)


@every_planner
def test_one_seed_gives_one_policy(planner):
    model = random_model(4, (2, 2), (2, 2), states=5)
    assert same_policy(
        *(decpomdp.solve(model, 3, planner, seed=1, **QUICK.get(planner, {})) for _ in range(2))
    )


@every_planner
@pytest.mark.parametrize(
    ("discount", "reward", "horizon"),
    [(0.0, 1.0, 3), (1.0, 0.0, 3), (1.0, 1.0, 1), (1.0, 1e-30, 3)],
)
def test_degenerate_problems(planner, discount, reward, horizon):
    model = decpomdp.load("broadcast", discount=discount, reward=reward)
    solution = decpomdp.solve(model, horizon, planner, **QUICK.get(planner, {}))
    assert solution.value == pytest.approx(plain_value(model, solution.policy), rel=1e-9, abs=1e-40)
    assert solution.value <= solution.upper_bound


@pytest.mark.slow
@every_planner
@pytest.mark.parametrize("limit", [{"time_limit": 0.3}, {"memory_limit": 0.001, "time_limit": 2}])
def test_limits_end_with_a_policy_or_a_message(planner, limit):
    try:
        solution = decpomdp.solve(built_in("mars"), 300, planner, **limit)
    except decpomdp.DecPomdpError as error:
        assert f"{planner} found no policy within the" in str(error)
    else:
        assert not solution.optimal
        assert solution.value == pytest.approx(
            decpomdp.evaluate(built_in("mars"), solution.policy, episodes=2).exact
        )


@every_case
def test_mbdp_with_room_for_every_tree_is_optimal(seed, shape):
    model, horizon, best = solved_case(seed, shape)
    assert decpomdp.solve(
        model, horizon, "mbdp", max_trees=1000, recursion=0
    ).value == pytest.approx(best)


@every_case
def test_imbdp_with_all_observations_is_mbdp(seed, shape):
    model = solved_case(seed, shape)[0]
    partial = decpomdp.solve(model, 8, "imbdp", max_obs=3, seed=seed, recursion=4)
    assert same_policy(partial, decpomdp.solve(model, 8, "mbdp", seed=seed, recursion=4))
    assert partial.details["least_covered"] == pytest.approx(1)


def test_mbdp_solves_what_it_can_and_gives_up_on_the_rest_for_the_true_cause(monkeypatch):
    def outcomes(state, actions):
        reward = 1.0 * (actions == (state % 2, state // 10))
        return [(arrival, (arrival, arrival), 1 / 20, reward) for arrival in range(20)]

    shared = decpomdp.Model.from_rules(0, outcomes, actions=[2, 2], observations=[20, 20])
    assert decpomdp.solve(shared, 5, "mbdp").value == pytest.approx(5)

    monkeypatch.setattr("decpomdp.planners.algorithms.mbdp.STEP_WORK", 1e7)
    dense = random_model(0, (2, 2), (20, 20))
    with refused("backup of 3 trees over 20 observations takes too long. Use imbdp"):
        decpomdp.solve(dense, 5, "mbdp")
    assert decpomdp.solve(dense, 5, "imbdp", recursion=0).details["mean_covered"] < 0.5


@pytest.mark.slow
@every_case
def test_no_agent_gains_alone_against_jesp(seed, shape):
    model, horizon, _ = solved_case(seed, shape)
    solution = decpomdp.solve(model, horizon, "jesp", restarts=1, seed=seed)
    for agent in range(len(model.agents)):
        assert best_alone(model, solution.policy, agent) == pytest.approx(solution.value)


@every_case
@pytest.mark.parametrize("last_trees", [0, 32])
def test_maa_finds_the_optimum_without_an_incumbent(seed, shape, last_trees, monkeypatch):
    monkeypatch.setattr(maa, "_search_locally", lambda *_: None)
    monkeypatch.setattr("decpomdp.planners.search.trees.MOST_TREES", last_trees)
    model, horizon, best = solved_case(seed, shape)
    solution = decpomdp.solve(model, horizon, "maa")
    assert (solution.optimal, plain_value(model, solution.policy)) == (True, pytest.approx(best))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_maa_and_dp_agree_beyond_brute_force(seed, monkeypatch):
    monkeypatch.setattr(maa, "_search_locally", lambda *_: None)
    model = random_model(seed, (2, 2), (2, 1), states=2)
    assert decpomdp.solve(model, 4, "maa").value == pytest.approx(
        decpomdp.solve(model, 4, "dp").value
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        ("tiger", 6),
        ("tiger", 9),
        ("broadcast", 25),
        ("recycling", 10),
        ("grid_small", 4),
        ("fire_fighting", 4),
        ("mars", 6),
        ("mars", 8),
        ("box_pushing", 3),
    ],
)
def test_maa_proves_known_optima(name, horizon):
    solution = decpomdp.solve(built_in(name), horizon, "maa")
    assert (solution.optimal, solution.value) == (True, optimum(name, horizon))


@pytest.mark.slow
def test_table_1():
    entries = [*table1.reproduce()]
    assert len(entries) == sum(map(len, table1.PAPER.values()))
    for entry in entries:
        if entry.column in ("random", "optimal"):
            assert entry.ours == pytest.approx(entry.paper, abs=0.00501), entry
        else:
            assert entry.ours >= entry.paper - 1e-9, entry


@pytest.mark.slow
def test_dp_gives_the_papers_optimal_column():
    for horizon, value in enumerate(table1.PAPER["broadcast", "optimal"], start=1):
        solution = decpomdp.solve(built_in("broadcast", rules="paper"), horizon, "dp")
        assert (solution.optimal, solution.value) == (True, pytest.approx(value))


def test_baga_keeps_to_its_types():
    solution = decpomdp.solve(built_in("grid_corners"), 8, "baga", max_types=3)
    assert max(np.diff(graph.layers).max() for graph in solution.policy.graphs) == 3
    assert solution.value == pytest.approx(plain_value(built_in("grid_corners"), solution.policy))


@pytest.mark.parametrize("seed", range(6))
def test_baga_solves_each_step_as_a_game_on_the_mdps_values(seed):
    """At horizon 2 that is the MDP's best first action, and then the best rule after it."""
    model = random_model(seed, (2, 3), (3, 2), states=4)
    best_last = model.expected_rewards.max(axis=0)
    onward = np.array([model.transition_matrix(action) @ best_last for action in range(6)])
    first = divmod(((model.expected_rewards + model.discount * onward) @ model.start).argmax(), 3)
    candidates = [
        [tree for tree in all_trees(model, agent, 2) if tree[0] == first[agent]]
        for agent in range(2)
    ]
    best = max(map(evaluator(model), itertools.product(*candidates)))
    assert decpomdp.solve(model, 2, "baga", seed=seed).value == pytest.approx(best)


@pytest.mark.slow
def test_anytime_is_the_same_on_any_number_of_threads():
    runs = [
        decpomdp.solve(built_in("mars"), 20, effort=0.3, threads=threads) for threads in (1, 2, 5)
    ]
    assert same_policy(*runs[:2])
    assert same_policy(*runs[1:])
    assert runs[0].value > decpomdp.solve(built_in("mars"), 20, "imbdp").value


def test_anytime_finds_the_tigers_rhythm_and_stops_at_the_target():
    solution = decpomdp.solve(built_in("tiger"), 50, target=84.888)
    assert (solution.stopped, solution.value) == ("target", pytest.approx(84.8886, abs=1e-4))
    assert list(solution.history) == sorted(solution.history, key=lambda point: point[1])


def test_anytime_never_worsens_its_start():
    best = decpomdp.solve(built_in("tiger"), 6, "maa")
    assert (
        decpomdp.solve(built_in("tiger"), 6, start=best.policy, width=1, effort=0.01).value
        >= best.value
    )
    with refused("the start policy has horizon 6, not 7"):
        decpomdp.solve(built_in("tiger"), 7, start=best.policy)


def test_anytime_stops_once_the_gap_closes():
    assert decpomdp.solve(built_in("box_pushing"), 3, time_limit=600).stopped == "optimal"


def test_ctrl_c_returns_the_best_so_far():
    def interrupt(status):
        if status.value > 0:
            raise KeyboardInterrupt

    solution = decpomdp.solve(built_in("mars"), 50, time_limit=600, progress=interrupt)
    assert (solution.stopped, solution.value > 0) == ("interrupted", True)


def test_tiling_keeps_the_rhythm_at_a_long_horizon():
    assert decpomdp.solve(built_in("tiger"), 1000, target=1715).stopped == "target"


@every_planner
@pytest.mark.parametrize("penalty", [1e12, 1e20])
def test_a_huge_penalty_that_can_be_avoided_blurs_nothing(planner, penalty):
    tiger = built_in("tiger")

    def outcomes(state, actions):
        for arrival, seen, chance, reward in tiger.outcomes(state, [move % 3 for move in actions]):
            yield arrival, divmod(seen, 2), chance, reward - penalty * (3 in actions)

    model = decpomdp.Model.from_rules(
        {0: 0.5, 1: 0.5}, outcomes, actions=[4, 4], observations=[2, 2]
    )
    assert decpomdp.solve(model, 3, planner).upper_bound >= 5.1908125 - 1e-9


@every_planner
def test_states_that_lie_beyond_the_horizon(planner):
    model = decpomdp.Model.from_rules(
        0,
        lambda state, moves: [(min(state + sum(moves), 300), (0, 0), 1, state)],
        actions=[2, 2],
        observations=[1, 1],
    )
    assert decpomdp.solve(model, 4, planner).value == 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"horizon": 2.5}, "whole number"),
        ({"planner": "mdbp"}, "Did you mean 'mbdp'"),
        ({"max_obs": 2}, "max_obs is not an option of anytime, but of imbdp"),
        ({"planner": "mbdp", "max_tree": 2}, "Did you mean 'max_trees'"),
        ({"planner": "mbdp", "max_trees": 0}, "max_trees must be at least 1"),
        ({"time_limit": float("nan")}, "finite number"),
        ({"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with refused(message):
        decpomdp.solve("tiger", **{"horizon": 3} | arguments)


def test_dp_drops_a_tree_that_only_a_mixture_beats():
    values = Values(np.array([4]), np.array([[4, 0, 1.9, 2.5], [0, 4, 1.9, 1.6]]))
    budget, kept = Budget(memory=1e9), [np.arange(4)]
    left = dp.eliminate(Task(Transform(built_in("tiger")), 1, 0, Incumbent(budget)), kept, values)
    assert (kept[0].tolist(), left.table.tolist()) == ([0, 1, 3], [[4, 0, 2.5], [0, 4, 1.6]])


@pytest.mark.parametrize("exact", [False, True])
def test_sampled_pbdp_keeps_to_its_trees_and_claims_no_proof(exact, monkeypatch):
    monkeypatch.setattr(pbdp, "MOST_RESPONSES", 0)
    solution = decpomdp.solve(built_in("tiger"), 3, "pbdp", samples=20, max_trees=1, exact=exact)
    widest = max(np.diff(graph.layers).max() for graph in solution.policy.graphs)
    assert (solution.optimal, widest > 1) == (exact, exact)
    assert solution.upper_bound >= 5.1908125 - 1e-9


def test_sampled_pbdp_keeps_the_trees_that_are_best_most_often(monkeypatch):
    def outcomes(state, actions):
        reward = float(state == ("usual", "rare")[actions[0]])
        return [("usual", (0,), 0.9, reward), ("rare", (1,), 0.1, reward)]

    monkeypatch.setattr(pbdp, "MOST_RESPONSES", 0)
    model = decpomdp.Model.from_rules("usual", outcomes, actions=[2], observations=[2])
    values = [decpomdp.solve(model, 3, "pbdp", samples=4, max_trees=most).value for most in (1, 2)]
    assert values == pytest.approx([2.8, 3])


def test_a_small_gap_is_no_proof_and_a_looser_bound_is_ignored():
    found = Incumbent(Budget(), margin=1e-12, upper_bound=1000 + 1e-6)
    found.keep(Contender(tuple, Value.exact(1000.0)))
    found.tighten(2000)
    assert (found.proven, found.upper_bound, found.budget.reason) == (False, 1000 + 1e-6, None)
    found.tighten(1000 + 1e-10)
    assert (found.proven, found.budget.reason) == (True, "optimal")


@pytest.mark.parametrize("seed", range(3))
def test_jesp_keeps_its_best_restart(seed):
    values = [
        decpomdp.solve(built_in("tiger"), 3, "jesp", restarts=restarts, seed=seed).value
        for restarts in (1, 5, 40)
    ]
    assert values == sorted(values)
    assert values[-1] == pytest.approx(5.1908125)


@pytest.mark.parametrize(
    ("name", "horizon", "value"),
    [("tiger", 5, 7.026451), ("broadcast", 10, 9.29), ("recycling", 10, 31.863889)],
)
def test_maa_alone_finds_optima_where_many_ways_meet(name, horizon, value, monkeypatch):
    monkeypatch.setattr(maa, "_search_locally", lambda *_: None)
    assert decpomdp.solve(built_in(name), horizon, "maa").value == pytest.approx(value, abs=1e-6)


def test_anytime_returns_the_whole_horizon_where_a_shorter_one_costs_less():
    def outcomes(state, actions):
        for arrival, seen, chance, reward in built_in("tiger").outcomes(state, actions):
            yield arrival, divmod(seen, 2), chance, reward - 20

    model = decpomdp.Model.from_rules(
        {0: 0.5, 1: 0.5}, outcomes, actions=[3, 3], observations=[2, 2]
    )
    solution = decpomdp.solve(model, 30, effort=0.1)
    assert solution.policy.horizon == 30
    assert solution.value == pytest.approx(decpomdp.evaluate(model, solution, episodes=2).exact)


def test_anytime_begins_with_the_best_action_to_repeat():
    assert decpomdp.solve(built_in("tiger"), 5, effort=0.001).history[0][1] == pytest.approx(-10)


def test_imbdp_reports_the_step_that_it_covered_least():
    def outcomes(state, _):
        seen = range(4 if state == 1 else 1)
        return [(min(state + 1, 4), (symbol, symbol), 1 / len(seen), 0) for symbol in seen]

    model = decpomdp.Model.from_rules(0, outcomes, actions=[2, 2], observations=[4, 4])
    details = decpomdp.solve(model, 4, "imbdp", max_obs=1, recursion=0).details
    assert (details["least_covered"], details["mean_covered"]) == pytest.approx((0.25, 0.75))
