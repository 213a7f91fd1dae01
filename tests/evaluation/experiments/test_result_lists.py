"""The command `table`, and the lists of results that it reads."""

import json
import re
import shutil
from pathlib import Path

import pytest
from conftest import SAMPLES

import decpomdp

ONE_STATE_MODEL = """agents: 2
discount: 1
values: reward
states: 1
start: uniform
actions:
2
2
observations:
1
1
T: * : uniform
O: * : uniform
R: 1 1 : * : * : * : 1500
"""


def run_table(cli, results, status=0):
    """Return the rows that `table` makes of a list of results, or the message of its refusal."""
    Path("model.dpomdp").write_text(ONE_STATE_MODEL)
    Path("results.csv").write_text(results, encoding="utf-8")
    printed = cli(
        "table", "results.csv", "--episodes", 100, "--output", "table.json", status=status
    )
    return printed if status else json.loads(Path("table.json").read_text())["rows"]


def result_list(separator, *values):
    lines = [("problem", "horizon", "method", "value")]
    lines += [("model.dpomdp", "1", "theirs", value) for value in values]
    return "".join(separator.join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    ("separator", "values", "meant"),
    [
        (";", ["987,5", "1.000"], [987.5, 1000]),
        (";", ["1.000", "1.234,5", "1\N{NO-BREAK SPACE}100"], [1000, 1234.5, 1100]),
        (";", ["987.5", "1.000", "1,200.5"], [987.5, 1, 1200.5]),
        (";", ["4,803"], [4.803]),
        ("\t", ["987,5", "1.000"], [987.5, 1000]),
        (",", ['"987,5"', "1.000"], [987.5, 1000]),
        (",", ["987.5", '"1,000"', "1.000"], [987.5, 1000, 1]),
        (",", ["1.000"], [1]),
    ],
)
def test_thousands_are_not_read_as_decimals(cli, separator, values, meant):
    assert run_table(cli, result_list(separator, *values))[-1]["values"] == meant


@pytest.mark.parametrize(
    ("separator", "values"),
    [(";", ["1.000"]), (",", ['"1,000"']), (";", ["1.000", "2,5", "3.5"])],
)
def test_a_number_with_two_readings_is_refused(cli, separator, values):
    message = run_table(cli, result_list(separator, *values), status=2)
    assert re.search(r"line 2: the value 1.000 is .* with a decimal point and", message)


def test_no_break_space_does_not_split_a_method(cli):
    """Names that look just the same are one method, with a seed each."""
    names = ["deep Qé", "deep\N{NO-BREAK SPACE}Qé", "deep  Qe\N{COMBINING ACUTE ACCENT}\u200b"]
    lines = "My results\n\nproblem,horizon,method,value\n"
    lines += "".join(f"model.dpomdp,1,{name},900\n" for name in names)
    assert [(row["name"], row["seeds"]) for row in run_table(cli, lines)[1:]] == [("deep Qé", 3)]


def test_results_may_have_a_method_called_random(cli):
    """The table keeps the random policy's exact 375 beside it."""
    lines = "problem,horizon,method,value\nmodel.dpomdp,1,random,380\nmodel.dpomdp,1,theirs,900\n"
    assert [(row["name"], row["values"]) for row in run_table(cli, lines)] == [
        ("random", [375]),
        ("random (listed)", [380]),
        ("theirs", [900]),
    ]


def test_a_column_for_a_parameter_keeps_problems_apart(cli):
    lines = "problem,horizon,method,agents,value\ntiger,1,theirs,2,-3\ntiger,1,theirs,3,-4\n"
    rows = [row for row in run_table(cli, lines) if row["name"] == "theirs"]
    assert [(row["problem"], row["values"]) for row in rows] == [
        ("tiger", [-3]),
        ("tiger agents=3", [-4]),
    ]
    assert rows[1]["upper_bound"] == decpomdp.solve(decpomdp.load("tiger", agents=3), 1).value


def test_a_list_of_results_may_spell_a_problem_a_seed_and_a_discount_in_two_ways(cli, tmp_path):
    (tmp_path / "r.csv").write_text(
        "problem,horizon,discount,method,seed,step,value\n"
        "grid-small,2,,m,0,10,-5\ngrid_small,2,1,m,0.0,20,0.5\n"
    )
    cli("table", tmp_path / "r.csv", "--output", tmp_path / "r.json")
    _, row = decpomdp.Comparison.load(tmp_path / "r.json").rows
    assert (row.values, len(row.curves[0])) == ((0.5,), 2)


RESULTS = """problem,horizon,method,seed,step,value,policy
tiger,3,theirs,,,3.5,
tiger,3,theirs,,,4.5,
tiger,3,mine,0,10,-20,
tiger,3,mine,0,20,,best.json
"""


@pytest.mark.slow
@pytest.mark.parametrize("european", [False, True])
def test_the_table_command_joins_saved_rows_numbers_and_policy_files(cli, tmp_path, european):
    (tmp_path / "runs").mkdir()
    shutil.copy(SAMPLES / "policy-v1.json", tmp_path / "runs" / "best.json")
    text = RESULTS.replace(",", ";").replace(".5", ",5") if european else RESULTS
    (tmp_path / "runs" / "results.csv").write_text(text)
    cli("compare", "broadcast", "--horizon", 3, "--planner", "maa", "--output", "saved.json")
    outputs = [word for name in ("t.tex", "t.pdf", "t.json") for word in ("--output", name)]
    printed = cli("table", "runs/results.csv", "saved.json", *outputs)
    assert re.search(r"theirs +4.00 ± 0.71‡\nmine +5.19\nmaa +2.99", printed)
    assert r"\toprule" in (tmp_path / "t.tex").read_text()
    assert b"/Type3" not in (tmp_path / "t.pdf").read_bytes()
    (curve,) = decpomdp.Comparison.load(tmp_path / "t.json").rows[2].curves
    assert [(point.step, point.exact) for point in curve] == [(10, False), (20, True)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("problem,method,value\n", "must name the columns"),
        ("problem,horizon,method,steps,value\n", "call the column step"),
        ("problem,horizon,method,value\n", "there are no results"),
        ("problem,horizon,method,value\ntiger,3,a,high", "line 2: value must be a number"),
        ("problem,horizon,method,value\ntiger,3,a,4,5", "line 2: it has more cells"),
        ("problem,horizon,method,value\ntigre,3,a,4", "line 2: .*tiger"),
        ("problem,horizon,method,value\nti\0ger.npz,3,a,4", "line 2, column 3: this is not UTF-8"),
        (
            "problem,horizon,method,value\nti\0ger.pomdp,3,a,4",
            "line 2, column 3: this is not UTF-8",
        ),
        ("problem,horizon,method,value\ntiger,2.5,a,4", "line 2: horizon must be a whole"),
        ("problem,horizon,method,value\ntiger,3,a,", "line 2: it must have a value"),
        ("problem,horizon,method,seed,value\ntiger,3,a,0,1\ntiger,3,a,0,2", "line 3: it repeats"),
    ],
)
def test_a_faulty_list_of_results_is_refused(cli, tmp_path, text, message):
    (tmp_path / "results.csv").write_text(text)
    assert re.search(message, cli("table", "results.csv", status=2))
