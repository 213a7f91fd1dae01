"""Drawings of some steps of a policy."""

from xml.etree import ElementTree

import pytest
from conftest import SAMPLES

import decpomdp
from decpomdp.reporting import drawings
from decpomdp.reporting.outline import DrawnEdge, DrawnNode, Outline, outlines

NAMES = ["<script>alert(1)</script>", '=1+"2"', "a_b 50% $x^{$ \\n &lt; |", "\x1b[31m"]
BEST = decpomdp.Policy.load(SAMPLES / "policy-v1.json")


def test_a_drawing_shows_the_policys_probabilities():
    text = drawings.as_text(outlines(BEST, decpomdp.load("tiger")))
    assert "│  ├─ hear-left (37%): open-right [3.2]" in text
    window = outlines(BEST, decpomdp.load("tiger"), first=3)[1].layers
    assert {node.action: node.chance for node in window[3].values()} == pytest.approx(
        {"listen": 0.255, "open-left": 0.3725, "open-right": 0.3725}
    )


@pytest.mark.parametrize("name", [*NAMES[:3], r"\N \G \\", "charset=latin1 虎"])
def test_names_stay_text_in_dot_and_svg(name, monkeypatch, capfd):
    monkeypatch.setenv("PATH", "")  # no Graphviz but the bundled one
    edges = [DrawnEdge(name, 0, None), DrawnEdge("long" * 9000, 0, None)]
    layers = {1: {0: DrawnNode(name, None, edges)}, 2: {0: DrawnNode("last", None, [])}}
    svg = ElementTree.fromstring(drawings.as_svg([Outline(name, layers, 2)]))
    texts = [element.text for element in svg.iterfind(".//{*}text")]
    assert (texts.count(name), texts[0]) == (2, f"{name}, steps 1 to 2 of 2")
    tooltip = svg.find(".//{*}a").get("{http://www.w3.org/1999/xlink}title")
    assert tooltip.startswith(f"{name}; {name}; longlong")
    assert capfd.readouterr().err == ""


def test_a_wide_policy_gets_the_quick_layout():
    def outline(width):
        node = DrawnNode("act", None, [DrawnEdge("seen", target, None) for target in range(width)])
        return [Outline("wide", dict.fromkeys((1, 2), dict.fromkeys(range(width), node)), 9)]

    assert drawings.QUICK_LAYOUT not in drawings.as_dot(outline(3))
    assert drawings.QUICK_LAYOUT in drawings.as_dot(outline(40))
    assert drawings.as_svg(outline(40)).count('class="edge"') == 40 * 40
