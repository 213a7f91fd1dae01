import pytest
from conftest import PUBLIC, built_in, needs_public_files, refused
from references import assert_same_tables

import decpomdp
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.problems import PROBLEMS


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


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_probability_and_reward_parameter_matters(name):
    defaults = {
        key: value
        for key, value in keyword_defaults(PROBLEMS[name]).items()
        if isinstance(value, float)
    }
    fingerprints = {
        decpomdp.load(name, **{key: value / 2}).fingerprint for key, value in defaults.items()
    }
    assert len(fingerprints | {built_in(name).fingerprint}) == len(defaults) + 1 > 1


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
        (
            "Gb#/>>.",
            "FF",
            ("r1c0E_r1c2E_box-r0c1", -5),
        ),  # the cell held an agent when the step began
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
    (tmp_path / "map.txt").write_bytes("GG\r\nBB\r\n^^\r\n".encode("utf-16"))
    assert_same_tables(
        decpomdp.load("box_pushing_grid", map=tmp_path / "map.txt"),
        decpomdp.load("box_pushing_grid", map="GG/BB/^^"),
    )
