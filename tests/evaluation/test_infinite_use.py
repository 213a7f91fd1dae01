"""What users do with controllers that run for ever: evaluate, draw, compare and play them."""

import json
import math
import re
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
from conftest import SAMPLES, built_in, refused
from cyclic import plain_return, random_controllers
from games import game
from pettingzoo.test import parallel_api_test
from references import random_model

import decpomdp
from decpomdp import Comparison, FiniteMemory, Policy, Recurrent
from decpomdp.envs.models.names import Spaces
from decpomdp.planners import equations
from decpomdp.planners.values.cutting import cut_after
from decpomdp.policies.graph import controller
from decpomdp.reporting import diagrams

INF = math.inf
TIGER = built_in("tiger", discount=0.9)
QUICK = {"name": "anytime", "effort": 0.02}


@cache
def tiger():
    return decpomdp.solve(TIGER, INF, max_nodes=6, target=13.448)


@pytest.mark.parametrize("factored", [0, 10**6], ids=["iterated", "factored"])
@pytest.mark.parametrize("actions", [(3,), (2, 3), (2, 2, 2)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_stochastic_controllers_against_dense_equations(seed, actions, factored, monkeypatch):
    monkeypatch.setattr(equations, "FACTORED_AT_ONCE", factored)
    model = random_model(seed, actions, (2,) * len(actions), discount=(0.3, 0.9, 0.999)[seed])
    policy = random_controllers(model, seed)
    found = decpomdp.evaluate(model, policy, episodes=200)
    mean, deviation = plain_return(model, policy)
    assert found.exact == pytest.approx(mean, rel=1e-10)
    assert found.exact_deviation == pytest.approx(deviation)
    assert found.agrees


def test_a_long_cycle_on_which_iteration_is_slow():
    nodes, model = 5000, TIGER.with_discount(0.9999)
    ring = controller((np.arange(nodes) == 0) * 1, (np.indices((nodes, 2))[0] + 1) % nodes)
    found = decpomdp.evaluate(model, Policy(model.spaces, (ring, ring), INF), episodes=2)
    assert found.exact == pytest.approx(-2 / 1e-4 - 13 / (1 - 0.9999**nodes), rel=1e-9)


def test_episodes_say_where_they_were_cut_and_what_that_can_change():
    found = decpomdp.evaluate(TIGER, tiger())
    assert (found.exact, found.agrees) == (pytest.approx(tiger().value), True)
    assert (found.cut, found.cut_error) == (132, pytest.approx(0.9**132 * 101 / 0.1))
    assert decpomdp.evaluate(TIGER, tiger(), 132).cut is None

    env = decpomdp.parallel_env(TIGER, INF, max_cycles=5)
    listening = dict.fromkeys(TIGER.agents, lambda _: 0)
    short = decpomdp.evaluate(TIGER, listening, env=env, episodes=5)
    assert (short.cut, short.mean) == (5, pytest.approx(-20 * (1 - 0.9**5)))
    assert short.interval[0] < -20 < short.interval[1]
    with refused("env ends after 5 steps, but the horizon is inf"):
        decpomdp.evaluate(TIGER, tiger(), env=decpomdp.parallel_env(TIGER, 5))


def test_an_episode_that_terminates_was_not_cut_and_each_that_is_cut_counts():
    def model_with(reward):
        return decpomdp.Model.from_rules(
            {0: 1.0},
            lambda step, _: [(step + 1, (0,), 1.0, reward)],
            actions=[1],
            terminal=lambda step: step == 3,
            discount=0.99,
        )

    for reward in (1, -20):
        env = decpomdp.gym_env(model_with(reward), INF, max_cycles=5000)
        found = decpomdp.evaluate(model_with(1), "random", env=env, episodes=5)
        assert (found.cut_error < 1e-3, found.agrees) == (True, reward == 1)
    assert cut_after(TIGER, np.array([1, 2])) == (1, pytest.approx(0.855 * 1010))


def test_other_kinds_of_policy_are_followed_until_the_rest_is_rounding():
    late = FiniteMemory(lambda step, _: [1, 0, 0] if step < 100 else [0, 1, 0])
    found = decpomdp.evaluate(TIGER, late, INF, episodes=50)
    assert (found.exact, found.agrees) == (pytest.approx(-20 - 130 * 0.9**100, rel=1e-11), True)
    random = decpomdp.evaluate(TIGER, "random", INF).exact
    assert random == pytest.approx(10 * decpomdp.evaluate(TIGER, "random", 1).exact)

    def step(seen, memory):
        assert seen.shape[1] == 3  # there is no time step
        return np.full(seen.shape, 1 / 3), 0.7 * memory + seen[:, :1]

    vague = decpomdp.evaluate(TIGER, Recurrent(step, np.zeros(1)), INF, effort=0.002, episodes=50)
    assert vague.exact is None
    assert vague.bracket[0] <= random <= vague.bracket[1]


def test_too_many_pairs_leave_a_bracket(monkeypatch):
    monkeypatch.setattr("decpomdp.planners.values.value.MOST_ENTRIES", 3)
    monkeypatch.setattr("decpomdp.planners.values.interleaving.fits", lambda *_: False)
    found = decpomdp.evaluate(TIGER, tiger(), episodes=20)
    assert found.exact is None
    assert found.bracket[0] <= tiger().value <= found.bracket[1]


def test_a_forbidden_action_is_found_however_late_it_comes():
    model = decpomdp.Model.from_rules(
        {0: 1.0},
        lambda step, _: [(min(step + 1, 60), (int(step >= 59),), 1.0, 1.0)],
        actions=[2],
        observations=[2],
        legal=lambda step, _: [0, 1] if step < 60 else [1],
        discount=0.1,
    )
    policy = Policy(model.spaces, (controller(np.array([0]), np.zeros((1, 2), int)),), INF)
    assert decpomdp.evaluate(model, policy, 50, episodes=2).exact is not None
    with refused("forbidden action"):
        decpomdp.evaluate(model, policy)


def test_what_needs_a_finite_horizon_says_so():
    for call in (decpomdp.record, decpomdp.analyse, decpomdp.learn):
        with refused("needs a finite horizon"):
            call(TIGER, INF) if call is decpomdp.learn else call(TIGER, tiger())
    with refused("give a finite horizon"):
        decpomdp.as_policy(TIGER, FiniteMemory(lambda *_: [1, 0, 0]), INF)
    with refused("needs a discount below 1"):
        decpomdp.evaluate("tiger", tiger())
    with refused("ends after 3 steps, so horizon inf is too long"):
        decpomdp.evaluate(TIGER, decpomdp.solve(TIGER, 3), INF)
    with refused("the learner iql needs a finite horizon"):
        decpomdp.compare(TIGER, INF, learners=["iql"])


@pytest.mark.slow
def test_solo_gains():
    assert set(decpomdp.solo_gains(TIGER, tiger()).values()) == {0}
    listens = controller(np.array([0]), np.zeros((1, 2), int))
    opens = listens._replace(action=np.array([1]))
    gains = decpomdp.solo_gains(TIGER, Policy(TIGER.spaces, (listens, opens), INF))
    assert gains["agent_0"] == pytest.approx((46 - 15) / 0.1)  # by opening the same door
    assert gains["agent_1"] > (46 - 2) / 0.1  # by listening until it is sure


@pytest.mark.parametrize("observation", ["index", "one_hot"])
def test_envs_truncate_and_show_no_time(observation):
    env = decpomdp.parallel_env("tiger", INF, max_cycles=7, observation=observation)
    parallel_api_test(env)
    env.max_cycles = 7  # that test sets its own
    seen, _ = env.reset(seed=0)
    team = tiger().policy.controllers()
    for step in range(1, 8):
        seen, _, ended, cut, _ = env.step({name: team[name].act(seen[name]) for name in team})
        assert (ended["agent_0"], cut["agent_0"]) == (False, step == 7)
    assert (env.state().shape, np.size(seen["agent_0"])) == ((2,), 1 + 2 * (observation != "index"))
    batch = decpomdp.vector_env("tiger", INF, num_envs=2, max_cycles=1, observation=observation)
    batch.reset(seed=0)
    assert [flags.tolist() for flags in batch.step(np.zeros((2, 2), int))[2:4]] == [[0, 0], [1, 1]]
    with refused("give max_cycles"):
        decpomdp.gym_env("tiger", INF)


@pytest.mark.slow
def test_a_comparison_is_saved_with_a_null_horizon(tmp_path):
    found = decpomdp.compare(TIGER, INF, {"best": tiger()}, planners=[QUICK], episodes=100)
    assert [row.agrees for row in found.rows] == [True] * 3
    assert found.rows[1].regret == 0
    assert "cut after 132 steps" in str(found)
    for name in ("a.json", "a.csv", "a.md", "a.tex", "a.png"):
        found.save(tmp_path / name, paper=name == "a.tex")
    assert json.loads((tmp_path / "a.json").read_text())["rows"][0]["horizon"] is None
    assert Comparison.load(tmp_path / "a.json").rows == found.rows


@pytest.mark.slow
def test_a_sweep_stores_and_finds_its_cells(cli, tmp_path):
    text = 'problems = ["recycling"]\nhorizons = [3, inf]\nepisodes = 50\n'
    planners = 'planners = [{name = "anytime", effort = 0.02}]\n'
    (tmp_path / "s.toml").write_text(text + planners + "discount = 0.9")
    for computed in (4, 0):
        found = json.loads(cli("sweep", "s.toml", "--output", "out", "--processes", 1, "--json"))
        assert (found["computed"], [row["horizon"] for row in found["rows"]]) == (
            computed,
            [3, None],
        )
    assert not any("Infinity" in file.read_text() for file in tmp_path.rglob("*.json"))
    for rest, message in (planners, "discount below 1"), ('planners = ["maa"]', "finite horizon"):
        (tmp_path / "s.toml").write_text(text + rest)
        assert message in cli("sweep", "s.toml", "--output", "out", status=2)


@pytest.mark.slow
def test_the_command_line(cli, tmp_path):
    problem = ["recycling", "--discount", 0.9, "--horizon", "inf"]
    solve = ["solve", *problem, "--max-nodes", 3, "--option", "effort=0.05"]
    printed = cli(*solve, "--output", "c.json", "--plot", "sizes.png")
    assert all(
        part in printed for part in ("31.929134 (exact)", "3: 31.9291", "cut after", "agrees")
    )
    assert (tmp_path / "sizes.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads(cli(*solve, "--start", "c.json", "--json"))
    assert (record["horizon"], record["sizes"][-1][0]) == (None, 3)
    assert "31.929134" in cli("evaluate", "recycling", "c.json", "--discount", 0.9, "--diagnose")
    assert "horizon 4" in cli("evaluate", "recycling", "c.json", "--horizon", 4)
    assert json.loads(cli("bound", *problem, "--time-limit", 0.5, "--json"))["upper_bound"] > 31.929
    assert "step 50," in cli("replay", "recycling", "c.json")
    assert "3 nodes" in cli("show", "c.json")
    assert "steps 2 to 3 of inf" in cli("show", "c.json", "--first", 2, "--steps", 2)
    cli("report", *problem, "--planner", "anytime effort=0.05", "--episodes", 50)
    page = (tmp_path / "report.html").read_text()
    assert all(part in page for part in ("Value against size", "The controllers of", "An episode"))
    (tmp_path / "r.csv").write_text(
        "problem,horizon,discount,method,policy\nrecycling,inf,0.9,a,c.json"
    )
    assert "31.93" in cli("table", "r.csv", "--time-limit", 0.3, "--episodes", 50)
    assert "--discount 0.9" in cli("solve", "tiger", "--horizon", "inf", status=2)
    assert "needs --horizon inf" in cli(
        "solve", "tiger", "--horizon", 2, "--plot", "a.png", status=2
    )
    assert "whole number" in cli("solve", "tiger", "--horizon", "2.5", status=2)


def test_a_drawing_has_each_nodes_share_and_each_edges_probability():
    first, _ = diagrams.diagrams_of(Policy.load(SAMPLES / "policy-v2.json"), TIGER)
    assert sum(node.chance for node in first.nodes.values()) == pytest.approx(1)
    for node in first.nodes.values():
        assert sum(edge.chance for edge in node.edges) == pytest.approx(1)
    wait = controller(np.array([0, 1]), np.array([[1, 1], [0, 0]]))
    text = diagrams.as_text(diagrams.diagrams_of(Policy(TIGER.spaces, (wait, wait), INF), TIGER))
    assert "listen [0] (53%)\n└─ any (100%): open-left [1]" in text  # 1 / (1 + 0.9)


def test_a_drawing_shows_first_observations_and_the_end():
    model = game(0).model.with_discount(0.9)
    found = diagrams.diagrams_of(decpomdp.as_policy(model, "random", INF), model)
    assert all(edge.observations for edge in found[0].starts)
    assert ">end<" in diagrams.as_svg(found)


@pytest.mark.parametrize(
    ("names", "label"),
    [(("0", "1", "2"), "<0, 1>"), (("quiet", "alarm", "x"), "<quiet<br/>alarm>")],
)
def test_only_short_observations_share_a_line_on_an_edge(names, label):
    spaces = Spaces(("agent",), (("stay", "go"),), (names,))
    policy = Policy(spaces, (controller(np.arange(2), np.array([[1, 1, 0], [0, 0, 0]])),), INF)
    assert f"label={label}" in diagrams.as_dot(diagrams.diagrams_of(policy, None))


def test_names_stay_text_in_a_drawing():
    names = ("<b>&", '"]; \\N', "a\\")
    spaces = Spaces(("<i>",), (names,), (names,))
    policy = Policy(spaces, (controller(np.arange(3), np.tile(np.arange(3), (3, 1))),), INF)
    svg = ElementTree.fromstring(diagrams.as_svg(diagrams.diagrams_of(policy, None)))
    shown = [node.text for node in svg.iter("{http://www.w3.org/2000/svg}text")]
    assert [shown.count(name) for name in names] == [4] * 3


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "drawn"), [(60, 60), (300, 20)])
def test_rarely_used_nodes_are_drawn_and_a_large_controller_is_abridged(nodes, drawn):
    model = random_model(0, (2,), (2,), discount=0.9)
    ring = controller(np.arange(nodes) % 2, (np.indices((nodes, 2))[0] + 1) % nodes)
    svg = diagrams.as_svg(diagrams.diagrams_of(Policy(model.spaces, (ring,), INF), model))
    assert len(re.findall(r">\[\d+\] ", svg)) == drawn
    assert ("&lt;0.1%" in svg, "most used" in svg) == (nodes == drawn, nodes > drawn)
