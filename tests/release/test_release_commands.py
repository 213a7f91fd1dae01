"""The commands of 0.1.0: flags, JSON keys, CSV columns and exit statuses."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest

import decpomdp

STORED = Path(__file__).parent / "stored"

# As --help gives them. A flag with ! is required, and one with = has that default.
FLAGS = {
    "list": "json",
    "info": "set discount json",
    "export": "set discount json",
    "solve": """horizon! planner=anytime seed=0 time-limit memory-limit target max-trees max-obs
        recursion start option set discount episodes output json""",
    "bound": "horizon! time-limit memory-limit set discount json",
    "reproduce": "seed=0 json",
    "evaluate": "horizon episodes seed=0 env diagnose set discount json",
    "compare": """horizon! planner learner policy seed=0 seeds=1 episodes reference time-limit
        diagnose set discount output json""",
    "sweep": "output! scheduler processes json",
    "show": "model first=1 steps=6 format output set",
    "replay": "gif horizon seed=0 fps=2.0 set",
    "report": """horizon! output=report.html planner learner policy seed=0 episodes time-limit
        points=4 set discount""",
}

EVALUATION = "exact exact_deviation mean standard_error episodes memory"
SOLUTION = "value upper_bound optimal seconds settings stopped history details gap discount horizon"
COMPARISON = """problem horizon name exact mean standard_error low high agrees episodes seeds
    seed_low seed_high seed_deviation score gap memory seconds solo_gain reference upper_bound
    discount"""
CELL = """problem horizon planner name seed settings value mean standard_error upper_bound optimal
    seconds policy error"""
MODEL = "--set accuracy=0.8 --set agents=2 --discount 0.9"


@pytest.fixture
def run(cli):
    """Runs a line beside the policy file tiger.json, and parses what --json prints."""
    shutil.copy(STORED / "policies" / "tiger-maa.json", "tiger.json")

    def run(line, status=0):
        printed = cli(*shlex.split(line), status=status)
        return json.loads(printed) if "--json" in line else printed

    return run


def assert_keys(record, keys):
    assert set(keys.split()) <= set(record)


def assert_columns(path, columns):
    header = Path(path).read_text().splitlines()[0].split(",")
    assert header[: len(columns.split())] == columns.split()


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, cli):
    now = set()
    for entry in re.split(r"\n  (?:-\w, )?--", cli(command, "--help"))[1:]:
        text = " ".join(entry.split())
        default = re.search(r"\[default: ([^];]+)", text)
        ending = "!" if "required]" in text else f"={default[1]}" if default else ""
        now.add(re.match(r"[\w-]+", text)[0] + ending)
    then = set(FLAGS[command].split())
    assert then <= now
    assert not [flag for flag in now - then if flag.endswith("!")]


def test_the_entry_points():
    assert entry_points(group="console_scripts")["decpomdp"].load()
    command = [sys.executable, "-m", "decpomdp", "info", "misspelt"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, len(ended.stderr.splitlines())) == (2, "", 1)


def test_list(run):
    now, then = run("list --json"), json.loads((STORED / "defaults.json").read_text())
    assert then.pop("maps").items() <= now["maps"].items()
    for kind, entries in then.items():
        for name, parameters in entries.items():
            assert_keys(now[kind][name], "summary parameters")
            assert parameters.items() <= now[kind][name]["parameters"].items(), name


def test_export_and_info(run):
    assert run(f"export tiger out.dpomdp.gz {MODEL} --json")["file"] == "out.dpomdp.gz"
    sizes = {"agents": 2, "states": 2, "entries": 136, "actions": [3, 3], "observations": [2, 2]}
    sizes |= {"discount": 0.9, "fingerprint": decpomdp.load("tiger", accuracy=0.8).fingerprint}
    assert sizes.items() <= run("info out.dpomdp.gz --json").items()
    assert sizes.items() <= run(f"info tiger {MODEL} --json").items()


def test_solve(run):
    found = run("solve tiger --horizon 4 --start tiger.json --option width=4 --json")
    assert_keys(found, SOLUTION)
    assert found["settings"]["start"]
    assert (found["settings"]["width"], found["settings"]["memory_limit"]) == (4, 4)
    assert "evaluation" not in found

    settings = {"planner": "imbdp", "seed": 1, "time_limit": 60, "memory_limit": 2, "target": 99}
    settings |= {"max_trees": 2, "max_obs": 1, "recursion": 0}
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in settings.items())
    found = run(f"solve tiger --horizon 3 {flags} {MODEL} --episodes 9 --output out.json --json")
    assert_keys(found, f"{SOLUTION} coverage evaluation random")
    assert_keys(found["coverage"], "epsilon exact error_figure")
    assert_keys(found["evaluation"], EVALUATION)
    assert settings.items() <= found["settings"].items()
    assert (found["discount"], found["evaluation"]["episodes"]) == (0.9, 9)
    assert decpomdp.Policy.load("out.json").horizon == 3


def test_bound(run):
    found = run(f"bound tiger --horizon 3 --time-limit 60 --memory-limit 2 {MODEL} --json")
    assert_keys(found, "upper_bound parts seconds stopped discount")
    assert_keys(found["parts"], "mdp pomdp reveal")


def test_reproduce(run):
    rows = run("reproduce --seed 0 --json")["rows"]
    assert len(rows) >= 64
    assert_keys(rows[0], "problem column horizon paper ours")


def test_evaluate(run):
    assert run("evaluate tiger tiger.json --json")["episodes"] == 10_000
    flags = "--horizon 2 --episodes 9 --seed 1 --env --diagnose"
    found = run(f"evaluate tiger random {flags} {MODEL} --json")
    assert_keys(found, f"{EVALUATION} agrees interval discount solo_gains")
    assert_keys(found["solo_gains"], "agent_0 agent_1")


def test_compare(run):
    rows = run("compare tiger --horizon 2 --json")["rows"]
    assert [row["name"] for row in rows] == ["random", "anytime"]
    rows = run(
        "compare tiger --horizon 4 --planner maa --planner 'mbdp max_trees=2' --policy tiger.json"
        " --learner 'iql training_episodes=99' --seed 1 --seeds 2 --episodes 9 --reference 5"
        f" --time-limit 60 --diagnose {MODEL} --output out.csv --output out.json --json"
    )["rows"]
    names = ["random", "tiger.json", "maa", "mbdp max_trees=2", "iql training_episodes=99"]
    assert [row["name"] for row in rows] == names
    assert {"seeds": 2, "episodes": 18, "reference": 5, "discount": 0.9}.items() <= rows[2].items()
    assert_keys(rows[0], COMPARISON)
    assert_keys(json.loads(Path("out.json").read_text())["rows"][0], COMPARISON)
    assert_columns("out.csv", COMPARISON)


def test_a_sweep_with_a_failed_cell(run):
    Path("plan.toml").write_text(
        'problems = ["tiger"]\nhorizons = [2]\nplanners = [{name = "dp", memory_limit = [4, 1e-9]}]'
    )
    found = run("sweep plan.toml --output out --processes 1 --json", status=1)
    good, failed = found["rows"]
    assert (found["computed"], good["error"], failed["value"]) == (3, None, None)
    assert "memory limit" in failed["error"]
    assert_keys(good, CELL)
    assert_columns("out/cells.csv", CELL)
    assert_columns("out/summary.csv", COMPARISON)
    for name in ("summary.md", "summary.tex", "summary.png", "time.png", good["policy"]):
        assert Path("out", name).is_file()
    cell = json.loads(Path("out", "cells", Path(good["policy"]).name).read_text())
    assert_keys(cell, "format version problem model horizon planner settings seed episodes result")
    assert_keys(cell["result"], "evaluation upper_bound optimal seconds history")


def test_show(run):
    assert "listen" in run("show tiger.json --model tiger --set accuracy=0.8 --first 2 --steps 2")
    for form, suffix, mark in (
        ("text", "txt", ""),
        ("dot", "dot", "graph"),
        ("svg", "svg", "<svg"),
    ):
        run(f"show tiger.json --output out.{suffix}")
        assert Path(f"out.{suffix}").read_text("utf-8") == run(f"show tiger.json --format {form}")
        assert mark in Path(f"out.{suffix}").read_text("utf-8")


def test_replay(run):
    assert "listen" in run("replay tiger tiger.json")
    run("replay tiger random --horizon 2 --seed 1 --set agents=3 --gif out.gif --fps 5")
    assert Path("out.gif").read_bytes().startswith(b"GIF")


def test_report(run):
    run(
        "report tiger --horizon 4 --planner maa --learner 'iql training_episodes=99' --seed 1"
        f" --policy tiger.json --episodes 9 --time-limit 60 --points 1 {MODEL}"
    )
    assert "<html" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "line",
    [
        "misspelt",
        "info tiger --misspelt",
        "info tiger --set misspelt=1",
        "solve tiger",
        "solve tiger --horizon 0",
        "solve tiger --horizon 2 --planner misspelt",
        "evaluate tiger absent.json",
        "evaluate mars tiger.json",
        "sweep absent.toml --output out",
    ],
)
def test_a_mistake_exits_with_2(line, run):
    assert run(line, status=2)
