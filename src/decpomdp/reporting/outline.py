"""Some steps of a policy, as the labelled nodes and edges that a drawing shows.

Given a tabular model, nodes and edges have probabilities, and those that cannot occur are left out.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, totals
from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.core.limits import HORIZON
from decpomdp.core.text import printable
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.teams import Team
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.exact import edge_chances
from decpomdp.policies.graph import Graph, unrolled
from decpomdp.policies.policy import Policy, fit

STEPS_PER_PAGE = 6


class DrawnEdge(NamedTuple):
    """All observations that lead from one node to one next node."""

    observations: str
    target: int | None  # None where the episode ends
    chance: float | None  # the probability that an episode takes the edge; None without a model


class DrawnNode(NamedTuple):
    action: str
    chance: float | None  # the probability that an episode visits the node
    edges: list[DrawnEdge]


class Outline(NamedTuple):
    """The drawn steps of one agent's policy."""

    agent: str
    layers: dict[int, dict[int, DrawnNode]]  # by step, from 1, and by node; the likeliest first
    horizon: float
    starts: Sequence[DrawnEdge] = ()  # for the first observations, if the first step is shown


def outlines(
    policy: Policy, model: Model | None = None, first: int = 1, steps: int = STEPS_PER_PAGE
) -> list[Outline]:
    """Outline each agent's policy for `steps` steps from step `first`, counted from 1."""
    policy = policy if model is None else fit(policy, model)
    horizon = int(min(policy.horizon, HORIZON))
    begin = whole_number("the first step", first, 1, horizon) - 1
    end = min(begin + whole_number("steps", steps), horizon)
    graphs = [unrolled(graph, min(end + 1, horizon)) for graph in policy.graphs]
    chances: Sequence[Floats | None] = [None] * len(graphs)
    if model is not None and model.tabular:
        chances = interruptible(partial(edge_chances, model.flatten(), graphs, begin, end))
    by_agent = []
    for agent, (name, graph) in enumerate(zip(policy.agents, graphs, strict=True)):
        assert graph.layers is not None
        starts: Sequence[DrawnEdge] = ()
        if begin == 0 and not isinstance(graph.start, int):
            starts = start_edges(policy, model, agent, graph.start)
        layers = {}
        for step in range(begin, end):
            nodes = range(graph.layers[step], graph.layers[step + 1])
            next_layer = nodes.stop if step + 1 < horizon else None
            drawn = [
                drawn_node(policy, agent, graph, node, next_layer, chances[agent]) for node in nodes
            ]
            ranked = sorted(enumerate(drawn), key=lambda numbered: -(numbered[1].chance or 0))
            if layer := {number: node for number, node in ranked if node.chance != 0}:
                layers[step + 1] = layer
        if not layers:
            raise DecPomdpError(f"every episode has ended before step {first}")
        by_agent.append(Outline(printable(name), layers, policy.horizon, starts))
    return by_agent


def team_outlines(team: Team, first: int = 1, steps: int = STEPS_PER_PAGE) -> list[Outline]:
    """Outline any kind of policy, after unrolling it as far as the drawing needs."""
    model = team.model
    last = int(min(team.horizon, HORIZON))
    end = min(whole_number("the first step", first, 1, last) + whole_number("steps", steps), last)
    graphs = tuple(unrolled(graph, end) for graph in team.graphs(end))
    policy = Policy(model.spaces, graphs, end, model.fingerprint, {})
    by_agent = outlines(policy, model, first, steps)
    return [outline._replace(horizon=team.horizon) for outline in by_agent]


def percent(chance: float | None) -> str:
    if chance is None:
        return ""
    return "<0.1%" if chance < 0.001 else f"{chance:.1%}" if chance < 0.1 else f"{chance:.0%}"


def drawn_node(
    policy: Policy,
    agent: int,
    graph: Graph,
    node: int,
    next_layer: int | None,
    chances: Floats | None,
) -> DrawnNode:
    """Label one node of an agent's graph, and its edges.

    Targets are counted from `next_layer`, the first node of the next step; None means that no step
    follows. `chances` is [choice, observation], with one more column for the end of the episode.
    """
    choices = range(graph.first[node], graph.first[node + 1])
    stochastic = len(choices) > 1
    observations = [*map(printable, policy.observations[agent])]
    actions = []
    edges: list[DrawnEdge] = []
    for choice in choices:
        action = printable(policy.actions[agent][graph.action[choice]])
        actions.append(f"{action} ({percent(graph.probability[choice])})" if stochastic else action)
        if next_layer is None:
            continue
        prefix = f"{action}, then " if stochastic else ""
        targets = graph.next_node[choice] - next_layer
        onward = _edges(observations, targets, None if chances is None else chances[choice, :-1])
        edges += [edge._replace(observations=prefix + edge.observations) for edge in onward]
        if chances is not None and chances[choice, -1]:
            edges.append(DrawnEdge(f"{prefix}the end", None, float(chances[choice, -1])))
    chance = None if chances is None else float(chances[choices].sum())
    return DrawnNode(" or ".join(actions), chance, _likeliest_first(edges))


def start_edges(
    policy: Policy, model: Model | None, agent: int, start_nodes: tuple[int, ...]
) -> list[DrawnEdge]:
    """Label the edges from an agent's first observations to the nodes in which it starts."""
    chances = None
    if model is not None and model.tabular:
        flat = model.flatten()
        _, symbols, mass = first_symbols(flat.names, flat.start, flat.conditions.opening)
        chances = totals(symbols[:, agent], mass, len(start_nodes))
    observations = [*map(printable, policy.observations[agent])]
    return _likeliest_first(_edges(observations, np.array(start_nodes), chances))


def _edges(observations: list[str], targets: Ints, chances: Floats | None) -> list[DrawnEdge]:
    """Make one edge for each target, labelled with the possible observations that lead there."""
    possible = np.full(len(observations), True) if chances is None else chances > 0
    edges = []
    for target in dict.fromkeys(targets[possible].tolist()):
        indices = np.flatnonzero(possible & (targets == target))
        if len(indices) == len(observations) > 1:
            label = "any"
        else:
            label = ", ".join(observations[index] for index in indices)
        chance = None if chances is None else float(chances[indices].sum())
        edges.append(DrawnEdge(label, target, chance))
    return edges


def _likeliest_first(edges: Iterable[DrawnEdge]) -> list[DrawnEdge]:
    return sorted(edges, key=lambda edge: -(edge.chance or 0))
