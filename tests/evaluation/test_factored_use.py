"""A model without a table goes wherever a model goes."""

import json

import numpy as np
import pytest
from conftest import built_in, refused
from factors import both_ways, network, river
from recurrent import Network

import decpomdp
from decpomdp.planners.values.factored import cones
from decpomdp.policies.graph import controller


@pytest.fixture(scope="module")
def crowd():
    return built_in("fire_fighting_graph", agents=20)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["iql", "vdn"])
def test_learners_learn(crowd, learner):
    policy = decpomdp.learn(crowd, 3, learner, training_episodes=30_000)
    learned, random = (decpomdp.evaluate(crowd, team, 3).exact for team in (policy, "random"))
    assert random + 2 < learned <= decpomdp.solve(crowd, 3).value


@pytest.mark.parametrize("own_actions", [False, True])
def test_a_recurrent_team_has_the_value_that_it_has_on_the_table(own_actions):
    model, flat = both_ways(1)
    team = {
        name: Network(model, agent, 3, own_actions).declared()
        for agent, name in enumerate(model.agents)
    }
    found = decpomdp.evaluate(model, team, 3)
    assert found.exact == pytest.approx(decpomdp.evaluate(flat, team, 3, episodes=2).exact)
    assert found.agrees


def test_episodes_in_the_env_agree_with_the_contraction(crowd):
    team = dict.fromkeys(crowd.agents, lambda seen: int(seen == 1))
    options = {"env": decpomdp.parallel_env(crowd, 3), "deterministic": True}
    assert decpomdp.evaluate(crowd, team, 3, episodes=300, **options).agrees


def test_sampled_gains_are_a_little_below_the_exact_ones(crowd, monkeypatch):
    policy = decpomdp.learn(crowd, 3, training_episodes=10)
    exact = decpomdp.solo_gains(crowd, policy)
    monkeypatch.setattr(cones, "MOST_TENSORS", 0)
    sampled = decpomdp.solo_gains(crowd, policy)
    assert ("sampled" in repr(exact), "sampled" in repr(sampled)) == (False, True)
    assert 0.8 < sum(sampled.values()) / sum(exact.values()) < 1
    assert all(sampled[agent] < exact[agent] + 0.02 for agent in crowd.agents)
    with refused("deterministic and heed just their last few observations"):
        decpomdp.solo_gains(crowd, "random", 3)


def test_a_sampled_gain_counts_what_it_costs_far_away():
    model = river(25, "'")
    idle = controller(np.zeros(1, int), np.zeros((1, 2), int))
    gains = decpomdp.solo_gains(model, decpomdp.Policy(model.spaces, (idle,) * 25, 10))
    assert ("sampled" in repr(gains), gains["a0"]) == (True, 0)


def test_gains_are_not_sampled_for_a_policy_with_a_long_memory(crowd):
    first_seen = controller(np.array([0, 0, 1]), np.array([[1, 2], [1, 1], [2, 2]]))
    with refused("their last few observations"):
        decpomdp.solo_gains(crowd, decpomdp.Policy(crowd.spaces, (first_seen,) * 20, 20))


def test_a_value_that_is_too_costly_is_sampled_with_the_reason(crowd):
    policy = decpomdp.learn(crowd, 12, training_episodes=100)
    found = decpomdp.evaluate(crowd, policy, episodes=100)
    assert (found.exact, found.value) == (None, found.mean)
    assert "depends on too much of the factored model" in found.reason


def test_recorded_states_have_a_column_for_each_variable(crowd):
    found = decpomdp.record(crowd, "random", 4, episodes=7)
    assert found["states"].shape == (7, 5, 21)
    assert (found["rewards"] == -found["states"][:, 1:].sum(axis=2)).all()


def test_a_comparison_runs_from_random_to_the_optimum(crowd):
    learned = decpomdp.learn(crowd, 2, training_episodes=2000)
    rows = decpomdp.compare(crowd, 2, {"learned": learned}).rows
    assert rows[0].value < rows[1].value <= rows[1].best_known


@pytest.mark.slow
def test_a_sweep_keeps_its_cells(tmp_path):
    network("grid", 20, 0).save(tmp_path / "grid.npz")
    (tmp_path / "sweep.toml").write_text(
        'problems = ["grid.npz", {name = "aloha", agents = 20}]\n'
        'horizons = [2, 8]\nplanners = [{name = "anytime", effort = 0.01}]\nepisodes = 100\n'
    )
    first, second = (
        decpomdp.sweep(tmp_path / "sweep.toml", tmp_path / "out", processes=1) for _ in "12"
    )
    assert (first.computed, second.computed) == (8, 0)
    assert not any(row["error"] for row in first.rows)


@pytest.mark.slow
def test_the_commands(cli, tmp_path):
    cli("export", "sensor-grid", "grid.npz", "--set", "rows=5", "--set", "columns=5")
    sizes = json.loads(cli("info", "grid.npz", "--json"))
    assert (sizes["agents"], sizes["variables"], "states" in sizes) == (25, 40, False)
    plan = "solve", "grid.npz", "--horizon", 30, "--option", "effort=0.02"
    found = json.loads(cli(*plan, "--json", "--output", "plan.json"))
    assert found["estimated"]
    assert 0 < found["value_error"] < 0.1 * found["value"]
    printed = cli(*plan)
    assert ("(sampled, standard error" in printed, "the model is" in printed) == (True, False)
    assert "first steps solved" in cli("bound", "grid.npz", "--horizon", 1)
    assert "none, since" in cli("evaluate", "grid.npz", "plan.json", "--episodes", 50)
    assert "24" in cli("replay", "grid.npz", "plan.json")
    assert "agent_24" in cli("show", "plan.json")
    assert "saved" in cli("report", "grid.npz", "--horizon", 1)
