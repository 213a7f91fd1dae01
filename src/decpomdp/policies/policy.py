"""A joint policy, and how it is fitted to a model that names or orders things differently."""

import math
import warnings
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
from decpomdp.policies import madp, policy_file
from decpomdp.policies.controller import GraphController
from decpomdp.policies.graph import END, Graph, check_graph
from decpomdp.policies.native import native_team
from decpomdp.policies.solvers.loading import read_solver_file, solver_suffix
from decpomdp.policies.solvers.vectors import VectorPolicy


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """An immutable joint policy, with a graph for each agent.

    A graph is a policy tree whose equal subtrees are shared, or a finite-state controller with
    cycles. Each node chooses an action or gives action probabilities. Get a policy from `solve`,
    `learn`, `as_policy` or `Policy.load`.

    Attributes:
        agents: The agents' names.
        actions: Each agent's action names.
        observations: Each agent's observation names.
        graphs: Each agent's graph.
        horizon: The number of steps, or math.inf if the policy can run for ever.
        fingerprint: That of the model for which the policy was made, or None.
        settings: How the policy was made, such as the planner and its options.

    Example:
        >>> policy = decpomdp.solve("tiger", 3, "maa").policy
        >>> policy.horizon, policy.settings["planner"]
        (3, 'maa')
    """

    spaces: Spaces
    graphs: tuple[Graph, ...]
    horizon: float
    fingerprint: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        spaces = self.spaces
        most_choices = max(len(graph.action) for graph in self.graphs)
        edges = len(self.graphs) * most_choices * max(spaces.observation_counts)
        limits.check_size("edges", edges, limits.POLICY_EDGES)
        for name, graph, actions, observations in zip(
            spaces.agents, self.graphs, spaces.action_counts, spaces.observation_counts, strict=True
        ):
            try:
                check_graph(graph, actions, observations, self.horizon)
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
        """Make a new controller for each agent, to run the policy step by step.

        Args:
            model: A model, a problem's name, a file or an env of this package. Pass it if it is not
                the one planned for, since it may order or name things differently.
            seed: Seeds the draws of a stochastic policy.
            native: The controllers take observations and return actions as the model's rules or
                env do, and not as indices. This needs the model.

        Returns:
            The controllers, by the agents' names.

        Example:
            The agent has seen nothing at first, and then hears the tiger twice on the left.

            >>> policy = decpomdp.solve("tiger", 3, "maa").policy
            >>> controller = policy.controllers("tiger", native=True)["agent_0"]
            >>> [controller.act(heard) for heard in (None, "hear-left", "hear-left")]
            ['listen', 'listen', 'open-right']
        """
        if flag("native", native) and model is None:
            raise DecPomdpError(
                "native controllers need the model: controllers(model, native=True)"
            )
        policy = self
        problem = None
        if model is not None:
            problem = bare_model_of(model) if is_env(model) else as_model(model)
            policy = fit(self, problem)
        rng = np.random.default_rng(None if seed is None else check_seed(seed))
        team = [
            GraphController(graph, self.horizon, agent_rng)
            for graph, agent_rng in zip(policy.graphs, rng.spawn(len(self.graphs)), strict=True)
        ]
        if problem is not None and native:
            return native_team(team, problem)
        return dict(zip(policy.agents, team, strict=True))

    def save(self, path: FilePath) -> None:
        """Write the policy to a JSON file.

        Args:
            path: The file's name. If it ends in .gz, the file is compressed.

        Example:
            >>> decpomdp.solve("tiger", 2, "maa").policy.save("tiger.json.gz")
            >>> decpomdp.Policy.load("tiger.json.gz").horizon
            2
        """
        check_name(path, "policy")
        write_file(path, policy_text(self))

    @staticmethod
    def load(path: FilePath, model: Model | FilePath | None = None) -> "Policy":
        """Read a policy from a file.

        Args:
            path: A file that `save` wrote in this or any earlier release, or the printed output of
                one of MADP's planners. It is UTF-8 text, and may be gzipped.
            model: The model that was solved. With it, the file may also be pomdp-solve's .pg or
                .alpha, or SARSOP's .policy. Vectors are refused if no controller equals them.

        Returns:
            The policy.

        Example:
            >>> decpomdp.solve("tiger", 2, "maa").policy.save("tiger.json")
            >>> policy = decpomdp.Policy.load("tiger.json")
            >>> round(decpomdp.evaluate("tiger", policy, episodes=10).exact, 6)
            -4.0
        """
        policy = read_policy(path, None if model is None else as_model(model))
        if isinstance(policy, VectorPolicy):
            raise DecPomdpError(
                f"{path}: these vectors meet too many beliefs to be written as a controller. Pass "
                "the file's name to evaluate, compare, as_policy or solve(start=...) instead"
            )
        return policy

    def __reduce__(self) -> tuple[Any, ...]:
        """Have a copy checked again, which makes its arrays read-only too."""
        return Policy, (self.spaces, self.graphs, self.horizon, self.fingerprint, self.settings)

    def __repr__(self) -> str:
        nodes = max(graph.nodes for graph in self.graphs)
        return (
            f"<Policy: {len(self.agents)} agents, horizon {self.horizon}, up to {nodes} nodes each>"
        )


def read_policy(path: FilePath, model: Model | None) -> Policy | VectorPolicy:
    """Read any policy file. Only those of other solvers need the model."""
    if (suffix := solver_suffix(path)) is None:
        return policy_file.read(path, Policy)
    if model is None:
        raise DecPomdpError(
            f"{path}: a {suffix} file can be read only with the model that was solved; give "
            "--model, or call Policy.load(path, model)"
        )
    found = read_solver_file(path, model)
    return found if isinstance(found, VectorPolicy) else _alone(found, model)


def nearest_policy(policy: Policy | VectorPolicy) -> Policy:
    """Return a Policy as it is. Approximate vectors by a controller, and warn of that."""
    if isinstance(policy, Policy):
        return policy
    graph = policy.approximate_graph()
    warnings.warn(
        "these vectors meet too many beliefs to be written as a controller, so one with "
        f"{graph.nodes:,} nodes that only approximates them takes their place",
        stacklevel=3,
    )
    return _alone(graph, policy.model)


def _alone(graph: Graph, model: Model) -> Policy:
    return Policy(model.spaces, (graph,), math.inf, model.fingerprint)


def unwrapped(given: Any) -> Any:
    """Return the policy of a Solution, and anything else as it is."""
    return given.policy if isinstance(getattr(given, "policy", None), Policy) else given


def policy_text(policy: Policy) -> str:
    """Return the text of the policy's file."""
    metadata = {"fingerprint": policy.fingerprint, "settings": dict(policy.settings)}
    return policy_file.to_text(policy.spaces, policy.graphs, policy.horizon, metadata)


def fit(policy: Policy, model: Model) -> Policy:
    """Return the policy in the model's numbering, or refuse it if it is for another model.

    If the model has first observations, a graph with a single start begins there after each.
    """
    if policy.settings == madp.SETTINGS and len(policy.agents) == len(model.agents):
        policy = _with_model_names(policy, model.spaces)
    single_start = [isinstance(graph.start, int) for graph in policy.graphs]
    if not model.has_first_observations:
        if not all(single_start):
            raise DecPomdpError(
                "this policy starts from a first observation, and the model has none"
            )
    elif any(single_start):
        policy = replace(policy, graphs=tuple(map(_with_start_by_observation, policy.graphs)))
    return _renumbered(policy, model)


def _with_start_by_observation(graph: Graph) -> Graph:
    observations = graph.next_node.shape[1]
    return graph._replace(start=tuple(np.broadcast_to(graph.start, observations).tolist()))


def _with_model_names(policy: Policy, spaces: Spaces) -> Policy:
    """Give a policy that MADP printed the model's names, and the actions that it never takes."""
    actions, observations, graphs = [], [], []
    for agent, graph in enumerate(policy.graphs):
        taken = madp.model_names(policy.actions[agent], spaces.actions[agent], "a")
        never_taken = [action for action in spaces.actions[agent] if action not in taken]
        actions.append((*taken, *never_taken))
        observed = madp.model_names(policy.observations[agent], spaces.observations[agent], "o")
        if policy.horizon == 1:  # it names no observation
            observed = list(spaces.observations[agent])
            graph = graph._replace(next_node=np.full((1, len(observed)), END))
        observations.append(tuple(observed))
        graphs.append(graph)
    completed = Spaces(spaces.agents, tuple(actions), tuple(observations))
    return replace(policy, spaces=completed, graphs=tuple(graphs), settings={})


def _renumbered(policy: Policy, model: Model) -> Policy:
    """Match the policy to the model by names, or else by position if the fingerprints agree."""
    spaces = model.spaces
    same_agents = policy.agents == model.agents
    if same_agents and (policy.actions, policy.observations) == (model.actions, model.observations):
        return policy
    players = list(range(len(policy.agents)))  # which of the policy's agents plays each model agent
    shuffled = not same_agents and sorted(policy.agents) == sorted(model.agents)
    if shuffled and not _is_export(model, policy):
        players = [policy.agents.index(name) for name in model.agents]
    if not (mismatch := _mismatch(policy.spaces, spaces, players)):
        graphs = (_reindexed(policy, player, spaces, agent) for agent, player in enumerate(players))
        return replace(policy, spaces=spaces, graphs=tuple(graphs))
    if (
        policy.fingerprint != model.fingerprint
        or policy.spaces.action_counts != spaces.action_counts
        or policy.spaces.observation_counts != spaces.observation_counts
    ):
        raise DecPomdpError(f"this policy is for another model: {mismatch}")
    return replace(policy, spaces=spaces)


def _is_export(model: Model, policy: Policy) -> bool:
    """Tell whether the model is the policy's own, from a file that left out the agents' names."""
    unnamed = model.agents == numbered_agents(len(model.agents))
    return unnamed and policy.fingerprint == model.fingerprint


def _mismatch(of_policy: Spaces, of_model: Spaces, players: list[int]) -> str | None:
    """Describe the first difference between the two sets of names, whatever their order."""
    if len(of_policy.agents) != len(of_model.agents):
        return f"it has {len(of_policy.agents)} agents, and the model has {len(of_model.agents)}"
    for kind in ("actions", "observations"):
        for agent, player in enumerate(players):
            given, wanted = getattr(of_policy, kind)[player], getattr(of_model, kind)[agent]
            if sorted(given) != sorted(wanted):
                return (
                    f"its {kind} for {of_model.agents[agent]} are {_first_few(given)}, "
                    f"and the model's are {_first_few(wanted)}"
                )
    return None


def _reindexed(policy: Policy, player: int, spaces: Spaces, agent: int) -> Graph:
    """Return the graph of the policy's `player`, with the indices that `agent` has in `spaces`."""
    graph = policy.graphs[player]
    actions = _positions(policy.actions[player], spaces.actions[agent])
    columns = _positions(spaces.observations[agent], policy.observations[player])
    start = graph.start
    if not isinstance(start, int):
        start = tuple(start[column] for column in columns)
    return graph._replace(
        action=np.take(actions, graph.action), next_node=graph.next_node[:, columns], start=start
    )


def _positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    position = {name: index for index, name in enumerate(among)}
    return [position[name] for name in names]


def _first_few(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
