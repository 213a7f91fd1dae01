"""Reading and writing .dpomdp files."""

import csv
import dataclasses
import gzip
import re
import subprocess
import sys
import warnings

import pytest
from conftest import PUBLIC, SAMPLES, built_in, needs_public_files, refused
from hypothesis import given
from hypothesis import strategies as st
from references import assert_same_tables, plain_mdp_value, random_model

import decpomdp
from decpomdp.envs.formats.dpomdp import reader
from decpomdp.envs.models.tabular import TableModel


def parse_model(text):
    return reader.parse_model([text])


TEXT = (SAMPLES / "corridor.dpomdp").read_text()
MODEL = parse_model(TEXT)
EXPECTED = (
    list(csv.DictReader((PUBLIC / "expected.csv").read_text().splitlines()))
    if PUBLIC.is_dir()
    else []
)
UNIFORM = "T: * :\nuniform\nO: * :\nuniform\n"
allows_rounded_rows = pytest.mark.filterwarnings("ignore:rescaled rounded rows")


def test_the_sample_means_what_it_says():
    assert MODEL.discount == 0.95
    assert MODEL.transition_matrix(("go", "push")).toarray().round(9).tolist() == [
        [0.2, 0.8, 0],
        [0.1, 0.2, 0.7],
        [0, 0, 1],
    ]
    assert MODEL.observation_matrix(("rest", "wait")).toarray()[2].tolist() == [0, 0, 0.5, 0.5]
    assert MODEL.expected_rewards[0, 1] == pytest.approx(0.7 * 20 - 0.3)
    assert [outcome.reward for outcome in MODEL.outcomes("far", ("rest", "pull"))] == [
        -1,
        -1,
        -1,
        4.5,
    ]
    assert [outcome.reward for outcome in MODEL.outcomes("near", ("go", "wait"))][4:] == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.slow
@needs_public_files
@allows_rounded_rows
@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_public_files_give_the_expected_values_also_when_rewritten(row, tmp_path):
    original = decpomdp.load(PUBLIC / row["file"])
    original.save(tmp_path / "copy.dpomdp")
    for model in (original, decpomdp.load(tmp_path / "copy.dpomdp")):
        assert (len(model.states), model.discount) == (int(row["states"]), float(row["discount"]))
        assert model.spaces.action_counts == tuple(map(int, row["actions"].split()))
        assert model.spaces.observation_counts == tuple(map(int, row["observations"].split()))
        plain = model.with_discount(1)
        random = decpomdp.evaluate(plain, "random", 5, episodes=2).exact
        assert random == pytest.approx(float(row["random_value_h5"]), abs=1e-6)
        assert plain_mdp_value(plain, 5) == pytest.approx(float(row["mdp_bound_h5"]), abs=1e-6)


@needs_public_files
@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("dectiger_competitive", r"line \d+: this gives each agent a reward of its own"),
        ("parr.95", "missing section: 'states:'"),
        ("sdms-aspirateur", r"line \d+: 'move move' stands where a state belongs"),
        (
            "transitions-missing",
            r"no transitions for joint action 'go rest' in state 'near'.*and \d+ more",
        ),
    ],
)
def test_invalid_public_files_get_their_message(file, message):
    with refused(f"{file}.dpomdp.*{message}"):
        decpomdp.load(PUBLIC / "invalid" / f"{file}.dpomdp")


@needs_public_files
def test_every_statement_of_the_format_example_is_understood():
    """MADP's example is no valid model: some indices are too large, and its rows are off."""
    lines = (PUBLIC / "format-example.dpomdp").read_text().split("\n")
    for _ in range(20):
        with pytest.raises(decpomdp.DecPomdpError) as caught:
            parse_model("\n".join(lines))
        if not (found := re.match(r"line (\d+): (.*)", str(caught.value))):
            break
        assert "index" in found[2]
        lines[int(found[1]) - 1] = re.sub(r"\b[2-9]\b(?!\.)", "0", lines[int(found[1]) - 1])
    assert "probabilities" in str(caught.value)


HEADER_END = TEXT.index("T: *")
SPELLINGS = {
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "dos end of file": TEXT + "\x1a",
    "latin-1 in a comment": ("# déjà vu\n" + TEXT).encode("latin-1"),
    "gzip": gzip.compress(TEXT.encode()),
    "tabs": TEXT.replace(" ", "\t"),
    "comments": TEXT.replace("\n", '  # it\'s so: "really"\n\n'),
    "no last newline": TEXT.strip(),
    "case": re.sub(
        r"agents|states|values|reward|uniform|identity", lambda word: word[0].upper(), TEXT
    ).replace("T:", "t:"),
    "script": TEXT.replace("near", "близко").replace("push", "押す"),
    "quotes": re.sub(r"near|go|push|uniform|reward", r'"\g<0>"', TEXT),
    "numbers": TEXT.replace("0.5", ".5").replace(": 20", ": +20").replace("0.1", "1e-1"),
    "numbers as names": TEXT.replace("near", "7").replace("middle", "0").replace("far", "1"),
    "no values": TEXT.replace("values: reward\n", ""),
    "header last": TEXT[HEADER_END:] + TEXT[:HEADER_END],
    "named agents": TEXT.replace("agents: 2", "agents: ann bo"),
    "start_include": TEXT.replace("start:\n0.5 0.5 0", "start_include: near middle"),
    "start exclude": TEXT.replace("start:\n0.5 0.5 0", "start exclude: far"),
    "short reward": TEXT.replace("R: * : * : * : * : -1", "R: * : * : -1"),
    "overridden": TEXT.replace(
        "T: * :\n", "T: * : * : far : 1\nR: go push : * : * : * : 9\nT: * : * : * : 0\nT: * :\n"
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_one_model(spelling, tmp_path):
    content = SPELLINGS[spelling]
    (tmp_path / "model").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_same_tables(decpomdp.load(tmp_path / "model"), MODEL)


def test_costs_are_negative_rewards():
    assert (
        parse_model(TEXT.replace("reward", "cost")).expected_rewards == -MODEL.expected_rewards
    ).all()


def test_a_row_rounded_to_six_decimals_is_not_said_to_sum_to_1():
    with pytest.warns(UserWarning, match="sum to 1.000002"):
        parse_model(TEXT.replace("0.1 0.2 0.7", "0.166667 0.166667 0.666668"))


def test_rounded_rows_get_one_warning():
    with pytest.warns(UserWarning, match="sum to 0.999.*1 more") as caught:
        model = parse_model(
            TEXT.replace("0.1 0.2 0.7", "0.333 0.333 0.333")
            .replace("0.25 0.75", "0.25 0.749", 1)
            .replace("O: go *", "O: go push")
            .replace(": -1", ": 0")
        )
    assert len(caught) == 1
    assert model.transition_matrix(0)[1, 1] == pytest.approx(1 / 3)


def test_rows_that_are_never_used_may_be_missing():
    model = parse_model(
        "agents: 1\nstates: a b\nstart: a\nactions:\n1\nobservations:\n1\n"
        "T: 0 : a : a : 1\nO: 0 : a : 0 : 1"
    )
    assert model.outcomes("a", 0) == [(0, 0, 1, 0)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1 0.2 0.7", "0.1 0.2 0.6", "joint action 'go push' in state 'middle' sum to 0.9"),
        ("0.1 0.2 0.7", "0.1 0.9", "line 18: this 'T:' needs 3 numbers, but has 2"),
        (": 0.8", ": 0,8", "line 16: .*the decimal mark is a point"),
        (": 20", ": :", "line 31: this 'R:' needs 1 number, but has 0"),
        (": 20", ": nan", "line 31: expected a finite number"),
        (
            "go push : middle : far",
            "go push : midle : far",
            "line 31: unknown state 'midle'. Did you mean 'middle'",
        ),
        ("O: 5", "O: 6", "line 26: the index of the joint action must be at most 5"),
        ("discount:", "discont:", "line 3: unknown section 'discont'"),
        ("push pull wait\n", "", "line 8: 'actions:' needs one line for each of 2 agents"),
        ("agents: 2", "agents: 2\nagents: 2", "line 3: a second 'agents:' section"),
    ],
)
def test_a_faulty_file_is_told_where(old, new, message):
    with refused(message):
        parse_model(TEXT.replace(old, new))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
@pytest.mark.parametrize(
    "text",
    [
        "agents: 1\nstates: 1000000000\nactions:\n1\nobservations:\n1\n",
        "agents: 40\nstates: 2\nactions:\n" + "2\n" * 40 + "observations:\n" + "2\n" * 40,
        "agents: 1\nstates: 100000\nactions:\n9\nobservations:\n9\n" + UNIFORM,
        "agents: 1\nstates: 2000\nactions:\n1\nobservations:\n2000\n" + UNIFORM,
        None,
    ],
    ids=["states", "agents", "wildcards", "product", "gzip"],
)
def test_huge_models_are_refused_within_2_gb(text, tmp_path):
    import resource

    (tmp_path / "huge").write_bytes(text.encode() if text else gzip.compress(b" " * 2**24) * 200)
    ended = subprocess.run(
        [sys.executable, "-m", "decpomdp", "info", tmp_path / "huge"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)),
        capture_output=True,
        text=True,
    )
    assert (ended.returncode, "limit" in ended.stderr) == (2, True), ended.stderr


counts = st.integers(1, 3)
names = st.lists(
    st.text(max_size=6) | st.sampled_from(["*", "1", "0", "uniform", "a b", "a_b"]),
    min_size=3,
    max_size=3,
    unique=True,
)


@pytest.mark.slow
@given(st.integers(0, 99), st.lists(st.tuples(counts, counts), min_size=1, max_size=3), names)
def test_writing_and_reading_gives_the_same_model_in_strict_syntax(
    tmp_path_factory, seed, sizes, labels
):
    model = random_model(seed, *zip(*sizes, strict=True))
    actions = tuple(tuple(labels[:count]) for count, _ in sizes)
    renamed = dataclasses.replace(model.names, states=tuple(labels), actions=actions)
    model = TableModel(renamed, model.start, model.table, model.discount)
    path = tmp_path_factory.mktemp("models") / "model.dpomdp"
    model.save(path)
    assert_same_tables(decpomdp.load(path), model)
    assert all(
        re.fullmatch(r"[A-Za-z][\w-]*:?|-?\d[\d.e+-]*|[:*]", word, re.ASCII)
        for word in path.read_text().split()
    )


PIECES = [
    "*",
    ":",
    "\n",
    "-1",
    "1e400",
    "9" * 30,
    "0",
    "2",
    '"',
    "uniform",
    "identity",
    "T:",
    "start:",
    "²",
    "\0",
    "",
]


@given(st.lists(st.tuples(st.integers(0, 400), st.sampled_from(PIECES)), min_size=1, max_size=4))
def test_a_mutated_file_gives_a_valid_model_or_our_error(changes):
    pieces = re.split(r"(\s+)", TEXT)
    for place, piece in changes:
        pieces[place % len(pieces)] = piece
    try:
        with warnings.catch_warnings(action="ignore"):
            model = parse_model("".join(pieces))
    except decpomdp.DecPomdpError as error:
        assert str(error)
    else:
        assert decpomdp.evaluate(model, "random", 3, episodes=500).agrees


def test_a_gz_name_is_compressed(tmp_path):
    built_in("box_pushing").save(tmp_path / "box.dpomdp.gz")
    assert gzip.decompress((tmp_path / "box.dpomdp.gz").read_bytes()).startswith(b"agents: 2")
    assert_same_tables(decpomdp.load(tmp_path / "box.dpomdp.gz"), built_in("box_pushing"))
