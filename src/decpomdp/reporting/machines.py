"""Controllers that run for ever, drawn whole as state machines: in text, DOT and SVG."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.limits import DISCOUNT_GAP
from decpomdp.core.text import printable
from decpomdp.envs.models.model import Model
from decpomdp.envs.rendering.sprites import INK, agent_colour
from decpomdp.planners.budget import OutOfRoom
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.infinite import edge_shares
from decpomdp.policies.policy import Policy, fit
from decpomdp.reporting.drawings import (
    QUICK_LAYOUT,
    escaped,
    label_of,
    rendered,
    shortened,
    tooltip,
)
from decpomdp.reporting.outline import Edge, Node, node_of, percent, starts_of

DISCOUNT = 0.99  # that weighs the steps, if neither the model nor the policy names one
NAMES = 4  # of observations on one edge; a tooltip has them all
ONE_LINE = 10  # characters; a stack of short names reads like the labels of several edges
TIDY_EDGES = 300  # with labels, more take many seconds to untangle
STYLE = f"""graph [rankdir=LR, ranksep=0.35, nodesep=0.3, pad=0.1, fontname=monospace, fontsize=11];
node [shape=box, style="rounded,filled", fontname=monospace, fontsize=10, fontcolor=white];
edge [fontname=monospace, fontsize=9, fontcolor="{INK}", arrowsize=0.7];"""


class Machine(NamedTuple):
    """One agent's part. With a model, what cannot happen is left out.

    A node's chance is its share of the discounted steps, and an edge's is its share of the node's.
    """

    title: str
    starts: Sequence[Edge]
    nodes: dict[int, Node]


def machines_of(policy: Policy, model: Model | None) -> list[Machine]:
    shares: Sequence[Floats | None] = [None] * len(policy.graphs)
    weights = ""
    if model is not None and model.tabular:
        policy, discount = fit(policy, model), _discount(policy, model)
        weights = f"; shares of the steps at discount {discount:.10g}"
        try:
            shares = interruptible(partial(edge_shares, model, policy.graphs, discount))
        except OutOfRoom as error:
            raise DecPomdpError(f"{error}; draw some of its steps instead") from None
    machines = []
    for agent, (name, graph) in enumerate(zip(policy.agents, policy.graphs, strict=True)):
        every = (node_of(policy, agent, graph, own, 0, shares[agent]) for own in range(graph.nodes))
        nodes = {own: _given_a_visit(node) for own, node in enumerate(every) if node.chance != 0}
        if isinstance(graph.start, int):
            starts = [Edge("", graph.start, None)]
        else:
            starts = starts_of(policy, model, agent, graph.start)
        size = f"{len(nodes)} node" + "s" * (len(nodes) != 1)
        starts = [own if own.target in nodes else own._replace(target=None) for own in starts]
        machines.append(Machine(f"{printable(name)}, {size}{weights}", starts, nodes))
    return machines


def as_text(machines: Sequence[Machine]) -> str:
    return "\n".join(line for machine in machines for line in (*_listing(machine), ""))


def as_dot(machines: Sequence[Machine]) -> str:
    lines = ["digraph controllers {", STYLE]
    for agent in reversed(range(len(machines))):  # Graphviz stacks them from the bottom up
        lines += [f"subgraph cluster_{agent} {{", *_cluster(agent, machines[agent]), "}"]
    if sum(" -> " in line for line in lines) > TIDY_EDGES:
        lines.append(QUICK_LAYOUT)
    return "\n".join([*lines, "}", ""])


def as_svg(machines: Sequence[Machine]) -> str:
    return rendered(as_dot(machines))


def _discount(policy: Policy, model: Model) -> float:
    named = (model.discount, policy.settings.get("discount"))
    return next(
        (own for own in named if type(own) is float and 0 < own <= 1 - DISCOUNT_GAP), DISCOUNT
    )


def _given_a_visit(node: Node) -> Node:
    if not (visits := node.chance):
        return node
    return node._replace(
        edges=[own._replace(chance=(own.chance or 0) / visits) for own in node.edges]
    )


def _listing(machine: Machine) -> Iterator[str]:
    yield machine.title
    for number, node in [(None, Node("start", None, [*machine.starts])), *machine.nodes.items()]:
        share = "" if node.chance is None else f" ({percent(node.chance)})"
        yield node.action + ("" if number is None else f" [{number}]{share}")
        for place, edge in enumerate(node.edges, start=1):
            parts = [label_of(edge)] if edge.observations else []
            if edge.target is not None:
                parts.append(f"{machine.nodes[edge.target].action} [{edge.target}]")
            yield ("├─ " if place < len(node.edges) else "└─ ") + ": ".join(parts)


def _cluster(agent: int, machine: Machine) -> Iterator[str]:
    colour = agent_colour(agent)
    title = escaped(machine.title)
    yield f'label=<<b>{title}</b>>; labeljust=l; fontcolor="{colour}"; peripheries=0;'
    plain = f'shape=plain, style="", fontcolor="{INK}"'
    yield f'start{agent} [label="start", {plain}];'
    for number, node in machine.nodes.items():
        below = f"[{number}] {percent(node.chance)}".strip()
        label = f"<b>{escaped(shortened(node.action)) or ' '}</b><br/>{below}"
        yield f'n{agent}_{number} [label=<{label}>, color="{colour}", {tooltip(node.action)}];'
    arrows = defaultdict[tuple[str, int | None, float], list[Edge]](list)  # with the source's share
    for edge in machine.starts:
        arrows[f"start{agent}", edge.target, 0.0].append(edge)
    for number, node in machine.nodes.items():
        for edge in node.edges:
            arrows[f"n{agent}_{number}", edge.target, node.chance or 0.0].append(edge)
    if any(target is None for _, target, _ in arrows):
        ended = 1 - sum(node.chance or 0 for node in machine.nodes.values())
        yield f"n{agent}_None [label=<end<br/>{escaped(percent(ended))}>, {plain}];"
    for (source, target, share), edges in arrows.items():
        # A much used edge is thick, and its weight keeps it short.
        width = 0.6 + 4 * math.sqrt(share * sum(edge.chance or 0 for edge in edges))
        look = f'color="{colour}b0", penwidth={width:.2f}, weight={width**2 + 1:.0f}'
        if edges[0].observations:
            look += f", label=<{'<br/>'.join(map(_stacked, edges))}>"
            look += f", label{tooltip('; '.join(map(label_of, edges)))}"
        yield f"{source} -> n{agent}_{target} [{look}];"


def _stacked(edge: Edge) -> str:
    """One observation a line, unless all fit into one."""
    text = edge.observations
    names = [text] if len(text) <= ONE_LINE else text.split(", ")
    if len(names) > NAMES:
        names = [*names[: NAMES - 1], f"and {len(names) - NAMES + 1} more"]
    sure = math.isclose(edge.chance or 0, 1)
    lines = [*map(shortened, names), "" if sure else percent(edge.chance)]
    return "<br/>".join(escaped(line) for line in lines if line) or " "
