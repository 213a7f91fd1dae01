import csv
import io
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp.core.errors import NoPolicyError
from decpomdp.evaluation.experiments import methods, table1
from decpomdp.reporting import drawings, tables
from decpomdp.reporting.outline import Edge, Node, Outline, outlines

NAMES = ["<script>alert(1)</script>", '=1+"2"', "a_b 50% $x^{$ \\n &lt; |", "\x1b[31m"]
BEST = decpomdp.Policy.load(SAMPLES / "policy-v1.json")


def by_name(found):
    return {row.name: row for row in found.rows}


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


LISTENERS = {"agent_0": lambda _: 0, "agent_1": lambda _: 0}


def test_plain_meanings_need_no_correcting():
    def rows(policies, **options):
        found = decpomdp.compare(
            "tiger", 3, policies, **{"planners": None, "episodes": 9} | options
        )
        return [(row.name, row.seeds, round(row.value)) for row in found.rows[1:]]

    solution = decpomdp.solve("tiger", 3, "maa")
    assert rows(None, planners="maa", seeds=3, progress=True) == [("maa", 3, 5)]
    assert rows({"one": solution, "two": [solution, BEST]}) == [("one", 1, 5), ("two", 2, 5)]
    assert rows(solution) == rows(BEST) == rows([BEST]) == [("policy", 1, 5)]
    assert rows([solution, BEST]) == [("policy 1", 1, 5), ("policy 2", 1, 5)]
    assert rows(LISTENERS) == rows([*LISTENERS.values()]) == [("policy", 1, -6)]
    assert len(rows([], planners={"name": "mbdp", "max_trees": range(1, 3)})) == 2
    assert rows(None, planners={"name": "anytime", "start": solution})[0][2] == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": 0}, "must be at least 1"),
        ({"seeds": "3"}, "a count or a list"),
        ({"seeds": []}, "at least one"),
        ({"seed": 3}, "takes seeds"),
        ({"planner": "maa"}, "Did you mean 'planners'"),
        ({"planners": 3}, "a planner is a name"),
        ({"learners": ["maa"]}, "maa is a planner"),
        ({"episodes": 1}, "episodes must be at least 2"),
        ({"diagnose": "no"}, "true or false"),
        ({"history": 0}, "history must be"),
        ({"memory_limit": 0}, "memory_limit must be above 0"),
        ({"planners": ["maa", {"name": "dp", "time_limit": 0}]}, "time_limit must be above 0"),
        ({"planners": {"name": "dp", "memory_limit": None}}, "memory_limit must be"),
        ({"planners": {"name": "dp", "target": "high"}}, "target must be"),
        ({"planners": {"name": "anytime", "start": 1}}, "start must be a deterministic Policy"),
        ({"planners": {"name": "anytime", "start": BEST}, "horizon": 2}, "horizon 3, not 2"),
        ({"policies": ["maa"]}, "name a planner in planners"),
        ({"policies": {"mine": "best.json"}}, "Policy.load"),
        ({"policies": {"mine": BEST}, "horizon": 4}, "'mine'.*ends after 3 steps"),
        ({"policies": {"random": BEST}}, "two rows have one name"),
        ({"policies": 5}, "expected a Policy"),
    ],
)
def test_a_mistake_is_refused_before_any_work(arguments, message, monkeypatch):
    monkeypatch.delattr("decpomdp.evaluation.experiments.trials.evaluate")
    with refused(message):
        decpomdp.compare("tiger", **{"horizon": 3} | arguments)


def test_a_planner_without_a_policy_costs_only_its_row():
    planners = [{"name": "mbdp", "max_trees": 99}, "baga"]
    with pytest.warns(UserWarning, match="max_trees=99 has no row at horizon 9.*takes too long"):
        found = decpomdp.compare("mars", 9, planners=planners, memory_limit=1, episodes=9)
    assert (list(by_name(found)), len(found.missing)) == (["random", "baga"], 1)


def fail(monkeypatch, module, error, when):
    """Make the module's solve raise the error when(horizon, planner, seed)."""

    def solve(model, horizon, planner, seed, **options):
        if when(horizon, planner, seed):
            raise error
        return decpomdp.solve(model, horizon, planner, seed=seed, **options)

    monkeypatch.setattr(module, "solve", solve)


@pytest.mark.parametrize(("failing", "sections"), [({2, 4}, 2), ({4}, 2), ({2}, 5)])
@pytest.mark.filterwarnings("ignore:maa has no row")
def test_a_report_says_what_is_missing(cli, tmp_path, monkeypatch, failing, sections):
    fail(monkeypatch, methods, NoPolicyError("<slow>"), lambda horizon, *_: horizon in failing)
    cli("report", "tiger", "--horizon", 4, "--planner", "maa", "--points", 2)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<h2>") == sections
    assert all(f"maa has no row at horizon {own}: &lt;slow&gt;" in page for own in failing)


@pytest.mark.parametrize("discount", [1, 0.5])
def test_ctrl_c_reaches_the_caller_with_the_finished_rows(monkeypatch, discount):
    fail(monkeypatch, methods, KeyboardInterrupt, lambda *_: True)
    with pytest.raises(KeyboardInterrupt) as caught:
        decpomdp.compare(decpomdp.load("tiger", discount=discount), 3, BEST)
    (found,) = caught.value.args
    assert list(by_name(found)) == ["random", "policy"]
    assert 0 < found.rows[0].upper_bound - 20 * (1 + discount + discount**2) < 1e-11  # rounding


def test_commands_print_the_finished_rows_after_ctrl_c(cli, tmp_path, monkeypatch):
    for module in (methods, table1):
        fail(monkeypatch, module, KeyboardInterrupt, lambda *run: run[:2] == (2, "maa"))
    planners = "--planner", "baga", "--planner", "maa"
    arguments = "tiger", "--horizon", 2, *planners, "--output", "table.csv", "--json"
    rows = json.loads(cli("compare", *arguments, status=130))["rows"]
    assert [row["name"] for row in rows] == ["random", "baga"]
    printed = cli("report", "tiger", "--horizon", 4, *planners, "--points", 2, status=130)
    assert (printed.count("baga"), printed.count("maa")) == (2, 1)
    assert len(json.loads(cli("reproduce", "--json", status=130))["rows"]) == 1
    assert "1.00 (1.00)" in cli("reproduce", status=130)
    assert not list(tmp_path.iterdir())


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


@pytest.mark.parametrize("paper", [False, True])
def test_latex_says_what_other_scripts_need(paper, tmp_path):
    first = {}
    for name in ("Zoë ± 1", "Ζωή 学"):
        found = decpomdp.compare("tiger", 3, {name: BEST}, planners=[], best_known=False)
        found.save(tmp_path / "table.tex", paper=paper)
        first[name] = (tmp_path / "table.tex").read_text("utf-8").splitlines()[0]
    assert "fontspec" not in first["Zoë ± 1"]
    assert first["Ζωή 学"].startswith("% Needs XeLaTeX or LuaLaTeX")
    assert first["Ζωή 学"].endswith(" ".join("Ζωή学"))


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
