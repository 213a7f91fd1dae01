"""Tables are built and walked in blocks: in little memory, and with the same result."""

import hashlib
import json
import tracemalloc
import warnings

import numpy as np
import pytest
from conftest import SAMPLES, refused
from hypothesis import given
from hypothesis import strategies as st

import decpomdp
from decpomdp import Model
from decpomdp.core import arrays
from decpomdp.envs.builders import rules
from decpomdp.envs.models import simulator

UNIFORM = """agents: 1\nstates: 300\nactions:\n4\nobservations:\n{}
T: * :\nuniform\nO: * :\nuniform\nR: * : * : * : * : 1\n"""


@pytest.fixture
def block_size(monkeypatch):
    def choose(size):
        for module in (arrays, rules):
            monkeypatch.setattr(module, "BLOCK", size)

    return choose


def digest(model):
    """Digest every bit of a model, as the key of a stored sweep cell does."""
    names = json.dumps([model.agents, model.actions, model.observations, model.discount])
    numbers = np.concatenate([model.start, *model.table]).astype("<f8")
    return hashlib.sha256(names.encode() + numbers.tobytes()).hexdigest()


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@given(st.lists(st.integers(0, 9), max_size=30), st.integers(1, 8))
def test_blocks_cover_the_rows_and_are_bounded_and_full(lengths, size):
    covered = []
    for begin, end in arrays.row_blocks(arrays.offsets(np.array(lengths, int)), size):
        covered += range(begin, end)
        assert end - begin == 1 or (sum(lengths[begin:end]) <= size and 1 < end - begin <= size)
        assert end in (len(lengths), begin + size) or sum(lengths[begin : end + 1]) > size
    assert covered == list(range(len(lengths)))


def untidy(state, actions):
    """Yield repeated and impossible outcomes in rounded rows, and none in unreachable state 7."""
    for place in range(0 if state == 7 else 6):
        next_state = (state + actions[0] + place * place) % 7
        yield (
            next_state,
            (place % 2, 0),
            (0.333, 0.0, 0.111)[place % 3] * 1.125,
            -0.5 * (place == 5),
        )


SOURCES = {
    "rules": lambda: Model.from_rules(
        0, untidy, actions=[2, 3], observations=[2, 1], states=range(7, -1, -1)
    ),
    "arrays": lambda: Model.from_arrays(
        [[[0.333, 0.666, 0], [1, 0, 0], [0, 0.1, 0.2]], [[0.3, 0.7, 0], [0, 1, 0], [0, 0, 0]]],
        [[[0.1, 0.9], [0, 0.999], [0, 0]]] * 2,
        np.arange(36).reshape(2, 3, 3, 2) / 7,
        [1, 0, 0],
        actions=[2],
        observations=[2],
    ),
    "file": lambda: decpomdp.load(SAMPLES / "corridor.dpomdp"),
}
PINNED = {
    "rules": [
        "8d7aca6229df",
        "0c09a5da2779",
        "the outcome probabilities of joint action '0 0' in state '6' "
        "sum to 0.999 (and 41 more like it)",
    ],
    "arrays": [
        "07a89bd235e2",
        "e7a51791564c",
        "the transition probabilities of joint action '0' in state '0' "
        "sum to 0.999 (and 2 more like it)",
    ],
    "file": ["9daebfeea830", "29d1e2c02268"],
}  # from version 0.1.0


@pytest.mark.parametrize("size", [1, 5, 2**15])
@pytest.mark.parametrize("source", SOURCES)
def test_every_block_size_gives_the_bits_that_stored_files_know(source, size, block_size):
    block_size(size)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = SOURCES[source]()
    messages = [str(warning.message) for warning in caught]
    said = [message.partition(": ")[2] for message in messages if "MADP" not in message]
    assert [digest(model)[:12], model.fingerprint[:12], *said] == PINNED[source]
    assert all(warning.filename == __file__ for warning in caught)


def test_views_and_draws_do_not_depend_on_the_block_size(block_size, tmp_path):
    def views():
        model = SOURCES["file"]()
        model.save(tmp_path / "copy")
        states, actions = np.arange(300) % 3, [np.arange(300) % 2, np.arange(300) // 100]
        after, seen, rewards = model.simulator.step(states, actions, np.random.default_rng(0))
        return np.concatenate(
            [after, *seen, rewards, decpomdp.load(tmp_path / "copy").table.reward]
            + [model.observation_matrix(action).toarray().ravel() for action in range(6)]
        )

    whole = views()
    block_size(1)
    assert views() == pytest.approx(whole, abs=1e-15)


@pytest.mark.parametrize(
    ("chance", "reward", "message"),
    [
        (-1, 0, "joint action '1' in state '2' include -1$"),
        (1, np.inf, "reward of joint action '1' in state '2' is inf"),
        (0.5, 0, r"joint action '0' in state '3' sum to 0.5, not 1 \(and 1 more like it\)"),
        (0, 0, r"no outcomes for joint action '0' in state '3', which can be reached \(and 1 more"),
    ],
)
def test_a_fault_in_a_later_block_is_placed(chance, reward, message, block_size):
    def outcomes(state, actions):
        faulty = (state, *actions) in ((2, 1), (3, 0))
        yield min(state + 1, 3), (0,), *((chance, reward) if faulty else (1, 0))

    block_size(2)
    with refused(message):
        Model.from_rules(0, outcomes, actions=[2], observations=[1])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["rules", "arrays", "file", "file of transitions"])
def test_building_takes_at_most_50_bytes_an_outcome(source, block_size, tmp_path):
    block_size(2**10)
    (tmp_path / "model").write_text(UNIFORM.format(3 if source == "file" else 1))
    dense = np.full((4, 300, 300), 1 / 300), np.ones((4, 300, 1)), np.ones((4, 300))
    build = {
        "rules": lambda: decpomdp.load("tiger", agents=6),
        "arrays": lambda: Model.from_arrays(*dense, dense[0][0, 0], actions=[4], observations=[1]),
    }.get(source, lambda: decpomdp.load(tmp_path / "model"))
    model, peak = peak_bytes(build)
    assert peak <= 50 * len(model.table.reward)


@pytest.mark.slow
def test_stepping_keeps_little_beside_the_table(block_size, monkeypatch):
    block_size(2**10)
    monkeypatch.setattr(simulator, "MAX_CACHED_OUTCOMES", 2**10)
    model = decpomdp.load("tiger", agents=6)
    for env in (decpomdp.vector_env(model, 500, num_envs=2), decpomdp.gym_env(model, 500)):
        env.reset(seed=0)
        _, peak = peak_bytes(lambda e=env: [e.step(e.action_space.sample())[1] for _ in range(500)])
        assert peak <= 10 * len(model.table.reward)


def test_saving_never_holds_the_whole_text(block_size, tmp_path):
    block_size(2**10)
    model = decpomdp.load("tiger", agents=5)
    model.transition_matrix(0)  # imports SciPy
    _, peak = peak_bytes(lambda: model.save(tmp_path / "model"))
    assert peak < (tmp_path / "model").stat().st_size / 2
