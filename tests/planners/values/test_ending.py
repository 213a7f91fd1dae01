"""Infinite horizons without a discount, in problems that end."""

import json
import math

import gymnasium
import numpy as np
import pytest
from conftest import CASE_FILES, refused
from cyclic import all_controllers, plain_return, random_controllers

import decpomdp
from decpomdp import FiniteMemory, Model, Policy
from decpomdp.core.errors import NoPolicyError
from decpomdp.planners.values.infinite import NoFiniteTotal
from decpomdp.policies.graph import controller

INF = math.inf
UNTIL_GOAL = CASE_FILES / "until-goal.pomdp"
QUICK = {"effort": 0.01, "threads": 1}


def goal_problem(seed, agents=2):
    """States 0 to 2 pay both signs, 3 and 4 are a cycle that pays nothing, and 5 may be a trap."""
    rng, joint = np.random.default_rng(seed), 2**agents
    moves = rng.random((joint, 6, 6)) * (rng.random((joint, 6, 6)) < 0.4)
    moves[:, :, 5] *= seed % 2 * (rng.random((joint, 6)) < 0.3)
    moves[:, [0, 1, 2], rng.integers(3, size=3)] += 0.1
    moves[:, 3:] = np.eye(6)[[4, 3, 5]]
    rewards = rng.normal(-1, 1, (joint, 6, 6))
    rewards[:, 3:] = np.array([0, 0, -1])[:, None]
    return Model.from_arrays(
        moves / moves.sum(axis=2, keepdims=True),
        rng.dirichlet(np.ones(joint), (joint, 6)),
        rewards,
        np.eye(6)[0],
        actions=[2] * agents,
        observations=[2] * agents,
    )


def plain_total(model, policy):
    """The mean and the deviation as the discount nears 1, or None if they do not settle."""
    near, nearer = (plain_return(model.with_discount(1 - gap), policy) for gap in (1e-9, 1e-10))
    return nearer if abs(near[0] - nearer[0]) < 1 else None


def of_rules(rules, start="a", **options):
    """One agent that sees nothing. A rule is {(state, action): [(next, chance, reward)]}."""

    def outcomes(state, actions):
        for after, chance, reward in rules.get((state, *actions), [(state, 1, 0)]):
            yield after, (0,), chance, reward

    return Model.from_rules(start, outcomes, actions=[["go", "wait"]], **options)


def always(model, action):
    edges = np.zeros((1, len(model.observations[0])), int)
    return Policy(model.spaces, (controller(np.array([action]), edges),), INF)


COIN = {("a", "go"): [("end", 0.5, 1), ("a", 0.5, 1)], ("a", "wait"): [("a", 1, -1)]}


@pytest.mark.slow
@pytest.mark.parametrize("agents", [1, 2])
def test_values_match_linear_algebra(agents):
    finite = []
    for seed in range(16):
        model = goal_problem(seed, agents)
        policy = random_controllers(model, seed, 2)
        finite.append(right := plain_total(model, policy))
        if right is None:
            with pytest.raises(NoFiniteTotal, match="paid for ever in state"):
                decpomdp.evaluate(model, policy)
            continue
        found = decpomdp.evaluate(model, policy, episodes=500)
        assert (found.exact, found.exact_deviation) == pytest.approx(right, rel=1e-5)
        assert found.agrees
        first_steps = decpomdp.evaluate(model, policy, found.cut, episodes=2).exact
        assert abs(first_steps - found.exact) <= found.cut_error + 1e-11 < 1e-3
    assert 0 < finite.count(None) < 12


@pytest.mark.slow
def test_plans_and_bounds_match_brute_force():
    for seed in range(5):
        model = goal_problem(seed, 1)
        policies = (Policy(model.spaces, (graph,), INF) for graph in all_controllers(2, 2, 2))
        totals = [total[0] for policy in policies if (total := plain_total(model, policy))]
        if not totals:
            with refused("needs a discount below 1"):
                decpomdp.solve(model, INF, max_nodes=2, **QUICK)
            continue
        found = decpomdp.solve(model, INF, max_nodes=2, **QUICK)
        assert found.value == pytest.approx(plain_total(model, found.policy)[0], rel=1e-5)
        assert found.value == pytest.approx(max(totals), rel=1e-3)
        assert found.upper_bound >= max(totals) - 1e-6


@pytest.mark.slow
def test_a_team_gets_controllers_with_their_exact_total():
    model = goal_problem(2)
    found = decpomdp.solve(model, INF, **QUICK)
    assert found.value == pytest.approx(plain_total(model, found.policy)[0], rel=1e-5)
    assert decpomdp.evaluate(model, "random", INF).exact < found.value <= found.upper_bound
    assert min(decpomdp.solo_gains(model, "random", INF).values()) > 0


@pytest.mark.slow
def test_frozen_lake_is_solved_with_a_proof():
    table = gymnasium.make("FrozenLake-v1").unwrapped.P

    def outcomes(state, actions):
        return ((to, (to,), chance, paid) for chance, to, paid, _ in table[state][actions[0]])

    ends = {5, 7, 11, 12, 15}
    model = Model.from_rules(0, outcomes, actions=[4], terminal=ends.__contains__)
    assert 14 / 17 <= decpomdp.bound(model, INF).upper_bound <= 14 / 17 + 2e-9
    found = decpomdp.solve(model, INF, effort=0.1, threads=1)
    assert (found.value, found.optimal) == (pytest.approx(14 / 17), True)


def test_a_cycle_that_gains_is_refused_by_name():
    for call in (decpomdp.solve, decpomdp.bound):
        with refused("may not be finite: joint action 'open-.* in state 'tiger-.* pays 20"):
            call("tiger", INF)
    fair_bet = of_rules({("a", "wait"): [("a", 0.5, 1), ("a", 0.5, -1)]})
    with refused("may not be finite: joint action 'wait' in state 'a'"):
        decpomdp.bound(fair_bet, INF)
    with refused("paid for ever in state 'a'"):
        decpomdp.evaluate(fair_bet, always(fair_bet, 1))


def test_a_trap_that_cannot_be_avoided_is_refused_by_name():
    trap = {("pit", action): [("pit", 1, -2)] for action in ("go", "wait")}
    risky = COIN | trap | {("a", "go"): [("end", 0.99, 1), ("pit", 0.01, 0)]}
    with refused("start in state 'a', no policy surely .* in state 'pit' pays -2"):
        decpomdp.bound(of_rules(risky), INF)
    avoidable = COIN | trap | {("a", "wait"): [("pit", 1, 100)]}
    assert decpomdp.bound(of_rules(avoidable), INF).upper_bound == pytest.approx(2)


def test_what_cannot_be_reached_or_is_forbidden_does_not_count():
    heaven = COIN | {("heaven", "wait"): [("heaven", 1, 1)]}
    assert decpomdp.bound(of_rules(heaven, states=["heaven"]), INF).upper_bound == pytest.approx(2)
    toll = {("a", "go"): [("a", 1, -1)]}
    with refused("no policy surely"):  # the forbidden action's row stays for nothing
        decpomdp.bound(of_rules(toll, legal=lambda *_: ["go"]), INF)


@pytest.mark.slow
def test_agents_that_cannot_find_the_end_get_no_policy():
    rules = {
        (state, action): [("end", 1, 0) if state == action else ("pit", 1, 0)]
        for state in ("go", "wait")
        for action in ("go", "wait")
    }
    rules |= {("pit", action): [("pit", 1, -1)] for action in ("go", "wait")}
    with pytest.raises(NoPolicyError, match="no policy that surely gets"):
        decpomdp.solve(of_rules(rules, {"go": 0.5, "wait": 0.5}), INF, **QUICK)


@pytest.mark.slow
def test_a_start_that_never_ends_is_passed_over():
    model = of_rules(COIN)
    found = decpomdp.solve(model, INF, start=always(model, 1), **QUICK)
    assert (found.value, found.optimal) == (pytest.approx(2), True)


def test_a_policy_that_takes_ages_is_refused():
    model = of_rules({("a", "go"): [("end", 1e-12, 1), ("a", 1 - 1e-12, 0)]})
    with refused("rounding of the probabilities would decide"):
        decpomdp.evaluate(model, always(model, 0))


def test_an_env_that_truncates_has_an_error_that_covers_the_rest():
    model = of_rules(COIN, terminal=lambda state: state == "end")
    env = decpomdp.parallel_env(model, INF, max_cycles=2)
    found = decpomdp.evaluate(model, always(model, 0), env=env, episodes=500)
    assert (found.exact, found.cut, found.cut_error) == pytest.approx((2, 2, 0.5))
    assert found.agrees


def test_functions_need_a_model_in_which_every_policy_ends():
    either = FiniteMemory(lambda step, observations: [0.5, 0.5])
    with refused("only if every policy ends, but joint action 'wait' in state 'a'"):
        decpomdp.evaluate(of_rules(COIN), either, INF)
    model = of_rules(COIN | {("a", "wait"): [("end", 0.25, -3), ("a", 0.75, -3)]})
    found = decpomdp.evaluate(model, either, INF, episodes=500)
    assert (found.exact, found.agrees) == (pytest.approx(-1 / 0.375), True)
    found = decpomdp.evaluate(model, [lambda observation: 1], INF, episodes=200)
    assert found.exact is None
    assert found.interval[0] < -12 < found.interval[1] < -8
    assert 12 * 0.75**found.cut <= found.cut_error * (1 + 1e-9) < 1e-4


def test_factors_without_a_table_are_refused():
    model = decpomdp.load("aloha", agents=40)
    for call in (decpomdp.solve, decpomdp.bound):
        with refused("only its table can show that"):
            call(model, INF)
    with refused("only its table can show that"):
        decpomdp.evaluate(model, "random", INF)


@pytest.mark.slow
def test_a_comparison_names_the_row_that_has_no_total():
    model = of_rules(COIN)
    with refused("the row idle has no value: .* paid for ever in state 'a'"):
        decpomdp.compare(model, INF, {"idle": always(model, 1)})


@pytest.mark.slow
def test_the_command_line(cli, tmp_path):
    problem = [UNTIL_GOAL, "--horizon", "inf"]
    printed = cli("solve", *problem, "--option", "effort=0.02", "--output", "p.json")
    assert "-3.5 (exact)" in printed
    assert "-12 (exact)" in printed
    found = json.loads(cli("evaluate", UNTIL_GOAL, "p.json", "--diagnose", "--json"))
    assert (found["exact"], found["agrees"]) == (pytest.approx(-3.5), True)
    assert json.loads(cli("bound", *problem, "--json"))["upper_bound"] >= -3.5
    assert "look" in cli("show", "p.json", "--model", UNTIL_GOAL)
    assert "look" in cli("replay", UNTIL_GOAL, "p.json")
    cli("report", *problem, "--time-limit", 0.3, "--output", "r.html")
    (tmp_path / "s.toml").write_text(
        f"problems = ['{UNTIL_GOAL}']\nhorizons = [inf]\nseeds = [0]\n"
        "planners = [{name = 'anytime', effort = 0.02}]"
    )
    for computed in (2, 0):
        found = json.loads(cli("sweep", "s.toml", "--output", "out", "--processes", 1, "--json"))
        assert found["computed"] == computed
        assert found["rows"][-1]["value"] == pytest.approx(-3.5)
