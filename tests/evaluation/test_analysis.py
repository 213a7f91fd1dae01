"""True action values, beliefs, occupancies and recorded episodes."""

import itertools
import json
from collections import defaultdict

import numpy as np
import pytest
from conftest import SAMPLES, built_in, refused
from recurrent import MODELS, Enumeration, networks, outcomes_of

import decpomdp

BEST = decpomdp.Policy.load(SAMPLES / "policy-v1.json")


def close(expected):
    return pytest.approx(np.asarray(expected), nan_ok=True)


def teams(model, kind):
    """A policy for the package, its options, and the same as plain functions of a history."""
    if kind == "planned":
        policy = decpomdp.solve(model, 3, "baga").policy

        def replayed(controller, count):
            def probabilities(seen, _):
                controller.reset()
                return np.eye(count)[[controller.act(symbol) for symbol in seen][-1]]

            return probabilities

        controllers = policy.controllers().values()
        return policy, {}, [*map(replayed, controllers, map(len, model.actions))]
    team = networks(model, 3, True)
    if kind == "stochastic":
        return [agent.declared() for agent in team], {}, [agent.probabilities for agent in team]

    def greedy(agent):
        return lambda *past: np.eye(agent.actions)[agent.probabilities(*past).argmax()]

    return [agent.declared() for agent in team], {"deterministic": True}, [*map(greedy, team)]


@pytest.mark.parametrize("kind", ["planned", "stochastic", "greedy"])
@pytest.mark.parametrize("number", [1, 4, 5, 6, 7])
def test_histories_have_the_figures_of_plain_enumeration(number, kind):
    model = MODELS[number]
    policy, options, functions = teams(model, kind)
    found, plain = decpomdp.analyse(model, policy, 3, **options), Enumeration(model, functions, 3)
    assert found.value == pytest.approx(plain.value())
    for step, agent in [(0, 0), (1, 1), (2, 0)]:
        actions = range(len(model.actions[agent]))
        beliefs = defaultdict(lambda: np.zeros(len(model.states)))
        values = defaultdict(float)
        for (state, pasts), mass in plain.layer(step).items():
            beliefs[pasts[agent]][state] += mass
            each = [plain.onward(state, pasts, agent, action) for action in actions]
            values[pasts[agent]] += mass * np.array(each)
        rows = found.histories(model.agents[agent], step)
        pairs = zip(rows.observations.tolist(), rows.actions.tolist(), strict=True)
        keys = [(tuple(seen), tuple(done)) for seen, done in pairs]
        assert sorted(keys) == sorted(beliefs)
        assert rows.beliefs * rows.probability[:, None] == close([beliefs[key] for key in keys])
        assert rows.action_values * rows.probability[:, None] == close(
            [values[key] for key in keys]
        )
        assert rows.policy == close([functions[agent](*key) for key in keys])
        assert rows.value == close(np.nansum(rows.policy * rows.action_values, axis=1))
        assert found.states[step] == close(sum(beliefs.values()))

        nodes = found.nodes(agent, step)
        share = (rows.node == nodes.node[:, None]) * rows.probability
        assert nodes.probability == close(share.sum(axis=1))
        assert nodes.value * nodes.probability == close(share @ rows.value)


def test_a_centralised_critic_gets_every_joint_action():
    model = MODELS[0]
    policy, _, functions = teams(model, "planned")
    first, plain = decpomdp.analyse(model, policy).occupancy(0), Enumeration(model, functions, 3)
    pasts = (((2,), ()),) * 2
    for state, table in zip(first.state, first.action_values, strict=True):
        joints = itertools.product(range(2), range(3))
        assert table.ravel() == close([plain.action_value(state, pasts, joint) for joint in joints])
    assert first.probability == close(model.start[first.state])


def test_tigers_figures_by_hand():
    found = decpomdp.analyse("tiger", BEST)
    after_one = found.histories(0, 1)
    assert after_one.beliefs == close([[0.85, 0.15], [0.15, 0.85]])
    last = found.nodes("agent_1", 2)
    stored = json.loads((SAMPLES / "policy-v1.json").read_text())["agents"][1]
    actions = [stored["actions"][index] for layer in stored["layers"] for index in layer["action"]]
    taken = [built_in("tiger").actions[1][index] for index in last.policy.argmax(axis=1)]
    assert [actions[node] for node in last.node] == taken
    assert sorted(last.probability) == close([0.255, 0.3725, 0.3725])
    assert found.histories(0, 0).action_values.max() == pytest.approx(5.1908125)


def test_steps_after_every_episode_has_ended_are_empty():
    found = decpomdp.analyse("tiny_hanabi", "random", 4)
    assert found.states.sum(axis=1) == close([1, 1, 0, 0])
    assert len(found.histories(0, 3).value) == len(found.nodes(1, 2).value) == 0
    assert len(found.occupancy(3).state) == 0


def test_an_analysis_refuses_what_it_cannot_know():
    with refused("may draw at random"):
        decpomdp.analyse("tiger", [lambda _: 0] * 2, 2)
    with refused("too many states and histories to analyse at step"):
        decpomdp.analyse("tiger", "random", 30, effort=1e-3).histories(0, 29)
    with refused("step must be at most 2"):
        decpomdp.analyse("tiger", BEST).nodes(0, 3)
    with refused("unknown agent 'agent0'"):
        decpomdp.analyse("tiger", BEST).nodes("agent0", 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stochastic", "controllers"])
@pytest.mark.parametrize("number", [0, 5, 6])
def test_recorded_episodes_are_episodes_of_the_policy(number, kind, tmp_path):
    model = MODELS[number]
    policy, _, functions = teams(model, "planned" if kind == "controllers" else kind)
    policy = policy.controllers() if kind == "controllers" else policy
    given = decpomdp.record(model, policy, 3, episodes=2000, output=tmp_path / "episodes.npz")
    with np.load(tmp_path / "episodes.npz") as file:
        data = dict(file)
    np.testing.assert_equal(data, given)
    returns = data["rewards"] @ data["discount"] ** np.arange(3)
    assert (
        abs(returns.mean() - Enumeration(model, functions, 3).value())
        < 4 * returns.std() / 2000**0.5
    )
    for episode in range(40):
        states, seen, done = (
            data[key][episode].tolist() for key in ("states", "observations", "actions")
        )
        length = data["lengths"][episode]
        assert states[length + 1 :] == [-1] * (3 - length)
        assert length == 3 or not length or model.conditions.terminal[states[length]]
        for time in range(length):
            outcomes = [
                (arrival, joint, reward)
                for arrival, joint, _, reward in outcomes_of(model, states[time], tuple(done[time]))
            ]
            assert (
                states[time + 1],
                tuple(seen[time + 1]),
                data["rewards"][episode, time],
            ) in outcomes
            table = functions[0](
                [joint[0] for joint in seen[: time + 1]], [joint[0] for joint in done[:time]]
            )
            chance = table[done[time][0]] if kind == "stochastic" else np.nan
            assert data["probabilities"][episode, time, 0] == pytest.approx(chance, nan_ok=True)
            if model.masks:
                assert (data["allowed"][episode, time, 0] == (model.masks[0][seen[time][0]])).all()


def test_recorded_vectors_are_those_that_the_agents_were_given():
    shown = []

    def agent(vector):
        shown.append(vector)
        return len(shown) % 3

    options = {"observation": "one_hot", "history": 2, "own_actions": True}
    data = decpomdp.record(built_in("tiger"), [agent] * 2, 4, episodes=5, **options)
    assert np.array_equal(data["vectors"][:, :4].reshape(40, -1), shown)


def test_the_record_command(cli, tmp_path):
    arguments = "record", "tiger", SAMPLES / "policy-v1.json", "--episodes", 7, "--output"
    cli(*arguments, "episodes.npz", "--history", 2)
    with np.load(tmp_path / "episodes.npz") as data, np.load(SAMPLES / "episodes-v1.npz") as stored:
        assert {key: (data[key].shape, data[key].dtype) for key in stored} == {
            key: (stored[key].shape, stored[key].dtype) for key in stored
        }
    assert "unknown suffix" in cli(*arguments, "episodes.json", status=2)
    with refused("too many numbers to record"):
        decpomdp.record("tiger", "random", 1000, episodes=10**7)
