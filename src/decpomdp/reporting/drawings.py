"""Drawing some steps of a policy: as a text tree, or in DOT, which Graphviz turns into SVG."""

import html
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.rendering.sprites import INK, agent_colour
from decpomdp.reporting.outline import DrawnEdge, DrawnNode, Outline, percent

MOST_LABEL_LETTERS = 34  # so that six steps fit a screen; a tooltip has the whole label
MOST_TEXT_LETTERS = 2000  # Graphviz refuses a string of over 16 kB
LETTER_POINTS = 5.2  # a letter's width, which Graphviz cannot measure where it finds no font
MOST_TIDY_EDGES = 1000  # untangling more than these takes seconds, and they stay a tangle
STYLE = f"""graph [rankdir=LR, ranksep=0.55, nodesep=0.1, pad=0, fontname=monospace, fontsize=10];
node [shape=plain, fontname=monospace, fontsize=8.5, fontcolor="{INK}"]; edge [dir=none];"""
QUICK_LAYOUT = "graph [mclimit=0.01, nslimit=0, remincross=false, splines=line];"
RENDER_SCRIPT = """import sys, pygraphviz
graph = pygraphviz.AGraph().from_string(sys.stdin.buffer.read())
sys.stdout.buffer.write(graph.draw(format="svg", prog="dot"))"""


def as_text(outlines: Sequence[Outline]) -> str:
    return "\n".join(line for outline in outlines for line in (*_tree_lines(outline), ""))


def as_dot(outlines: Sequence[Outline]) -> str:
    """Draw a column for each step. A node lists its edges, so that no label lies on a line."""
    clusters = [_cluster(agent, outline) for agent, outline in enumerate(outlines)]
    return digraph("policy", STYLE, clusters, ":e -> ", MOST_TIDY_EDGES)


def digraph(
    name: str, style: str, clusters: Sequence[Iterable[str]], edge_mark: str, most_tidy: int
) -> str:
    """Join each agent's lines of DOT. Past `most_tidy` lines with the mark, the layout is quick."""
    lines = [f"digraph {name} {{", style]
    for agent in reversed(range(len(clusters))):  # Graphviz stacks them from the bottom up
        lines += [f"subgraph cluster_{agent} {{", *clusters[agent], "}"]
    if sum(edge_mark in line for line in lines) > most_tidy:
        lines.append(QUICK_LAYOUT)
    return "\n".join([*lines, "}", ""])


def as_svg(outlines: Sequence[Outline]) -> str:
    return svg_from_dot(as_dot(outlines))


def svg_from_dot(dot: str) -> str:
    """Run Graphviz in another process, which can be interrupted and hides its font warnings."""
    command = [sys.executable, "-P", "-c", RENDER_SCRIPT]
    drawn = subprocess.run(command, input=dot, capture_output=True, encoding="utf-8")
    if drawn.returncode:
        raise DecPomdpError(f"Graphviz failed; try the format dot: {drawn.stderr[-200:].strip()}")
    svg = drawn.stdout[drawn.stdout.index("<svg") :]
    return re.sub(r"<title>.*</title>\n|<!--.*-->\n", "", svg)  # these show the nodes' ids


def _tree_lines(outline: Outline) -> Iterator[str]:
    """Print a policy depth first. A repeated subtree is given only by its label, [step.node]."""
    yield _title(outline)
    first = min(outline.layers)
    if outline.starts:
        roots = [(edge.target, f"{edge_label(edge)}: ") for edge in outline.starts]
    else:
        nodes = outline.layers[first].items()
        roots = [(number, f"{percent(node.chance)} ".lstrip()) for number, node in nodes]
    stack = [(first, number, prefix, "") for number, prefix in reversed(roots)]
    shown = set()
    while stack:
        step, number, prefix, indent = stack.pop()
        if number is None:
            yield prefix.removesuffix(": ")
            continue
        node = outline.layers[step][number]
        line = f"{prefix}{node.action} [{step}.{number}]"
        if any(edge.target is not None for edge in node.edges) and step + 1 not in outline.layers:
            line += " ..."
        elif node.edges and (step, number) in shown:
            line += " (as above)"
        else:
            for from_last, edge in enumerate(reversed(node.edges)):
                branch, below = ("├─ ", "│  ") if from_last else ("└─ ", "   ")
                child_prefix = f"{indent}{branch}{edge_label(edge)}: "
                stack.append((step + 1, edge.target, child_prefix, indent + below))
        shown.add((step, number))
        yield line


def _cluster(agent: int, outline: Outline) -> Iterator[str]:
    """Write the DOT statements for one agent."""
    colour = agent_colour(agent)
    title = escaped(_title(outline))
    yield f'label=<<b>{title}</b>>; labeljust=l; fontcolor="{colour}"; peripheries=0;'
    start_layer = {0: {0: DrawnNode("start", None, [*outline.starts])}} if outline.starts else {}
    for step, nodes in (start_layer | outline.layers).items():
        letters = max(len(line) for node in nodes.values() for line in _box_lines(node))
        heading = f"step {step}" if step else " "
        yield f'{{ rank=same; step{agent}_{step} [label="{heading}"];'
        for number, node in nodes.items():
            yield f"  n{agent}_{step}_{number} [{_box(node, colour, letters)}];"
        yield "}"
        if step + 1 not in outline.layers:
            continue
        yield f"step{agent}_{step} -> step{agent}_{step + 1} [style=invis];"
        for number, node in nodes.items():
            for row, edge in enumerate(node.edges, start=1):
                if edge.target is None:
                    continue
                # A likely edge is thick, and its weight keeps it straight.
                width = 1 if edge.chance is None else 0.4 + 4 * edge.chance**0.5
                attributes = f'color="{colour}99", penwidth={width:.2f}, weight={width**2 + 1:.0f}'
                target = f"n{agent}_{step + 1}_{edge.target}:0:w"
                yield f"n{agent}_{step}_{number}:{row}:e -> {target} [{attributes}];"


def _box(node: DrawnNode, colour: str, letters: int) -> str:
    """Write a node's attributes. Its label is a table, in which each row is an edge's port."""
    action, *edges = map(escaped, _box_lines(node))
    cells = [f'bgcolor="{colour}"><font color="white"><b>{action}</b></font>']
    cells += [f">{edge}" for edge in edges]
    tag = f'<td align="left" width="{LETTER_POINTS * letters + 5:.0f}" height="13"'
    rows = "".join(f'<tr>{tag} port="{row}" {cell}</td></tr>' for row, cell in enumerate(cells))
    table = f'<table color="{colour}" cellborder="0" cellspacing="0">{rows}</table>'
    in_full = "; ".join([node.action, *map(edge_label, node.edges)])
    return f"label=<{table}>, {tooltip(in_full)}"


def tooltip(text: str) -> str:
    """Write a tooltip attribute, escaped twice because Graphviz unescapes it twice."""
    return 'tooltip="' + escaped(text).replace("\\", "\\\\") + '"'


def _title(outline: Outline) -> str:
    first, last = min(outline.layers), max(outline.layers)
    return f"{outline.agent}, steps {first} to {last} of {outline.horizon}"


def edge_label(edge: DrawnEdge) -> str:
    return edge.observations + ("" if edge.chance is None else f" ({percent(edge.chance)})")


def _box_lines(node: DrawnNode) -> Iterator[str]:
    edges = [(edge.observations, edge.chance) for edge in node.edges]
    for name, chance in [(node.action, node.chance), *edges]:
        yield f"{shortened(name)} {percent(chance)}".rstrip() or " "


def shortened(name: str) -> str:
    return name if len(name) <= MOST_LABEL_LETTERS else name[: MOST_LABEL_LETTERS - 3] + "..."


def escaped(text: str) -> str:
    """Make a name safe for one of Graphviz's HTML-like labels."""
    return html.escape(text[:MOST_TEXT_LETTERS]).replace("\\", "\\\\")
