"""A comparison's table in each format, with names that look like markup."""

import csv
import io
import json
from xml.etree import ElementTree

import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp.reporting import tables

NAMES = ["<script>alert(1)</script>", '=1+"2"', "a_b 50% $x^{$ \\n &lt; |", "\x1b[31m"]
BEST = decpomdp.Policy.load(SAMPLES / "policy-v1.json")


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
