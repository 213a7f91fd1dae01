"""A joint policy, and how it fits a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, check_seed, flag
from decpomdp.core.files import FilePath, check_name, write_file
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import Spaces, numbered_agents
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.problems.unwrapping import bare_model_of
from decpomdp.envs.wrappers import is_env
from decpomdp.policies import policy_file, printed
from decpomdp.policies.controller import GraphController
from decpomdp.policies.graph import END, Graph, check_graph
from decpomdp.policies.native import native_team


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A graph for each agent: a policy tree in which equal subtrees are one, or a controller with
    cycles. Its nodes choose an action or give action probabilities.

    Get one from solve, learn, as_policy or Policy.load.
    """

    spaces: Spaces
    graphs: tuple[Graph, ...]
    horizon: float  # a whole number, or math.inf if the policy can run for ever
    fingerprint: str | None = None  # of the model that it was made for
    settings: Mapping[str, Any] = field(default_factory=dict)  # how it was made

    def __post_init__(self) -> None:
        spaces, choices = self.spaces, max(len(graph.action) for graph in self.graphs)
        edges = len(self.graphs) * choices * max(spaces.observation_counts)
        limits.check_size("edges", edges, limits.POLICY_EDGES)
        sizes = zip(spaces.action_counts, spaces.observation_counts, strict=True)
        for name, graph, counts in zip(spaces.agents, self.graphs, sizes, strict=True):
            try:
                check_graph(graph, *counts, self.horizon)
            except DecPomdpError as error:
                raise DecPomdpError(f"the policy of {name} is faulty: {error}") from None

    @property
    def agents(self) -> tuple[str, ...]:
        return self.spaces.agents

    @property
    def actions(self) -> tuple[tuple[str, ...], ...]:
        return self.spaces.actions

    @property
    def observations(self) -> tuple[tuple[str, ...], ...]:
        return self.spaces.observations

    def controllers(
        self,
        model: Model | FilePath | None = None,
        *,
        seed: int | None = None,
        native: bool = False,
    ) -> dict[str, Any]:
        """A new controller for each agent. Pass the model if it is not the one planned for, since
        it may order or name things differently. The seed is for a stochastic policy's draws.

        With `native` they take observations and return actions as the model's rules or env do.
        """
        if flag("native", native) and model is None:
            raise DecPomdpError(
                "native controllers need the model: controllers(model, native=True)"
            )
        problem = (
            None if model is None else bare_model_of(model) if is_env(model) else as_model(model)
        )
        fitted = self if problem is None else fit(self, problem)
        rngs = np.random.default_rng(None if seed is None else check_seed(seed)).spawn(
            len(self.graphs)
        )
        team = [
            GraphController(own, self.horizon, rng)
            for own, rng in zip(fitted.graphs, rngs, strict=True)
        ]
        if problem is not None and native:
            return native_team(team, problem)
        return dict(zip(fitted.agents, team, strict=True))

    def save(self, path: FilePath) -> None:
        """Write a JSON file, compressed if the name ends in .gz."""
        check_name(path, "policy")
        write_file(path, policy_text(self))

    @staticmethod
    def load(path: FilePath) -> Policy:
        """A file of ours, or the output of one of MADP's planners."""
        return policy_file.read(path, Policy)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is checked again, and so is read-only too."""
        return Policy, (self.spaces, self.graphs, self.horizon, self.fingerprint, self.settings)

    def __repr__(self) -> str:
        nodes = max(len(graph.first) - 1 for graph in self.graphs)
        return (
            f"<Policy: {len(self.agents)} agents, horizon {self.horizon}, up to {nodes} nodes each>"
        )


def unwrapped(given: Any) -> Any:
    """A Solution stands for its policy. Anything else stays as it is."""
    return given.policy if isinstance(getattr(given, "policy", None), Policy) else given


def policy_text(policy: Policy) -> str:
    notes = {"fingerprint": policy.fingerprint, "settings": dict(policy.settings)}
    return policy_file.text(policy.spaces, policy.graphs, policy.horizon, notes)


def fit(policy: Policy, model: Model) -> Policy:
    """The policy in the model's own numbering. A single start serves every first observation."""
    if policy.settings == printed.SETTINGS and len(policy.agents) == len(model.agents):
        policy = _completed(policy, model.spaces)
    single = [isinstance(graph.start, int) for graph in policy.graphs]
    if model.conditions.opening is None:
        if not all(single):
            raise DecPomdpError(
                "this policy starts from a first observation, and the model has none"
            )
    elif any(single):
        starts = (
            np.broadcast_to(own.start, own.next_node.shape[1]).tolist() for own in policy.graphs
        )
        graphs = (
            own._replace(start=(*start,)) for own, start in zip(policy.graphs, starts, strict=True)
        )
        policy = replace(policy, graphs=tuple(graphs))
    return _renumbered(policy, model)


def _completed(policy: Policy, spaces: Spaces) -> Policy:
    """A printed policy with the model's names, and with the actions that it never takes."""
    actions, observations, graphs = [], [], []
    for agent, graph in enumerate(policy.graphs):
        choices, sights = spaces.actions[agent], spaces.observations[agent]
        taken = printed.in_our_words(policy.actions[agent], choices, "a")
        actions.append((*taken, *(own for own in choices if own not in taken)))
        seen = printed.in_our_words(policy.observations[agent], sights, "o")
        if policy.horizon == 1:
            seen, graph = [*sights], graph._replace(next_node=np.full((1, len(sights)), END))
        observations.append(tuple(seen))
        graphs.append(graph)
    whole = Spaces(spaces.agents, tuple(actions), tuple(observations))
    return replace(policy, spaces=whole, graphs=tuple(graphs), settings={})


def _renumbered(policy: Policy, model: Model) -> Policy:
    """By names if those match, else by fingerprint."""
    ours, theirs = policy.spaces, model.spaces
    if (ours.agents, ours.actions, ours.observations) == (
        model.agents,
        model.actions,
        model.observations,
    ):
        return policy
    order = list(range(len(ours.agents)))
    shuffled = ours.agents != theirs.agents and sorted(ours.agents) == sorted(theirs.agents)
    if shuffled and not _is_export(model, policy):
        order = [ours.agents.index(name) for name in theirs.agents]
    if not (mismatch := _mismatch(ours, theirs, order)):
        graphs = (_renamed(policy, own, theirs, agent) for agent, own in enumerate(order))
        return replace(policy, spaces=theirs, graphs=tuple(graphs))
    sizes = {(own.action_counts, own.observation_counts) for own in (ours, theirs)}
    if policy.fingerprint != model.fingerprint or len(sizes) > 1:
        raise DecPomdpError(f"this policy is for another model: {mismatch}")
    return replace(policy, spaces=theirs)


def _is_export(model: Model, policy: Policy) -> bool:
    """Whether this is the policy's own table, from a file that left out the agents' names."""
    unnamed = model.agents == numbered_agents(len(model.agents))
    return unnamed and policy.fingerprint == model.fingerprint


def _mismatch(ours: Spaces, theirs: Spaces, order: list[int]) -> str | None:
    """`order` says which of our agents plays each of theirs."""
    if len(ours.agents) != len(theirs.agents):
        return f"it has {len(ours.agents)} agents, and the model has {len(theirs.agents)}"
    for kind in ("actions", "observations"):
        for agent, own in enumerate(order):
            given, wanted = getattr(ours, kind)[own], getattr(theirs, kind)[agent]
            if sorted(given) != sorted(wanted):
                return (
                    f"its {kind} for {theirs.agents[agent]} are {_some(given)}, "
                    f"and the model's are {_some(wanted)}"
                )
    return None


def _renamed(policy: Policy, own: int, spaces: Spaces, agent: int) -> Graph:
    graph, actions = policy.graphs[own], _positions(policy.actions[own], spaces.actions[agent])
    columns = _positions(spaces.observations[agent], policy.observations[own])
    start = (
        graph.start if isinstance(graph.start, int) else tuple(graph.start[own] for own in columns)
    )
    return graph._replace(
        action=np.take(actions, graph.action), next_node=graph.next_node[:, columns], start=start
    )


def _positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    position = {name: index for index, name in enumerate(among)}
    return [position[name] for name in names]


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
