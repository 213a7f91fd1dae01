"""EPyMARL is no package. The tests that run it need its folder, in the variable EPYMARL."""

import importlib
import json
import os
import sys
import types
from pathlib import Path
from unittest import mock

import gymnasium
import numpy as np
import pytest
from conftest import built_in, refused
from games import game

import decpomdp

CHECKOUT = os.environ.get("EPYMARL")
CONFIG = {
    "agent": "rnn",
    "mac": "basic_mac",
    "agent_output_type": "pi_logits",
    "action_selector": "soft_policies",
    "env": "decpomdp",
    "env_args": {"key": "tiger", "time_limit": 3},
    "obs_last_action": True,
    "obs_agent_id": False,
}


def test_the_env_gives_the_true_state_and_the_reward_once():
    env = decpomdp.epymarl_env("tiger", 13, seed=0, reward_scalarisation="sum")
    sizes = {"state_shape": 16, "obs_shape": 17, "n_actions": 3, "n_agents": 2}
    assert env.get_env_info() == sizes | {"episode_limit": 13}
    side = env.get_state()[:2].argmax()
    assert env.step(np.array([1 + side] * 2))[1:] == (-50, False, False, {})
    assert [env.step([0, 0])[2] for _ in range(12)] == [False] * 11 + [True]


def test_the_env_pads_unlike_agents_and_never_allows_nothing():
    env = decpomdp.epymarl_env(game(0).model, 4, seed=0)
    for _ in range(20):
        env.reset()
        while True:
            allowed = np.array(env.get_avail_actions())
            assert allowed.shape == (2, 3) and allowed.any(axis=1).all() and not allowed[1, 2]
            if not env.episode.running:
                break
            env.step(allowed.argmax(axis=1))


def test_the_env_refuses_a_second_horizon():
    with refused("takes its horizon from time_limit"):
        decpomdp.epymarl_env("tiger", 5, horizon=4)


class GymmaWrapper:
    """Like EPyMARL's, it tells its env nothing of the limit."""

    def __init__(self, time_limit, **options):
        self.env = gymnasium.make("decpomdp/tiger-v0", **options).unwrapped


def test_gymmas_time_limit_is_the_default_horizon():
    assert GymmaWrapper(25).env.horizon == 25
    assert GymmaWrapper(25, horizon=7).env.horizon == 7
    assert gymnasium.make("decpomdp/tiger-v0").unwrapped.horizon == 10


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="needs the epymarl extra")


def sharpen(torch, network):
    """Large weights, so that every input matters."""
    torch.manual_seed(0)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=2 / weights.shape[-1] ** 0.5 * (weights.ndim > 1))


@pytest.fixture
def layers(torch, tmp_path):
    nn = torch.nn
    network = nn.ModuleDict(
        {"fc1": nn.Linear(10, 6), "rnn": nn.GRUCell(6, 6), "fc2": nn.Linear(6, 3)}
    )
    torch.manual_seed(0)
    for weights in network.parameters():
        nn.init.normal_(weights)
    torch.save(network.state_dict(), tmp_path / "agent.th")
    return network


@pytest.mark.filterwarnings("default")
def test_a_checkpoint_acts_as_its_layers_do_in_torch(torch, layers, tmp_path):
    @torch.no_grad()
    def step(observations, memory):
        symbols, actions, time = torch.tensor(observations).split([3, 3, 4], dim=1)
        features = layers.fc1(torch.hstack([symbols, time, actions])).relu()
        memory = layers.rnn(features, torch.tensor(memory))
        return layers.fc2(memory).softmax(dim=1).numpy(), memory.numpy()

    (tmp_path / "config.json").write_text(json.dumps(CONFIG))
    read = decpomdp.from_epymarl(tmp_path, tmp_path / "config.json")
    plain = decpomdp.Recurrent(step, np.zeros(6, np.float32), own_actions=True)
    values = [decpomdp.evaluate("tiger", policy, 3, episodes=2).exact for policy in (read, plain)]
    assert values[0] == pytest.approx(values[1], rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"agent": "mine"}, "unknown agent in config"),
        ({"agent": "rnn_ns"}, "does not hold EPyMARL's own network as agents.0"),
        ({"obs_agent_id": True}, "has 10 inputs and 3 actions, but its config gives 12 and 3"),
        ({"env_args": {"time_limit": 4}}, "trained at horizon 4"),
        ({"env": "gymma"}, "which is no env of ours"),
    ],
)
def test_a_config_that_does_not_fit_is_refused(layers, tmp_path, change, message):
    with refused(message):
        decpomdp.evaluate("tiger", decpomdp.from_epymarl(tmp_path, CONFIG | change), 3)


def test_a_damaged_checkpoint_is_refused(torch, tmp_path):
    (tmp_path / "agent.th").write_bytes(b"PK")
    with refused("agent.th: not the weights of an agent"):
        decpomdp.from_epymarl(tmp_path, CONFIG)


def its_runner(monkeypatch, algorithm, settings):
    """EPyMARL's own env, controller and episode loop, as its configs set them up."""
    source = Path(CHECKOUT, "src")
    monkeypatch.syspath_prepend(source)
    monkeypatch.setitem(sys.modules, "smaclite", types.ModuleType("smaclite"))
    part = importlib.import_module
    yaml, torch = part("yaml"), part("torch")
    part("envs").REGISTRY["decpomdp"] = decpomdp.epymarl_env
    config = {}
    for name in ("default", "envs/gymma", f"algs/{algorithm}"):
        config |= yaml.safe_load((source / "config" / f"{name}.yaml").read_text())
    config |= {"batch_size_run": 1, "device": "cpu", "test_nepisode": 0} | settings
    config |= {"runner_log_interval": np.inf, "hidden_dim": 16}
    config["env_args"] |= {"seed": 0, "pretrained_wrapper": None}
    runner = part("runners").REGISTRY["episode"](types.SimpleNamespace(**config), mock.Mock())
    sizes = runner.get_env_info()
    vars(runner.args).update(sizes)
    actions, each = sizes["n_actions"], {"group": "agents"}
    scheme = {
        "state": {"vshape": sizes["state_shape"]},
        "obs": {"vshape": sizes["obs_shape"]} | each,
        "avail_actions": {"vshape": actions, "dtype": torch.int} | each,
        "actions": {"vshape": 1, "dtype": torch.long} | each,
    } | {key: {"vshape": 1} for key in ("reward", "terminated")}
    groups, whole = (
        {"agents": sizes["n_agents"]},
        scheme | {"actions_onehot": {"vshape": [actions]}},
    )
    team = part("controllers").REGISTRY[config["mac"]](whole, groups, runner.args)
    one_hot = part("components.transforms").OneHot(actions)
    runner.setup(scheme, groups, {"actions": ("actions_onehot", [one_hot])}, team)
    return runner, config


@pytest.mark.skipif(not CHECKOUT, reason="needs the folder of EPyMARL in the variable EPYMARL")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("algorithm", "problem", "settings"),
    [
        ("qmix", "tiger", {"use_rnn": True, "obs_last_action": True}),
        ("vdn_ns", "masked", {"evaluation_epsilon": 0.3}),
        ("mappo", "masked", {"obs_last_action": True}),
        ("ippo_ns", "tiger", {}),
        ("coma", "tiger", {}),
        ("maddpg", "masked", {}),
        ("mappo", "tiger", {"env": "gymma"}),
    ],
)
def test_a_checkpoint_has_the_value_that_it_earns_in_epymarl(
    torch, monkeypatch, tmp_path, algorithm, problem, settings
):
    model, episodes = game(0).model if problem == "masked" else built_in(problem), 1500
    key = "decpomdp/tiger-v0" if "env" in settings else model
    settings = {"env": "decpomdp", "env_args": {"key": key, "time_limit": 3}} | settings
    runner, config = its_runner(monkeypatch, algorithm, settings)
    sharpen(torch, runner.mac)
    runner.mac.save_models(tmp_path)
    found = decpomdp.evaluate(model, decpomdp.from_epymarl(tmp_path, config))
    with torch.no_grad():
        for _ in range(episodes):
            runner.run(test_mode=True)
    assert found.agrees and runner.env.episode_limit == 3
    error = found.exact_deviation / episodes**0.5
    assert abs(np.mean(runner.test_returns) - found.exact) <= 4 * error + 1e-6
