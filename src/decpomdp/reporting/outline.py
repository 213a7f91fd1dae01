"""A window of a policy's steps, as the nodes and edges that a drawing shows."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import totals
from decpomdp.core.errors import whole_number
from decpomdp.core.text import printable
from decpomdp.envs.models.model import Model
from decpomdp.planners.kernels.layers import branch_out
from decpomdp.planners.kernels.occupancy import advance
from decpomdp.planners.kernels.types import Floats, Layer
from decpomdp.planners.values.tables import start_of, tables_of
from decpomdp.policies.policy import Policy, fit

STEPS = 6


class Edge(NamedTuple):
    observations: str
    target: int
    chance: float | None  # that an episode takes it; None without a model


class Node(NamedTuple):
    action: str
    chance: float | None
    edges: list[Edge]


class Outline(NamedTuple):
    """One agent's part. With a model, what cannot happen is left out."""

    agent: str
    layers: dict[int, dict[int, Node]]  # by step, counted from 1, and by node; the likeliest first
    horizon: int


def outlines(
    policy: Policy, model: Model | None = None, first: int = 1, steps: int = STEPS
) -> list[Outline]:
    policy = policy if model is None else fit(policy, model)
    begin = whole_number("the first step", first, 1, policy.horizon) - 1
    window = range(begin, min(begin + whole_number("steps", steps), policy.horizon))
    chances = None if model is None else _edge_chances(policy, model, window)
    found = [Outline(printable(name), {}, policy.horizon) for name in policy.agents]
    for agent, outline in enumerate(found):
        for step in window:
            nodes = {
                node: _node(
                    policy,
                    step,
                    agent,
                    node,
                    None if chances is None else chances[step][agent, node],
                )
                for node in range(policy.graph.width[step, agent])
            }
            ranked = sorted(nodes.items(), key=lambda item: -(item[1].chance or 0))
            outline.layers[step + 1] = {number: node for number, node in ranked if node.chance != 0}
    return found


def percent(chance: float | None) -> str:
    if chance is None:
        return ""
    return "<0.1%" if chance < 0.001 else f"{chance:.1%}" if chance < 0.1 else f"{chance:.0%}"


def _node(policy: Policy, step: int, agent: int, node: int, chances: Floats | None) -> Node:
    names, by_target = policy.observations[agent], dict[int, list[int]]()
    for seen in range(len(names) if step + 1 < policy.horizon else 0):
        if chances is None or chances[seen] > 0:
            by_target.setdefault(int(policy.graph.next_node[step, agent, node, seen]), []).append(
                seen
            )
    edges = [
        Edge(
            "any"
            if len(own) == len(names) > 1
            else ", ".join(printable(names[seen]) for seen in own),
            target,
            None if chances is None else float(chances[own].sum()),
        )
        for target, own in by_target.items()
    ]
    action = printable(policy.actions[agent][policy.graph.action[step, agent, node]])
    edges.sort(key=lambda edge: -(edge.chance or 0))
    return Node(action, None if chances is None else float(chances.sum()), edges)


def _edge_chances(policy: Policy, model: Model, window: range) -> dict[int, Floats]:
    """For each step, [agent, node, observation]."""
    tables, graph = tables_of(model), policy.graph
    occupancy, chances = start_of(tables), dict[int, Floats]()
    for step in range(window.stop):
        layer = Layer(*(part[step].copy() for part in graph))
        following = (
            advance(tables, layer, occupancy, graph.width[step + 1].copy())
            if step + 1 < window.stop
            else occupancy
        )
        if step in window:
            taken = advance(tables, layer, occupancy, branch_out(layer))
            by_agent = [totals(own, taken.mass, layer.next_node[0].size) for own in taken.node.T]
            chances[step] = np.reshape(by_agent, layer.next_node.shape)
        occupancy = following
    return chances
