import csv
import io
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp.reporting import drawings, tables
from decpomdp.reporting.outline import Edge, Node, Outline, outlines

NAMES = ["<script>alert(1)</script>", '=1+"2"', "a_b 50% $x^{$ \\n &lt; |", "\x1b[31m"]
BEST = decpomdp.Policy.load(SAMPLES / "policy-v1.json")


def by_name(comparison):
    return {row.name: row for row in comparison.rows}


def test_rows_are_placed_between_random_and_the_best():
    listen = {"listen": [lambda _: 0] * 2}
    found = decpomdp.compare("tiger", 3, listen, planners="maa", deterministic=True, diagnose=True)
    rows = by_name(found)
    assert list(rows) == ["random", "listen", "maa"]
    assert all(row.agrees for row in found.rows)
    random = rows["random"].exact
    assert [row.score for row in rows.values()] == pytest.approx(
        [0, (-6 - random) / (5.1908125 - random), 1]
    )
    assert (rows["listen"].gap, rows["maa"].gap) == pytest.approx((11.1908125, 0))
    assert rows["listen"].solo_gain > 1 > rows["maa"].solo_gain == 0


def test_the_reference_can_be_fixed_and_no_score_where_it_is_random():
    row = decpomdp.compare("tiger", 3, {"best": BEST}, planners=[], reference=0).rows[1]
    assert (row.reference, row.score > 1) == (0, True)
    assert decpomdp.compare("tiger", 3, planners=[]).rows[0].score is None


def test_episode_noise_is_not_taken_for_seed_noise():
    same = decpomdp.compare("tiger", 3, {"same": [BEST] * 4}, planners=[], episodes=50).rows[1]
    assert (same.seeds, same.seed_deviation, same.seed_high - same.seed_low) == (4, 0, 0)
    assert same.high - same.low > 1

    rng = np.random.default_rng(0)
    noisy = [[lambda _: rng.integers(3)] * 2] * 100
    row = by_name(decpomdp.compare("tiger", 1, {"noisy": noisy}, planners=[], episodes=20))["noisy"]
    assert row.exact is None
    assert row.seed_deviation < 0.6 * row.standard_error * 100**0.5


def test_seeds_that_differ_get_students_interval():
    found = decpomdp.compare("tiger", 4, planners={"name": "jesp", "restarts": 1}, seeds=range(5))
    values = [decpomdp.solve("tiger", 4, "jesp", restarts=1, seed=seed).value for seed in range(5)]
    assert np.std(values) > 0
    margin = 2.776445 * np.std(values, ddof=1) / 5**0.5
    assert found.rows[1].seed_high == pytest.approx(np.mean(values) + margin)


@pytest.fixture(scope="module")
def odd():
    policies = dict.fromkeys(NAMES, BEST)
    first = decpomdp.compare("tiger", 3, policies, planners=["maa"], problem=NAMES[2])
    return first + decpomdp.compare("broadcast", 2, planners=["dp"])


def test_names_stay_text_in_tables(odd):
    assert [row["name"] for row in json.loads(tables.as_json(odd.rows))["rows"]][1:5] == NAMES
    records = list(csv.DictReader(io.StringIO(tables.as_csv(odd.rows))))
    assert (records[2]["name"], float(records[0]["exact"]) < 0) == ("'" + NAMES[1], True)
    escaped = r"a\_b 50\% \$x\textasciicircum{}\{\$ \textbackslash{}n \&lt; \textbar{}"
    assert escaped in tables.as_latex(odd.rows)
    assert r"a_b 50% \$x^{\$ \\n &amp;lt; \|" in tables.as_markdown(odd.rows)
    page = ElementTree.fromstring(f"<div>{tables.as_html(odd.rows)}</div>")
    assert set(NAMES[:3]) <= {cell.text.strip() for cell in page.iter("td")}
    assert "<script>" not in tables.as_markdown(odd.rows)
    assert "\x1b" not in str(odd)


BEGINNINGS = {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF", "md": b"| prob", "tex": b"% a_b"}


@pytest.mark.parametrize(("suffix", "begins"), BEGINNINGS.items())
def test_saving_by_suffix(odd, suffix, begins, tmp_path):
    odd.save(tmp_path / f"table.{suffix}")
    assert (tmp_path / f"table.{suffix}").read_bytes().startswith(begins)
    with refused("unknown suffix"):
        odd.save(tmp_path / "table.xlsx")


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
    edges = [Edge(name, 0, None), Edge("long" * 9000, 0, None)]
    layers = {1: {0: Node(name, None, edges)}, 2: {0: Node("last", None, [])}}
    svg = ElementTree.fromstring(drawings.as_svg([Outline(name, layers, 2)]))
    texts = [element.text for element in svg.iterfind(".//{*}text")]
    assert (texts.count(name), texts[0]) == (2, f"{name}, steps 1 to 2 of 2")
    tooltip = svg.find(".//{*}a").get("{http://www.w3.org/1999/xlink}title")
    assert tooltip.startswith(f"{name}; {name}; longlong")
    assert capfd.readouterr().err == ""


def test_a_wide_policy_gets_the_quick_layout():
    def outline(width):
        node = Node("act", None, [Edge("seen", target, None) for target in range(width)])
        return [Outline("wide", dict.fromkeys((1, 2), dict.fromkeys(range(width), node)), 9)]

    assert drawings.QUICK_LAYOUT not in drawings.as_dot(outline(3))
    assert drawings.QUICK_LAYOUT in drawings.as_dot(outline(40))
    assert drawings.as_svg(outline(40)).count('class="edge"') == 40 * 40
