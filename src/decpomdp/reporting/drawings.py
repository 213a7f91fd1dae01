"""A policy's outline as a text tree, as DOT and as SVG."""

import html
import itertools
from collections.abc import Iterator, Sequence

from decpomdp.envs.rendering.sprites import INK, agent_colour
from decpomdp.reporting.outline import Edge, Node, Outline, percent

LINE, LETTER, PAD, GAP, BETWEEN = 16, 6.6, 7, 10, 56  # pixels; the font has letters of one width
LONGEST = 34  # letters in an SVG label; a tooltip has the whole


def as_text(outlines: Sequence[Outline]) -> str:
    """A subtree that was already shown is given by its label, step.node."""
    lines = []
    for outline in outlines:
        first, shown = min(outline.layers), set[tuple[int, int]]()
        lines.append(_title(outline))
        roots = outline.layers[first].items()
        stack = [
            (first, number, f"{percent(node.chance)} ".lstrip(), "")
            for number, node in reversed(roots)
        ]
        while stack:
            step, number, lead, indent = stack.pop()
            node, again = outline.layers[step][number], (step, number) in shown
            further = step + 1 in outline.layers
            remark = "" if not node.edges else " ..." if not further else " (as above)" * again
            lines.append(f"{lead}{node.action} [{step}.{number}]{remark}")
            shown.add((step, number))
            for place, edge in enumerate(reversed(node.edges if further and not again else [])):
                branch, below = ("├─ ", "│  ") if place else ("└─ ", "   ")
                stack.append(
                    (step + 1, edge.target, f"{indent}{branch}{_label(edge)}: ", indent + below)
                )
        lines.append("")
    return "\n".join(lines)


def as_dot(outlines: Sequence[Outline]) -> str:
    def quoted(text: str) -> str:
        return '"' + text.replace("&", "&amp;").replace("\\", "\\\\").replace('"', '\\"') + '"'

    lines = [
        "digraph policy {",
        "  rankdir=LR;",
        "  node [shape=box, style=rounded];",
        "  edge [fontsize=10];",
    ]
    for agent, outline in enumerate(outlines):
        lines += [f"  subgraph cluster_{agent} {{", f"    label={quoted(_title(outline))};"]
        for step, nodes in outline.layers.items():
            for number, node in nodes.items():
                lines.append(f"    n{agent}_{step}_{number} [label={quoted(node.action)}];")
                lines += [
                    f"    n{agent}_{step}_{number} -> n{agent}_{step + 1}_{edge.target} "
                    f"[label={quoted(_label(edge))}, penwidth={_weight(edge):.2f}];"
                    for edge in node.edges
                    if step + 1 in outline.layers
                ]
        lines.append("  }")
    return "\n".join([*lines, "}", ""])


def as_svg(outlines: Sequence[Outline]) -> str:
    """A column for each step. A node lists its edges, so that no label lies on a line."""
    parts, top, right = list[str](), 0.0, 0.0
    for agent, outline in enumerate(outlines):
        colour, left, bottom = agent_colour(agent), float(GAP), top
        parts.append(
            _text(
                GAP, top + 22, _title(outline), f'fill="{colour}" font-weight="bold" font-size="13"'
            )
        )
        arriving: list[tuple[float, float, Edge]] = []
        for step, nodes in outline.layers.items():
            width = 2 * PAD + LETTER * max(
                len(line) for node in nodes.values() for line in _lines(node)
            )
            heights = [LINE * (1 + len(node.edges)) + 4 + GAP for node in nodes.values()]
            *tops, end = itertools.accumulate(heights, initial=top + 50)
            place = dict(zip(nodes, tops, strict=True))
            parts.append(_text(left, top + 42, f"step {step}", 'fill="#6b7280"'))
            parts += [
                _curve(x, y, left, place[edge.target] + LINE / 2 + 1, edge, colour)
                for x, y, edge in arriving
            ]
            arriving = []
            for number, node in nodes.items():
                parts += _box(left, place[number], width, node, colour)
                arriving += [
                    (left + width, place[number] + LINE * (row + 1.5) + 2, edge)
                    for row, edge in enumerate(node.edges)
                ]
            left, bottom = left + width + BETWEEN, max(bottom, end)
        top, right = (
            bottom,
            max(right, left - BETWEEN + GAP, GAP + 1.2 * LETTER * len(_title(outline))),
        )
    size = f'width="{right:.0f}" height="{top:.0f}" viewBox="0 0 {right:.0f} {top:.0f}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="monospace" font-size="11">'
    return "\n".join(
        [head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>", ""]
    )


def _title(outline: Outline) -> str:
    first, last = min(outline.layers), max(outline.layers)
    return f"{outline.agent}, steps {first} to {last} of {outline.horizon}"


def _label(edge: Edge) -> str:
    return (
        edge.observations
        if edge.chance is None
        else f"{edge.observations} ({percent(edge.chance)})"
    )


def _weight(edge: Edge) -> float:
    return 1.2 if edge.chance is None else 0.5 + 5 * edge.chance**0.5


def _lines(node: Node) -> list[str]:
    named = [(node.action, node.chance), *((edge.observations, edge.chance) for edge in node.edges)]
    return [f"{_shortened(name)} {percent(chance)}".rstrip() for name, chance in named]


def _shortened(name: str) -> str:
    return name if len(name) <= LONGEST else name[: LONGEST - 3] + "..."


def _box(left: float, top: float, width: float, node: Node, colour: str) -> Iterator[str]:
    head, *rows = _lines(node)
    frame = f'x="{left:.0f}" y="{top:.0f}" width="{width:.0f}" rx="3" stroke="{colour}"'
    yield f"<g><title>{html.escape('; '.join([node.action, *map(_label, node.edges)]))}</title>"
    yield f'<rect {frame} height="{LINE * (1 + len(rows)) + 4}" fill="white"/>'
    yield f'<rect {frame} height="{LINE + 2}" fill="{colour}"/>'
    yield _text(left + PAD, top + 13, head, 'fill="white" font-weight="bold"')
    for row, line in enumerate(rows, start=1):
        yield _text(left + PAD, top + 14 + LINE * row, line, f'fill="{INK}"')
    yield "</g>"


def _curve(x0: float, y0: float, x1: float, y1: float, edge: Edge, colour: str) -> str:
    middle = (x0 + x1) / 2
    path = f"M{x0:.0f} {y0:.0f}C{middle:.0f} {y0:.0f} {middle:.0f} {y1:.0f} {x1:.0f} {y1:.0f}"
    stroke = f'stroke="{colour}" stroke-opacity="0.6" stroke-width="{_weight(edge):.2f}"'
    return f'<path d="{path}" fill="none" {stroke}/>'


def _text(x: float, y: float, text: str, style: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{html.escape(text)}</text>'
