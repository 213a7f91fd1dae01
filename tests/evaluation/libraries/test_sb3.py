import gymnasium
import numpy as np
import pytest
from conftest import built_in, refused
from user_envs import Doors

import decpomdp

sb3 = pytest.importorskip("stable_baselines3", reason="needs the sb3 extra")
pytestmark = pytest.mark.filterwarnings("default")


def untrained(algorithm, **options):
    teammates = decpomdp.solve("tiger", 4, "baga").policy.controllers()
    env = decpomdp.agent_env("tiger", 4, agent=0, teammates=teammates, **options)
    return getattr(sb3, algorithm)("MlpPolicy", env, seed=1)


@pytest.mark.parametrize("algorithm", ["PPO", "DQN"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"observation": "one_hot", "history": 3},
        {"observation": "one_hot", "history": 2, "own_actions": True},
    ],
)
def test_tabulating_gives_what_the_model_does_in_the_env(algorithm, options):
    learner = untrained(algorithm, **options)
    predicting = [lambda seen: learner.predict(seen, deterministic=True)[0]] * 2
    expected = decpomdp.evaluate("tiger", predicting, 4, deterministic=True, episodes=2, **options)
    found = decpomdp.evaluate("tiger", learner, 4, deterministic=True, **options)
    assert (found.exact, found.memory) == (pytest.approx(expected.exact), options.get("history", 1))


def test_sampled_actions_agree_with_the_exact_value():
    options = {"observation": "one_hot", "history": 3}
    learner = untrained("PPO", **options).learn(4096)
    sampled = decpomdp.evaluate(
        "tiger", [lambda seen: learner.predict(seen)[0]] * 2, 4, episodes=1500, **options
    )
    assert (
        abs(sampled.mean - decpomdp.evaluate("tiger", learner, 4).exact)
        < 4 * sampled.standard_error
    )


def test_an_unclear_encoding_is_refused(tmp_path):
    learner = untrained("PPO", observation="one_hot", history=2)
    learner.save(tmp_path / "learner")
    with refused("fits more than one"):
        decpomdp.evaluate("tiger", sb3.PPO.load(tmp_path / "learner"), 4)
    with refused("fits no one-hot encoding at horizon 5"):
        decpomdp.evaluate("tiger", learner, 5)


def test_maskable_ppo_finds_the_masks_and_is_judged_with_them():
    contrib, model = pytest.importorskip("sb3_contrib"), built_in("tiny_hanabi")
    mates = decpomdp.solve(model, 2).policy.controllers()
    env = decpomdp.agent_env(model, 2, agent=1, teammates=mates)
    learner = contrib.MaskablePPO("MlpPolicy", env, n_steps=128, seed=0).learn(256)

    def predicting(seen):
        return learner.predict(seen, action_masks=model.masks[1][seen])[0]

    exact = decpomdp.evaluate(model, [mates["agent_0"], learner], 2).exact
    sampled = decpomdp.evaluate(model, [mates["agent_0"], predicting], 2, episodes=1000)
    assert abs(sampled.mean - exact) < 4 * sampled.standard_error


class Unmasked(Doors):
    def action_space(self, agent):
        return gymnasium.spaces.Discrete(2)

    def observe(self, hint, sign):
        return {"scout": np.float32([hint]), "walker": np.float32([sign])}

    def step(self, actions):
        return super().step({name: 2 + door if self.time else 1 for name, door in actions.items()})


def test_a_learner_of_a_users_env_has_an_exact_value_in_its_model():
    spaces = gymnasium.make("CartPole-v1").unwrapped
    spaces.observation_space = gymnasium.spaces.Box(0, 3, (1,))
    learner, model = (
        sb3.PPO("MlpPolicy", spaces, seed=0),
        decpomdp.Model.from_env(Unmasked, 3, samples=20_000),
    )
    found = decpomdp.evaluate(model, learner, env=Unmasked(), episodes=2000)
    predicting = [lambda seen: learner.predict(seen, deterministic=True)[0]] * 2
    options = {"observation": "native", "deterministic": True}
    greedy = [decpomdp.evaluate(model, team, **options).exact for team in (learner, predicting)]
    assert (found.mean, greedy[0]) == (
        pytest.approx(found.exact, abs=0.05),
        pytest.approx(greedy[1]),
    )


@pytest.mark.parametrize("processes", [0, 2])
def test_supersuits_clones_differ_and_repeat_for_a_seed(processes):
    supersuit = pytest.importorskip("supersuit")

    def sounds(seed):
        env = decpomdp.parallel_env("tiger", 50, observation="one_hot")
        env.reset(seed=seed)
        clones = supersuit.concat_vec_envs_v1(
            supersuit.pettingzoo_env_to_vec_env_v1(env), 4, processes
        )
        clones.reset()
        heard = np.array([clones.step(np.zeros(8, int))[0][::2, 0] for _ in range(40)])
        clones.close()
        return [tuple(series) for series in heard.T]

    assert len({*sounds(1), *sounds(2)}) == 8
    assert sounds(1) == sounds(1)


def test_torchrl_keeps_to_the_masks():
    libs = pytest.importorskip("torchrl.envs.libs.pettingzoo")
    env = decpomdp.parallel_env("trade_comm", 4, observation="one_hot")
    wrapped = libs.PettingZooWrapper(env, use_mask=True, categorical_actions=True)
    assert [len(wrapped.rollout(9)) for _ in range(5)] == [4] * 5


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_a_model_of_an_ordinary_gymnasium_env_gets_its_observations(algorithm, tmp_path):
    def make():
        return gymnasium.make(
            "FrozenLake-v1", desc=["SHF", "FFF", "FGF"], reward_schedule=(9, -5, 1)
        )

    model = decpomdp.Model.from_env(make, 5, samples=2000, processes=1)
    learner = getattr(sb3, algorithm)("MlpPolicy", make(), seed=2).learn(200)
    options = {"deterministic": True, "episodes": 100}
    actions = learner.predict(np.arange(9), deterministic=True)[0]
    expected = decpomdp.evaluate(model, lambda place: actions[place], **options).exact
    assert expected != 0
    for env in (None, make()):
        found = decpomdp.evaluate(model, learner, env=env, **options)
        assert (found.exact, found.agrees) == (pytest.approx(expected), True)
    learner.save(tmp_path / "learner.zip")
    loaded = type(learner).load(tmp_path / "learner.zip")
    with refused('passing observation="native"'):
        decpomdp.evaluate(model, loaded, **options)
    found = decpomdp.evaluate(model, loaded, observation="native", **options)
    assert found.exact == pytest.approx(expected)
