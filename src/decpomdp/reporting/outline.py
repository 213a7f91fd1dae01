"""A window of a policy's steps, as the nodes and edges that a drawing shows."""

from collections.abc import Sequence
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

STEPS = 6  # as many as fit across a page


class Edge(NamedTuple):
    observations: str
    target: int | None  # None where the episode ends
    chance: float | None  # that an episode takes it; None without a model


class Node(NamedTuple):
    action: str
    chance: float | None
    edges: list[Edge]


class Outline(NamedTuple):
    """One agent's part. With a model, what cannot happen is left out."""

    agent: str
    layers: dict[int, dict[int, Node]]  # by step, counted from 1, and by node; the likeliest first
    horizon: float
    starts: Sequence[Edge] = ()  # from the first observations, if the first step is shown


def outlines(
    policy: Policy, model: Model | None = None, first: int = 1, steps: int = STEPS
) -> list[Outline]:
    policy = policy if model is None else fit(policy, model)
    horizon = int(min(policy.horizon, HORIZON))
    begin = whole_number("the first step", first, 1, horizon) - 1
    end = min(begin + whole_number("steps", steps), horizon)
    graphs = [unrolled(graph, min(end + 1, horizon)) for graph in policy.graphs]
    chances: Sequence[Floats | None] = [None] * len(graphs)
    if model is not None and model.tabular:
        chances = interruptible(partial(edge_chances, model.flatten(), graphs, begin, end))
    found = [Outline(printable(name), {}, policy.horizon) for name in policy.agents]
    for agent, (outline, graph) in enumerate(zip(found, graphs, strict=True)):
        assert graph.layers is not None
        if begin == 0 and not isinstance(graph.start, int):
            found[agent] = outline._replace(starts=starts_of(policy, model, agent, graph.start))
        for step in range(begin, end):
            nodes = range(graph.layers[step], graph.layers[step + 1])
            following = nodes.stop if step + 1 < horizon else None
            drawn = [
                node_of(policy, agent, graph, node, following, chances[agent]) for node in nodes
            ]
            ranked = sorted(enumerate(drawn), key=lambda item: -(item[1].chance or 0))
            if layer := {number: node for number, node in ranked if node.chance != 0}:
                outline.layers[step + 1] = layer
        if not outline.layers:
            raise DecPomdpError(f"every episode has ended before step {first}")
    return found


def outlines_of(team: Team, first: int = 1, steps: int = STEPS) -> list[Outline]:
    """Of any kind of policy. It is unrolled no further than the drawing needs."""
    model, last = team.model, int(min(team.horizon, HORIZON))
    end = min(whole_number("the first step", first, 1, last) + whole_number("steps", steps), last)
    graphs = tuple(unrolled(graph, end) for graph in team.graphs(end))
    found = outlines(Policy(model.spaces, graphs, end, model.fingerprint, {}), model, first, steps)
    return [own._replace(horizon=team.horizon) for own in found]


def percent(chance: float | None) -> str:
    if chance is None:
        return ""
    return "<0.1%" if chance < 0.001 else f"{chance:.1%}" if chance < 0.1 else f"{chance:.0%}"


def node_of(
    policy: Policy,
    agent: int,
    graph: Graph,
    node: int,
    following: int | None,
    chances: Floats | None,
) -> Node:
    """`following` is the next layer's first node, and chances are by choice and observation."""
    choices, edges = range(graph.first[node], graph.first[node + 1]), list[Edge]()
    actions = [printable(policy.actions[agent][graph.action[choice]]) for choice in choices]
    names, several = [*map(printable, policy.observations[agent])], len(choices) > 1
    for choice, action in zip(choices, actions, strict=True):
        own, lead = None if chances is None else chances[choice], f"{action}, then " * several
        if following is not None:
            onward = _edges(
                names, graph.next_node[choice] - following, None if own is None else own[:-1]
            )
            edges += [edge._replace(observations=lead + edge.observations) for edge in onward]
        if following is not None and own is not None and own[-1]:
            edges.append(Edge(f"{lead}the end", None, float(own[-1])))
    if several:
        actions = [
            f"{name} ({percent(graph.probability[own])})"
            for name, own in zip(actions, choices, strict=True)
        ]
    edges.sort(key=lambda edge: -(edge.chance or 0))
    return Node(
        " or ".join(actions), None if chances is None else float(chances[choices].sum()), edges
    )


def starts_of(
    policy: Policy, model: Model | None, agent: int, nodes: tuple[int, ...]
) -> list[Edge]:
    chances = None
    if model is not None:
        model = model.flatten()
        _, symbols, mass = first_symbols(model.names, model.start, model.conditions.opening)
        chances = totals(symbols[:, agent], mass, len(nodes))
    edges = _edges([*map(printable, policy.observations[agent])], np.array(nodes), chances)
    return sorted(edges, key=lambda edge: -(edge.chance or 0))


def _edges(names: list[str], targets: Ints, chances: Floats | None) -> list[Edge]:
    """One for each node that the observations can lead to."""
    possible, edges = np.full(len(names), True) if chances is None else chances > 0, []
    for target in dict.fromkeys(targets[possible].tolist()):
        seen = np.flatnonzero(possible & (targets == target))
        label = "any" if len(seen) == len(names) > 1 else ", ".join(names[own] for own in seen)
        edges.append(Edge(label, target, None if chances is None else float(chances[seen].sum())))
    return edges
