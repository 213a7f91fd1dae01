"""A joint policy, and the controllers that carry it out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.envs.encoding import latest_symbol
from decpomdp.envs.models.model import Model
from decpomdp.planners.kernels.types import Graph

NameLists = tuple[tuple[str, ...], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """For each agent a policy tree, stored as a layered graph in which equal subtrees are one.

    Get one from solve or Policy.load.
    """

    graph: Graph
    agents: tuple[str, ...]
    actions: NameLists
    observations: NameLists
    fingerprint: str | None = None  # of the model that it was made for
    settings: Mapping[str, Any] = field(default_factory=dict)  # how it was made

    def __post_init__(self) -> None:
        object.__setattr__(self, "graph", _checked(self.graph, self.actions, self.observations))

    @property
    def horizon(self) -> int:
        return len(self.graph.width)

    def controllers(self, model: Model | None = None) -> dict[str, GraphController]:
        """A new controller for each agent. Pass the model if it is not the one planned for, since
        it may order or name things differently."""
        fitted = self if model is None else fit(self, model)
        return {name: GraphController(fitted, agent) for agent, name in enumerate(fitted.agents)}

    def save(self, path: FilePath) -> None:
        """Write a JSON file, compressed if the name ends in .gz."""
        from decpomdp.policies.policy_file import write_policy

        write_policy(self, path)

    @staticmethod
    def load(path: FilePath) -> Policy:
        from decpomdp.policies.policy_file import read_policy

        return read_policy(path)

    def __repr__(self) -> str:
        agents, widest = len(self.agents), self.graph.width.max()
        return f"<Policy: {agents} agents, horizon {self.horizon}, up to {widest} nodes a layer>"


def _checked(graph: Graph, actions: NameLists, observations: NameLists) -> Graph:
    """A read-only copy with zeros in its spare room. Kernels trust every index in it."""
    width, action, next_node = (np.asarray(part, dtype=np.int64) for part in graph)
    counts = np.array([[*map(len, actions)], [*map(len, observations)]])
    shape = (len(width), len(actions), action.shape[-1], counts[1].max())
    if (width.shape, action.shape, next_node.shape) != (shape[:2], shape[:3], shape) or not len(
        width
    ):
        raise DecPomdpError("the arrays of this policy do not fit each other and its names")
    used = np.arange(shape[2]) < width[..., None]
    action = action * used
    next_node = next_node * (used[..., None] & (np.arange(shape[3]) < counts[1, :, None, None]))
    next_width = np.append(width[1:], np.ones_like(width[:1]), axis=0)
    if (
        width.min() < 1
        or width.max() > shape[2]
        or action.min() < 0
        or (action.max(axis=2) >= counts[0]).any()
    ):
        raise DecPomdpError("this policy has a width or an action out of range")
    if next_node.min() < 0 or (next_node.max(axis=(2, 3)) >= next_width).any():
        raise DecPomdpError("this policy has an edge that leads to no node")
    checked = Graph(width.copy(), action, next_node)
    for part in checked:
        part.flags.writeable = False
    return checked


def policy_for(model: Model, graph: Graph, settings: Mapping[str, Any] | None = None) -> Policy:
    names = model.agents, model.actions, model.observations
    return Policy(graph, *names, model.fingerprint, settings or {})


def fit(policy: Policy, model: Model) -> Policy:
    """The policy in the model's own numbering: by names if those match, else by fingerprint."""
    if not isinstance(policy, Policy):
        raise DecPomdpError(f"expected a Policy, not {policy!r:.80}")
    mismatch = _mismatch(policy, model)
    same_sizes = [
        [*map(len, found.actions), *map(len, found.observations)] for found in (policy, model)
    ]
    if not mismatch:
        graph = _reordered(policy, model)
    elif policy.fingerprint == model.fingerprint and same_sizes[0] == same_sizes[1]:
        graph = policy.graph
    else:
        raise DecPomdpError(f"this policy is for another model: {mismatch}")
    return Policy(
        graph, model.agents, model.actions, model.observations, policy.fingerprint, policy.settings
    )


def _mismatch(policy: Policy, model: Model) -> str | None:
    if len(policy.agents) != len(model.agents):
        return f"it has {len(policy.agents)} agents, and the model has {len(model.agents)}"
    for kind in ("actions", "observations"):
        for agent, own in enumerate(_agent_order(policy, model)):
            ours, theirs = getattr(policy, kind)[own], getattr(model, kind)[agent]
            if sorted(ours) != sorted(theirs):
                return (
                    f"its {kind} for {model.agents[agent]} are {_some(ours)}, "
                    f"and the model's are {_some(theirs)}"
                )
    return None


def _agent_order(policy: Policy, model: Model) -> list[int]:
    """Which of the policy's agents plays each of the model's."""
    if sorted(policy.agents) == sorted(model.agents):
        return [policy.agents.index(name) for name in model.agents]
    return list(range(len(model.agents)))


def _reordered(policy: Policy, model: Model) -> Graph:
    order = _agent_order(policy, model)
    graph = Graph(*(np.ascontiguousarray(part[:, order]) for part in policy.graph))
    for agent, own in enumerate(order):
        renamed = np.array(_positions(policy.actions[own], model.actions[agent]))
        graph.action[:, agent] = renamed[graph.action[:, agent]]
        columns = _positions(model.observations[agent], policy.observations[own])
        edges = graph.next_node[:, agent]
        edges[..., : len(columns)] = edges[..., columns]
    return graph


def _positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    position = {name: index for index, name in enumerate(among)}
    return [position[name] for name in names]


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


class GraphController:
    """Walks one agent's graph. It takes observations as indices or as one-hot vectors."""

    def __init__(self, policy: Policy, agent: int) -> None:
        self._action, self._next = policy.graph.action[:, agent], policy.graph.next_node[:, agent]
        self._start_symbol = len(policy.observations[agent])
        self.reset()

    def reset(self) -> None:
        self._step = self._node = 0

    def act(self, observation: Any) -> int:
        start, step = self._start_symbol, self._step
        seen = start if observation is None else latest_symbol(observation, start)
        if seen == start and step > 0:
            raise DecPomdpError("the start symbol is valid at the first step only; call reset()")
        if step == len(self._action):
            raise DecPomdpError(f"the policy ends at its horizon of {step}; call reset()")
        if seen != start and step == 0:
            raise DecPomdpError(
                f"an episode begins with the start symbol, {start}, not with {seen}"
            )
        if step > 0:
            self._node = self._next.item(step - 1, self._node, seen)
        self._step += 1
        return int(self._action.item(step, self._node))
