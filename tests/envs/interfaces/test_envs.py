"""Every env conforms to its library's interface, and draws what its model says."""

import pickle
import sys
from functools import partial
from types import SimpleNamespace

import gymnasium
import numpy as np
import pettingzoo
import pytest
from conftest import built_in, refused
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as conformance
from pettingzoo.utils import BaseParallelWrapper, aec_to_parallel
from references import random_model
from scipy import stats

import decpomdp
from decpomdp.envs.models.names import Spaces, numbered_agents
from decpomdp.envs.models.simulator import Simulator
from decpomdp.envs.problems import PROBLEMS, maintenance
from decpomdp.envs.problems.catalog import as_model

ONE_HOT = {"observation": "one_hot", "history": 2, "own_actions": True}
both_encodings = pytest.mark.parametrize("encoding", [{}, ONE_HOT], ids=["index", "one_hot"])


@pytest.fixture(scope="module", params=PROBLEMS)
def name(request):
    """Every problem, but maintenance with two components: all four take seconds to copy."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maintenance, "COMPONENTS", maintenance.COMPONENTS[:2])
        yield request.param


@pytest.fixture(scope="module")
def model(name):
    return decpomdp.load(name)


# The small games end early and draw little. Other tests check them against their rules.
problems_without_ends = pytest.mark.parametrize(
    "name", list(PROBLEMS)[: list(PROBLEMS).index("climbing")], indirect=True
)


@pytest.fixture(scope="module")
def two_agent_model(name, model):
    """The model with two agents. With more, no outcome is frequent enough to be counted."""
    fewer = {
        "sensor_grid": {"rows": 1},
        "cracks": {"members": 2, "spare": 0},
        "warehouse": {"robots": 2, "side": 5},
        "rock_sample": {"side": 2, "rocks": 2},
    }.get(name, {} if len(model.agents) == 2 else {"agents": 2})
    return decpomdp.load(name, **fewer).flatten()


@pytest.mark.slow
@both_encodings
# PettingZoo's AEC test wants arrays even in a Discrete space, where np.int64 is the rule.
@pytest.mark.filterwarnings("ignore:Observation is not a NumPy array:UserWarning")
def test_pettingzoo_conformance(model, encoding):
    parallel = partial(decpomdp.parallel_env, model, **encoding)
    aec = partial(decpomdp.aec_env, model, **encoding)
    conformance.parallel_api_test(parallel(), num_cycles=30)
    conformance.api_test(aec(), num_cycles=30)
    conformance.parallel_seed_test(parallel)
    conformance.seed_test(aec)
    conformance.state_test(aec(), parallel())
    conformance.render_test(aec)
    if model.conditions.terminal is None:  # it expects episodes to last
        conformance.max_cycles_test(SimpleNamespace(parallel_env=parallel, env=aec))


@both_encodings
def test_gymnasium_conformance(name, model, encoding, monkeypatch):
    if model.masks:  # this check draws its action before the reset that it is meant for
        monkeypatch.setattr(gymnasium.utils.env_checker, "check_step_determinism", lambda _: None)
    env = gymnasium.make(f"decpomdp/{name}-v0", model=model, horizon=5, **encoding).unwrapped
    check_env(env)
    assert env.n_agents == len(model.agents)


@pytest.mark.slow
def test_the_registries_know_every_problem(name, model):
    for kind in ("parallel", "aec"):
        env = pettingzoo.make(kind, f"decpomdp/{name}-v0", horizon=7)
        assert (env.model.fingerprint, env.horizon) == (model.fingerprint, 7)
    assert (
        gymnasium.make_vec(f"decpomdp/{name}-v0", num_envs=3).unwrapped.model.fingerprint
        == model.fingerprint
    )


def assert_frequencies(model, samples):
    """Samples are (state, joint action, next state, joint observation, reward)."""
    keys, counts = np.unique(samples, axis=0, return_counts=True)
    statistic = freedom = 0
    for state, action in {(int(key[0]), int(key[1])) for key in keys}:
        rows = (keys[:, 0] == state) & (keys[:, 1] == action)
        seen = dict(zip(map(tuple, keys[rows, 2:]), counts[rows], strict=True))
        chances = {
            (outcome.next_state, outcome.observation, outcome.reward): outcome.probability
            for outcome in model.outcomes(state, action)
        }
        assert seen.keys() <= chances.keys()
        for key, chance in chances.items():
            expected = chance * counts[rows].sum()
            if expected >= 1 and chance < 1:
                statistic += (seen.get(key, 0) - expected) ** 2 / (expected * (1 - chance))
                freedom += 1
    assert freedom > 10
    assert stats.chi2.sf(statistic / 2, freedom / 2) > 1e-4  # a row's terms are not independent


@pytest.mark.slow
@problems_without_ends
def test_sampled_frequencies_match_the_table(name, two_agent_model):
    model = two_agent_model
    states = len(model.states)
    env = decpomdp.gym_env(model, 2)
    rng = np.random.default_rng(0)
    samples = []
    env.reset(seed=0)
    first = 5 * (name == "rock_sample")  # its moves are certain, unlike its checks
    for actions in first + rng.integers(2, size=(6000, 2)):
        state = env.state()[:states].argmax()
        seen, reward, ended, _, _ = env.step(actions)
        joint = np.ravel_multi_index(seen, model.spaces.observation_counts)
        action = model.spaces.joint_action_index(actions)
        samples.append((state, action, env.state()[:states].argmax(), joint, reward))
        if ended:
            env.reset()
    assert_frequencies(model, samples)


@pytest.mark.slow
@problems_without_ends
def test_vector_frequencies_match_the_table(two_agent_model):
    model = two_agent_model
    states = len(model.states)
    env = decpomdp.vector_env(model, 3, num_envs=10_000)
    samples = []
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(3):
        state, actions = env.state()[:, :states].argmax(axis=1), env.action_space.sample()
        seen, reward, *_ = env.step(actions)
        action = np.ravel_multi_index(actions, model.spaces.action_counts)
        joint = np.ravel_multi_index(seen, model.spaces.observation_counts)
        samples.append(
            np.column_stack([state, action, env.state()[:, :states].argmax(axis=1), joint, reward])
        )
    assert_frequencies(model, np.concatenate(samples))


def trajectory(env, seed=None):
    env.reset(seed=seed)
    rng, states = np.random.default_rng(0), []
    while env.agents:
        env.step({agent: rng.integers(env.action_space(agent).n) for agent in env.agents})
        states.append((env.state().argmax(), *env.episode.seen))
    return states


@pytest.mark.slow
@problems_without_ends
def test_copies_differ_and_equal_seeds_agree(model):
    env = decpomdp.parallel_env(model, 200)
    for _ in ("before its first reset", "after an unseeded one"):
        first, second = (pickle.loads(pickle.dumps(env)) for _ in range(2))
        assert trajectory(first) != trajectory(second)
        assert trajectory(first, 3) == trajectory(second, 3)
        env.reset()


def test_the_horizon_terminates_and_max_cycles_truncates():
    for cycles, flags in ((None, (True, False)), (2, (False, True))):
        env = decpomdp.parallel_env("tiger", 3, max_cycles=cycles)
        observations, infos = env.reset(seed=0, options={"unknown": 1})
        assert observations == {"agent_0": 2, "agent_1": 2}
        assert infos == {"agent_0": {}, "agent_1": {}}
        for _ in range(cycles or 3):
            observations, rewards, terminated, truncated, _ = env.step(dict.fromkeys(env.agents, 0))
        assert (terminated["agent_1"], truncated["agent_1"]) == flags
        assert type(observations["agent_0"]) is np.int64
        assert rewards == {"agent_0": -2, "agent_1": -2}
        assert env.agents == []


def test_the_one_hot_layout_in_single_and_vector_envs():
    single = decpomdp.gym_env("tiger", 2, accuracy=1.0, **ONE_HOT)
    batch = decpomdp.vector_env("tiger", 2, num_envs=4, accuracy=1.0, **ONE_HOT)
    assert (
        single.reset(seed=0)[0][0].tolist()
        == batch.reset(seed=0)[0][0][0].tolist()
        == [0, 0, 1] * 2 + [0] * 6 + [1, 0, 0]
    )
    for side, vector in (
        (single.state()[:2], single.step((0, 0))[0][0]),
        (batch.state()[0, :2], batch.step(np.zeros((2, 4), int))[0][0][0]),
    ):
        assert vector.tolist() == [*side, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 1, 0]
        assert vector.dtype == np.float32


def test_the_vector_env_restarts_on_the_step_after_the_end():
    env = decpomdp.vector_env("tiger", 1, num_envs=2)
    env.reset(seed=0)
    assert env.step(np.zeros((2, 2), int))[2].all()
    observations, rewards, terminated, _, _ = env.step(np.zeros((2, 2), int))
    assert (observations[0].tolist(), rewards.tolist(), terminated.any()) == ([2, 2], [0, 0], False)
    with refused("3 is no action of agent_1"):
        env.step(np.array([[0, 0], [0, 3]]))


@pytest.mark.slow
def test_one_agent_among_teammates_earns_the_policys_value():
    model = random_model(0, (2, 3, 2), (2, 2, 3))
    solution = decpomdp.solve(model, 4, "imbdp")
    env = decpomdp.agent_env(
        model, 4, agent="agent_1", teammates=solution.policy.controllers(), **ONE_HOT
    )
    check_env(env, skip_render_check=True)
    controller = solution.policy.controllers()["agent_1"]
    returns = np.zeros(1500)
    for index in range(len(returns)):
        observation, _ = env.reset(seed=index)
        controller.reset()
        for _ in range(4):
            observation, reward, *_ = env.step(controller.act(observation))
            returns[index] += reward
    assert abs(returns.mean() - solution.value) < 4 * stats.sem(returns)


class LampSimulator(Simulator):
    """Each of 100 agents may flip its own lamp, and sees its neighbour's. There is no table."""

    discount = 0.5
    state_size = 100

    def first_states(self, episodes, rng):
        return rng.integers(2, size=(episodes, 100))

    def step(self, states, actions, rng):
        states = states ^ np.transpose(actions)
        return states, list(np.roll(states.T, 1, axis=0)), states.sum(axis=1).astype(float)

    def state_vectors(self, states):
        return states.astype(np.float32)


BINARY = (("0", "1"),) * 100
LAMPS = SimpleNamespace(
    spaces=Spaces(numbered_agents(100), BINARY, BINARY), simulator=LampSimulator()
)


@both_encodings
def test_a_simulator_with_no_table_makes_every_env(encoding):
    conformance.parallel_api_test(decpomdp.parallel_env(LAMPS, 3, **encoding), num_cycles=5)
    check_env(decpomdp.gym_env(LAMPS, 3, **encoding), skip_render_check=True)
    single = decpomdp.gym_env(LAMPS, 3, render_mode="ansi", **encoding)
    batch = decpomdp.vector_env(LAMPS, 3, num_envs=2, **encoding)
    for env in (single, batch):
        env.reset(seed=0)
        dark = 1 - env.state()[..., :100].astype(int)
        seen, reward, *_ = env.step(dark.T)
        assert np.all(reward == 100)
        assert env.observation_space.contains(seen)
        assert np.all(env.state() == [1] * 100 + [0, 1, 0, 0])
    single.step([0] * 100)
    assert "step 2 of 3, reward 100, return 150" in single.render()


@pytest.mark.slow
def test_one_episode_draws_what_a_batch_draws(model):
    choices = np.random.default_rng(0)
    if isinstance(model, decpomdp.FactoredModel):
        states = model.simulator.first_states(500, choices)
    else:
        states = choices.integers(len(model.states), size=500)
    actions = [choices.integers(count, size=500) for count in model.spaces.action_counts]
    after, seen, rewards = model.simulator.step(states, actions, np.random.default_rng(1))
    rng = np.random.default_rng(1)
    np.testing.assert_equal(
        list(zip(after, zip(*seen, strict=True), rewards, strict=True)),
        [
            model.simulator.step_one(state, tuple(chosen), rng)
            for state, *chosen in zip(states, *actions, strict=True)
        ],
    )


def wrapper(**inner):
    return SimpleNamespace(reset=print, step=print, **inner)


def test_our_envs_stand_for_their_model_under_wrappers_that_change_nothing():
    model, name = built_in("tiger"), "decpomdp/tiger-v0"
    for env in (
        decpomdp.parallel_env(model),
        decpomdp.aec_env(model),
        decpomdp.vector_env(model, num_envs=2),
        BaseParallelWrapper(aec_to_parallel(decpomdp.aec_env(model))),
        gymnasium.make(name),
        gymnasium.make_vec(name, 2),
        gymnasium.make_vec(name, 2, "sync"),
        gymnasium.wrappers.FrameStackObservation(gymnasium.make(name, max_episode_steps=10), 9),
    ):
        assert as_model(env).fingerprint == model.fingerprint
    assert decpomdp.gym_env(decpomdp.aec_env(model)).model is model


def test_other_envs_are_told_that_a_model_is_needed():
    circle = wrapper(env=wrapper())
    circle.env.env = circle
    for env in (gymnasium.make("CartPole-v1"), wrapper(model=built_in("tiger")), circle):
        with refused("a Model is needed.*Model.from_rules"):
            as_model(env)
    with refused("different models"):
        as_model(wrapper(envs=[decpomdp.gym_env("tiger"), decpomdp.gym_env("broadcast")]))
    with refused("not 5; a Model or one of our envs"):
        as_model(5)


def test_misuse_is_named_and_changes_nothing():
    env = decpomdp.parallel_env("tiger", 1)
    with refused("before the first reset"):
        env.step({})
    env.reset(seed=0)
    for action in (3, -1, 0.5, "listen", None):
        with refused(f"{action!r} is no action of agent_1"):
            env.step({"agent_0": 0, "agent_1": action})
    with refused("an action for each of"):
        env.step({"agent_0": 0})
    env.step({"agent_0": 0, "agent_1": 0})
    with refused("after the episode's end"):
        env.step({"agent_0": 0, "agent_1": 0})
    for options, message in (
        ({"horizon": 0}, "at least 1"),
        ({"history": 2}, "one_hot"),
        ({"histroy": 2}, "unknown tiger parameter"),
    ):
        with refused(message):
            decpomdp.parallel_env("tiger", **options)


def test_renderings_follow_the_state():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = decpomdp.parallel_env("box_pushing", 5, success=1.0, render_mode=mode)
        env.reset(seed=0)
        before = env.render()
        env.step({"agent_0": 0, "agent_1": 3})
        frames[mode] = before, env.render()
    assert "0>" in frames["ansi"][0]
    assert "0^" in frames["ansi"][1]
    assert "agent_0: turnLeft, sees smallBox" in frames["ansi"][1]
    before, after = frames["rgb_array"]
    assert before.shape == after.shape
    assert (before[:250] != after[:250]).any()


def test_human_mode_prints_where_there_is_no_window(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pygame", None)
    decpomdp.parallel_env(random_model(0), 2, render_mode="human").reset(seed=0)
    assert "step 0 of 2" in capsys.readouterr().out
