"""A checkpoint of EPyMARL. Its network is run here in NumPy, so EPyMARL itself is not needed."""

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
from decpomdp.evaluation.agents.declared import Rule, Trained
from decpomdp.planners.values.agents import Memory

# The settings that say how an agent acts, with the values that are understood here.
UNDERSTOOD = {
    "agent": ("rnn", "rnn_ns"),
    "mac": ("basic_mac", "non_shared_mac", "maddpg_mac"),
    "agent_output_type": ("q", "pi_logits"),
}
SELECTORS = ("epsilon_greedy", "multinomial", "soft_policies")
NEEDED = (*UNDERSTOOD, "env", "env_args", "obs_last_action", "obs_agent_id")


def from_epymarl(checkpoint: FilePath, config: FilePath | Mapping[str, Any]) -> Trained:
    """The team in a checkpoint, acting as in EPyMARL's test episodes.

    `checkpoint` is an agent.th or its folder. `config` is the run's config.json, which Sacred
    writes, or a dict with the same content. The run's env is epymarl_env, or ours through gymma.
    """
    path = Path(checkpoint, "agent.th") if os.path.isdir(checkpoint) else Path(checkpoint)
    return _Team(str(path), _weights(path), _settings(config))


def _weights(path: Path) -> dict[str, Floats]:
    if not path.is_file():
        raise DecPomdpError(f"{path}: no such file; a checkpoint is a folder named by its step")
    try:
        import torch
    except ImportError:
        raise DecPomdpError("from_epymarl needs PyTorch, from the epymarl extra") from None
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        return {key: own.numpy() for key, own in stored.items()}
    except Exception as error:  # PyTorch has many for a damaged file
        raise DecPomdpError(f"{path}: not the weights of an agent ({error!s:.80})") from None


def _settings(config: Any) -> dict[str, Any]:
    place = "config" if isinstance(config, Mapping) else config
    try:
        settings = config if isinstance(config, Mapping) else json.loads(read_text(config))
    except json.JSONDecodeError as error:
        raise DecPomdpError(f"{place}: not valid JSON ({error})") from None
    if lacking := [
        key for key in NEEDED if not isinstance(settings, Mapping) or key not in settings
    ]:
        raise DecPomdpError(f"{place} lacks {lacking}; pass the config.json of the run")
    selectors = {} if settings["mac"] == "maddpg_mac" else {"action_selector": SELECTORS}
    for key, known in (UNDERSTOOD | selectors).items():
        if settings.get(key) not in known:
            raise unknown(f"{key} in {place}:", settings.get(key), known)
    if not isinstance(given := settings["env_args"], Mapping) or "time_limit" not in given:
        raise DecPomdpError(f"{place} has no time_limit among its env_args")
    if settings["env"] == "gymma" and "decpomdp/" not in str(given.get("key")):
        raise DecPomdpError(f"{place} is of a run on {given.get('key')!r}, which is no env of ours")
    return dict(settings)


class _Team(Trained):
    def __init__(self, path: str, weights: dict[str, Floats], settings: dict[str, Any]) -> None:
        self.path, self.weights, self.settings = path, weights, settings
        given, self.gymma = settings["env_args"], settings["env"] == "gymma"
        limit, cycles = given["time_limit"], given.get("max_cycles")
        self.encoded_horizon = given.get("horizon") or (self.gymma and cycles) or limit
        self.horizon = min(self.encoded_horizon, limit, cycles or limit)
        self.options: dict[str, Any] = {"observation": "index" if self.gymma else "one_hot"} | {
            key: given[key] for key in given.keys() & {"observation", "history", "own_actions"}
        }

    def rule(self, model: Model, agent: int, horizon: float) -> Rule:
        encoding = Encoding(model.spaces, self.encoded_horizon, **self.options)
        settings = self.settings
        if encoding.one_hot:
            self.check_horizon(horizon)
        prefix = f"agents.{agent}." if settings["agent"] == "rnn_ns" else ""
        network = _Network(self.path, self.weights, prefix)
        inputs = partial(_inputs, settings, encoding, agent)
        blank = np.zeros((1, encoding.history), np.int64)
        wanted = inputs(0, blank, blank).shape[1], max(model.spaces.action_counts)
        if network.sizes != wanted:
            raise DecPomdpError(
                f"{self.path} has {network.sizes[0]} inputs and {network.sizes[1]} actions, but "
                f"its config gives {wanted[0]} and {wanted[1]} on this model"
            )
        actions = len(model.actions[agent])
        masks = model.masks[agent] if model.masks and not self.gymma else None

        def apply(step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Floats, Memory]:
            outputs, memory = network(inputs(step, seen, done), memory)
            allowed = np.zeros(outputs.shape, bool)
            allowed[:, :actions] = True if masks is None else masks[seen[:, 0]]
            return _probabilities(settings, outputs, allowed)[:, :actions], memory

        own_actions = encoding.own_actions or bool(settings["obs_last_action"])
        return Rule(apply, encoding.history, own_actions, network.memory)


def _inputs(
    settings: dict[str, Any], encoding: Encoding, agent: int, step: int, seen: Ints, done: Ints
) -> Floats:
    """The padded observation; then, if the run asked for them, the last action and the agent."""
    names, team = encoding.names, range(len(encoding.names.agents))
    if encoding.one_hot:
        vectors = encoding.vectors(agent, seen, done, step)
        padding = max(map(encoding.features, team)) - vectors.shape[1]
        parts: list[Any] = [np.pad(vectors, ((0, 0), (0, padding)))]
    else:
        parts = [seen == np.arange(max(names.observation_counts) + 1)]
    if settings["obs_last_action"]:
        parts.append(done[:, :1] == np.arange(max(names.action_counts)))
    if settings["obs_agent_id"]:
        parts.append(np.tile(np.equal(team, agent), (len(seen), 1)))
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


class _Network:
    """A linear layer, then a GRU cell or another linear layer, then one output for each action."""

    def __init__(self, path: str, weights: dict[str, Floats], prefix: str) -> None:
        own = {key.removeprefix(prefix): weights[key] for key in weights if key.startswith(prefix)}
        recurrent = "rnn.weight_hh" in own
        middle = ["rnn.{}_ih", "rnn.{}_hh"] if recurrent else ["rnn.{}"]
        keys = [(key.format("weight"), key.format("bias")) for key in ("fc1.{}", *middle, "fc2.{}")]
        if own.keys() != {key for pair in keys for key in pair}:
            raise DecPomdpError(
                f"{path} does not hold EPyMARL's own network{f' as {prefix[:-1]}' * bool(prefix)}. "
                "Give a network of your own as a Recurrent"
            )
        self.layers = [(own[weight].T, own[bias]) for weight, bias in keys]
        self.sizes = len(self.layers[0][0]), len(self.layers[-1][1])
        self.memory: Memory = (np.zeros_like(own["fc1.bias"]),) * recurrent

    def __call__(self, inputs: Floats, memory: Memory) -> tuple[Floats, Memory]:
        from scipy.special import expit

        features = np.maximum(self._layer(0, inputs), 0)
        if not memory:
            return self._layer(2, np.maximum(self._layer(1, features), 0)), ()
        fresh, held = np.hsplit(self._layer(1, features), 3), np.hsplit(self._layer(2, *memory), 3)
        reset, update = expit(fresh[0] + held[0]), expit(fresh[1] + held[1])
        hidden = (1 - update) * np.tanh(fresh[2] + reset * held[2]) + update * memory[0]
        return self._layer(3, hidden), (hidden,)

    def _layer(self, index: int, inputs: Floats) -> Floats:
        weight, bias = self.layers[index]
        return inputs @ weight + bias
