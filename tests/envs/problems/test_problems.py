"""The built-in problems match their public files, their published values and their rules."""

import itertools

import numpy as np
import pytest
from conftest import PUBLIC, built_in, needs_public_files, optimum, refused
from references import assert_same_tables

import decpomdp
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.builders.rules import coin, independent
from decpomdp.envs.problems import PROBLEMS, maintenance
from decpomdp.envs.problems.catalog import built_in_with_fingerprint


@pytest.mark.slow
@needs_public_files
@pytest.mark.parametrize(
    ("name", "parameters", "file"),
    [
        ("tiger", {}, "dectiger.dpomdp"),
        ("broadcast", {}, "broadcastChannel.dpomdp"),
        ("box-pushing", {}, "boxPushingUAI07.dpomdp.gz"),
        ("recycling", {}, "recycling.dpomdp"),
        ("grid_small", {}, "GridSmall.dpomdp"),
        ("grid_corners", {}, "Grid3x3corners.dpomdp.gz"),
        ("mars", {}, "Mars.dpomdp.gz"),
        ("fire_fighting", {}, "fireFighting_2_3_3.dpomdp.gz"),
        ("fire_fighting", {"houses": 4}, "fireFighting_2_4_3.dpomdp.gz"),
    ],
)
def test_built_ins_equal_their_public_files(name, parameters, file):
    ours, theirs = built_in(name, **parameters), decpomdp.load(PUBLIC / "standard" / file)
    assert_same_tables(ours, theirs)
    assert (ours.fingerprint, ours.discount) == (theirs.fingerprint, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PROBLEMS if keyword_defaults(PROBLEMS[name])])
def test_every_probability_and_reward_parameter_matters(name):
    """A problem without such parameters has its counts changed instead."""
    defaults = keyword_defaults(PROBLEMS[name])
    changes = {key: value / 2 for key, value in defaults.items() if isinstance(value, float)}
    changes = changes or {  # down and up in turn, as a grid of 1 by 2 is one of 2 by 1
        key: "A" if key == "game" else default - (-1) ** place
        for place, (key, default) in enumerate(defaults.items())
    }
    fingerprints = {
        decpomdp.load(name, **{key: value}).fingerprint for key, value in changes.items()
    }
    assert len(fingerprints | {built_in(name).fingerprint}) == len(changes) + 1 > 1


@pytest.mark.parametrize(
    ("name", "agents", "horizon"),
    [
        ("fire_fighting_graph", 2, 2),
        ("fire_fighting_graph", 2, 4),
        ("fire_fighting_graph", 3, 3),
        ("aloha", 2, 5),
        ("aloha", 3, 5),
    ],
)
def test_lines_of_agents_have_the_optima_that_madp_lists(name, agents, horizon):
    solution = decpomdp.solve(built_in(name, agents=agents), horizon, "maa")
    assert (solution.optimal, solution.value) == (True, optimum(name, horizon, agents=agents))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("aloha", {"agents": 10**9}, "agents must be at most"),
        ("sensor_grid", {"rows": 1, "columns": 1}, "needs two sensors at least"),
        ("aloha", {"agents": 0}, "agents must be at least 1"),
        ("maintenance", {"k": 5}, "k must be at most 4"),
    ],
)
def test_counts_out_of_range_are_refused(name, parameters, message):
    with refused(message):
        decpomdp.load(name, **parameters)


def fire_rules(levels, actions):
    houses = [agent + (action == "right") for agent, action in enumerate(actions)]
    changes = []
    for house, level in enumerate(levels):
        near = any(fire and abs(other - house) == 1 for other, fire in enumerate(levels))
        unfought = coin(min(level + 1, 2), level, 0.8 if near else 0.4 if level else 0)
        fought = coin(max(level - 1, 0), level, 0.6 if near else 1)
        changes.append([unfought, fought, [(0, 1)]][houses.count(house)])
    for after, chance in independent(changes):
        views = (coin(0, 1, (0.2, 0.5, 0.8)[after[house]]) for house in houses)
        for seen, likelihood in independent(views):
            yield after, seen, chance * likelihood, -sum(after)


def aloha_rules(backlogs, actions):
    senders = {island for island, action in enumerate(actions) if action == "send"}
    changes, views = [], []
    for island, backlog in enumerate(backlogs):
        near = senders & {island - 1, island, island + 1}
        if near == {island}:
            changes.append(coin(backlog, backlog - 1, 0.6) if backlog else [(0, 1)])
        else:
            changes.append(coin(min(backlog + 1, 2), backlog, 0.6))
        views.append([(heard, 0.9 if heard == min(len(near), 2) else 0.05) for heard in range(3)])
    for after, chance in independent(changes):
        for seen, likelihood in independent(views):
            yield after, seen, chance * likelihood, -sum(after)


def maintenance_rules(conditions, actions):
    """The rules for the first two components alone, both of which must work."""
    figures = ((0.18, 0.13, 50, 5, 0.8, 0.95), (0.28, 0.22, 30, 3, 0.85, 0.9))
    cost = 750 * (2 in conditions) + 4 * (set(actions) != {"nothing"})
    events = []
    # The letters are those of the table in docs/problems.md.
    for condition, action, (a, b, *prices, p, f) in zip(conditions, actions, figures, strict=True):
        cost += {"nothing": 0, "replace": prices[0], "inspect": prices[1]}[action]
        views = [(p, 1 - p, 0), ((1 - p) / 2, p, (1 - p) / 2), (0, 1 - f, f)]
        events.append(
            [
                ((after, seen), renewal * wear * (view if action == "inspect" else 1 / 3))
                for before, renewal in coin(0, condition, f if action == "replace" else 0)
                for after, wear in coin(min(before + 1, 2), before, (a, b, 0)[before])
                for seen, view in enumerate(views[after])
            ]
        )
    for results, chance in independent(events):
        yield *zip(*results, strict=True), chance, -cost


@pytest.mark.parametrize(
    ("name", "rules", "start"),
    [
        ("fire_fighting_graph", fire_rules, [(1 / 3, 1 / 3, 1 / 3)] * 4),
        ("aloha", aloha_rules, [(1, 0, 0)] * 3),
        ("maintenance", maintenance_rules, [(0.6, 0.4, 0)] * 2),
    ],
)
def test_factors_multiply_out_to_the_plain_rules(name, rules, start, monkeypatch):
    monkeypatch.setattr(maintenance, "COMPONENTS", maintenance.COMPONENTS[:2])
    model = decpomdp.load(name)
    plain = decpomdp.Model.from_rules(
        dict(independent(map(enumerate, start))),
        rules,
        actions=model.actions,
        observations=model.spaces.observation_counts,
        states=itertools.product(range(3), repeat=len(start)),
    )
    assert_same_tables(model, plain)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "cost"), [(1, 222.23), (2, 640.79), (3, 1231.83), (4, 2039.27)])
def test_the_cost_of_no_maintenance(k, cost):
    model = built_in("maintenance") if k == 2 else decpomdp.load("maintenance", k=k)
    chances, wear, total = model.start, model.transition_matrix(0), 0.0
    for step in range(20):
        total -= model.discount**step * chances @ model.expected_rewards[0]
        chances = chances @ wear
    assert total == pytest.approx(cost, abs=0.01)


def test_replacing_and_inspecting():
    model, actions = built_in("maintenance"), ("replace", "inspect", "nothing", "inspect")
    found = {
        (model.states[outcome.next_state], outcome.observation): (
            outcome.probability,
            outcome.reward,
        )
        for outcome in model.outcomes("failed_worn_failed_failed", actions)
    }
    seen = np.ravel_multi_index((0, 2, 0, 2), (3, 3, 3, 3))
    chance = (0.95 * 0.18 / 3) * (0.78 * 0.075) * (1 / 3)
    cost = 50 + 3 + 4 + 4 + 750
    assert found["worn_worn_failed_failed", seen] == pytest.approx((chance, -cost))


def test_a_built_in_is_flattened_only_for_a_policy_of_its_sizes(monkeypatch):
    model = built_in("aloha")
    assert built_in_with_fingerprint(model.fingerprint, model.spaces).spaces == model.spaces
    monkeypatch.setattr(decpomdp.FactoredModel, "flatten", lambda _: pytest.fail("flattened"))
    assert built_in_with_fingerprint("of no built-in", built_in("tiger").spaces) is None


def test_two_sensors_track_a_target_together():
    model = decpomdp.load("sensor_grid", rows=1, columns=2)
    both = model.outcomes("target", ("east", "west"))
    assert {outcome.reward for outcome in both} == {8}
    assert both[-1].probability == pytest.approx(0.8 * 0.9 * 0.9)
    alone = model.outcomes("target", ("east", "off"))
    assert {(outcome.reward, outcome.observation % 2) for outcome in alone} == {(-1, 0)}
    assert {outcome.reward for outcome in model.outcomes("empty", ("east", "west"))} == {-2}


def test_three_tigers_share_the_loss():
    model = built_in("tiger", agents=3)

    def reward(*actions):
        return model.outcomes("tiger-left", actions)[0].reward

    assert reward("open-left", "open-left", "listen") == -51
    assert reward("open-right", "open-right", "listen") == 19
    assert reward("open-right", "open-left", "open-right") == -100


def test_any_two_of_three_senders_collide():
    model = built_in("broadcast", agents=3)
    assert model.outcomes("S111", ("wait", "wait", "send"))[0].reward == 1
    assert model.outcomes("S111", ("send", "wait", "send"))[0].reward == 0


def step(text, *actions):
    """The next state and the reward on a map where nothing fails."""
    model = decpomdp.load("box_pushing_grid", map=text, success=1.0, step_cost=0.0)
    (outcome,) = model.outcomes(
        0, [{"F": "moveForward", "-": "stay"}[action] for action in actions]
    )
    return "start" if outcome.next_state == 0 else model.states[outcome.next_state], outcome.reward


@pytest.mark.parametrize(
    ("text", "actions", "expected"),
    [
        ("GG/BB/^^", "FF", ("start", 100)),
        ("GG/BB/^^", "F-", ("start", -5)),
        ("GG/b#/^^", "FF", ("start", 5)),
        ("GG/../BB/^^", "FF", ("r2c0N_r2c1N_box-r1c0-r1c1", 0)),
        ("G#/b#/b#/^^", "F-", ("start", -5)),  # a box does not push a box
        ("Gb#/>.<", "FF", ("start", -10)),  # both claim one cell
        ("Gb#/>>.", "FF", ("r1c0E_r1c2E_box-r0c1", -5)),  # the cell held an agent at first
        ("G###/>b.<", "FF", ("start", -10)),  # a box and an agent claim one cell
    ],
)
def test_box_pushing_grid_rules(text, actions, expected):
    assert step(text, *actions) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GGG/bb/>.<", "row 2: 2 cells, but row 1 has 3"),
        ("GGG/bbb/...", "needs two or more agents"),
        (".../bbb/>.<", "no goal cell"),
        ("GGG/bxb/>.<", "row 2, column 2: unknown symbol 'x'"),
        ("GGG/b.B/>.<", "row 2, column 3: half a large box"),
        ("huge", "unknown map 'huge'"),
    ],
)
def test_a_faulty_map_is_refused_with_the_place(text, message):
    with refused(message):
        decpomdp.load("box_pushing_grid", map=text)


def test_a_map_can_be_a_file(tmp_path):
    (tmp_path / "map.txt").write_bytes("GG\r\nBB\r\n^^\r\n".encode("utf-8-sig"))
    assert_same_tables(
        decpomdp.load("box_pushing_grid", map=tmp_path / "map.txt"),
        decpomdp.load("box_pushing_grid", map="GG/BB/^^"),
    )
