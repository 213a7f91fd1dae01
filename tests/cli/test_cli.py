"""The commands, run as a user runs them."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import SAMPLES
from PIL import Image

import decpomdp
from decpomdp.envs.problems import PROBLEMS
from decpomdp.planners.solving import PLANNERS

POLICY = SAMPLES / "policy-v1.json"


def test_the_main_job(cli):
    printed = cli(
        "solve", "box-pushing", "--horizon", 100, "--planner", "imbdp", "--output", "box.json"
    )
    assert all(
        part in printed for part in ("discount 1", "agrees", "-120.545222", "no guarantee", "saved")
    )
    found = json.loads(cli("evaluate", "box_pushing", "box.json", "--episodes", 500, "--json"))
    assert (found["exact"] > 2112.05, found["episodes"], found["agrees"]) == (True, 500, True)
    assert "agent_1, steps 50 to 52 of 100" in cli("show", "box.json", "--first", 50, "--steps", 3)


def test_info_and_export(cli):
    cli("export", "tiger", "three.dpomdp", "--set", "agents=3", "--discount", 0.9)
    found = json.loads(cli("info", "three.dpomdp", "--json"))
    expected = {"agents": 3, "states": 2, "actions": [3] * 3, "observations": [2] * 3}
    assert found.items() >= (expected | {"discount": 0.9}).items()
    assert "discount 0.9" in cli("solve", "three.dpomdp", "--horizon", 2)


def test_json_keys(cli):
    solved = json.loads(
        cli("solve", "tiger", "--horizon", 3, "--start", POLICY, "--option", "width=4", "--json")
    )
    optimum = pytest.approx(5.1908125)
    assert (solved["value"], solved["upper_bound"], solved["optimal"]) == (optimum, optimum, True)
    assert json.loads(cli("bound", "tiger", "--horizon", 3, "--json"))["upper_bound"] == optimum
    arguments = ["--planner", "imbdp max_trees=1", "--learner", "iql training_episodes=100"]
    arguments += ["--policy", POLICY]
    rows = json.loads(cli("compare", "tiger", "--horizon", 3, *arguments, "--json"))["rows"]
    assert [row["name"] for row in rows] == [
        "random",
        str(POLICY),
        "imbdp max_trees=1",
        "iql training_episodes=100",
    ]
    assert [row["score"] for row in rows[:2]] == [0, 1]


def test_list_names_everything(cli):
    printed = cli("list")
    assert all(name in printed for name in (*PROBLEMS, *PLANNERS, "vdn", "max_obs=3", "trio"))
    assert json.loads(cli("list", "--json"))["problems"]["tiger"]["parameters"]["agents"] == 2


@pytest.mark.slow
def test_reproduce_prints_ours_beside_the_papers(cli):
    last = cli("reproduce").splitlines()[-2].split()
    assert (last[:3], last[-1]) == (["100", "48.39", "(48.39)"], "(2112.05)")


def test_replay(cli):
    assert cli("replay", "tiger", POLICY).count("listen, sees hear-") >= 4
    cli("replay", "box_pushing", "random", "--horizon", 5, "--gif", "episode.gif")
    with Image.open("episode.gif") as gif:
        assert gif.n_frames == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve tiger --horizon 0 --output kept.json", "horizon must be at least 1"),
        ("solve tigre --horizon 2 --output kept.json", "Did you mean 'tiger'"),
        ("solve tiger --horizon 2 --set agent=3", "unknown tiger parameter 'agent'"),
        ("solve tiger --horizon 2 --set agents", "expected KEY=VALUE"),
        ("solve tiger --horizon 2 --option seed=3", "unknown anytime option 'seed'"),
        ("solve tiger --horizon 900000 --output nowhere/policy.json", "cannot write it"),
        (
            "solve mars --horizon 9 --planner dp --memory-limit 0.01 --output kept.json",
            "memory limit of 0.01 GB",
        ),
        ("export missing.dpomdp kept.npz", "missing.dpomdp: no such file"),
        ("info kept.json", "kept.json, line 1"),
        ("evaluate broadcast POLICY", "policy-v1.json: this policy is for another model"),
        ("evaluate tiger POLICY --horizon 4", "ends after 3 steps"),
        ("evaluate tiger random", "no horizon"),
        ("compare tiger --horizon 3 --output kept.xls", "unknown suffix"),
        ("show POLICY --model tiger --first 4", "first step must be at most 3"),
    ],
)
def test_a_mistake_gets_one_line_and_damages_nothing(cli, tmp_path, arguments, message):
    (tmp_path / "kept.json").write_text("earlier")
    error = cli(*(POLICY if word == "POLICY" else word for word in arguments.split()), status=2)
    (line,) = (line for line in error.splitlines() if not line.startswith("Compiling"))
    assert message in line
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("kept.json", "earlier")
    ]


SOLVE_AND_ANNOUNCE = """
import signal, sys
from decpomdp.cli import main
from decpomdp.planners.incumbent import Incumbent
keep = Incumbent.keep
def announce(incumbent, candidate):
    keep(incumbent, candidate)
    if candidate.value.mean > 0:
        print(file=sys.stderr, flush=True)
Incumbent.keep = announce
signal.signal(signal.SIGINT, signal.default_int_handler)
main(["solve", "mars", "--horizon", "50", "--time-limit", "900", "--output", "best.json", "--json"])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_ctrl_c_saves_the_best_policy_so_far(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", SOLVE_AND_ANNOUNCE],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as running:
        while running.stderr.readline().strip():
            pass
        running.send_signal(signal.SIGINT)
        found = json.loads(running.communicate(timeout=200)[0])
    assert (running.returncode, found["stopped"]) == (0, "interrupted")
    assert decpomdp.evaluate(
        "mars", decpomdp.Policy.load(tmp_path / "best.json")
    ).exact == pytest.approx(found["value"])


def test_evaluate_calls_a_models_function_once(cli, monkeypatch):
    """A function that returns a model may take long."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    source = (
        "import decpomdp, pathlib\ndef make():\n    pathlib.Path('made').touch(exist_ok=False)\n"
    )
    Path("only_once.py").write_text(source + "    return decpomdp.load('tiger')\n")
    cli("evaluate", "only_once:make", "random", "--horizon", 2, "--episodes", 10, "--env")
    assert Path("made").exists()
