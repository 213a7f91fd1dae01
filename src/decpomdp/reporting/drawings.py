"""A policy's outline as a text tree, and as a graph in DOT, which Graphviz turns into SVG."""

import html
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.rendering.sprites import INK, agent_colour
from decpomdp.reporting.outline import Edge, Node, Outline, percent

LONGEST = 34  # letters in a label, so that six steps fit a screen; a tooltip has the whole
MOST_LETTERS = 2000  # in any text, since Graphviz refuses a string of over 16 kB
LETTER = 5.2  # a letter's width in points, which Graphviz cannot measure where it finds no font
TIDY_EDGES = 1000  # untangling more than these takes seconds, and they stay a tangle
STYLE = f"""graph [rankdir=LR, ranksep=0.55, nodesep=0.1, pad=0, fontname=monospace, fontsize=10];
node [shape=plain, fontname=monospace, fontsize=8.5, fontcolor="{INK}"]; edge [dir=none];"""
QUICK_LAYOUT = "graph [mclimit=0.01, nslimit=0, remincross=false, splines=line];"
RENDER = """import sys, pygraphviz
graph = pygraphviz.AGraph().from_string(sys.stdin.buffer.read())
sys.stdout.buffer.write(graph.draw(format="svg", prog="dot"))"""


def as_text(outlines: Sequence[Outline]) -> str:
    return "\n".join(line for outline in outlines for line in (*_tree(outline), ""))


def as_dot(outlines: Sequence[Outline]) -> str:
    """A column for each step. A node lists its edges, so that no label lies on a line."""
    lines = ["digraph policy {", STYLE]
    for agent in reversed(range(len(outlines))):  # Graphviz stacks them from the bottom up
        lines += [f"subgraph cluster_{agent} {{", *_cluster(agent, outlines[agent]), "}"]
    if sum(":e -> " in line for line in lines) > TIDY_EDGES:
        lines.append(QUICK_LAYOUT)
    return "\n".join([*lines, "}", ""])


def as_svg(outlines: Sequence[Outline]) -> str:
    return rendered(as_dot(outlines))


def rendered(dot: str) -> str:
    """In a process of its own, Graphviz can be interrupted, and its remarks on fonts are hidden."""
    command = [sys.executable, "-P", "-c", RENDER]
    drawn = subprocess.run(command, input=dot, capture_output=True, encoding="utf-8")
    if drawn.returncode:
        raise DecPomdpError(f"Graphviz failed; try the format dot: {drawn.stderr[-200:].strip()}")
    svg = drawn.stdout[drawn.stdout.index("<svg") :]
    return re.sub(r"<title>.*</title>\n|<!--.*-->\n", "", svg)  # these hold the names in the DOT


def _tree(outline: Outline) -> Iterator[str]:
    """A subtree that was already shown is given by its label, step.node."""
    yield _title(outline)
    first = min(outline.layers)
    roots = reversed(outline.layers[first].items())
    stack: list[tuple[int, int | None, str, str]]
    stack = [(first, number, f"{percent(node.chance)} ".lstrip(), "") for number, node in roots]
    stack = [(first, own.target, f"{label_of(own)}: ", "") for own in outline.starts[::-1]] or stack
    shown = set()
    while stack:
        step, number, lead, indent = stack.pop()
        if number is None:
            yield lead.removesuffix(": ")
            continue
        node = outline.layers[step][number]
        line = f"{lead}{node.action} [{step}.{number}]"
        if any(edge.target is not None for edge in node.edges) and step + 1 not in outline.layers:
            line += " ..."
        elif node.edges and (step, number) in shown:
            line += " (as above)"
        else:
            for place, edge in enumerate(reversed(node.edges)):
                branch, below = ("├─ ", "│  ") if place else ("└─ ", "   ")
                lead = f"{indent}{branch}{label_of(edge)}: "
                stack.append((step + 1, edge.target, lead, indent + below))
        shown.add((step, number))
        yield line


def _cluster(agent: int, outline: Outline) -> Iterator[str]:
    colour = agent_colour(agent)
    title = escaped(_title(outline))
    yield f'label=<<b>{title}</b>>; labeljust=l; fontcolor="{colour}"; peripheries=0;'
    opening = {0: {0: Node("start", None, [*outline.starts])}} if outline.starts else {}
    for step, nodes in (opening | outline.layers).items():
        letters = max(len(line) for node in nodes.values() for line in _lines(node))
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
                look = f'color="{colour}99", penwidth={width:.2f}, weight={width**2 + 1:.0f}'
                target = f"n{agent}_{step + 1}_{edge.target}:0:w"
                yield f"n{agent}_{step}_{number}:{row}:e -> {target} [{look}];"


def _box(node: Node, colour: str, letters: int) -> str:
    """A node's attributes: a table, in which each row is a port for an edge."""
    action, *edges = map(escaped, _lines(node))
    cells = [f'bgcolor="{colour}"><font color="white"><b>{action}</b></font>']
    cells += [f">{edge}" for edge in edges]
    cell = f'<td align="left" width="{LETTER * letters + 5:.0f}" height="13"'
    rows = "".join(f'<tr>{cell} port="{row}" {own}</td></tr>' for row, own in enumerate(cells))
    table = f'<table color="{colour}" cellborder="0" cellspacing="0">{rows}</table>'
    whole = "; ".join([node.action, *map(label_of, node.edges)])
    return f"label=<{table}>, {tooltip(whole)}"


def tooltip(text: str) -> str:
    """Graphviz unescapes it twice."""
    return 'tooltip="' + escaped(text).replace("\\", "\\\\") + '"'


def _title(outline: Outline) -> str:
    first, last = min(outline.layers), max(outline.layers)
    return f"{outline.agent}, steps {first} to {last} of {outline.horizon}"


def label_of(edge: Edge) -> str:
    return edge.observations + ("" if edge.chance is None else f" ({percent(edge.chance)})")


def _lines(node: Node) -> Iterator[str]:
    edges = [(edge.observations, edge.chance) for edge in node.edges]
    for name, chance in [(node.action, node.chance), *edges]:
        yield f"{shortened(name)} {percent(chance)}".rstrip() or " "


def shortened(name: str) -> str:
    return name if len(name) <= LONGEST else name[: LONGEST - 3] + "..."


def escaped(text: str) -> str:
    return html.escape(text[:MOST_LETTERS]).replace("\\", "\\\\")
