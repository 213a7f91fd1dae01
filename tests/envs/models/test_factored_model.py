"""FactoredModel itself: its checks, its table, its file and its envs."""

import collections
import pickle

import numpy as np
import pytest
from conftest import SAMPLES, built_in, refused
from factors import both_ways, multiplied_out, network, random_arguments, random_factored
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as conformance
from references import assert_same_tables
from scipy import stats

import decpomdp

STAY = [[[1, 0], [0.5, 0.5]], [[0, 1], [0.5, 0.5]]]


def lamp(**changes):
    arguments = {
        "start": {"lamp": {"off": 0.25, "on": 0.75}},
        "actions": {"ann": ["wait", "toss"]},
        "transitions": {"lamp": (["lamp", "ann"], STAY)},
        "observations": {"ann": (["lamp'"], [[0.9, 0.1], [0.2, 0.8]], ["dark", "bright"])},
        "rewards": [(["lamp'"], [0, 1]), (["ann"], [0, -0.125])],
        "discount": 0.9,
    }
    return decpomdp.FactoredModel(**arguments | changes)


@pytest.mark.parametrize("seed", range(25))
def test_flattening_equals_the_plain_product(seed):
    model = random_factored(seed)
    promised = model.entries_to_flatten
    assert_same_tables(model.flatten(), multiplied_out(**random_arguments(seed)))
    assert (promised, model.entries_to_flatten) == (len(model.flatten().table.reward), 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"transitions": {"lamp": (["lamp", "ann"], [[[1, 0], [0.5, 0.4]], STAY[1]])}},
            "the transition of lamp at lamp=off, ann=toss sums to 0.9, not 1",
        ),
        (
            {"observations": {"ann": (["lamp'"], [[1, 0], [np.nan, 1]])}},
            "the observation of ann at lamp'=on has the probability nan",
        ),
        (
            {"transitions": {"lamp": (["lamp"], STAY)}},
            r"of lamp must have shape \(2, 2\), for lamp, its own value; not \(2, 2, 2\)",
        ),
        ({"rewards": [(["ann"], [0, np.inf])]}, r"rewards\[0\] at ann=toss is inf"),
        ({"rewards": [(["lump"], [0, 1])]}, r"rewards\[0\]: unknown parent 'lump'"),
        ({"rewards": [(["ann", "ann"], np.eye(2))]}, "has the parent ann twice"),
        ({"rewards": [({"ann", "lamp"}, np.eye(2))]}, "must be a list of names"),
        ({"rewards": [[0, 1, 2]]}, r"must be a pair \(parents, table\)"),
        ({"transitions": {}}, "no factor for the variable lamp"),
        ({"observations": {"bo": ([], [1])}}, "unknown agent 'bo'"),
        ({"transitions": {"lamp": (["lamp'"], np.eye(2))}}, "in a circle: lamp' -> lamp'"),
        ({"actions": {"lamp": 2}}, "names both a variable and an agent"),
        ({"start": {"lamp'": [1, 0]}}, "does not end in a prime"),
        ({"start": {"lamp": [0.5, 0.6]}}, "the start of lamp sums to 1.1"),
        ({"start": {"lamp": np.float32([0.5, 0.6])}}, "the start of lamp sums to 1.1, not 1"),
        ({"discount": 2}, "discount must be"),
    ],
)
def test_a_mistake_is_refused_with_its_factor_and_row(changes, message):
    with refused(message):
        lamp(**changes)


def test_rounded_rows_are_rescaled_with_one_warning():
    with pytest.warns(UserWarning, match="rescaled rounded rows") as warned:
        model = lamp(start={"lamp": [0.3333, 0.6666]})
    assert len(warned) == 1
    assert model.start == pytest.approx([1 / 3, 2 / 3])


def test_the_callers_arrays_can_change_afterwards():
    table = np.array([0.0, 1.0])
    model = lamp(rewards=[(["lamp"], table)])
    table[1] = 100
    assert model.expected_rewards.max() == 1


@pytest.mark.parametrize("make", [lamp, lambda: random_factored(3), lambda: network("grid", 40, 0)])
def test_a_file_and_a_pickle_hold_it_whole(make, tmp_path):
    (model := make()).save(tmp_path / "model.npz")
    for copy in (decpomdp.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert (copy.network.digest, copy.discount) == (model.network.digest, model.discount)
        assert (copy.spaces, copy.variables) == (model.spaces, model.variables)
        assert copy.network.values == model.network.values


def test_a_stored_sample_opens():
    model = decpomdp.load(SAMPLES / "factored-model-v1.npz")
    assert (model.network.digest, model.discount) == (lamp().network.digest, 0.9)
    assert (model.states, model.observations) == (("off", "on"), (("dark", "bright"),))


def test_a_damaged_file_is_checked_like_arguments(tmp_path):
    arrays = dict(np.load(SAMPLES / "factored-model-v1.npz"))
    np.savez(tmp_path / "bad.npz", **arrays | {"table_0": 2 * arrays["table_0"]})
    with refused("bad.npz.*the transition of lamp at lamp=off, ann=wait has the probability 2"):
        decpomdp.load(tmp_path / "bad.npz")


def test_what_needs_a_table_says_so(tmp_path):
    model = built_in("aloha", agents=30)
    for needs_one in (
        model.flatten,
        lambda: model.states,
        lambda: model.save(tmp_path / "model.dpomdp"),
        lambda: decpomdp.solve(model, 2, "mbdp"),
        lambda: decpomdp.solve(model, 2, flatten=True),
        lambda: decpomdp.analyse(model, "random", 2),
        lambda: decpomdp.observation_coverage(model, 2, 1),
    ):
        with refused("too large to flatten"):
            needs_one()


@pytest.mark.parametrize("seed", range(6))
def test_the_simulator_draws_from_the_table(seed):
    (model, flat), rng, count = both_ways(seed), np.random.default_rng(0), 40_000
    sizes, spaces = [len(values) for values in model.network.values], model.spaces
    states = model.simulator.first_states(count, rng)
    actions = [rng.integers(choices, size=count) for choices in spaces.action_counts]
    next_states, seen, rewards = model.simulator.step(states, actions, rng)
    parts = (states.T, actions, next_states.T, seen)
    shapes = (sizes, spaces.action_counts, sizes, spaces.observation_counts)
    keys = [*zip(*map(np.ravel_multi_index, map(tuple, parts), shapes), strict=True)]
    expected = {
        (state, action, outcome.next_state, outcome.observation): (
            chance * outcome.probability,
            outcome.reward,
        )
        for state, chance in enumerate(flat.start / flat.spaces.joint_actions)
        for action in range(flat.spaces.joint_actions * bool(chance))
        for outcome in flat.outcomes(state, action)
    }
    assert rewards == pytest.approx([expected[key][1] for key in keys])
    counts = collections.Counter(keys)
    wanted = [count * chance for chance, _ in expected.values()]
    assert stats.chisquare([counts[key] for key in expected], wanted).pvalue > 1e-4


def test_envs_of_a_large_team_conform():
    model = network("tree", 30, 0)
    conformance.parallel_api_test(decpomdp.parallel_env(model, 5), num_cycles=8)
    conformance.state_test(decpomdp.aec_env(model, 5), decpomdp.parallel_env(model, 5))
    check_env(decpomdp.gym_env(model, 5), skip_render_check=True)


def test_the_state_has_each_variable_and_the_step():
    env = decpomdp.parallel_env("aloha", 4, agents=50)
    env.reset(seed=0)
    assert env.state().tolist() == [1, 0, 0] * 50 + [1, 0, 0, 0, 0]
    _, rewards, *_ = env.step(dict.fromkeys(env.agents, 0))
    assert rewards["agent_7"] == -(env.state()[:150].reshape(50, 3) @ [0, 1, 2]).sum() < 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: built_in("fire_fighting_graph", agents=100),
        lambda: built_in("aloha", agents=100),
        lambda: built_in("sensor_grid", rows=10, columns=10),
        lambda: network("ring", 100, 0),
    ],
)
def test_a_hundred_agents_fit_on_a_screen(make):
    for mode in ("rgb_array", "ansi"):
        env = decpomdp.parallel_env(make(), 3, render_mode=mode)
        env.reset(seed=0)
        env.step(dict.fromkeys(env.agents, 1))
        if mode == "ansi":
            assert len(env.render().splitlines()) < 70
            assert "99" in env.render()
        else:
            assert max(env.render().shape) < 1400
