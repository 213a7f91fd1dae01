"""What a newcomer tries works if its meaning is plain, and is otherwise told what to do."""

import gymnasium
import pettingzoo
import pytest
from conftest import SAMPLES, refused

import decpomdp

POLICY = decpomdp.Policy.load(SAMPLES / "policy-v1.json")
OPTIMUM = pytest.approx(5.1908125)


def test_names_solutions_files_and_envs_stand_for_what_they_hold():
    assert POLICY.controllers("tiger")["agent_1"].act(2) == 0
    solution = decpomdp.solve(decpomdp.parallel_env("tiger", 3), 3)
    for policy in (solution, [solution, POLICY], SAMPLES / "policy-v1.json"):
        assert decpomdp.evaluate("tiger", policy).exact == OPTIMUM
    assert decpomdp.solo_gains("tiger", solution) == {"agent_0": 0, "agent_1": 0}
    assert decpomdp.solve("tiger", 3, start=solution, effort=0.01).history[0][1] == OPTIMUM
    env = decpomdp.gym_env("tiger", 2)
    assert decpomdp.evaluate(env, "random").exact == decpomdp.evaluate("tiger", "random", 2).exact


@pytest.mark.parametrize(
    "make",
    [
        lambda horizon: decpomdp.parallel_env("tiger", horizon),
        lambda horizon: decpomdp.gym_env("tiger", horizon),
        lambda horizon: gymnasium.make("decpomdp/tiger-v0", horizon=horizon),
        lambda horizon: pettingzoo.make("aec", "decpomdp/tiger-v0", horizon=horizon),
    ],
    ids=["parallel", "gym", "wrapped", "aec"],
)
def test_any_env_of_the_team_will_do_if_it_is_long_enough(make):
    for horizon in (3, 5):
        found = decpomdp.evaluate("tiger", POLICY, env=make(horizon), episodes=1000)
        assert (found.exact, found.agrees) == (OPTIMUM, True)
    with refused("env ends after 2 steps, but the horizon is 3; make it with horizon=3"):
        decpomdp.evaluate("tiger", POLICY, env=make(2))


def test_an_env_that_is_cut_short_from_outside_is_noticed():
    env = gymnasium.make("decpomdp/tiger-v0", horizon=3, max_episode_steps=2)
    with refused("no episode of env lasted more than 2 steps"):
        decpomdp.evaluate("tiger", POLICY, env=env, episodes=1000)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (decpomdp.vector_env("tiger", 3, num_envs=2), "must step the whole team through one"),
        (decpomdp.agent_env("tiger", 3, agent=0, teammates=POLICY.controllers()), "whole team"),
        ("tiger", "or be True for our own"),
        (decpomdp.gym_env("tiger", 3, agents=3), "env has the agents .*agent_2"),
    ],
)
def test_other_envs_are_refused(env, message):
    with refused(message):
        decpomdp.evaluate("tiger", POLICY, env=env)


def test_progress_may_be_a_flag(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert decpomdp.solve("tiger", 3, "maa", progress=True).value == OPTIMUM
    assert "maa" in capsys.readouterr().err
    assert decpomdp.bound("tiger", 3, progress=False).upper_bound == OPTIMUM
    with refused("progress must be True or a function"):
        decpomdp.solve("tiger", 3, progress="bar")


@pytest.mark.parametrize(
    "call",
    [
        lambda: decpomdp.vector_env("tiger", 2, num_envs=10**12),
        lambda: decpomdp.compare("tiger", 2, seeds=range(10**12)),
        lambda: decpomdp.compare(
            "tiger", 2, planners=[{"name": "mbdp", "max_trees": range(10**12)}]
        ),
    ],
    ids=["envs", "seeds", "settings"],
)
def test_a_count_that_no_machine_can_hold_is_refused(call):
    with refused("too many|at most"):
        call()
