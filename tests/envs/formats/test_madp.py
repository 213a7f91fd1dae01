"""What the MADP toolbox reads, and what it prints."""

import re

import pytest
from conftest import CASE_FILES, built_in, refused
from references import assert_same_tables, random_model
from test_pomdp import parse, random_value

import decpomdp

OVERLAPPING = (CASE_FILES / "overlapping-rewards.dpomdp").read_text()
SHORT_FORM = (CASE_FILES / "tiger-policy.txt").read_text()
LONG_FORM = (CASE_FILES / "tiger-policy-long.txt").read_text()


def test_rewards_that_madp_would_add_get_one_warning():
    with pytest.warns(UserWarning, match="10 overrides one of -1.*MADP adds.*get 9") as caught:
        assert random_value(decpomdp.load(CASE_FILES / "overlapping-rewards.dpomdp")) == 22.5
    assert (len(caught), caught[0].filename) == (1, __file__)


@pytest.mark.parametrize(
    ("rewards", "differ"),
    [
        ("R: * : * : home : * : 1\nR: * : * : home : * : 2", True),
        ("R: * : * : * : * : 1\nR: * : * : home :\n0", True),
        ("R: * : * : home : * : 1\nR: * : * : out : * : 2", False),
        ("R: * : * : home : * : 1\nR: * : out : * : * : 2", False),
        ("R: * : * : * : * : 0\nR: * : * : home : * : 2", False),
    ],
)
def test_only_a_real_difference_is_warned_of(rewards, differ, recwarn):
    parse(OVERLAPPING[: OVERLAPPING.index("R: *")] + rewards)
    assert len(recwarn) == differ


def test_madp_loses_a_reward_that_stands_before_the_transitions():
    text = OVERLAPPING[: OVERLAPPING.index("R: *")].replace("T:", "R: * : * : home : * : 1\nT:")
    with pytest.warns(UserWarning, match="We count it, and MADP would not"):
        parse(text)


def test_wildcards_need_no_space_and_lists_go_on_after_a_comment(tmp_path):
    built_in("tiger").save(tmp_path / "tiger.dpomdp")
    text = (
        tmp_path / "tiger.dpomdp"
    ).read_text() + "R: * * : * : * : * * : 1\nR: listen * : * : * : * : 2"
    packed = (
        text.replace("* *", "**")
        .replace("listen *", "listen*")
        .replace("T: listen", "T: listen # and\n")
    )
    assert_same_tables(parse(packed.replace("listen open", "listen # or\n open", 1)), parse(text))


def test_exports_avoid_what_madp_rejects(tmp_path):
    model = decpomdp.load(CASE_FILES / "reserved-names.dpomdp")
    model.save(path := tmp_path / "model.dpomdp")
    assert_same_tables(again := decpomdp.load(path), model)
    assert again.states + again.actions[0] == ("s_T", "s_R", "a_O", "a_discount")
    decpomdp.load(CASE_FILES / "pump.pomdp").save(path)
    assert "T: 1 : worn : worn : 1.0" in path.read_text()
    assert decpomdp.load(path).actions == (("run", "check", "renew"),)


def load_printed(text, tmp_path):
    (tmp_path / "printed").write_text(text)
    return decpomdp.Policy.load(tmp_path / "printed")


@pytest.mark.parametrize(
    "text",
    [
        SHORT_FORM,
        LONG_FORM,
        f"GMAA Planner initialized\n\nvalue=5.19081\n{LONG_FORM}"
        f"Summary of timing results:\n{SHORT_FORM}",
        SHORT_FORM.replace("hear-left", "o00:HearLeft").replace("listen", "a00:Listen"),
        LONG_FORM.replace(" ", "\N{NO-BREAK SPACE}"),
        "{run 1}\n" + SHORT_FORM.replace("(hear-left,hear-left)", "# then\n(hear-left,hear-left)"),
    ],
)
def test_a_printed_policy_has_its_value_also_once_saved(text, tmp_path):
    printed = load_printed(text, tmp_path)
    printed.save(tmp_path / "policy.json")
    for policy in (printed, decpomdp.Policy.load(tmp_path / "policy.json")):
        assert decpomdp.evaluate("tiger", policy, episodes=2).exact == pytest.approx(5.190812)


def test_a_printed_policy_need_not_name_everything(tmp_path):
    text = "Policy for agent 0:\n() --> listen\nPolicy for agent 1:\n() --> open-left\n"
    assert decpomdp.evaluate("tiger", load_printed(text, tmp_path), episodes=2).exact == -46
    model = random_model(0, (3,), (2,))
    policy = load_printed("Policy for agent 0:\n() --> a2\n(o1) --> a0\n(o0) --> a2\n", tmp_path)
    (controller,) = policy.controllers(model).values()
    assert [controller.act(2), controller.act(1)] == [2, 0]
    with refused("for another model: its actions"):
        load_printed(SHORT_FORM.replace("listen", "wait"), tmp_path).controllers("tiger")


def test_an_exported_name_never_equals_the_name_of_another_action(tmp_path):
    model = parse('states: 1 actions: "x y" x_y x_y_0 observations: 1 T: * uniform O: * uniform')
    model.save(tmp_path / "model.dpomdp")
    for index, name in enumerate(decpomdp.load(tmp_path / "model.dpomdp").actions[0]):
        policy = load_printed(f"Policy for agent 0:\n() --> {name}", tmp_path)
        assert policy.controllers(model)["agent_0"].act(1) == index


def test_of_several_printed_policies_the_last_is_read(tmp_path):
    with pytest.warns(UserWarning, match="of 2 printed policies, the last"):
        policy = load_printed(SHORT_FORM + re.sub("open-.*", "listen", SHORT_FORM), tmp_path)
    assert decpomdp.evaluate("tiger", policy, episodes=2).exact == pytest.approx(-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            SHORT_FORM[: SHORT_FORM.rindex("(")],
            r"agent 1 has no action for \(hear-right,hear-right\)",
        ),
        (SHORT_FORM.replace("agent 1", "agent 2"), "line 9: agent 2 is out of turn"),
        (SHORT_FORM + "() --> open-left", "line 17: this history has an action already"),
        (
            SHORT_FORM.replace("(hear-left) ", "then\n(hear-left) "),
            "line 4: line 3 cuts this rule off",
        ),
        (SHORT_FORM.replace("t) -->", "t) ->"), r"line 3: expected '\(observations\) --> action'"),
        ("Policy for agent 0:\n1 2 3", "expected lines such as"),
    ],
)
def test_a_faulty_printed_policy_is_refused(text, message, tmp_path):
    with refused(message):
        load_printed(text, tmp_path)


def test_the_commands_take_a_printed_policy(cli):
    path = CASE_FILES / "tiger-policy-long.txt"
    assert "5.1908" in cli("evaluate", "tiger", path)
    assert "open-right" in cli("show", path)
    assert "5.1908" in cli("solve", "tiger", "--horizon", 3, "--start", path)
