import pytest
from conftest import refused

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
    expected = decpomdp.evaluate("tiger", predicting, 4, deterministic=True, **options)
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


def test_an_unclear_encoding_is_refused():
    learner = untrained("PPO", observation="one_hot", history=2)
    with refused("fits more than one"):
        decpomdp.evaluate("tiger", learner, 4)
    with refused("fits no one-hot encoding at horizon 5"):
        decpomdp.evaluate("tiger", learner, 5)
