"""Learned agents that are easily misread. Right values come from enumeration or plain rollouts."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from conftest import refused
from gymnasium import spaces
from pettingzoo import ParallelEnv

import decpomdp

pytestmark = pytest.mark.filterwarnings("ignore")

# Tiger's actions. Its one-hot vectors begin with hear-left and hear-right.
LISTEN, OPEN_LEFT, OPEN_RIGHT = range(3)
SEEN, ACTION, LOGITS, MOOD = (("agent", key) for key in ("observation", "action", "logits", "mood"))


def assert_exact(found, right):
    assert (found.exact, found.agrees) == (pytest.approx(right, abs=1e-3), True)


def confirm(right, returns):
    assert abs(np.mean(returns) - right) <= 4 * np.std(returns) / len(returns) ** 0.5, (
        "rollouts belie the test itself"
    )


# TorchRL


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    return torch


@pytest.fixture
def nn(torch):
    pytest.importorskip("torchrl")
    return pytest.importorskip("tensordict.nn")


def draw(nn, torch, logits, result):
    return nn.ProbabilisticTensorDictModule(
        {"logits": logits},
        [result],
        distribution_class=torch.distributions.Categorical,
        default_interaction_type=nn.InteractionType.RANDOM,
    )


def constant(nn, torch, chances, result):
    logits = torch.tensor(chances).clamp(1e-12).log()
    return nn.TensorDictModule(lambda seen: logits.expand(*seen.shape[:-1], -1), [SEEN], [result])


def check_in_tiger(torch, policy, right):
    from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type

    env = PettingZooWrapper(
        decpomdp.parallel_env("tiger", 2, observation="one_hot"), categorical_actions=True, seed=0
    )
    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        confirm(
            right,
            [
                env.rollout(2, policy)["next", "agent", "reward"][:, 0].sum().item()
                for _ in range(300)
            ],
        )
    assert_exact(decpomdp.evaluate("tiger", decpomdp.from_torchrl(policy, env), 2), right)


def test_torchrl_policy_that_draws_twice(nn, torch):
    """An agent draws a mood and then an action for it, so both draws count: the team earns -50.4,
    not -4."""
    by_mood = torch.tensor([[30.0, 0, 0], [0, 30.0, 0]])  # the calm listen, and the rash open left
    policy = nn.TensorDictSequential(
        constant(nn, torch, [0.6, 0.4], ("agent", "mood_logits")),
        draw(nn, torch, ("agent", "mood_logits"), MOOD),
        nn.TensorDictModule(lambda mood: by_mood[mood], [MOOD], [LOGITS]),
        draw(nn, torch, LOGITS, ACTION),
    )
    check_in_tiger(torch, policy, 2 * (0.36 * -2 + 0.48 * -46 + 0.16 * -15))


def test_torchrl_action_rewritten_after_the_draw(nn, torch):
    """The action that reaches the env counts, not the one that was drawn: the team earns -14.175,
    not -4."""

    def open_the_other_door(seen, action):
        return torch.where(
            seen[..., 0] == 1, OPEN_RIGHT, torch.where(seen[..., 1] == 1, OPEN_LEFT, action)
        )

    policy = nn.TensorDictSequential(
        constant(nn, torch, [1.0, 0, 0], LOGITS),
        draw(nn, torch, LOGITS, ACTION),
        nn.TensorDictModule(open_the_other_door, [SEEN, ACTION], [ACTION]),
    )
    check_in_tiger(torch, policy, -2 + 0.7225 * 20 + 0.255 * -100 + 0.0225 * -50)


def test_torchrl_composite_distribution(nn, torch):
    """A policy with a CompositeDistribution is valued like any other, here at -36.6, or gets a
    DecPomdpError."""
    policy = nn.ProbabilisticTensorDictSequential(
        constant(nn, torch, [0.8, 0.1, 0.1], ("params", "agent", "action", "logits")),
        nn.ProbabilisticTensorDictModule(
            ["params"],
            [ACTION],
            distribution_class=nn.CompositeDistribution,
            distribution_kwargs={"distribution_map": {ACTION: torch.distributions.Categorical}},
            default_interaction_type=nn.InteractionType.RANDOM,
        ),
    )
    check_in_tiger(torch, policy, 2 * (0.64 * -2 + 0.32 * -46 + 0.02 * -15 + 0.02 * -100))


def test_torchrl_policy_that_remembers_its_draws(nn, torch):
    """It draws a mood once, and keeps it. We cannot list that, but its episodes give its value."""
    from torchrl.data import Composite, Unbounded
    from torchrl.envs import PettingZooWrapper, TensorDictPrimer, TransformedEnv

    def act(drawn, kept):
        kept = torch.where(kept == 0, 1.0 + drawn[..., None], kept)
        return (kept[..., 0] - 1).long(), kept

    kept = ("agent", "kept")
    policy = nn.TensorDictSequential(
        constant(nn, torch, [0.6, 0.4], LOGITS),
        draw(nn, torch, LOGITS, MOOD),
        nn.TensorDictModule(act, [MOOD, kept], [ACTION, ("next", *kept)]),
    )
    env = PettingZooWrapper(
        decpomdp.parallel_env("tiger", 2, observation="one_hot"), categorical_actions=True
    )
    blank = Composite(agent=Composite(kept=Unbounded((2, 1)), shape=(2,)))
    env = TransformedEnv(env, TensorDictPrimer(blank, reset_key="_reset"))
    found = decpomdp.evaluate("tiger", decpomdp.from_torchrl(policy, env))
    assert "depends on what it draws" in found.reason
    assert found.value == pytest.approx(-50.4, abs=4 * found.value_error)


def test_torchrl_agents_may_not_share_a_draw(nn, torch):
    policy = nn.TensorDictSequential(
        constant(nn, torch, [0.6, 0.4], LOGITS),
        draw(nn, torch, LOGITS, MOOD),
        nn.TensorDictModule(lambda mood: mood[..., :1].expand_as(mood), [MOOD], [ACTION]),
    )
    with refused("what others draw|than its own observations, memory and draws explain"):
        check_in_tiger(torch, policy, 2 * (0.6 * -2 + 0.4 * -15))


# Stable-Baselines3


@pytest.fixture
def sb3(torch):
    return pytest.importorskip("stable_baselines3")


def linear_ppo(sb3, torch, env, weights):
    """A PPO that has run in env, and whose logits are weights @ observation."""
    learner = sb3.PPO(
        "MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, policy_kwargs={"net_arch": []}
    ).learn(8)
    with torch.no_grad():
        learner.policy.action_net.weight.copy_(torch.tensor(weights))
        learner.policy.action_net.bias.zero_()
    return learner


class Listener:
    def reset(self):
        pass

    def act(self, observation):
        return LISTEN


def bare_tiger():
    return decpomdp.agent_env(
        "tiger", 3, agent="agent_0", teammates={"agent_1": Listener()}, observation="one_hot"
    )


@pytest.mark.parametrize("loaded_with", [bare_tiger, lambda: None], ids=["bare_env", "no_env"])
def test_sb3_model_loaded_without_its_wrapper(sb3, torch, tmp_path, loaded_with):
    """A model that was trained with left and right swapped earns -11.5; unless its wrapper is
    known, it is refused."""
    bare = bare_tiger()
    env = gymnasium.wrappers.TransformObservation(
        bare, lambda seen: seen[[1, 0, *range(2, 7)]], bare.observation_space
    )
    weights = np.zeros((3, 7))
    weights[LISTEN, [3, 4]] = 100  # it listens at steps 0 and 1
    weights[OPEN_LEFT, 0] = weights[OPEN_RIGHT, 1] = (
        50  # and then, through the wrapper, opens the quiet door
    )
    learner = linear_ppo(sb3, torch, env, weights)
    returns = np.zeros(1000)
    for episode in range(len(returns)):
        seen, _ = env.reset(seed=episode)
        for _ in range(3):
            seen, reward, *_ = env.step(learner.predict(seen)[0])
            returns[episode] += reward
    confirm(right := -4 + 0.85 * 9 + 0.15 * -101, returns)
    learner.save(tmp_path / "ppo.zip")
    loaded = sb3.PPO.load(tmp_path / "ppo.zip", env=loaded_with())
    team = {"agent_0": loaded, "agent_1": decpomdp.FiniteMemory(lambda step, seen: [1, 0, 0])}
    with refused('a wrapper there may have changed.*passing observation="one_hot"'):
        decpomdp.evaluate("tiger", team, 3)
    for known in (learner, sb3.PPO.load(tmp_path / "ppo.zip", env=env)):
        assert_exact(decpomdp.evaluate("tiger", team | {"agent_0": known}, 3), right)
    unswapped = decpomdp.evaluate("tiger", team, 3, observation="one_hot")
    assert_exact(unswapped, -4 + 0.15 * 9 + 0.85 * -101)
    fresh = sb3.PPO("MlpPolicy", bare, policy_kwargs={"net_arch": []})
    fresh.set_parameters(tmp_path / "ppo.zip")
    with refused("a wrapper there may have changed"):
        decpomdp.evaluate("tiger", team | {"agent_0": fresh}, 3)


def test_sb3_model_in_a_subclass_of_our_env(sb3, torch):
    """The subclass swaps left and right, so that the network opens the quiet door."""
    env = bare_tiger()

    class Swapped(type(env)):
        def step(self, action):
            seen, *rest = super().step(action)
            return seen[[1, 0, *range(2, 7)]], *rest

    env.__class__, weights = Swapped, np.zeros((3, 7))
    weights[LISTEN, [3, 4]], weights[OPEN_LEFT, 0], weights[OPEN_RIGHT, 1] = 100, 50, 50
    team = [linear_ppo(sb3, torch, env, weights), decpomdp.FiniteMemory(lambda *_: [1, 0, 0])]
    assert_exact(decpomdp.evaluate("tiger", team, 3), -4 + 0.85 * 9 + 0.15 * -101)


def test_sb3_model_with_a_predict_of_its_own(sb3, torch):
    """It opens the left door one time in ten, whatever its network says."""

    class Restless(sb3.PPO):
        def predict(self, *arguments, **options):
            actions, state = super().predict(*arguments, **options)
            return np.where(torch.rand(len(actions)) < 0.1, OPEN_LEFT, actions), state

    learner = linear_ppo(sb3, torch, bare_tiger(), np.outer([100.0, 0, 0], np.ones(7)))
    learner.__class__ = Restless
    found = decpomdp.evaluate("tiger", [learner, Listener()], 3, episodes=2000)
    assert found.exact is None
    assert found.value == pytest.approx(3 * (0.9 * -2 + 0.1 * -46), abs=4 * found.value_error)


class Lamp(ParallelEnv):
    """One step. Two agents see which of two lamps is lit, and earn 1 if both name it."""

    metadata, render_mode, possible_agents = {"name": "lamp"}, None, ["ann", "bo"]
    lamps, names = spaces.Box(0, 1, (2,), np.float32), spaces.Discrete(2)

    def observation_space(self, agent):
        return self.lamps

    def action_space(self, agent):
        return self.names

    def state(self):
        return self.lit

    def reset(self, seed=None, options=None):
        if seed is not None or not hasattr(self, "rng"):
            self.rng = np.random.default_rng(seed)
        self.agents, self.lit = ["ann", "bo"], int(self.rng.integers(2))
        return self.for_all(np.eye(2, dtype=np.float32)[self.lit]), self.for_all({})

    def step(self, actions):
        self.agents, reward = [], float(actions["ann"] == actions["bo"] == self.lit)
        return tuple(
            map(self.for_all, (np.eye(2, dtype=np.float32)[self.lit], reward, True, False, {}))
        )

    def for_all(self, value):
        return dict.fromkeys(self.possible_agents, value)


def test_sb3_model_under_supersuit_on_an_explored_env(sb3, torch, tmp_path):
    """A model that holds an env with a SuperSuit wrapper is valued through it, which gives 1, or is
    refused."""
    supersuit = pytest.importorskip("supersuit")

    def wrapped():
        return supersuit.observation_lambda_v0(
            Lamp(), lambda seen, space: seen[::-1].copy(), lambda space: space
        )

    batch = supersuit.pettingzoo_env_to_vec_env_v1(wrapped())
    batch = supersuit.concat_vec_envs_v1(batch, 2, base_class="stable_baselines3")
    learner, env, returns = linear_ppo(sb3, torch, batch, [[0, 50], [50, 0]]), wrapped(), []
    for episode in range(100):
        seen, _ = env.reset(seed=episode)
        returns.append(
            env.step({agent: learner.predict(seen[agent])[0] for agent in seen})[1]["ann"]
        )
    model = decpomdp.Model.from_env(Lamp, horizon=1)
    with refused("has the wrapper .*Explore the env with its wrappers on"):
        decpomdp.evaluate(model, learner, 1, env=Lamp())
    model = decpomdp.Model.from_env(wrapped, horizon=1)
    assert (
        decpomdp.evaluate(model, learner, 1, env=wrapped(), episodes=100).value
        == np.mean(returns)
        == 1
    )
    learner.save(tmp_path / "ppo.zip")
    with refused("may have been trained under other wrappers"):
        decpomdp.evaluate(model, sb3.PPO.load(tmp_path / "ppo.zip"), 1, env=wrapped())


# Others


def tiger_value(step, memory, horizon):
    """Of two agents with one network, by enumeration. The network gets one history at a time, as in
    an env."""

    def answer(time, symbol, memory):
        seen = np.zeros((1, 3 + horizon + 1), np.float32)
        seen[0, [symbol, 3 + time]] = 1
        chances, memory = step(seen, memory)
        return chances[0].astype(float) / chances[0].astype(float).sum(), memory

    rewards = np.array([[-2, -101, 9], [-101, -50, -100], [9, -100, 20]])  # the tiger is left
    rewards = np.array([rewards, rewards[[0, 2, 1]][:, [0, 2, 1]]])
    hear = np.array([[0.85, 0.15], [0.15, 0.85]])

    def value(time, mass, symbols, memories):
        (one, first), (other, second) = (
            answer(time, *inputs) for inputs in zip(symbols, memories, strict=True)
        )
        total, quiet = mass @ (one @ rewards @ other), one[LISTEN] * other[LISTEN]
        for heard in np.ndindex(2, 2) if time + 1 < horizon else ():
            after = (
                quiet * mass * hear[:, heard[0]] * hear[:, heard[1]] + (1 - quiet) * mass.sum() / 8
            )
            total += value(time + 1, after, heard, (first, second))
        return total

    return value(0, np.full(2, 0.5), (2, 2), (memory[None], memory[None]))


def test_bracket_of_a_float32_recurrent():
    """A bracket is certain, so it allows for a float32 network's rounding, which varies with the
    size of the batch."""
    rng = np.random.default_rng(0)
    into, loop, out = (
        rng.normal(size=size).astype(np.float32) for size in [(9, 32), (32, 32), (32, 3)]
    )

    def step(seen, memory):
        memory = np.tanh(seen @ into + memory @ loop / 4)
        odds = np.exp(memory @ out / 2)
        return odds / odds.sum(axis=1, keepdims=True), memory

    played, unrounded = (
        tiger_value(step, np.zeros(32, kind), 5) for kind in (np.float32, np.float64)
    )
    found = decpomdp.evaluate("tiger", decpomdp.Recurrent(step, np.zeros(32, np.float32)), 5)
    assert_exact(found, played)
    for right in (played, unrounded):
        assert found.bracket[0] <= right <= found.bracket[1] < found.bracket[0] + 0.1


TORCH_ENV = """
import functools, time, torch, decpomdp
from gymnasium import Env, spaces

@functools.cache
def moved(place, stride):
    time.sleep(0.05)  # slow enough for exploration to use more than one core
    return place + int(stride * torch.ones(200_000).mean())

class Walk(Env):
    action_space = spaces.Tuple([spaces.Discrete(2)] * 2)

    def state(self):
        return self.place

    def reset(self, seed=None, options=None):
        self.place = 0
        return (0, 0), {}

    def step(self, actions):
        self.place = moved(self.place, int(sum(actions)))
        return (self.place, self.place), float(sum(actions)), False, False, {}

if __name__ == "__main__":
    torch.set_num_threads(2)
    torch.ones(200_000).mean()  # torch starts its threads, as in any training
    model = decpomdp.Model.from_env(Walk, horizon=8, deterministic=True)
    assert len(model.states) >= 15
"""


def test_from_env_after_torch_has_started_its_threads(torch, tmp_path):
    """Exploring an env that uses torch ends in a model or a DecPomdpError, and does not hang. It
    takes two cores."""
    (tmp_path / "walk.py").write_text(TORCH_ENV)
    try:
        subprocess.run([sys.executable, tmp_path / "walk.py"], timeout=60, check=True)
    except subprocess.TimeoutExpired:
        pytest.fail("from_env hangs")


@pytest.mark.parametrize(
    "given",
    [{"time_limit": 4, "horizon": 10}, {"time_limit": 25, "max_cycles": 4}],
    ids=["horizon", "max_cycles"],
)
def test_epymarl_horizon_under_gymma(torch, tmp_path, given):
    """A gymma episode ends at the env's own limit or at time_limit, whichever is first: 4 steps of
    listening, or -8."""
    layers = {
        "fc1": torch.nn.Linear(3, 4),
        "rnn": torch.nn.Linear(4, 4),
        "fc2": torch.nn.Linear(4, 3),
    }
    layers["fc2"].bias.data[LISTEN] = 100
    torch.save(torch.nn.ModuleDict(layers).state_dict(), tmp_path / "agent.th")
    config = {
        "agent": "rnn",
        "mac": "basic_mac",
        "agent_output_type": "q",
        "action_selector": "epsilon_greedy",
    }
    config |= {"obs_last_action": False, "obs_agent_id": False}
    config |= {"env": "gymma", "env_args": {"key": "decpomdp:decpomdp/tiger-v0", **given}}

    options = {key: value for key, value in given.items() if key != "time_limit"}  # for the env
    env = gymnasium.wrappers.TimeLimit(
        gymnasium.make("decpomdp:decpomdp/tiger-v0", **options), given["time_limit"]
    )
    env.reset(seed=0)
    right, ends = 0, ()
    while not any(ends):
        _, reward, *ends, _ = env.step((LISTEN, LISTEN))
        right += reward
    assert_exact(decpomdp.evaluate("tiger", decpomdp.from_epymarl(tmp_path, config)), right)
