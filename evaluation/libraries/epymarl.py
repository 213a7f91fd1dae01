"""Reads a checkpoint of EPyMARL. Its network is run in NumPy, so EPyMARL itself is not needed."""

import json
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.files import FilePath
from decpomdp.core.reading import read_text
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.agents.declared import BatchPolicy, TrainedTeam
from decpomdp.planners.values.agents import Memory

# The settings that say how an agent acts, with the values that are supported.
SUPPORTED_SETTINGS = {
    "agent": ("rnn", "rnn_ns"),
    "mac": ("basic_mac", "non_shared_mac", "maddpg_mac"),
    "agent_output_type": ("q", "pi_logits"),
}
SUPPORTED_SELECTORS = ("epsilon_greedy", "multinomial", "soft_policies")
REQUIRED_SETTINGS = (*SUPPORTED_SETTINGS, "env", "env_args", "obs_last_action", "obs_agent_id")


def from_epymarl(checkpoint: FilePath, config: FilePath | Mapping[str, Any]) -> TrainedTeam:
    """Read the team in an EPyMARL checkpoint. It acts as in EPyMARL's test episodes.

    Args:
        checkpoint: An agent.th, or its folder. Reading it needs PyTorch.
        config: The run's config.json, which Sacred writes, or a dict with the same content. The
            run's env must be `epymarl_env`, or one of ours through gymma.

    Returns:
        The team, which `evaluate` takes as a policy.

    Example:
        A network that always prefers to listen stands in for a trained one.

        >>> import torch
        >>> sizes = {"fc1": (7, 4), "rnn": (4, 4), "fc2": (4, 3)}
        >>> network = torch.nn.ModuleDict({key: torch.nn.Linear(*sizes[key]) for key in sizes})
        >>> weights = network.state_dict()
        >>> weights["fc2.bias"][0] = 100
        >>> torch.save(weights, "agent.th")
        >>> config = dict(
        ...     agent="rnn", mac="basic_mac", agent_output_type="q", obs_last_action=False,
        ...     obs_agent_id=False, action_selector="epsilon_greedy",
        ...     env="decpomdp", env_args={"key": "tiger", "time_limit": 3},
        ... )
        >>> team = decpomdp.from_epymarl("agent.th", config)
        >>> round(decpomdp.evaluate("tiger", team, episodes=10).value, 2)
        -6.0
    """
    path = Path(checkpoint, "agent.th") if os.path.isdir(checkpoint) else Path(checkpoint)
    return _EpymarlTeam(str(path), _read_weights(path), _read_settings(config))


def _read_weights(path: Path) -> dict[str, Floats]:
    if not path.is_file():
        raise DecPomdpError(f"{path}: no such file; a checkpoint is a folder named by its step")
    try:
        import torch
    except ImportError:
        raise DecPomdpError("from_epymarl needs PyTorch, from the epymarl extra") from None
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        return {key: tensor.numpy() for key, tensor in stored.items()}
    except Exception as error:  # PyTorch has many for a damaged file
        raise DecPomdpError(f"{path}: not the weights of an agent ({error!s:.80})") from None


def _read_settings(config: Any) -> dict[str, Any]:
    source = "config" if isinstance(config, Mapping) else config
    try:
        settings = config if isinstance(config, Mapping) else json.loads(read_text(config))
    except json.JSONDecodeError as error:
        raise DecPomdpError(f"{source}: not valid JSON ({error})") from None
    if missing := [
        key for key in REQUIRED_SETTINGS if not isinstance(settings, Mapping) or key not in settings
    ]:
        raise DecPomdpError(f"{source} lacks {missing}; pass the config.json of the run")
    selectors = {} if settings["mac"] == "maddpg_mac" else {"action_selector": SUPPORTED_SELECTORS}
    for key, known in (SUPPORTED_SETTINGS | selectors).items():
        if settings.get(key) not in known:
            raise unknown(f"{key} in {source}:", settings.get(key), known)
    if not isinstance(env_args := settings["env_args"], Mapping) or "time_limit" not in env_args:
        raise DecPomdpError(f"{source} has no time_limit among its env_args")
    if settings["env"] == "gymma" and "decpomdp/" not in str(env_args.get("key")):
        raise DecPomdpError(
            f"{source} is of a run on {env_args.get('key')!r}, which is no env of ours"
        )
    return dict(settings)


class _EpymarlTeam(TrainedTeam):
    def __init__(self, path: str, weights: dict[str, Floats], settings: dict[str, Any]) -> None:
        self.path, self.weights, self.settings = path, weights, settings
        env_args = settings["env_args"]
        self.gymma = settings["env"] == "gymma"
        limit, cycles = env_args["time_limit"], env_args.get("max_cycles")
        self.encoded_horizon = env_args.get("horizon") or (self.gymma and cycles) or limit
        self.horizon = min(self.encoded_horizon, limit, cycles or limit)
        self.options: dict[str, Any] = {"observation": "index" if self.gymma else "one_hot"} | {
            key: env_args[key]
            for key in env_args.keys() & {"observation", "history", "own_actions"}
        }

    def batch_policy(self, model: Model, agent: int, horizon: float) -> BatchPolicy:
        encoding = Encoding(model.spaces, self.encoded_horizon, **self.options)
        settings = self.settings
        if encoding.one_hot:
            self.check_horizon(horizon)
        prefix = f"agents.{agent}." if settings["agent"] == "rnn_ns" else ""
        network = _EpymarlNetwork(self.path, self.weights, prefix)
        inputs = partial(_inputs, settings, encoding, agent)
        blank = np.zeros((1, encoding.history), np.int64)
        wanted = inputs(0, blank, blank).shape[1], max(model.spaces.action_counts)
        if network.sizes != wanted:
            raise DecPomdpError(
                f"{self.path} has {network.sizes[0]} inputs and {network.sizes[1]} actions, but "
                f"its config gives {wanted[0]} and {wanted[1]} on this model"
            )
        action_count = len(model.actions[agent])
        masks = model.masks[agent] if model.masks and not self.gymma else None

        def apply(step: int, symbols: Ints, actions: Ints, memory: Memory) -> tuple[Floats, Memory]:
            outputs, memory = network(inputs(step, symbols, actions), memory)
            allowed = np.zeros(outputs.shape, bool)
            allowed[:, :action_count] = True if masks is None else masks[symbols[:, 0]]
            return _probabilities(settings, outputs, allowed)[:, :action_count], memory

        own_actions = encoding.own_actions or bool(settings["obs_last_action"])
        return BatchPolicy(apply, encoding.history, own_actions, network.memory)


def _inputs(
    settings: dict[str, Any],
    encoding: Encoding,
    agent: int,
    step: int,
    symbols: Ints,
    actions: Ints,
) -> Floats:
    """The network's input: the padded observation, and perhaps the last action and the agent."""
    names = encoding.names
    team = range(len(encoding.names.agents))
    if encoding.one_hot:
        vectors = encoding.vectors(agent, symbols, actions, step)
        padding = max(map(encoding.features, team)) - vectors.shape[1]
        parts: list[Any] = [np.pad(vectors, ((0, 0), (0, padding)))]
    else:
        parts = [symbols == np.arange(max(names.observation_counts) + 1)]
    if settings["obs_last_action"]:
        parts.append(actions[:, :1] == np.arange(max(names.action_counts)))
    if settings["obs_agent_id"]:
        parts.append(np.tile(np.equal(team, agent), (len(symbols), 1)))
    return np.hstack(parts, dtype=np.float32)


def _probabilities(settings: dict[str, Any], outputs: Floats, allowed: Any) -> Floats:
    selector = "soft_policies" if settings["mac"] == "maddpg_mac" else settings["action_selector"]
    if selector != "soft_policies" or settings.get("mask_before_softmax", True):
        outputs = np.where(allowed, outputs, -np.inf)
    if selector == "soft_policies" or (
        selector == "multinomial" and not settings.get("test_greedy", True)
    ):
        odds = np.exp(outputs - outputs.max(axis=1, keepdims=True), dtype=float)
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))
    epsilon = settings.get("evaluation_epsilon", 0) if selector == "epsilon_greedy" else 0
    greedy = np.eye(outputs.shape[1])[outputs.argmax(axis=1)]
    return np.asarray((1 - epsilon) * greedy + epsilon * allowed / allowed.sum(axis=1)[:, None])


class _EpymarlNetwork:
    """A linear layer, then a GRU cell or another linear layer, then one output for each action."""

    def __init__(self, path: str, weights: dict[str, Floats], prefix: str) -> None:
        named = {
            key.removeprefix(prefix): weights[key] for key in weights if key.startswith(prefix)
        }
        recurrent = "rnn.weight_hh" in named
        middle = ["rnn.{}_ih", "rnn.{}_hh"] if recurrent else ["rnn.{}"]
        keys = [(key.format("weight"), key.format("bias")) for key in ("fc1.{}", *middle, "fc2.{}")]
        if named.keys() != {key for pair in keys for key in pair}:
            raise DecPomdpError(
                f"{path} does not hold EPyMARL's own network{f' as {prefix[:-1]}' * bool(prefix)}. "
                "Give a network of your own as a Recurrent"
            )
        self.layers = [(named[weight].T, named[bias]) for weight, bias in keys]
        self.sizes = len(self.layers[0][0]), len(self.layers[-1][1])
        self.memory: Memory = (np.zeros_like(named["fc1.bias"]),) * recurrent

    def __call__(self, inputs: Floats, memory: Memory) -> tuple[Floats, Memory]:
        from scipy.special import expit

        features = np.maximum(self._layer(0, inputs), 0)
        if not memory:
            return self._layer(2, np.maximum(self._layer(1, features), 0)), ()
        from_input = np.hsplit(self._layer(1, features), 3)
        from_memory = np.hsplit(self._layer(2, *memory), 3)
        reset = expit(from_input[0] + from_memory[0])
        update = expit(from_input[1] + from_memory[1])
        hidden = (1 - update) * np.tanh(from_input[2] + reset * from_memory[2]) + update * memory[0]
        return self._layer(3, hidden), (hidden,)

    def _layer(self, index: int, inputs: Floats) -> Floats:
        weight, bias = self.layers[index]
        return inputs @ weight + bias
