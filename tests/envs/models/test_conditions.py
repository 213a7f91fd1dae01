"""First observations, terminal states and masks, in the builders, planners and evaluation."""

import json
import pickle

import numpy as np
import pytest
from conftest import built_in, refused
from games import game
from references import assert_same_tables

import decpomdp
from decpomdp import FiniteMemory, Model, Policy
from decpomdp.envs.models import observations
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.planners.solving import PLANNERS
from decpomdp.reporting import drawings
from decpomdp.reporting.outline import outlines

seeds = pytest.mark.parametrize("seed", range(10))


def any_allowed(agent, history, allowed):
    return allowed


@pytest.mark.slow
@seeds
def test_every_planner_and_bound_holds_against_a_brute_force(seed):
    rules = game(seed)
    best = rules.optimum(2)
    for planner in PLANNERS:
        found = decpomdp.solve(rules.model, 2, planner)
        assert rules.value_of(found.policy) == pytest.approx(found.value), planner
        assert found.value - 1e-9 <= best <= found.upper_bound + 1e-9, planner
        assert found.optimal or planner not in ("anytime", "maa", "dp")
    assert min(decpomdp.bound(rules.model, 2).parts.values()) >= best - 1e-9


@pytest.mark.slow
@seeds
@pytest.mark.parametrize("actions", [(3, 2), (2, 3, 2)], ids=str)
def test_values_agree_with_the_rules_in_both_simulators(seed, actions):
    rules = game(seed, actions)
    planned = decpomdp.solve(rules.model, 3, "imbdp")
    learned = decpomdp.learn(rules.model, 3, ("iql", "vdn")[seed % 2], training_episodes=3000)
    for policy, value in (
        (planned.policy, rules.value_of(planned.policy)),
        (learned, rules.value_of(learned)),
        ("random", rules.value(any_allowed, 3)),
    ):
        for env in (None, True):
            found = decpomdp.evaluate(rules.model, policy, 3, env=env, episodes=1000)
            assert (found.exact, found.agrees) == (pytest.approx(value), True)


@pytest.mark.slow
@seeds
def test_only_the_joint_observations_that_occur_give_the_same_values(seed, monkeypatch):
    whole = game(seed)
    monkeypatch.setattr(observations, "MAX_DENSE_COMBINATIONS", 0)
    monkeypatch.setattr(observations, "MAX_COMBINATIONS_PER_OCCURRING", 0)
    sparse = game.__wrapped__(seed).model
    assert sparse.names.occurring is not None
    assert sparse.outcomes(0, 1) == whole.model.outcomes(0, 1)
    best = decpomdp.solve(whole.model, 3, "maa").value
    for planner in ("anytime", "maa", "imbdp", "jesp"):
        found = decpomdp.solve(sparse, 3, planner)
        assert whole.value_of(found.policy) == pytest.approx(found.value)
        assert found.value == pytest.approx(best) or not found.optimal
    assert decpomdp.bound(sparse, 3).upper_bound >= best - 1e-9
    assert 0 < decpomdp.observation_coverage(sparse, 3, 1).epsilon <= 1


def test_observations_may_combine_to_far_more_than_occur():
    model = Model.from_rules(
        dict.fromkeys(range(200), 1 / 200),
        lambda state, actions: [(state, [state] * 3, 1, actions == (state % 2,) * 3)],
        actions=[2] * 3,
        first_observations=lambda state: [state] * 3,
    )
    assert (model.names.joint_observations, len(model.names.observation_parts())) == (200**3, 200)
    assert model.outcomes(1, 0)[0].observation == 200**2 + 200 + 1
    assert model.observation_matrix(0)[1, 200**2 + 200 + 1] == 1
    assert decpomdp.solve(model, 3).value == pytest.approx(3)


@pytest.mark.slow
@seeds
def test_callables_and_memories_are_tabulated_from_their_first_observation(seed):
    rules = game(seed)
    model = rules.model

    def last_allowed(agent):
        return lambda seen: (seen[0] if seen else rules.legal(0, agent))[-1]

    def evenly(agent):
        return FiniteMemory(lambda step, seen: (mask := masks[agent][seen[0]]) / mask.sum(), 2)

    masks = model.masks or [np.ones((9, count)) for count in rules.actions]
    team = [*map(last_allowed, rules.team)]
    value = rules.value(lambda agent, history, allowed: allowed[-1:], 4)
    options = {"observation": "native", "deterministic": True}
    assert decpomdp.evaluate(model, team, 4, **options, episodes=2).exact == pytest.approx(value)
    assert rules.value_of(decpomdp.as_policy(model, team, 4, **options)) == pytest.approx(value)
    found = decpomdp.evaluate(model, [*map(evenly, rules.team)], 3, env=True, episodes=500)
    assert (found.exact, found.agrees) == (pytest.approx(rules.value(any_allowed, 3)), True)


@pytest.mark.slow
@seeds
def test_a_policy_survives_its_file_and_serves_as_a_start(seed, tmp_path):
    rules = game(seed)
    first = decpomdp.solve(rules.model, 4, "baga")
    first.policy.save(tmp_path / "policy.json")
    stored = json.loads((tmp_path / "policy.json").read_text())
    loaded = Policy.load(tmp_path / "policy.json")
    assert stored["version"] == 1 + rules.sees_first
    assert rules.value_of(loaded) == pytest.approx(first.value)
    assert decpomdp.solve(rules.model, 4, start=loaded, target=-1e9).value == pytest.approx(
        first.value
    )
    best = decpomdp.solve(rules.model, 3, "maa")
    assert max(decpomdp.solo_gains(rules.model, best).values()) == 0
    gain = max(decpomdp.solo_gains(rules.model, "random", 3).values())
    assert 0 < gain <= best.value - rules.value(any_allowed, 3) + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "horizon", "optimum"),
    [
        ("climbing", {}, 1, 11),
        ("penalty", {}, 1, 10),
        ("qtran_matrix", {}, 5, 8),
        ("two_step", {}, 2, 8),
        *(
            ("tiny_hanabi", {"game": letter}, 2, best)
            for letter, best in zip("ABCDEF", (2.25, 1, 2.5, 2.5, 10, 7 / 3), strict=True)
        ),
        *(("trade_comm", {"items": items}, 4, 1) for items in (2, 3, 5)),
        ("switch_riddle", {}, 6, 20 / 27),
    ],
)
def test_the_default_planner_proves_the_small_games_optima(name, parameters, horizon, optimum):
    found = decpomdp.solve(decpomdp.load(name, **parameters), horizon)
    assert (found.value, found.optimal) == (pytest.approx(optimum), True)


def test_waiting_and_phases_add_no_actions_to_plan_over():
    model = built_in("trade_comm")
    assert (model.spaces.action_counts, reduction_of(model).model.spaces.action_counts) == (
        (13, 13),
        (9, 9),
    )


@pytest.mark.parametrize("learner", ["iql", "vdn"])
def test_learners_use_what_they_first_see_and_stop_at_the_end(learner):
    model = Model.from_rules(
        {0: 0.5, 1: 0.5},
        lambda state, actions: [("end", "xx", 1, actions[0] == state + 1)],
        actions=[3, 1],
        first_observations=lambda state: (state, "x"),
        terminal=lambda state: state == "end",
        legal=lambda state, agent: [0] if agent else [1, 2],
    )
    policy = decpomdp.learn(model, 3, learner, training_episodes=2000)
    assert decpomdp.evaluate(model, policy).exact == 1


def test_a_forbidden_action_is_refused_only_where_it_can_be_taken():
    model = built_in("switch_riddle")
    tell = FiniteMemory(lambda step, seen: np.eye(4)[3 * (step == 1)])
    with refused("agent_0 may not take action 3 .'tell'. when it sees 'outside', but only 0"):
        decpomdp.evaluate(model, tell, 2)
    with refused("forbidden action: agent_0 may not take action 1"):
        decpomdp.evaluate(model, [lambda seen: 1] * 3, 2, deterministic=True)
    assert decpomdp.evaluate(model, tell, 1).exact == 0
    late = FiniteMemory(lambda step, seen: np.eye(4)[3 * (step > 0 or seen[0] > 0)])
    # Every episode ends at the first step.
    assert decpomdp.evaluate(model, late, 3).exact == pytest.approx(-1)
    assert model.outcomes(0, ("none", "on", "none")) == []


def walk(state, actions):
    yield min(state + 1, 3), ["same"], 1, 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"legal": lambda state, _: "ab"[state % 2 :][:1].split()},
            r"\['a'\] in state '2' and \['b'\] in state '3', but in both it sees 'same'",
        ),
        (
            {"start": {0: 0.5, 1: 0.5}, "legal": lambda state, _: ["a"] + ["b"] * bool(state)},
            "state '0' .* state '1', but in both it has seen nothing yet",
        ),
        ({"legal": lambda *_: []}, "legal actions of agent 0 in state 0: there are none"),
        ({"legal": lambda *_: "a"}, "expected a list of actions"),
        ({"legal": lambda *_: [True, False], "actions": [2]}, "not a mask"),
        ({"legal": lambda *_: ["c"]}, r"expected some of \['a', 'b'\]"),
        ({"legal": lambda state: []}, r"legal must be a function that takes \(state, agent\)"),
        ({"terminal": {3}}, "terminal must be a function"),
        (
            {"first_observations": lambda _: "same"},
            "first observations in state 0: expected one for each",
        ),
        ({"first_observations": lambda _: (1, 2)}, "not one observation for each agent"),
        (
            {"first_observations": lambda _: {(1,): 0.5}},
            "first observation probabilities of state '0' sum to 0.5",
        ),
        ({"first_observations": lambda _: ["new"], "observations": [["same"]]}, "out of"),
    ],
)
def test_faulty_rules_are_named(options, message):
    with refused(message):
        Model.from_rules(**{"start": 0, "outcomes": walk, "actions": [["a", "b"]]} | options)


@seeds
def test_with_discount_0_only_the_first_step_counts(seed):
    model = game(seed).model.with_discount(0)
    found = decpomdp.solve(model, 3)
    assert (found.value, found.optimal) == (pytest.approx(game(seed).optimum(1)), True)
    assert decpomdp.evaluate(model, found, env=True, episodes=9).exact == pytest.approx(found.value)


@seeds
def test_solo_gains_with_discount_0_are_those_of_the_first_step(seed):
    model = game(seed).model
    gains = decpomdp.solo_gains(model.with_discount(0), "random", 3)
    assert gains == pytest.approx(decpomdp.solo_gains(model, "random", 1))


def test_episodes_that_begin_at_their_end_earn_nothing():
    for start, value in ((3, 0), ({2: 0.5, 3: 0.5}, 0.5)):
        for first in (None, lambda state: [state]):
            model = Model.from_rules(
                start,
                walk,
                actions=[2],
                terminal=lambda state: state == 3,
                first_observations=first,
            )
            found = decpomdp.solve(model, 2)
            checked = decpomdp.evaluate(model, found, env=True, episodes=50)
            assert (found.value, checked.exact, checked.agrees) == (value, value, True)


def test_a_dpomdp_file_holds_an_end_but_not_the_rest(tmp_path):
    ending, path = built_in("two_step"), tmp_path / "model.dpomdp"
    ending.save(path)
    assert decpomdp.solve(decpomdp.load(path), 4).value == 8
    with refused("cannot hold first observations; save this model as .npz"):
        built_in("tiny_hanabi").save(path)
    with refused("cannot hold forbidden actions"):
        game(1).model.save(path)


def test_observations_that_turn_up_give_the_table_of_listed_ones():
    def outcomes(state, actions):
        yield from ((1 - state, ("x", bit), 0.5, bit) for bit in (0, 1))
        yield state, ("never", 0), 0.0, 0

    found = Model.from_rules(0, outcomes, actions=[2, 1])
    assert found.observations == (("x",), ("0", "1"))
    listed = Model.from_rules(
        0, lambda *step: [*outcomes(*step)][:2], actions=[2, 1], observations=[["x"], 2]
    )
    assert_same_tables(found, listed)
    assert pickle.loads(pickle.dumps(game(0).model)).fingerprint == game(0).model.fingerprint


def test_fingerprints_tell_conditions_apart():
    options = [
        {},
        {"terminal": lambda state: state == 3},
        {"first_observations": lambda _: ["same"]},
    ]
    options.append({"legal": lambda *_: [0]})
    still = [
        Model.from_rules(3, lambda *_: [(3, ["same"], 1, 0)], actions=[2], **option)
        for option in options
    ]
    assert len({model.fingerprint for model in still}) == len(options)


def test_drawings_begin_with_the_first_observations_and_show_the_end():
    model = built_in("tiny_hanabi")
    drawn = outlines(decpomdp.solve(model, 4).policy, model)
    text = drawings.as_text(drawn)
    assert "agent_0, steps 1 to 2 of 4" in text
    assert "card-0 (50%): play-" in text
    assert "the end (" in text
    assert ">start<" in drawings.as_svg(drawn)
    with refused("every episode has ended before step 3"):
        outlines(decpomdp.solve(model, 4).policy, model, first=3)


def test_native_controllers_need_their_model_and_its_observations():
    model = built_in("tiger")
    policy = decpomdp.solve(model, 3).policy
    first = policy.controllers(model, native=True)["agent_0"]
    assert [first.act(seen) for seen in (None, "hear-left", "hear-left")] == [
        "listen",
        "listen",
        "open-right",
    ]
    first.reset()
    first.act(None)
    with refused("'roar' is no observation of agent_0"):
        first.act("roar")
    with refused("need the model"):
        policy.controllers(native=True)


@pytest.mark.slow
def test_a_report_stops_drawing_where_all_episodes_have_ended(cli, tmp_path):
    cli("report", "tiny_hanabi", "--horizon", 14, "--points", 1, "--planner", "baga")
    assert "<h2>The policy of baga</h2>" in (tmp_path / "report.html").read_text()
