"""The examples in the README and docs of 0.1.0, and what its docs promise an added planner."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from conftest import refused

import decpomdp
from decpomdp.planners.graphs import random_graph
from decpomdp.planners.solving import PLANNERS

PAGES = sorted((Path(__file__).parent / "pages").glob("*.md"))


@pytest.fixture(autouse=True)
def restore_planners():
    before = set(PLANNERS)
    yield
    for name in set(PLANNERS) - before:
        del PLANNERS[name]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, cli):
    blocks = re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    for kind, text in blocks:
        if kind == "toml":  # its first line is a comment with its name
            Path(text.split()[1]).write_text(text)
        elif kind == "sh":
            for line in text.splitlines():
                cli(*shlex.split(line)[1:])
    script = "\n".join(text for kind, text in blocks if kind == "python")
    exec(compile(script, page.name, "exec"), {"__name__": "__main__"})


def guess(task, *, tries=3):
    for _ in range(tries):
        task.check()
        task.offer(random_graph(task.tables, task.horizon, 2, task.rng))


def test_an_added_planner_gets_the_horizon_and_a_seeded_generator():
    seen = []

    def plan(task):
        assert isinstance(task.rng, np.random.Generator)
        seen.append((task.horizon, task.rng.random()))
        guess(task)

    PLANNERS["added"] = plan
    for seed in (1, 1, 2):
        decpomdp.solve("tiger", 3, "added", seed=seed)
    assert seen[0][0] == 3
    assert seen[0] == seen[1] != seen[2]


def test_offer_keeps_the_best_with_its_exact_value():
    PLANNERS["added"] = guess
    solutions = [decpomdp.solve("tiger", 3, "added", tries=tries) for tries in range(1, 30, 4)]
    values = [solution.value for solution in solutions]
    assert values == sorted(values)
    assert values[0] < values[-1]
    assert decpomdp.evaluate("tiger", solutions[-1].policy).exact == pytest.approx(values[-1])


def test_tighten_lowers_the_bound():
    def plan(task):
        task.tighten(bound=6)
        task.tighten(7)
        guess(task)

    PLANNERS["added"] = plan
    assert decpomdp.solve("tiger", 3, "added").upper_bound == 6


def test_check_ends_the_planner_at_a_limit():
    def plan(task):
        guess(task)
        task.check()
        raise AssertionError("the planner went on")

    PLANNERS["added"] = plan
    assert decpomdp.solve("tiger", 3, "added", target=-1000).stopped == "target"


def test_reserve_ends_the_planner_at_the_memory_limit():
    def plan(task, *, tries=1):
        task.reserve(1_000_000, "a small table")
        guess(task, tries=tries)
        task.reserve(size=1e12, what="a vast table")
        raise AssertionError("the planner went on")

    PLANNERS["added"] = plan
    assert decpomdp.solve("tiger", 3, "added").stopped == "memory limit"
    with refused("a vast table"):
        decpomdp.solve("tiger", 3, "added", tries=0)


def test_the_command_line_finds_an_added_planner(cli):
    PLANNERS["added"] = guess
    listed = json.loads(cli("list", "--json"))["planners"]["added"]
    assert (listed["summary"], listed["parameters"]) == (__doc__, {"tries": 3})
    solved = cli(*shlex.split("solve tiger --horizon 2 --planner added --option tries=5 --json"))
    assert json.loads(solved)["settings"]["tries"] == 5
    assert "added tries=5" in cli("compare", "tiger", "--horizon", 2, "--planner", "added tries=5")
