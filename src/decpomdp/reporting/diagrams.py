"""Drawing the finite-state controllers of an infinite horizon whole: as text, DOT or SVG."""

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
    digraph,
    edge_label,
    escaped,
    shortened,
    svg_from_dot,
    tooltip,
)
from decpomdp.reporting.outline import DrawnEdge, DrawnNode, drawn_node, percent, start_edges

DEFAULT_DISCOUNT = 0.99  # weighs the steps if neither the model nor the policy has one below 1
MOST_EDGE_NAMES = 4  # a tooltip has all of an edge's observations
MOST_INLINE_LETTERS = 10  # a stack of short names reads like the labels of several edges
MOST_DRAWN_NODES = 64  # of one agent in an SVG. Of more, it has only some:
ABRIDGED_NODES = 20
ABRIDGED_EDGES = 3  # of each node
MOST_TIDY_EDGES = 300  # more labelled edges take many seconds to untangle
STYLE = f"""graph [rankdir=LR, ranksep=0.35, nodesep=0.3, pad=0.1, fontname=monospace, fontsize=11];
node [shape=box, style="rounded,filled", fontname=monospace, fontsize=10, fontcolor=white];
edge [fontname=monospace, fontsize=9, fontcolor="{INK}", arrowsize=0.7];"""


class StateDiagram(NamedTuple):
    """One agent's controller, as it is drawn. With a model, what cannot happen is left out.

    A node's chance is its share of the discounted steps, and an edge's is its share of the node's.
    """

    title: str
    starts: Sequence[DrawnEdge]
    nodes: dict[int, DrawnNode]


def diagrams_of(policy: Policy, model: Model | None) -> list[StateDiagram]:
    """Make a diagram of each agent's controller."""
    shares: Sequence[Floats | None] = [None] * len(policy.graphs)
    remark = ""
    if model is not None and model.tabular:
        discount = _discount(policy, model)
        policy = fit(policy, model)
        remark = f"; shares of the steps at discount {discount:.10g}"
        try:
            shares = interruptible(partial(edge_shares, model, policy.graphs, discount))
        except OutOfRoom as error:
            raise DecPomdpError(f"{error}; draw some of its steps instead") from None
    diagrams = []
    for agent, (name, graph) in enumerate(zip(policy.agents, policy.graphs, strict=True)):
        nodes = {}
        for number in range(graph.nodes):
            node = drawn_node(policy, agent, graph, number, 0, shares[agent])
            if node.chance != 0:
                nodes[number] = _given_a_visit(node)
        if isinstance(graph.start, int):
            starts = [DrawnEdge("", graph.start, None)]
        else:
            starts = start_edges(policy, model, agent, graph.start)
        size = f"{len(nodes)} node" + "s" * (len(nodes) != 1)
        starts = [edge if edge.target in nodes else edge._replace(target=None) for edge in starts]
        diagrams.append(StateDiagram(f"{printable(name)}, {size}{remark}", starts, nodes))
    return diagrams


def as_text(diagrams: Sequence[StateDiagram]) -> str:
    return "\n".join(line for diagram in diagrams for line in (*_listing(diagram), ""))


def as_dot(diagrams: Sequence[StateDiagram]) -> str:
    clusters = [_cluster(agent, diagram) for agent, diagram in enumerate(diagrams)]
    return digraph("controllers", STYLE, clusters, " -> ", MOST_TIDY_EDGES)


def as_svg(diagrams: Sequence[StateDiagram]) -> str:
    return svg_from_dot(as_dot([*map(_abridged, diagrams)]))


def _abridged(diagram: StateDiagram) -> StateDiagram:
    """Keep only the most used nodes of a large controller, as Graphviz would take minutes."""
    if len(diagram.nodes) <= MOST_DRAWN_NODES:
        return diagram
    first = {edge.target for edge in diagram.starts if len(diagram.starts) == 1}
    ranked = sorted(
        diagram.nodes.items(), key=lambda at: (at[0] not in first, -(at[1].chance or 0))
    )
    kept = dict(ranked[:ABRIDGED_NODES])

    def within(edges: Sequence[DrawnEdge]) -> list[DrawnEdge]:
        return [edge for edge in edges if edge.target in kept]

    nodes = {
        n: node._replace(edges=within(node.edges)[:ABRIDGED_EDGES]) for n, node in kept.items()
    }
    which = "first" if ranked[0][1].chance is None else "most used"
    title = f"{diagram.title}; only the {ABRIDGED_NODES} {which} nodes, with a few edges of each"
    return StateDiagram(title, within(diagram.starts), nodes)


def _discount(policy: Policy, model: Model) -> float:
    for discount in (model.discount, policy.settings.get("discount")):
        if type(discount) is float and 0 < discount <= 1 - DISCOUNT_GAP:
            return discount
    return DEFAULT_DISCOUNT


def _given_a_visit(node: DrawnNode) -> DrawnNode:
    """Make the chances of a node's edges conditional on a visit to the node."""
    if not node.chance:
        return node
    edges = [edge._replace(chance=(edge.chance or 0) / node.chance) for edge in node.edges]
    return node._replace(edges=edges)


def _listing(diagram: StateDiagram) -> Iterator[str]:
    yield diagram.title
    for number, node in [
        (None, DrawnNode("start", None, [*diagram.starts])),
        *diagram.nodes.items(),
    ]:
        share = "" if node.chance is None else f" ({percent(node.chance)})"
        yield node.action + ("" if number is None else f" [{number}]{share}")
        for position, edge in enumerate(node.edges, start=1):
            parts = [edge_label(edge)] if edge.observations else []
            if edge.target is not None:
                parts.append(f"{diagram.nodes[edge.target].action} [{edge.target}]")
            yield ("├─ " if position < len(node.edges) else "└─ ") + ": ".join(parts)


def _cluster(agent: int, diagram: StateDiagram) -> Iterator[str]:
    """Write the DOT statements for one agent."""
    colour = agent_colour(agent)
    title = escaped(diagram.title)
    yield f'label=<<b>{title}</b>>; labeljust=l; fontcolor="{colour}"; peripheries=0;'
    plain = f'shape=plain, style="", fontcolor="{INK}"'
    yield f'start{agent} [label="start", {plain}];'
    for number, node in diagram.nodes.items():
        below = escaped(f"[{number}] {percent(node.chance)}".strip())
        label = f"<b>{escaped(shortened(node.action)) or ' '}</b><br/>{below}"
        yield f'n{agent}_{number} [label=<{label}>, color="{colour}", {tooltip(node.action)}];'
    # Edges that join the same nodes are one arrow. Its key is (source, target, source's share).
    arrows: dict[tuple[str, int | None, float], list[DrawnEdge]] = defaultdict(list)
    for edge in diagram.starts:
        arrows[f"start{agent}", edge.target, 0.0].append(edge)
    for number, node in diagram.nodes.items():
        for edge in node.edges:
            arrows[f"n{agent}_{number}", edge.target, node.chance or 0.0].append(edge)
    if any(target is None for _, target, _ in arrows):
        ended = 1 - sum(node.chance or 0 for node in diagram.nodes.values())
        yield f"n{agent}_None [label=<end<br/>{escaped(percent(ended))}>, {plain}];"
    for (source, target, share), edges in arrows.items():
        # A much used edge is thick, and its weight keeps it short.
        width = 0.6 + 4 * math.sqrt(share * sum(edge.chance or 0 for edge in edges))
        attributes = f'color="{colour}b0", penwidth={width:.2f}, weight={width**2 + 1:.0f}'
        if edges[0].observations:
            attributes += f", label=<{'<br/>'.join(map(_stacked_label, edges))}>"
            attributes += f", label{tooltip('; '.join(map(edge_label, edges)))}"
        yield f"{source} -> n{agent}_{target} [{attributes}];"


def _stacked_label(edge: DrawnEdge) -> str:
    """Label an edge with a line for each observation, unless they all fit into one."""
    text = edge.observations
    names = [text] if len(text) <= MOST_INLINE_LETTERS else text.split(", ")
    if len(names) > MOST_EDGE_NAMES:
        names = [*names[: MOST_EDGE_NAMES - 1], f"and {len(names) - MOST_EDGE_NAMES + 1} more"]
    certain = math.isclose(edge.chance or 0, 1)
    lines = [*map(shortened, names), "" if certain else percent(edge.chance)]
    return "<br/>".join(escaped(line) for line in lines if line) or " "
