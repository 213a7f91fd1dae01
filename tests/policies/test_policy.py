"""Policies, their controllers and their files."""

import json
import math
import os
import pickle
import re

import pytest
from conftest import PUBLIC, SAMPLES, built_in, needs_public_files, refused
from hypothesis import given
from hypothesis import strategies as st
from references import random_model, trees_of

import decpomdp
from decpomdp import Policy

LAYERED = SAMPLES / "policy-v1.json"
CYCLIC = SAMPLES / "policy-v2.json"
OPTIMUM = pytest.approx(5.1908125)


def value(model, policy, horizon=None):
    return decpomdp.evaluate(model, policy, horizon, episodes=2).exact


def test_version_1_opens_whatever_its_order_of_names():
    policy = Policy.load(LAYERED)
    assert value("tiger", policy) == OPTIMUM
    controller = policy.controllers(built_in("tiger"))["agent_1"]
    assert [controller.act(seen) for seen in (2, 0, 0)] == [0, 0, 2]


@pytest.mark.parametrize("name", ["policy.json", "policy.json.gz"])
def test_saving_and_loading_keeps_everything(name, tmp_path):
    policy = decpomdp.solve(random_model(1, (2, 3, 2), (3, 1, 2)), 5, "imbdp").policy
    policy.save(tmp_path / name)
    loaded = Policy.load(tmp_path / name)
    assert trees_of(loaded) == trees_of(policy)
    assert (loaded.fingerprint, loaded.settings, loaded.actions) == (
        policy.fingerprint,
        policy.settings,
        policy.actions,
    )


def test_a_policy_may_have_a_byte_order_mark_and_windows_line_ends(tmp_path):
    (tmp_path / "policy.json").write_bytes(
        LAYERED.read_text().replace("\n", " \r\n\t").encode("utf-8-sig")
    )
    assert value("tiger", Policy.load(tmp_path / "policy.json")) == OPTIMUM


def test_whole_numbers_may_have_a_point(tmp_path):
    (tmp_path / "policy.json").write_text(re.sub(r"\d", r"\g<0>.0", LAYERED.read_text()))
    assert value("tiger", Policy.load(tmp_path / "policy.json")) == OPTIMUM


@pytest.mark.slow
def test_nothing_recurses_over_the_horizon(tmp_path):
    solution = decpomdp.solve("broadcast", 5000, "mbdp", recursion=0)
    solution.policy.save(tmp_path / "long.json")
    found = decpomdp.evaluate(
        "broadcast", Policy.load(tmp_path / "long.json"), episodes=10, env=True
    )
    assert (found.exact, found.agrees) == (pytest.approx(solution.value), True)


@needs_public_files
@pytest.mark.parametrize(
    ("name", "file"),
    [("tiger", "dialects/sdms-tiger.dpomdp"), ("recycling", "standard/recycling.dpomdp")],
)
def test_a_policy_fits_by_names_or_by_tables(name, file):
    solution = decpomdp.solve(name, 4, "maa")
    assert value(decpomdp.load(PUBLIC / file, discount=1), solution.policy) == pytest.approx(
        solution.value
    )


def test_a_policy_fits_an_export_and_no_other_model(tmp_path):
    model = decpomdp.Model.from_rules(
        0, lambda _, a: [(0, ["ü"], 1, len(a[0]))], actions=[["a b", "*"]], observations=[["ü"]]
    )
    model.save(tmp_path / "model.dpomdp")
    policy = decpomdp.solve(model, 2).policy
    assert value(tmp_path / "model.dpomdp", policy) == 6
    with refused("for another model: it has 1 agents, and the model has 2"):
        value("tiger", policy)
    with refused(
        "for another model: its actions for agent_0 are listen, .* the model's are send, wait"
    ):
        value("broadcast", Policy.load(LAYERED))


def test_an_export_that_renames_the_agents_does_not_swap_them(tmp_path):
    def outcomes(state, actions):
        yield state, (0, 0), 1, actions[0] - actions[1]

    model = decpomdp.Model.from_rules(0, outcomes, actions=[2, 2], agents=["agent_1", "agent_0"])
    model.save(export := tmp_path / "export.dpomdp")
    assert decpomdp.evaluate(export, decpomdp.solve(model, 3, "mbdp")).exact == 3


def test_controllers_name_their_misuse():
    controller = Policy.load(LAYERED).controllers()["agent_0"]
    with refused("begins with the start symbol"):
        controller.act(0)
    controller.act(2)
    for observation, message in (
        (2, "first step only"),
        (3, "no observation"),
        (0.5, "no observation"),
        ("x", "no observation"),
    ):
        with refused(message):
            controller.act(observation)
    assert [controller.act(1), controller.act(1)] == [0, 1]
    with refused("ends at its horizon of 3"):
        controller.act(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "version 3 is unknown"),
        ('"horizon": 3', '"horizon": 4', r"agents\[0\] has 3 layers, but the horizon is 4"),
        (
            "[[2, 0], [0, 1]]",
            "[[3, 0], [0, 1]]",
            r"agents\[0\].layers\[1\].next\[0\] must be at most 2",
        ),
        ("[0, 1, 2]", "[0, 1, -1]", r"agents\[0\].layers\[2\].action must be at least 0"),
        ("[0, 1, 2]", "[0, 1, NaN]", "whole number, not nan"),
        ("]}]}", "]}", "not valid JSON .*line"),
    ],
)
def test_a_faulty_policy_file_is_told_where(old, new, message, tmp_path):
    (tmp_path / "policy.json").write_text(LAYERED.read_text().replace(old, new))
    with refused(f"policy.json: .*{message}"):
        Policy.load(tmp_path / "policy.json")


JUNK = st.sampled_from(
    [None, True, -1, 0, 1, 2, 7, 2**70, 0.5, float("inf"), "", "listen", [], [0], [[]], {}]
)


@pytest.mark.parametrize("sample", [LAYERED, CYCLIC], ids=["version 1", "version 2"])
@given(st.lists(st.integers(0, 11), min_size=1, max_size=7), JUNK)
def test_a_mutated_policy_gives_a_value_or_our_error(tmp_path_factory, sample, path, junk):
    owner = document = json.loads(sample.read_text())
    for depth, pick in enumerate(path, start=1):
        keys = list(owner) if isinstance(owner, dict) else range(len(owner))
        nested = [key for key in keys if isinstance(owner[key], list | dict) and owner[key]]
        if depth == len(path) or not nested:
            owner[keys[pick % len(keys)]] = junk
            break
        owner = owner[nested[pick % len(nested)]]
    file = tmp_path_factory.mktemp("policies") / "policy.json"
    file.write_text(json.dumps(document))
    try:
        assert -303 <= value(built_in("tiger"), Policy.load(file), 3) <= 5.2
    except decpomdp.DecPomdpError as error:
        assert str(error)


def test_a_graph_made_by_hand_is_checked():
    policy = Policy.load(LAYERED)
    with pytest.raises(ValueError, match="read-only"):
        policy.graphs[0].next_node[0, 0] = 99
    broken = policy.graphs[0]._replace(next_node=policy.graphs[0].next_node + 5)
    with refused("edge that leads to no node"):
        Policy(policy.spaces, (broken, broken), policy.horizon)


def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "policy.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with refused("No space left"):
        Policy.load(LAYERED).save(tmp_path / "policy.json")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("policy.json", "earlier")
    ]


def changed(tmp_path, old, new, text=None):
    """Load the cyclic sample, or this text, after a replacement."""
    text = text or CYCLIC.read_text()
    assert old in text
    (tmp_path / "policy.json").write_text(text.replace(old, new))
    return Policy.load(tmp_path / "policy.json")


def cyclic_value(horizon):
    """Value the cyclic sample's rule, written as a function of the last observation and action."""

    def probabilities(step, observations, actions):
        return [0.5, 0, 0.5] if (observations[0], actions[0]) == (0, 0) else [1, 0, 0]

    return value("tiger", decpomdp.FiniteMemory(probabilities, own_actions=True), horizon)


def test_version_2_holds_a_stochastic_controller_that_runs_for_ever(tmp_path):
    policy = Policy.load(CYCLIC)
    policy.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["horizon"] is None
    for copy in (policy, Policy.load(tmp_path / "again.json"), pickle.loads(pickle.dumps(policy))):
        assert (copy.horizon, copy.graphs[0].next_node.flags.writeable) == (math.inf, False)
        assert value("tiger", copy, 7) == pytest.approx(cyclic_value(7))
    assert decpomdp.evaluate("tiger", policy, 7).agrees
    assert decpomdp.evaluate("tiger", policy, 7, env=True, episodes=2000).agrees
    assert value("tiger", decpomdp.as_policy("tiger", policy, 7)) == -14  # its likeliest: listen
    with refused("needs a discount below 1"):
        value("tiger", policy)
    with refused("start must be a deterministic Policy"):
        decpomdp.solve("tiger", 3, start=policy)


def test_a_stochastic_policys_controllers_repeat_for_a_seed():
    def actions(seed):
        team = Policy.load(CYCLIC).controllers("tiger", seed=seed).values()
        return [[controller.act(seen) for seen in [2] + [0] * 60] for controller in team]

    assert actions(1) == actions(1) != actions(2)
    assert actions(1)[0] != actions(1)[1]
    assert set(actions(1)[0]) == {0, 2}


def test_a_stochastic_policy_is_tabulated_saved_and_drawn(tmp_path, cli):
    learned = decpomdp.FiniteMemory(
        lambda step, seen: [0.7, 0.3 * (seen[0] == 1), 0.3 * (seen[0] != 1)]
    )
    decpomdp.as_policy("tiger", learned, 4, stochastic=True).save(tmp_path / "learned.json")
    assert json.loads((tmp_path / "learned.json").read_text())["version"] == 2
    assert value("tiger", tmp_path / "learned.json") == pytest.approx(value("tiger", learned, 4))
    drawn = cli("show", "learned.json")
    assert "listen (70%) or open-right (30%) [1.0]" in drawn
    assert "open-right, then hear-left (15%)" in drawn
    assert "steps 1 to 6 of inf" in cli("show", CYCLIC, "--model", "tiger", "--first", 1)


def test_a_controller_with_a_finite_horizon_is_saved_and_serves_as_a_start(tmp_path):
    deterministic = (
        CYCLIC.read_text().replace("[0.5, 0, 0.5]", "[0, 0, 1]").replace("0.5, 0.5, 0", "1, 0, 0")
    )
    policy = changed(tmp_path, "null", "5", deterministic)
    policy.save(tmp_path / "saved.json")
    saved = Policy.load(tmp_path / "saved.json")
    assert trees_of(saved) == trees_of(policy)
    assert decpomdp.solve("tiger", 5, start=saved, effort=0.01).history[0][1] == pytest.approx(
        value("tiger", policy)
    )


def test_a_start_for_each_first_observation_is_kept(tmp_path):
    changed(tmp_path, '"start": 0', '"start": [1, 0]').save(tmp_path / "saved.json")
    policy = Policy.load(tmp_path / "saved.json")
    assert (policy.graphs[0].start, policy.controllers()["agent_0"].act(1)) == ((1, 0), 0)
    with refused("starts from a first observation, and the model has none"):
        value("tiger", policy, 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.5, 0, 0.5]", "[0.5, 0, 0.4]", r"nodes\[1\] needs 3 probabilities that sum to 1"),
        ("[0.5, 0, 0.5]", "[1.5, 0, -0.5]", "must be between 0 and 1"),
        ('"next": [1, 0]', '"next": [2, 0]', r"nodes\[0\].next must be at most 1"),
        ('"next": [1, 0]', '"next": []', "can end after 1 steps, but the horizon is inf"),
        ("[[1, 0], [0, 0], [0, 0]]", "[[1, 0], [0, 0], []]", "for each possible action, or"),
        ("[[1, 0], [0, 0], [0, 0]]", "[1, 0]", "a row for each of 3 actions"),
        ('"action": 0, ', "", "either 'action' or 'probabilities'"),
        ('"start": 0', '"start": 2', "start must be at most 1"),
        ('"horizon": null,', "", "horizon must be a whole number"),
    ],
)
def test_a_faulty_version_2_file_is_told_where(old, new, message, tmp_path):
    with refused(f"policy.json: .*{message}"):
        changed(tmp_path, old, new)
