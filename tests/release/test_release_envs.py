"""The env ids, spaces and options of 0.1.0."""

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Tuple

import decpomdp

AGENTS = ["agent_0", "agent_1"]
LISTEN = dict.fromkeys(AGENTS, 0)
SIZES = {  # states, actions, observations
    "tiger": (2, 3, 2),
    "broadcast": (4, 2, 2),
    "box_pushing": (100, 4, 5),
    "box_pushing_grid": (240, 4, 5),
    "recycling": (4, 3, 2),
    "grid_small": (16, 5, 2),
    "grid_corners": (81, 5, 9),
    "mars": (256, 6, 8),
    "fire_fighting": (432, 3, 2),
}


def one_hot(size):
    return Box(0, 1, (size,), np.float32)


@pytest.mark.parametrize("kind", ["parallel", "aec"])
@pytest.mark.parametrize("name", SIZES)
def test_pettingzoo_ids(name, kind):
    states, actions, observations = SIZES[name]
    env = pettingzoo.make(kind, f"decpomdp/{name}-v0")
    assert isinstance(env, pettingzoo.AECEnv if kind == "aec" else pettingzoo.ParallelEnv)
    assert env.possible_agents == AGENTS
    assert env.state_space == one_hot(states + 11)
    assert len(env.model.states) == states
    for agent in AGENTS:
        assert env.action_space(agent) == Discrete(actions)
        assert env.observation_space(agent) == Discrete(observations + 1)


@pytest.mark.parametrize("name", SIZES)
def test_gymnasium_ids(name):
    states, actions, observations = SIZES[name]
    env = gymnasium.make(f"decpomdp/{name}-v0")
    many = gymnasium.make_vec(f"decpomdp/{name}-v0", 3)
    assert env.action_space == many.single_action_space == Tuple([Discrete(actions)] * 2)
    seen = Tuple([Discrete(observations + 1)] * 2)
    assert env.observation_space == many.single_observation_space == seen
    assert many.action_space == Tuple([MultiDiscrete([actions] * 3)] * 2)
    assert (env.unwrapped.n_agents, env.unwrapped.state_space) == (2, one_hot(states + 11))
    assert env.reset(seed=0)[0] == (observations, observations)
    assert isinstance(env.step((0, 0))[1], float)
    many.reset(seed=0)
    assert many.step(many.action_space.sample())[1].shape == (3,)


def test_every_kind_of_env_takes_the_options():
    options = {"horizon": 4, "max_cycles": 3, "render_mode": None, "agents": 3, "discount": 0.9}
    options |= {"observation": "one_hot", "history": 2, "own_actions": True}
    teammates = decpomdp.solve(decpomdp.load("tiger", agents=3), 4, "baga").policy.controllers()
    env_id = "decpomdp/tiger-v0"
    spaces = [
        decpomdp.parallel_env("tiger", **options).observation_space("agent_2"),
        decpomdp.aec_env("tiger", **options).observation_space("agent_2"),
        decpomdp.gym_env("tiger", **options).observation_space[2],
        decpomdp.vector_env("tiger", num_envs=2, **options).single_observation_space[2],
        decpomdp.agent_env("tiger", agent=2, teammates=teammates, **options).observation_space,
        pettingzoo.make("parallel", env_id, **options).observation_space("agent_2"),
        pettingzoo.make("aec", env_id, **options).observation_space("agent_2"),
        gymnasium.make(env_id, **options).observation_space[2],
        gymnasium.make_vec(env_id, 2, **options).single_observation_space[2],
    ]
    assert spaces == [one_hot(2 * (3 + 3) + 5)] * len(spaces)


@pytest.mark.parametrize(
    ("options", "steps", "terminated"),
    [({}, 10, True), ({"max_cycles": 3}, 3, True), ({"horizon": 5, "max_cycles": 3}, 3, False)],
)
def test_how_an_episode_ends(options, steps, terminated):
    env = decpomdp.parallel_env("tiger", discount=0.5, **options)
    env.reset(seed=0)
    for _ in range(steps):
        observations, rewards, terminations, truncations, _ = env.step(LISTEN)
    assert env.agents == []
    assert isinstance(observations["agent_0"], np.int64)
    assert rewards == dict.fromkeys(AGENTS, -2)
    assert (terminations["agent_0"], truncations["agent_0"]) == (terminated, not terminated)


def test_the_layout_of_one_hot_vectors():
    options = {"observation": "one_hot", "history": 2, "own_actions": True, "accuracy": 1}
    env = decpomdp.parallel_env("tiger", 2, **options)
    assert env.reset(seed=0)[0]["agent_0"].tolist() == [0, 0, 1] * 2 + [0] * 6 + [1, 0, 0]
    seen = env.step(LISTEN)[0]["agent_0"].tolist()
    left, right, *time = env.state().tolist()
    assert time == [0, 1, 0]
    assert seen == [left, right, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, *time]
    plain = decpomdp.parallel_env("tiger", 2, observation="one_hot")
    assert plain.reset(seed=0)[0]["agent_0"].tolist() == [0, 0, 1, 1, 0, 0]


def test_render_modes():
    assert decpomdp.parallel_env("tiger").render_mode is None
    assert decpomdp.parallel_env("tiger", render_mode="human").render_mode == "human"
    for mode, kind in (("ansi", str), ("rgb_array", np.ndarray)):
        env = decpomdp.parallel_env("tiger", render_mode=mode)
        env.reset(seed=0)
        assert isinstance(env.render(), kind)
