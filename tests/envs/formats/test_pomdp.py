"""Cassandra's format, and the kinds of file that are near to ours."""

import dataclasses
import random
import re
import warnings

import numpy as np
import pytest
from conftest import CASE_FILES, SAMPLES, built_in, refused
from hypothesis import given
from hypothesis import strategies as st
from pomdp_files import assert_reads_as
from references import assert_same_tables, random_model

import decpomdp
from decpomdp.core import reading
from decpomdp.envs.formats.dpomdp import cutting, entering, reader
from decpomdp.envs.models.tabular import TableModel

PUMP = (CASE_FILES / "pump.pomdp").read_text()
BARE = re.sub("#.*", "", PUMP)


def parse(text, name=""):
    return TableModel(*reader.parse_model([text], name))


def random_value(model):
    return decpomdp.evaluate(model.with_discount(1), "random", 5, episodes=2).exact


def test_the_sample_means_what_it_says():
    model = decpomdp.load(CASE_FILES / "pump.pomdp")
    assert random_value(model) == pytest.approx(-20.856349, abs=1e-6)
    assert_reads_as(model, PUMP)


SPELLINGS = {
    "one line": " ".join(BARE.split()),
    "a token a line": "\n".join(BARE.split()),
    "no spaces": re.sub(" *: *", ":", PUMP),
    "exclude": PUMP.replace("include: sound worn", "exclude: broken"),
    "probabilities": PUMP.replace("start include: sound worn", "start: .5 5e-1 0"),
    "start last": PUMP.replace("start include: sound worn", "") + "start include: 0 1",
    "keywords as names": PUMP.replace("run", "R").replace("worn", "T").replace("loud", "O"),
    "colons": re.sub(r"(?m)^(R.*: \S+|O.*(?:quiet|loud)) (\S+)$", r"\1 : \2", PUMP),
    "stars at numbers": re.sub(r"\* +(?=[-\d])", "*", PUMP),
    "states like numbers": PUMP.replace("start include: sound worn", "start: 0.5 0.5 0.0")
    .replace("sound", "0.0")
    .replace("worn", "0.5"),
    "quotes": re.sub("sound|check|reset", r'"\g<0>"', PUMP),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_one_model(spelling):
    assert_same_tables(parse(SPELLINGS[spelling]), parse(PUMP))


def test_the_format_is_told_by_content(tmp_path):
    (tmp_path / "pump.dpomdp").write_text(PUMP)
    assert len(decpomdp.load(tmp_path / "pump.dpomdp").agents) == 1


@pytest.mark.parametrize("name", ["tiger.pomdp", "tiger.POMDP.gz", "tiger.npz.gz"])
def test_a_name_of_another_format_gets_a_warning_and_still_loads(name, tmp_path):
    with pytest.warns(UserWarning, match=f"{name} is written in the .dpomdp format, since"):
        built_in("tiger").save(tmp_path / name)
    assert_same_tables(decpomdp.load(tmp_path / name), built_in("tiger"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 0 1\n", "0 1\n", "line 9: this 'T:' needs 3 x 3 numbers, but has 8"),
        ("worn : loud", "worn : lout", "line 22: unknown observation 'lout'"),
        ("values", "value", "line 3: unknown section 'value'"),
        ("start include: sound worn", "start uniform", "'start' lacks its colon"),
        ("start include: sound worn", "start:", "the 'start:' section is empty"),
        ("run check renew", "\n3\n3", "'actions:' has a count for each of 2 agents"),
        ("T : check", "T check", "line 9: this 'T:' needs"),
        ("observations : quiet loud", "", "missing section: 'observations:'"),
        (
            "discount :",
            "pump\ndiscount :",
            "line 2: expected a section such as 'states:', not 'pump'",
        ),
        ("quiet 0.25", "quiet : 0.25", "line 27: '0 1' has two readings: 1 for the observation 0"),
        ("sound : * : 0 1", "sound : * :\n0 1", "line 27: '0 1' has two readings"),
    ],
)
def test_a_faulty_file_is_told_where(old, new, message):
    with refused(message):
        parse(PUMP.replace(old, new))


def test_a_file_that_lacks_its_agents_is_told_how_it_is_read():
    with refused("With no 'agents:' line, this is read as a .pomdp file"):
        parse((SAMPLES / "corridor.dpomdp").read_text().replace("agents: 2", ""))


def test_a_cell_under_a_header_with_agents_has_two_readings():
    with refused("line 14: '0 7' has two readings: 7 for the observation 0, or a row"):
        decpomdp.load(path := CASE_FILES / "one-agent-cells.dpomdp")
    assert random_value(parse(path.read_text().replace("0 7", "0 : 7"))) == 35
    assert random_value(parse(path.read_text().replace(" 0 7", "\n3 7"))) == 15


def test_a_sign_may_stand_apart_unless_it_is_a_name():
    text = "states: 1 actions: 1 observations: {} T: 0 uniform O: 0 uniform R: 0 : 0 : 0 : {} 3"
    assert parse(text.format("1", "* -")).expected_rewards == -3
    assert parse(text.format("+ -", "-")).expected_rewards == 1.5


def test_a_team_may_leave_out_the_last_colon_where_that_has_one_reading():
    text = "agents: 2\nstates: 2\nactions:\n1\n1\nobservations:\n2\n1\n"
    text += "T: * :\nidentity\nO: * :\nuniform\n"
    assert_same_tables(parse(text + "T: * : 1 : 1\n1.0"), parse(text))
    for line in ("T: * : 0 : 0\n1.0", "R: * : 0 : 0 : 1\n5"):
        with refused("line 13: .* has two readings"):
            parse(text + line)


names = st.sampled_from(["T", "R", "reset", "start", "states", "a b", "7", "uniform", "left", "é"])


@given(
    st.integers(0, 99),
    st.integers(1, 3),
    st.integers(1, 3),
    st.lists(names, min_size=3, max_size=3, unique=True),
)
def test_a_written_file_is_plain_and_gives_the_same_model(
    tmp_path_factory, seed, actions, observations, states
):
    model = random_model(seed, (actions,), (observations,))
    model = dataclasses.replace(model, names=dataclasses.replace(model.names, states=tuple(states)))
    model.save(path := tmp_path_factory.mktemp("models") / "model.POMDP")
    assert_same_tables(decpomdp.load(path), model)
    assert_reads_as(model, path.read_text())
    assert not re.search(r"agents|\de-", path.read_text())


@pytest.fixture
def taken(monkeypatch):
    """For each run that is read, whether that was done at once."""
    found, enter_run = [], entering.Tables._enter_run
    monkeypatch.setattr(
        entering.Tables, "_enter_run", lambda *own: found.append(enter_run(*own)) or found[-1]
    )
    return found


def find_no_runs(monkeypatch):
    for patterns in ("_RUNS", "_PLAIN_RUNS"):
        monkeypatch.setattr(cutting, patterns, ())


@pytest.mark.parametrize("name", ["big.pomdp", "big.dpomdp"])
def test_runs_of_lines_read_as_single_lines_do(name, taken, tmp_path, monkeypatch):
    model = random_model(
        0, (3,) if name == "big.pomdp" else (2, 2), (3,) if name == "big.pomdp" else (2, 2), 9
    )
    model.save(tmp_path / name)
    lines = (tmp_path / name).read_text().splitlines()
    lines += [line.replace(": 3 :", ": * :") for line in lines[-40:]]  # which override others
    text = "\n".join(lines)
    monkeypatch.setattr(reader.Rewards, "difference_with", lambda *_: None)
    quick = parse(text)
    assert len(taken) >= 3
    assert all(taken)
    for fault in ("nan", "1_0", "2", "0.5 :", "0,5"):
        with refused("line 61: "):
            parse("\n".join([*lines[:60], f"{lines[60].rsplit(None, 1)[0]} {fault}", *lines[61:]]))
    find_no_runs(monkeypatch)
    assert all(map(np.array_equal, quick.table, parse(text).table))


def test_a_run_with_colons_casts_doubt_on_a_run_without():
    moves, sights = (
        "".join(line.format(state) for state in range(20))
        for line in ("T: 0 : {} : 0 : 1\n", "O: 0 : {} : 0 1\n")
    )
    with refused("line 22: '0 1' has two readings"):
        parse(f"states: 20 actions: 1 observations: 2\n{moves}{sights}R: * : * : * : * 1")


def by_turns(seed):
    """A file that goes through the states, with all tables' lines for each. It may have a fault."""
    rng = random.Random(seed)
    agents, states, seen = rng.choice([0, 0, 1, 2]), rng.randint(2, 6), rng.randint(1, 3)
    names = rng.choice([range(seen), "xyz"[:seen]])
    each = max(agents, 1)
    colon = " :" * (agents == 2 or rng.random() < 0.3)
    header = f"agents: {agents}\n" * bool(agents) + f"states: {states}\nactions:\n" + "4\n" * each
    header += "observations:\n" + f"{' '.join(names) if names[0] else seen}\n" + "1\n" * (each - 1)
    lines = []
    for action, state in np.ndindex(4**each, states):
        place, share = f"{action} : {state} :", rng.choice([0, 0.25, 1])
        own = [f"R: {place} {rng.choice('*01')} : *{colon} {rng.randint(-2, 2)}"]
        own.append(f"T: {place} {rng.randrange(states)}{colon} 1")
        for name, chance in zip(names, [share, 1 - share, 0] if seen > 1 else [1], strict=False):
            own.append(f"O: {place} {name}{' 0' * (each - 1)}{colon} {chance}")
        lines += rng.sample(own, len(own)) + [""] * rng.randrange(2)
        if rng.random() < 0.1:
            lines.append(rng.choice(["# a comment", f"R: {place} * : 0{colon} 3"]))
    odd = ["O: 0 : 0 : 0 1", "O: 0 : 0 :\n1 0", "R: 0 : 0 : 5", "R: 1:0:0:*:1 R: 1:0:*:*:2", "T: 9"]
    lines.insert(rng.randrange(len(lines)), rng.choice(odd + [""] * 5))
    return header + "\n".join(lines)


def reading_of(text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = parse(text).table
        except decpomdp.DecPomdpError as error:
            return str(error)
    return [own.tolist() for own in table], [str(own.message) for own in caught]


def test_tables_by_turns_read_as_single_lines_do(taken, monkeypatch):
    """With the same warnings, and the same errors."""
    texts = [*map(by_turns, range(300))]
    quick = [*map(reading_of, texts)]
    assert sum(taken) > 100
    assert sum(isinstance(own, tuple) for own in quick) > 100
    find_no_runs(monkeypatch)
    assert quick == [*map(reading_of, texts)]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-32-le", "utf-32-be", "latin-1"]
)
def test_blocks_may_end_anywhere(encoding, tmp_path, monkeypatch):
    text = PUMP.replace("worn", "usé")
    (tmp_path / "pump").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    monkeypatch.setattr(reading, "_CHUNK", 7)
    assert reading.read_text(tmp_path / "pump") == text
    assert_same_tables(decpomdp.load(tmp_path / "pump"), parse(PUMP))


def test_games_are_refused_unless_all_earn_the_same():
    with refused("duel.zsposg: this is a zero-sum game"):
        decpomdp.load(CASE_FILES / "duel.zsposg")
    with refused("line 16: this gives each agent a reward of its own"):
        decpomdp.load(path := CASE_FILES / "two-rewards.posg")
    for equal in ("4 4", "* : 4 : 4"):
        model = parse(re.sub("-3 5|5 -3", equal, path.read_text()), "team.posg")
        assert model.expected_rewards[:, 0].tolist() == [0, 4, 4, 0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("tiger.pomdpx", "", "a POMDPX file. Instead, use the problem's .pomdp file"),
        ("tiger.xml", "<?xml version='1.0'?>\n<pomdpx version='0.1'>", "a POMDPX file"),
        ("tiger.PGMX.gz", "", "a ProbModelXML file"),
        ("sensors.txt", "TimeHorizon=3\nNumOfAgents=4", "a networked Dec-POMDP"),
        ("tiger.pg", "0 1  4 4", "a policy graph of pomdp-solve"),
        ("corridors.toi-dpomdp.agent0", PUMP, "one part of a toi-dpomdp set"),
    ],
)
def test_other_formats_are_named(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    for load in (decpomdp.load, decpomdp.Policy.load):
        with refused(f"we do not read {message}"):
            load(tmp_path / name)


def test_only_what_we_would_read_is_written(tmp_path):
    for name in ("tiger.pomdpx", "tiger.pg.gz", "tiger.zsposg"):
        with refused("we do not write that format"):
            built_in("tiger").save(tmp_path / name)
    built_in("tiger").save(path := tmp_path / "part.toi-dpomdp.dpomdp")
    assert_same_tables(decpomdp.load(path), built_in("tiger"))
