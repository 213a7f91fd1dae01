"""SARSOP's POMDPX format."""

import gzip
import itertools
import re

import numpy as np
import pytest
from conftest import CASE_FILES, refused

import decpomdp

DOOR = (CASE_FILES / "door.pomdpx").read_text()
DIAGRAMS = (CASE_FILES / "door-diagrams.pomdpx").read_text()


@pytest.fixture
def load(tmp_path):
    def loaded(content, name="model.pomdpx"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return decpomdp.load(tmp_path / name)

    return loaded


def function(tag, variables, parents, table):
    dashes = " ".join("-" * np.ndim(table))
    numbers = " ".join(map(str, np.ravel(table).tolist()))
    data = "ValueTable" if tag == "Func" else "ProbTable"
    return (
        f"<{tag}><Var>{variables}</Var><Parent>{parents}</Parent><Parameter><Entry><Instance>"
        f"{dashes}</Instance><{data}>{numbers}</{data}></Entry></Parameter></{tag}>\n"
    )


@pytest.mark.slow
def test_the_agent_sees_a_fully_observed_variable(load):
    assert decpomdp.solve(load(DOOR), 3).value == pytest.approx(3.294356, abs=1e-6)
    assert decpomdp.solve(load(DOOR.replace('"true"', '"false"')), 3).value == pytest.approx(
        2.658806, abs=1e-6
    )


def test_names_and_first_observations(load):
    model = load(DOOR)
    assert model.variables == ("place", "latch")
    assert model.observations[0][:3] == ("hall_rattle", "hall_thud", "door_rattle")
    assert not model.has_first_observations
    opening = load(DOOR.replace(">1 0 0<", ">0.5 0.5 0<")).conditions.opening
    assert opening.observation.tolist() == [0, 0, 2, 2, 4, 4]


def test_diagrams_give_the_same_model(load):
    assert load(DIAGRAMS).declared.digest == load(DOOR).declared.digest


def test_several_variables_of_each_kind(load):
    """The hidden y is declared before the seen x, and functions list actions in any order."""
    rng = np.random.default_rng(0)

    def chances(*shape, drawn=1):
        table = rng.random(shape)
        return table / table.sum(tuple(range(-drawn, 0)), keepdims=True)

    x0, y0, move = chances(3), chances(3, 2), chances(2, 3, 2, 2, 3, drawn=2)
    first, second = chances(2, 3, 2, 2), chances(3, 3)
    gain, fee = rng.normal(size=(2, 3, 2)), rng.normal(size=(3, 3))
    model = load(f"""<pomdpx version="1.0"><Discount>1</Discount><Variable>
        <StateVar vnamePrev="y" vnameCurr="Y"><NumValues>2</NumValues></StateVar>
        <StateVar vnamePrev="x" vnameCurr="X" fullyObs="1"><NumValues>3</NumValues></StateVar>
        <ActionVar vname="a"><NumValues>2</NumValues></ActionVar>
        <ActionVar vname="b"><NumValues>3</NumValues></ActionVar>
        <ObsVar vname="o"><NumValues>2</NumValues></ObsVar>
        <ObsVar vname="p"><NumValues>3</NumValues></ObsVar>
        <RewardVar vname="gain"/><RewardVar vname="fee"/></Variable>
        <RewardFunction>{function("Func", "gain", "o X y", gain)}
        {function("Func", "fee", "x b", fee)}</RewardFunction>
        <InitialStateBelief>{function("CondProb", "y", "x", y0)}
        {function("CondProb", "x", "null", x0)}</InitialStateBelief>
        <StateTransitionFunction>{function("CondProb", "Y X", "y x a", move)}
        </StateTransitionFunction><ObsFunction>{function("CondProb", "p", "X", second)}
        {function("CondProb", "o", "Y b a", first)}</ObsFunction></pomdpx>""")
    assert model.actions == (("a0_a0", "a0_a1", "a0_a2", "a1_a0", "a1_a1", "a1_a2"),)
    assert model.start == pytest.approx((x0[:, None] * y0).ravel())
    for x, y, a, b in np.ndindex(3, 2, 2, 3):
        wanted, reward = [], fee[x, b]
        for new_x, new_y, o, p in itertools.product(range(3), range(2), range(2), range(3)):
            chance = move[y, x, a, new_y, new_x] * first[new_y, b, a, o] * second[new_x, p]
            wanted.append((2 * new_x + new_y, 6 * new_x + 3 * o + p, chance))
            reward += chance * gain[o, new_x, y]
        found = [outcome[:3] for outcome in model.outcomes(2 * x + y, 3 * a + b)]
        assert np.array(found) == pytest.approx(np.array(wanted))
        assert model.expected_rewards[3 * a + b, 2 * x + y] == pytest.approx(reward)


def test_an_mdp_needs_neither_a_start_nor_observations(load):
    text = re.sub(r"(?s)<(InitialStateBelief|ObsFunction|ObsVar).*?</\1>", "", DOOR)
    model = load(text.replace('"false"', '"true"'))
    assert model.start == pytest.approx(np.full(6, 1 / 6))
    assert model.observations == (model.states,)
    assert model.has_first_observations
    with refused("line 3: <pomdpx> lacks <InitialStateBelief>"):
        load(text)


def test_files_as_people_save_them(load):
    described = DOOR.replace("Walk", "Défilé")
    for content, name in [
        (b"\xef\xbb\xbf" + DOOR.replace("\n", "\r\n").encode(), "a.POMDPX"),
        (gzip.compress(DOOR.encode()), "a.pomdpx.gz"),
        (described.encode("latin-1"), "a.xml"),
        ("\n\n" + described.replace("ISO-8859-1", "UTF-8"), "a.pomdpx"),
        (DOOR.replace("identity", "\nIdentity <!-- stays -->").replace("true", "True"), "a.pomdpx"),
    ]:
        assert load(content, name).fingerprint == load(DOOR).fingerprint
    with refused("line 1, column 1: this is not UTF-8"):
        load(DOOR.encode("utf-16"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<!-- A", '<!DOCTYPE a [<!ENTITY b "c">]><!-- A', "line 2: entities such as 'b' are not"),
        ("ISO-8859-1", "klingon", "line 1: its declared encoding is not read"),
        ("</Discount>", "", "not well-formed XML: mismatched tag"),
        ("0.95", "1.5", "line 5: the discount must be between 0 and 1"),
        ("<RewardVar", "<TerminalStateRewardVar", "line 15: <TerminalStateRewardVar> is not read"),
        ('fullyObs="true"', 'fullyobs="true"', "line 7: unknown attribute of <StateVar>"),
        ('"TBL"', '"CONT"', "line 21: parameters of type 'CONT' are not read"),
        ("walk * - -", "walk - -", "line 38: <Instance> needs 4 values"),
        ("walk * - -", "run * - -", "line 38: unknown value of act 'run'"),
        ("0.3 0.7 0 ", "0.3 0.7 ", "line 38: <ProbTable> needs 9 numbers"),
        ("0.3 0.7 0 ", "0,3 0,7 0 ", "line 38: expected a finite number"),
        ("0.3 0.7 0 ", "0.3 0.6 0 ", "line 34: the probabilities of place_1 at act=walk, latch_0"),
        ("0.3 0.7 0 ", "0.3 0.9 -0.2 ", "line 34: .* impossible probability -0.2"),
        ("listen * - -", "listen - * -", "line 39: 'identity' needs"),
        ("<Var>latch_1", "<Var>latch_0", "line 45: latch_0 is declared as vnamePrev"),
        ("<Var>latch_1", "<Var>place_1", "line 44: place_1 already has a function, on line 34"),
        ("act latch_0</P", "act sound</P", "line 46: sound is declared as observation"),
        ("<RewardVar", '<RewardVar vname="tip"/><RewardVar', "has no <Func> for tip"),
        ("<ValueEnum>free locked</ValueEnum>", "<NumValues>9999999999</NumValues>", "too many"),
    ],
)
def test_faults_are_named_with_their_line(load, old, new, message):
    with refused(message):
        load(DOOR.replace(old, new, 1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('idref="coin"', 'idref="dice"', "unknown template 'dice'"),
        ('type="uniform" var="sound"', 'type="template" idref="coin"', "may be part of itself"),
        ('val="push"', 'val="walk"', "a second edge has the value 'walk'"),
        ('"persistent" var="latch_1"', '"persistent" var="act"', "'persistent' needs a vnameCurr"),
    ],
)
def test_faults_in_diagrams(load, old, new, message):
    with refused(message):
        load(DIAGRAMS.replace(old, new, 1))


def test_a_table_past_the_limit_is_refused_before_it_is_made(load):
    text = DOOR.replace("<ValueEnum>hall door inside</ValueEnum>", "<NumValues>90000</NumValues>")
    with refused("line 34: too many cells"):
        load(text.replace(">1 0 0<", ">uniform<"))


@pytest.mark.parametrize("name", ["a.pomdpx", "a.pg"])
def test_these_formats_are_not_written(name, tmp_path):
    with refused("are read, but not written"):
        decpomdp.load("tiger").save(tmp_path / name)


@pytest.mark.slow
def test_it_can_be_planned_for_on_its_factors(load):
    solution = decpomdp.solve(load(DOOR), 3, flatten=False, effort=0.1)
    assert solution.value == pytest.approx(3.294356, abs=1e-6)
    assert solution.upper_bound >= solution.value
