"""The policies of pomdp-solve and SARSOP."""

import gzip
import json
import math
import re
import shutil

import numpy as np
import pytest
from conftest import CASE_FILES, refused

import decpomdp
from decpomdp.policies.policy import nearest_policy, read_policy
from decpomdp.policies.solvers import vectors
from decpomdp.policies.solvers.vectors import VectorPolicy

COIN = CASE_FILES / "coin.pomdp"
TEXTS = {kind: (CASE_FILES / f"coin.{kind}").read_text() for kind in ("pg", "alpha", "policy")}
FOR_EVER, FOUR_STEPS = 14.622598, 3.631765


@pytest.fixture
def saved(tmp_path):
    def path_of(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return path_of


@pytest.fixture
def never_closing(monkeypatch):
    monkeypatch.setattr(vectors, "MOST_BELIEFS", 0)


def exact(model, policy, horizon=None):
    return decpomdp.evaluate(model, policy, horizon, episodes=2).exact


def sarsop(actions, seen, values):
    lines = [
        f'<Vector action="{action}" obsValue="{part}">{" ".join(map(str, vector))}</Vector>'
        for action, part, vector in zip(actions, seen, values.tolist(), strict=True)
    ]
    sizes = f'vectorLength="{values.shape[1]}" numObsValue="{max(seen) + 1}"'
    return "\n".join([f"<Policy><AlphaVector {sizes}>", *lines, "</AlphaVector></Policy>"])


def plain_value(model, actions, seen, values, masses, steps):
    """Recurse over histories, with each belief as a dense vector that is not normalised."""
    if not steps or not masses.any():
        return 0
    by_part = masses.reshape(-1, values.shape[1])
    worth = np.where(by_part[seen].any(axis=1), (by_part[seen] * values).sum(axis=1), -np.inf)
    action = actions[worth.argmax()]
    following = np.zeros((len(model.observations[0]), len(masses)))
    for state, mass in enumerate(masses):
        for after, observation, chance, _ in model.outcomes(state, int(action)):
            following[observation, after] += mass * chance
    later = sum(plain_value(model, actions, seen, values, row, steps - 1) for row in following)
    return masses @ model.expected_rewards[action] + model.discount * later


@pytest.mark.parametrize("kind", TEXTS)
def test_three_files_hold_one_policy(kind, saved):
    assert exact(COIN, CASE_FILES / f"coin.{kind}") == pytest.approx(FOR_EVER, abs=1e-6)
    assert exact(COIN, CASE_FILES / f"coin.{kind}", 4) == pytest.approx(FOUR_STEPS, abs=1e-6)
    windows = b"\xef\xbb\xbf\r\n" + TEXTS[kind].replace("\n", "\r\n\r\n").encode()
    policy = decpomdp.Policy.load(saved(f"COIN.{kind.upper()}.gz", gzip.compress(windows)), COIN)
    assert exact(COIN, policy) == pytest.approx(FOR_EVER, abs=1e-6)
    with refused(f"a .{kind} file can be read only with the model that was solved"):
        decpomdp.Policy.load(CASE_FILES / f"coin.{kind}")
    with refused("this policy is for one agent, and the model has 2"):
        exact("tiger", CASE_FILES / f"coin.{kind}", 2)


def test_our_own_policy_may_have_such_a_name(tmp_path):
    decpomdp.Policy.load(CASE_FILES / "coin.pg", COIN).save(tmp_path / "ours.policy")
    assert decpomdp.Policy.load(tmp_path / "ours.policy").graphs[0].start == 1


def test_costs_are_negated_in_the_vectors_too(saved):
    text = COIN.read_text().replace("values: reward", "values: cost")
    costs = saved(
        "costs.pomdp", re.sub(r"\* (-?)(?=\d)", lambda sign: "* " if sign[1] else "* -", text)
    )
    for kind in ("pg", "alpha"):
        assert exact(costs, CASE_FILES / f"coin.{kind}") == pytest.approx(FOR_EVER, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_vectors_with_a_seen_part_earn_what_a_plain_recursion_does(seed, saved):
    text = (CASE_FILES / "door.pomdpx").read_text().replace(">1 0 0<", ">0.6 0.4 0<")
    model = decpomdp.load(saved("door.pomdpx", text))
    rng = np.random.default_rng(seed)
    seen, actions = rng.permutation(15) % 3, rng.choice(3, 15, p=[0.3, 0.5, 0.2])
    angles = rng.random(15) * np.pi / 2  # so that each vector is the best somewhere
    values = np.column_stack([np.cos(angles), np.sin(angles)])
    starts = model.start * (np.arange(6) // 2 == np.arange(3)[:, None])
    wanted = sum(plain_value(model, actions, seen, values, start, 5) for start in starts)
    path = saved("door.policy", sarsop(actions, seen, values))
    assert exact(model, path, 5) == pytest.approx(wanted)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vectors, "MOST_BELIEFS", 0)
        assert exact(model, path, 5) == pytest.approx(wanted)
    with refused("seen part of the state, which this model's observations do not tell"):
        exact(saved("blind.pomdpx", text.replace('"true"', '"false"')), path)


def test_a_sparse_vector_is_zero_elsewhere(saved):
    text = """<Policy type="value"><AlphaVector vectorLength="2" numObsValue="1" numVectors="2">
        <SparseVector action="1" obsValue="0"><Entry>1 3</Entry></SparseVector>
        <SparseVector action="0" obsValue="0"><Entry>1 -1</Entry> <Entry>0 5</Entry></SparseVector>
        </AlphaVector></Policy>"""
    assert exact(COIN, saved("a.policy", text), 1) == pytest.approx(-2)
    assert exact(COIN, saved("a.policy", text.replace("1 3", "1 4.5")), 1) == pytest.approx(-10)


@pytest.mark.slow
@pytest.mark.usefixtures("never_closing")
def test_vectors_that_do_not_close_track_their_belief():
    path = CASE_FILES / "coin.alpha"
    with refused("too many beliefs to be written as a controller"):
        decpomdp.Policy.load(path, COIN)
    found = decpomdp.evaluate(COIN, path, episodes=1000, effort=0.0001)
    assert found.exact is None
    assert found.bracket[0] <= FOR_EVER <= found.bracket[1]
    assert found.mean == pytest.approx(FOR_EVER, abs=4 * found.standard_error)
    in_env = decpomdp.evaluate(COIN, path, 4, episodes=100, env=True)
    assert in_env.exact == pytest.approx(FOUR_STEPS, abs=1e-6)
    assert in_env.agrees


@pytest.mark.usefixtures("never_closing")
def test_an_approximation_says_so():
    policy = read_policy(CASE_FILES / "coin.alpha", decpomdp.load(COIN))
    assert isinstance(policy, VectorPolicy)
    with pytest.warns(UserWarning, match="4 nodes that only approximates them"):
        assert exact(COIN, nearest_policy(policy)) == pytest.approx(FOR_EVER, abs=1e-6)


def test_missing_edges(saved):
    """After `look` the agent sees the state, and after the other actions always observation 0."""
    model = saved(
        "look.pomdp",
        "discount: 0.5 states: 2 actions: look a b observations: 2 T: * identity O: * : * : 0 1 "
        "O: look 1 0 0 1 R: a : 0 : * : * 4 R: b : 1 : * : * 4 R: a : 1 : * : * -9 "
        "R: b : 0 : * : * -9",
    )
    assert exact(model, saved("a.pg", "7 1 7 X\n3 0 7 5\n5 2 5 -\n")) == pytest.approx(4)
    # The node that looks would lack an edge, so it is no start.
    assert exact(model, saved("a.pg", "7 1 7 X\n3 0 7 X\n")) == pytest.approx(-5)
    with refused("can come to an observation whose edge is X or -"):
        exact(model, saved("a.pg", "0 0 0 X\n"))


def test_a_run_that_has_not_converged(saved):
    """These are the files of one epoch, whose edges lead to the only vector of the epoch before."""
    path = saved("short.pg", "0 1 0 0\n1 2 0 0\n2 0 0 0\n")
    with pytest.warns(UserWarning, match="is taken as written.*had not converged"):
        assert exact(COIN, path) == pytest.approx(-0.5 + 0.9 * -100)
    saved("short.alpha", "1\n-30 10\n\n2\n-0.5 -0.5\n\n0\n8 -12\n")
    with refused("its edges do not fit the vectors in .*short.alpha"):
        exact(COIN, path)


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("pg", "0 3", "0 9", "line 2: there is no node 9. It may be that pomdp-solve had not"),
        ("pg", "0 3", "0", "line 2: expected a node, its action, and an edge for each of"),
        ("pg", "1 2 ", "1 3 ", "line 2: the action must be a number from 0 to 2"),
        ("pg", "1 2  0 3", "1 2  0 3\n1 2  0 3", "line 2: each node needs a number of its own"),
        ("alpha", " 1.1603383286", "", "line 2: this vector has 1 numbers, and the model has 2"),
        ("alpha", "13.0459", "13,0459", "line 5: expected a finite number"),
        ("alpha", "-16.8396616714 23.1603383286", "", "line 13: this action has no vector"),
        ("policy", 'Length="2"', 'Length="3"', "line 3: this policy is for another model"),
        ("policy", 'Vectors="5"', 'Vectors="6"', "line 3: numVectors is 6, but there are 5"),
        ("policy", "23.1603", "", "line 4: it has 1 numbers, and vectorLength is 2"),
        ("policy", 'obsValue="0"', 'obsValue="1"', "line 4: the obsValue must be a number from 0"),
        ("policy", '"value"', '"graph"', "line 2: policies of type 'graph' are not read"),
        ("policy", "</AlphaVector> </Policy>", "", "not well-formed XML"),
    ],
)
def test_faults_are_named_with_their_line(kind, old, new, message, saved):
    with refused(message):
        decpomdp.Policy.load(saved(f"a.{kind}", TEXTS[kind].replace(old, new, 1)), COIN)


@pytest.mark.slow
def test_other_uses_in_python():
    files = {kind: CASE_FILES / f"coin.{kind}" for kind in TEXTS}
    rows = decpomdp.compare(COIN, 4, files, planners=[], episodes=10, best_known=False).rows
    assert [row.value for row in rows[1:]] == pytest.approx([FOUR_STEPS] * 3, abs=1e-6)
    solution = decpomdp.solve(COIN, math.inf, start=files["policy"], target=14.6)
    assert solution.value == pytest.approx(FOR_EVER, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("closes", [True, False])
def test_the_command_line(closes, cli, request, tmp_path):
    if not closes:
        request.getfixturevalue("never_closing")
    for name in ("coin.pomdp", "coin.alpha"):
        shutil.copy(CASE_FILES / name, tmp_path)
    found = json.loads(
        cli(
            *["evaluate", "coin.pomdp", "coin.alpha", "--horizon", "4", "--episodes", "9", "--json"]
        )
    )
    assert found["exact"] == pytest.approx(FOUR_STEPS, abs=1e-6)
    assert "call-tails" in cli("show", "coin.alpha", "--model", "coin.pomdp", "--steps", "3")
    assert "toss" in cli("replay", "coin.pomdp", "coin.alpha", "--horizon", "2")
    assert "give --model" in cli("show", "coin.alpha", status=2)
    cli(
        *[
            "report",
            "coin.pomdp",
            "--horizon",
            "3",
            "--points",
            "1",
            "--policy",
            "coin.alpha",
            "--episodes",
            "9",
        ]
    )
    assert "coin.alpha" in (tmp_path / "report.html").read_text()
