"""Models from arrays and from rules: their views, their immutability, and mistaken arguments."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from conftest import built_in, refused
from references import random_model

import decpomdp
from decpomdp import Model


def arrays(**changes):
    given = {
        "transitions": np.full((2, 2, 2), 0.5),
        "observation_probabilities": np.array([[[1, 0], [0.25, 0.75]]] * 2),
        "rewards": np.array([[1.0, 2.0], [3.0, 4.0]]),
        "start": [1, 0],
        "actions": [["stay", "go"]],
        "observations": [2],
        "states": ["near", "far"],
    }
    return Model.from_arrays(**given | changes)


def test_views_give_back_the_arrays():
    model = arrays()
    assert model.outcomes("far", ["go"]) == [(0, 0, 0.5, 4), (1, 0, 0.125, 4), (1, 1, 0.375, 4)]
    assert model.transition_matrix(1).toarray().tolist() == [[0.5, 0.5]] * 2
    assert model.observation_matrix(0).toarray().tolist() == [[1, 0], [0.25, 0.75]]
    assert model.expected_rewards.tolist() == [[1, 2], [3, 4]]


def test_the_last_agent_varies_fastest():
    model = random_model(0, (2, 3), (2, 2))
    assert model.outcomes(0, (1, 0)) == model.outcomes(0, 3)


@pytest.mark.parametrize(
    "copied",
    [lambda model: model, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model, 4))],
    ids=["itself", "deepcopy", "pickle"],
)
def test_a_model_cannot_be_changed(copied):
    model = copied(arrays())
    for array in (model.start, model.expected_rewards, *model.table):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        model.discount = 0.5


def test_summaries_are_worked_out_when_a_model_is_built(monkeypatch):
    model = arrays()
    table = model.table._replace(reward=2 * model.table.reward)
    doubled = type(model)(model.names, model.start, table)
    assert doubled.expected_rewards.tolist() == [[2, 4], [6, 8]]
    assert model.simulator.discount == 1
    monkeypatch.delattr(type(model.table), "blocks")  # nothing may walk the table from here on
    for later in (model, model.with_discount(0.5), pickle.loads(pickle.dumps(model))):
        assert later.fingerprint == model.fingerprint != doubled.fingerprint
        assert later.expected_rewards.tolist() == [[1, 2], [3, 4]]
        assert later.simulator.discount == later.discount
    with refused("discount must be between 0 and 1"):
        model.with_discount(2)


def test_the_fingerprint_follows_tables_only():
    model = arrays()
    assert arrays(states=["a", "b"], discount=0.5).fingerprint == model.fingerprint
    assert arrays(start=[0, 1]).fingerprint != model.fingerprint
    assert (
        pickle.loads(pickle.dumps(built_in("tiger"))).fingerprint == built_in("tiger").fingerprint
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"transitions": np.full((2, 2, 2), 0.4)},
            "joint action 'stay' in state 'near' sum to 0.8",
        ),
        ({"transitions": np.array([[[1.5, -0.5]] * 2] * 2)}, "include -0.5"),
        ({"transitions": np.ones((2, 2))}, r"transitions must have shape \(2, 2, 2\)"),
        ({"rewards": [[1, np.nan], [0, 0]]}, r"rewards\[0, 1\] is nan"),
        ({"rewards": [[1, 1e200], [0, 0]]}, "rewards must be finite"),
        ({"rewards": "many"}, "array of numbers"),
        ({"start": [0.5, 0.2]}, "sum to 0.7"),
        ({"start": [np.nan, 1]}, "between 0 and 1"),
        ({"discount": 1.1}, "discount must be between 0 and 1"),
        ({"states": ["same", "same"]}, "'same' is repeated"),
        ({"observations": [2, 2]}, "observations for 2"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with refused(message):
        arrays(**changes)


def walk(position, moves):
    yield min(position + sum(moves), 3), ("ok", "ok"), 0.75, 1.0
    yield position, ("ok", "slip"), 0.25, 0.0


def from_rules(outcomes=walk, start=0, **options):
    spaces = {"actions": [[0, 1]] * 2, "observations": [["ok"], ["ok", "slip"]]}
    return Model.from_rules(start, outcomes, **spaces | options)


def test_rules_give_the_reachable_states():
    model = from_rules(walk)
    assert model.states == ("0", "1", "2", "3")
    assert model.outcomes("1", (1, 1)) == [(1, 1, 0.25, 0.0), (3, 0, 0.75, 1.0)]


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        (
            lambda *step: itertools.islice(walk(*step), 1),
            "joint action '0 0' in state '0' sum to 0.75",
        ),
        (
            lambda state, _: [(state + 1, ("ok", "ok"), 1, 0)],
            "in state 99: the next state, 100, is one more",
        ),
        (lambda state, _: [([state], ("ok", "ok"), 1, 0)], "in state 0: state .0. is not hashable"),
        (lambda state, _: [(state, ("ok", "bad"), 1, 0)], "not one observation for each agent"),
        (lambda state, _: [(state, 1)], "is not .next state, observations"),
        (lambda state, _: None, "must return or yield outcomes"),
    ],
)
def test_faulty_rules_are_refused_with_the_place(outcomes, message):
    with refused(message):
        from_rules(outcomes, max_states=100)


@pytest.mark.parametrize(
    "options",
    [
        {"states": 3},
        {"states": np.int64(4)},
        {"states": np.arange(3)},
        {"states": None, "state_name": None},
        {"state_name": "{}".format},
        {"actions": 2},
        {"actions": np.array([2, 2])},
        {"actions": (iter([0, 1]) for _ in range(2)), "agents": iter(["agent_0", "agent_1"])},
    ],
    ids=", ".join,
)
def test_plain_meanings_are_taken(options):
    model, usual = from_rules(**options), from_rules()
    assert (model.names, model.fingerprint) == (usual.names, usual.fingerprint)


def test_one_count_serves_all_agents_of_arrays():
    assert arrays(actions=2, observations=2, agents=["ann"]).fingerprint == arrays().fingerprint


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 2.5}, "states must be a list of states or a count"),
        ({"states": -1}, "the number of states must be at least 1"),
        ({"start": [0.5, 0.5]}, "give a dict of states' probabilities"),
        ({"actions": 2, "observations": 2}, r"write actions=\[2\] for one agent"),
        ({"actions": None}, "actions needs a list of names or a count for each agent"),
        ({"actions": ["stay", "go"]}, "put them in a list, once for each agent"),
        ({"actions": [2]}, "actions for 1 and observations for 2"),
        ({"observations": [[[0], [1]]] * 2}, "observations must be hashable"),
        (
            {"outcomes": [(0, ("ok", "ok"), 1, 0)]},
            r"outcomes must be a function .*\(state, actions",
        ),
        ({"outcomes": lambda state, a, b: []}, r"but this one takes \(state, a, b\)"),
        ({"state_name": ["a", "b"]}, "state_name must be a function"),
        ({"scene": "grid"}, "scene must be a function"),
        ({"scene": lambda state: None}, r"scene must be a function that takes \(state, actions\)"),
    ],
)
def test_mistaken_arguments_are_told_what_to_do(options, message):
    with refused(message):
        from_rules(**options)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("tigre", {}, "Did you mean 'tiger'"),
        ("tiger", {"agent": 3}, "Did you mean 'agents'"),
        ("tiger", {"agents": 40}, "at most 16"),
        ("tiger", {"accuracy": 2}, "between 0 and 1"),
        ("fire_fighting", {"as_file": "no"}, "true or false"),
        ("nowhere/model.dpomdp", {}, "no such file"),
    ],
)
def test_load_names_what_is_wrong(name, parameters, message):
    with refused(message):
        decpomdp.load(name, **parameters)
