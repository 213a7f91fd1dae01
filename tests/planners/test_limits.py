"""Limits and Ctrl-C, in every phase. Work that ignored them would outlast these tests by far."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from conftest import built_in, refused
from references import random_model

import decpomdp
from decpomdp.core.processes import cores
from decpomdp.planners import contenders, preparing, running
from decpomdp.planners.algorithms import anytime
from decpomdp.planners.budget import Budget, OutOfRoom
from decpomdp.planners.graphs import blank_graph
from decpomdp.planners.solving import PLANNERS
from decpomdp.planners.values import value
from decpomdp.policies.graph import Graph

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and sends signals")


@pytest.fixture(autouse=True)
def hears_ctrl_c():
    """A shell starts a job in the background with that signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_parts_of_a_budget_spend_for_it_and_forks_do_not():
    budget = Budget(memory=100).part(1000)
    part, fork = budget.share(0.25), budget.fork(50)
    part.spend(300)
    fork.spend(20)
    assert (part.exhausted, budget.exhausted, budget.left, budget.used) == (True, False, 700, 0.3)
    assert (budget.part(5000).left, fork.left) == (700, 30)
    budget.reserve(60, "this", keep=True)
    with pytest.raises(OutOfRoom, match="that would take"):
        budget.reserve(60, "that")
    fork.halt("first")
    part.halt("second")
    assert (budget.reason, budget.exhausted, bool(part.meter.stop[0])) == ("first", True, True)


def test_tables_are_trimmed_only_if_there_is_time_and_memory():
    def states(budget):
        return len(preparing.prepare(model, budget).start)

    model = decpomdp.load("fire_fighting")
    assert states(Budget(seconds=1e-4)) == states(Budget(memory=1e6)) == 432
    assert states(Budget()) < 60


@pytest.mark.slow
def test_the_first_evaluation_and_the_final_check_keep_to_the_time_limit(cli):
    arguments = "solve broadcast --set agents=4 --horizon 1000000 --time-limit 3"
    printed = cli(*arguments.split())
    assert "(time limit)" in printed
    assert float(re.search(r"value +(\S+) .exact", printed)[1]) > 900_000


def test_work_that_does_not_stop_is_left_behind(monkeypatch):
    release = threading.Event()

    def deaf(task):
        task.offer(blank_graph(task.tables, task.horizon, 1))
        release.wait()

    monkeypatch.setitem(PLANNERS, "deaf", deaf)
    solution = decpomdp.solve("tiger", 3, "deaf", time_limit=0.01)
    assert (solution.value, solution.stopped, running.left_behind()) == (-6, "time limit", True)
    release.set()


def test_a_longer_limit_moves_no_search_for_a_bound(monkeypatch):
    def first_search(**limit):
        def record(search, budget, enough):
            granted.append(budget.work)
            budget.halt("target")
            return np.inf

        granted = []
        monkeypatch.setattr(anytime.BoundSearch, "_best_bound", record)
        work = decpomdp.solve(built_in("tiger"), 20, threads=1, **limit).details["work"]
        return granted[0], work < anytime.WORK_A_STEP * 20

    assert first_search() == first_search(time_limit=3600)
    monkeypatch.undo()
    assert decpomdp.solve(built_in("tiger"), 3, time_limit=3600).stopped == "optimal"


PEAK = """
import sys, decpomdp
try:
    decpomdp.solve("tiger", 1_000_000, sys.argv[1], memory_limit=0.6, time_limit=4)
except decpomdp.DecPomdpError as error:
    assert "memory limit" in str(error), error
print(*(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize("planner", PLANNERS)
def test_the_longest_horizon_keeps_to_the_memory_limit(planner):
    decpomdp.solve("tiger", 3, planner)  # compiling takes memory of its own
    ended = subprocess.run([sys.executable, "-c", PEAK, planner], capture_output=True, text=True)
    assert int(ended.stdout or 2**30) < 0.6 * 2**20, ended.stderr


def test_evaluating_takes_no_memory_for_the_actions_that_a_node_does_not_take():
    model = random_model(0, (200,), (50,), states=2)
    policy = decpomdp.as_policy(
        model, decpomdp.FiniteMemory(lambda _, seen: np.eye(200)[seen[0]]), 20
    )
    decpomdp.evaluate(model, policy, episodes=2)
    tracemalloc.start()
    decpomdp.evaluate(model, policy, episodes=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * policy.graphs[0].next_node.nbytes  # and not 200 times


def test_a_policy_that_reaches_too_much_ends_at_the_memory_limit(monkeypatch):
    monkeypatch.setattr(preparing, "entries_within", lambda *_: 3)
    with refused("memory limit .* too many combinations of states and nodes"):
        decpomdp.solve(built_in("tiger"), 6, "baga")


def test_ctrl_c_after_planning_prints_what_there_is(cli, monkeypatch, tmp_path):
    def interrupt(*_):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.5)

    monkeypatch.setattr(value, "exact_mean", interrupt)
    printed = cli("solve", "tiger", "--horizon", 3, "--output", "best.json")
    assert all(part in printed for part in ("5.190812", "episodes", "not computed", "saved"))
    assert [file.name for file in tmp_path.iterdir()] == ["best.json"]


def test_ctrl_c_while_the_policy_is_put_together_does_not_lose_it(monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(contenders, "graphs_of", interrupt)
    solution = decpomdp.solve("tiger", 2)
    assert (solution.value, solution.stopped, solution.policy.horizon) == (-4, "interrupted", 2)


@pytest.mark.parametrize(
    ("phase", "printed"),
    [
        ("decpomdp.planners.values.value.exact_return", set()),
        ("decpomdp.evaluation.evaluate.returns_of", {"exact"}),
        ("decpomdp.solo_gains", {"exact", "Monte Carlo"}),
    ],
)
def test_evaluate_prints_what_it_has_after_ctrl_c(phase, printed, cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    module, name = phase.rsplit(".", 1)
    monkeypatch.setattr(sys.modules[module], name, interrupt)
    said = cli("evaluate", "tiger", "random", "--horizon", 2, "--diagnose", status=130)
    assert {title for title in ("exact", "Monte Carlo", "alone") if title in said} == printed


def test_a_start_with_cycles_keeps_to_the_limits():
    tiger = built_in("tiger")
    nodes = np.arange(2000)
    ring = Graph(np.arange(2001), nodes * 0, np.ones(2000), (2 * nodes[:, None] + [0, 1]) % 2000)
    start = decpomdp.Policy(tiger.spaces, (ring, ring), np.inf)
    with refused("memory limit .* the start policy would take"):
        decpomdp.solve(tiger, 5000, start=start, memory_limit=0.4)
    pair = Graph(np.arange(3), np.zeros(2, int), np.ones(2), np.array([[1, 1], [0, 0]]))
    start = decpomdp.Policy(tiger.spaces, (pair, pair), np.inf)
    assert decpomdp.solve(tiger, 1_000_000, start=start, target=-2e6).stopped == "target"


def children(process):
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(word) for file in lists for word in file.read_text().split()]


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize("planner", ["anytime", "baga"], ids=["in helpers", "in a thread"])
def test_ctrl_c_while_compiling_leaves_nothing_behind(planner, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    code = "import signal; signal.signal(2, signal.default_int_handler); "
    code += "from decpomdp.cli import main; main()"
    command = [sys.executable, "-c", code, "solve", "mars", "--horizon", "9", "--planner", planner]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        while not list(tmp_path.rglob("*.nbc")):
            time.sleep(0.01)
        helpers = children(process)
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1]
    assert (process.returncode, said.count("\n")) == (130, 1), said
    assert helpers or planner == "baga" or cores() == 1
    assert not [pid for pid in helpers if Path(f"/proc/{pid}").exists()]
    kept = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert {file.suffix for file in kept} == {".nbc"}
    assert not [file for file in kept if "roll_forward" in file.name]  # it did not go on


@on_linux
def test_a_helper_ends_when_its_parent_is_gone(tmp_path):
    command = [sys.executable, "-m", "decpomdp.planners.precompile", "ascent", "cycles", "bounds"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ended = subprocess.run(command, env=environment, input=b"", capture_output=True)
    assert (ended.returncode, ended.stderr) == (1, b"")  # a crash has that status too
    assert not list(tmp_path.rglob("*backward_pass*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda: decpomdp.evaluate(built_in("mars"), "random", 1_000_000),
        lambda: decpomdp.evaluate(built_in("tiger"), "random", 100_000, episodes=10**8),
        lambda: decpomdp.learn(built_in("tiger"), 100, training_episodes=10**12),
    ],
    ids=["exact", "sampled", "learning"],
)
def test_ctrl_c_ends_a_long_kernel(call):
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        call()
    while running.left_behind():
        time.sleep(0.01)


def test_the_check_of_a_solution_is_whole_where_there_is_time(cli):
    arguments = "solve tiger --horizon 3 --time-limit 100 --episodes 500 --json"
    found = json.loads(cli(*arguments.split()))
    expected = decpomdp.evaluate("tiger", decpomdp.solve("tiger", 3, "maa"), episodes=500)
    assert found["evaluation"] == {key: pytest.approx(item) for key, item in vars(expected).items()}
    assert found["random"] == pytest.approx(decpomdp.evaluate("tiger", "random", 3).exact)
