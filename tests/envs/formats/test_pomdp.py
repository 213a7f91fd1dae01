"""Cassandra's .pomdp format, the quick reading of runs, and the formats that are refused."""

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
from decpomdp.envs.formats.dpomdp import entries, reader, statements
from decpomdp.envs.models.tabular import TableModel

PUMP = (CASE_FILES / "pump.pomdp").read_text()
UNCOMMENTED = re.sub("#.*", "", PUMP)


def parse(text, name=""):
    return reader.parse_model([text], name)


def random_value(model):
    return decpomdp.evaluate(model.with_discount(1), "random", 5, episodes=2).exact


def test_the_sample_means_what_it_says():
    model = decpomdp.load(CASE_FILES / "pump.pomdp")
    assert random_value(model) == pytest.approx(-20.856349, abs=1e-6)
    assert_reads_as(model, PUMP)


SPELLINGS = {
    "one line": " ".join(UNCOMMENTED.split()),
    "a token a line": "\n".join(UNCOMMENTED.split()),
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
    with pytest.warns(UserWarning, match=f"{name} is written in the .dpomdp format") as caught:
        built_in("tiger").save(tmp_path / name)
    assert caught[0].filename == __file__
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


@pytest.mark.slow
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
    renamed = dataclasses.replace(model.names, states=tuple(states))
    model = TableModel(renamed, model.start, model.table, model.discount)
    model.save(path := tmp_path_factory.mktemp("models") / "model.POMDP")
    assert_same_tables(decpomdp.load(path), model)
    assert_reads_as(model, path.read_text())
    assert not re.search(r"agents|\de-", path.read_text())


@pytest.fixture
def read_at_once(monkeypatch):
    """A list that says, for each run of lines, whether it was read at once."""
    results = []
    enter_run = entries.EntryReader._enter_run

    def recording(self, run):
        results.append(enter_run(self, run))
        return results[-1]

    monkeypatch.setattr(entries.EntryReader, "_enter_run", recording)
    return results


def find_no_runs(monkeypatch):
    for patterns in ("_RUNS", "_PLAIN_RUNS"):
        monkeypatch.setattr(statements, patterns, ())


@pytest.mark.parametrize("name", ["big.pomdp", "big.dpomdp"])
def test_runs_of_lines_read_as_single_lines_do(name, read_at_once, tmp_path, monkeypatch):
    counts = (3,) if name == "big.pomdp" else (2, 2)
    model = random_model(0, counts, counts, 9)
    model.save(tmp_path / name)
    lines = (tmp_path / name).read_text().splitlines()
    lines += [line.replace(": 3 :", ": * :") for line in lines[-40:]]  # which override others
    text = "\n".join(lines)
    monkeypatch.setattr(reader.RewardLookup, "madp_warning", lambda *_: None)
    quick = parse(text)
    assert len(read_at_once) >= 3
    assert all(read_at_once)
    for fault in ("nan", "1_0", "2", "0.5 :", "0,5"):
        with refused("line 61: "):
            parse("\n".join([*lines[:60], f"{lines[60].rsplit(None, 1)[0]} {fault}", *lines[61:]]))
    find_no_runs(monkeypatch)
    assert all(map(np.array_equal, quick.table, parse(text).table))


def test_a_run_with_colons_makes_a_run_without_them_ambiguous():
    transitions, observations = (
        "".join(line.format(state) for state in range(20))
        for line in ("T: 0 : {} : 0 : 1\n", "O: 0 : {} : 0 1\n")
    )
    with refused("line 22: '0 1' has two readings"):
        parse(
            f"states: 20 actions: 1 observations: 2\n{transitions}{observations}R: * : * : * : * 1"
        )


def interleaved_file(seed):
    """Make a file that has its T:, O: and R: lines state by state. It may have a fault."""
    rng = random.Random(seed)
    declared_agents = rng.choice([0, 0, 1, 2])  # 0 for a .pomdp file
    agents = max(declared_agents, 1)
    states = rng.randint(2, 6)
    observations = rng.randint(1, 3)
    names = rng.choice([range(observations), "xyz"[:observations]])
    colon = " :" if agents == 2 or rng.random() < 0.3 else ""
    header = f"agents: {agents}\n" if declared_agents else ""
    header += f"states: {states}\nactions:\n" + "4\n" * agents
    header += f"observations:\n{' '.join(names) if names[0] else observations}\n"
    header += "1\n" * (agents - 1)
    lines = []
    for action, state in np.ndindex(4**agents, states):
        place = f"{action} : {state} :"
        share = rng.choice([0, 0.25, 1])
        chances = [share, 1 - share, 0] if observations > 1 else [1]
        group = [f"R: {place} {rng.choice('*01')} : *{colon} {rng.randint(-2, 2)}"]
        group.append(f"T: {place} {rng.randrange(states)}{colon} 1")
        for name, chance in zip(names, chances, strict=False):
            group.append(f"O: {place} {name}{' 0' * (agents - 1)}{colon} {chance}")
        lines += rng.sample(group, len(group)) + [""] * rng.randrange(2)
        if rng.random() < 0.1:
            lines.append(rng.choice(["# a comment", f"R: {place} * : 0{colon} 3"]))
    odd = ["O: 0 : 0 : 0 1", "O: 0 : 0 :\n1 0", "R: 0 : 0 : 5", "R: 1:0:0:*:1 R: 1:0:*:*:2", "T: 9"]
    lines.insert(rng.randrange(len(lines)), rng.choice(odd + [""] * 5))
    return header + "\n".join(lines)


def reading_of(text):
    """Return the table with its warnings, or else the error's text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = parse(text).table
        except decpomdp.DecPomdpError as error:
            return str(error)
    return [column.tolist() for column in table], [str(warning.message) for warning in caught]


@pytest.mark.slow
def test_mixed_runs_give_the_tables_warnings_and_errors_of_single_lines(read_at_once, monkeypatch):
    texts = [*map(interleaved_file, range(300))]
    quick = [*map(reading_of, texts)]
    assert sum(read_at_once) > 100
    assert sum(isinstance(result, tuple) for result in quick) > 100
    find_no_runs(monkeypatch)
    assert quick == [*map(reading_of, texts)]


def test_games_are_refused_unless_all_earn_the_same():
    with refused("duel.zsposg: this is a zero-sum game"):
        decpomdp.load(CASE_FILES / "duel.zsposg")
    with refused("line 16: this gives each agent a reward of its own"):
        decpomdp.load(path := CASE_FILES / "two-rewards.posg")
    for equal in ("4 4", "* : 4 : 4"):
        model = parse(re.sub("-3 5|5 -3", equal, path.read_text()), "team.posg")
        assert model.expected_rewards[:, 0].tolist() == [0, 4, 4, 0]


@pytest.mark.parametrize("suffix", [".PGMX.gz", ".ndpomdp", ".toi-dpomdp.agent0"])
def test_other_formats_are_neither_read_nor_written(suffix, tmp_path):
    (path := tmp_path / f"pump{suffix}").write_text(PUMP)
    for use in (decpomdp.load, built_in("tiger").save):
        with refused(f": {suffix.lower().removesuffix('.gz')} files are not supported"):
            use(path)
    with refused("not a policy file"):
        decpomdp.Policy.load(path)


def test_another_format_under_a_plain_name_is_refused_at_its_first_line():
    with refused("line 1: expected a section such as 'states:', not .<.xml"):
        parse("<?xml version='1.0'?>\n<pomdpx version='0.1'>", "tiger.xml")


def test_only_what_we_would_read_is_written(tmp_path):
    with refused("a .zsposg file is a zero-sum game"):
        built_in("tiger").save(tmp_path / "tiger.zsposg")
    built_in("tiger").save(path := tmp_path / "part.toi-dpomdp.dpomdp")
    assert_same_tables(decpomdp.load(path), built_in("tiger"))
