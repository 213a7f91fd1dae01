"""One Task serves every kind of problem, and a planner says in its own file what it can do."""

import itertools
import math
import threading

import numpy as np
import pytest
from conftest import built_in, refused

import decpomdp
from decpomdp.core.errors import NoPolicyError
from decpomdp.core.options import Count
from decpomdp.planners import running
from decpomdp.planners.graphs import random_controllers
from decpomdp.planners.kernels import compiling
from decpomdp.planners.solving import PLANNERS
from decpomdp.planners.task import Abilities, Task
from decpomdp.planners.values.value import value_of
from decpomdp.policies.graph import controller, layered

ALL = Abilities(infinite_horizon=True, factors=True)


@pytest.fixture
def offered(monkeypatch):
    """Adds the planner "guess", and gives the values of what it offers."""
    values = []

    @ALL
    def plan(task, *, tries=12, flatten=None):
        for _ in range(tries):
            values.append(task.offer(random_controllers(task.model.spaces, 2, task.rng)))

    monkeypatch.setitem(PLANNERS, "guess", plan)
    return values


@pytest.mark.parametrize("horizon", [4, math.inf])
@pytest.mark.parametrize("problem", ["tiger", "switch_riddle", "tiny_hanabi", "aloha"])
def test_one_planner_serves_every_horizon_and_model(problem, horizon, offered):
    model = built_in(problem, discount=0.9)
    solution = decpomdp.solve(model, horizon, "guess")
    assert solution.value == pytest.approx(max(offered), rel=1e-4)
    assert decpomdp.evaluate(model, solution, episodes=2).exact == pytest.approx(solution.value)
    assert solution.upper_bound >= solution.value


def test_it_serves_factors_too(offered):
    model = built_in("aloha")
    solution = decpomdp.solve(model, 3, "guess", flatten=False)
    assert (solution.value, solution.estimated) == (max(offered), False)
    assert decpomdp.evaluate(model, solution, episodes=2).exact == pytest.approx(solution.value)


def test_the_best_of_several_estimates_is_valued_on_fresh_episodes(offered):
    model = built_in("aloha", discount=0.9)
    solution = decpomdp.solve(model, math.inf, "guess", flatten=False)
    assert (solution.estimated, solution.value in offered) == (True, False)
    exact = decpomdp.evaluate(model, solution, episodes=2).exact
    assert solution.value == pytest.approx(exact, abs=4 * solution.value_error)


def test_a_planner_gets_only_what_it_declares(monkeypatch):
    kinds = []

    def plan(task):
        kinds.append(type(task.model).__name__)
        task.offer(random_controllers(task.model.spaces, 1, task.rng))

    monkeypatch.setitem(PLANNERS, "plain", plan)
    decpomdp.solve("aloha", 2, "plain")
    assert kinds == ["TableModel"]
    with refused("plain needs a finite horizon. For an infinite one, use anytime"):
        decpomdp.solve(built_in("tiger", discount=0.9), math.inf, "plain")


LISTEN = controller(np.zeros(1, int), np.zeros((1, 2), int))
SKIPPING = np.array([[1, 1], [0, 0], [0, 0]])  # its first edges pass over a layer


@pytest.mark.parametrize("horizon", [3, math.inf])
@pytest.mark.parametrize(
    ("graphs", "message"),
    [
        ([LISTEN], "a Graph for each agent"),
        ([LISTEN, LISTEN._replace(action=np.array([3]))], "agent_1 is faulty"),
        ([LISTEN, LISTEN._replace(next_node=np.array([[0, 1]]))], "agent_1 is faulty"),
        ([LISTEN, LISTEN._replace(probability=np.array([0.5]))], "must be deterministic"),
        ([LISTEN, layered(np.ones(3, int), np.zeros(3, int), SKIPPING)], "can end after 2 steps"),
        ([LISTEN, controller([0.5], [[0, 0]])], "needs whole numbers"),
        ([LISTEN, controller([0], [[0], [0]])], r"next_node has the shape .2, 1., for 1 choices"),
        ([LISTEN, LISTEN._replace(start=(0, 0))], "start at one node"),
    ],
)
def test_faulty_graphs_are_refused(graphs, message, horizon, monkeypatch):
    monkeypatch.setitem(PLANNERS, "careless", ALL(lambda task: task.offer(graphs)))
    with refused(message):
        decpomdp.solve(built_in("tiger", discount=0.9), horizon, "careless")


def test_graphs_may_hold_lists_and_any_kind_of_integer(monkeypatch):
    listen = controller([1, 0], [[1, 1], [1, 1]], np.int32(1))
    monkeypatch.setitem(PLANNERS, "typed", lambda task: task.offer([listen] * 2))
    assert decpomdp.solve("tiger", 3, "typed").value == -6


def test_a_layered_graph_is_valued_from_its_start(monkeypatch):
    graph = layered(np.array([2, 1]), np.array([1, 0, 0]), np.zeros((3, 2), int))._replace(start=1)
    monkeypatch.setitem(PLANNERS, "late", lambda task: task.offer([graph] * 2))
    assert decpomdp.solve("tiger", 2, "late").value == -4


@pytest.mark.parametrize("with_start", [False, True])
def test_a_stop_while_a_proposal_is_held_against_the_target_loses_nothing(with_start, monkeypatch):
    def stopped(task, graphs, budget):
        budget.halt("time limit")
        budget.check()

    model = built_in("aloha")
    start = decpomdp.solve(model, 3, "imbdp").policy if with_start else None
    monkeypatch.setattr(Task, "rough_value", stopped)
    solution = decpomdp.solve(model, 3, flatten=False, target=0, start=start)
    exact = decpomdp.evaluate(model, start or solution, episodes=2).exact
    assert solution.stopped == "time limit"
    assert solution.value == pytest.approx(exact, abs=4 * solution.value_error)


def test_graphs_are_unrolled_only_within_the_memory_limit(offered):
    with refused("memory limit of 0.6 GB: the offered policy would take"):
        decpomdp.solve("tiger", 1_000_000, "guess", memory_limit=0.6)


def test_mistakes_in_writing_a_planner_are_named(monkeypatch):
    def plan(task, *, size: "Count", seed=5):
        if size > 1:
            task.offer([LISTEN] * 2)

    monkeypatch.setitem(PLANNERS, "new", plan)
    for options, message in [
        ({}, "new needs the option size"),
        ({"size": 0}, "size must be at least 1"),
        ({"size": 1}, "new ended without calling task.offer"),
    ]:
        with refused(message):
            decpomdp.solve("tiger", 2, "new", **options)
    assert decpomdp.solve("tiger", 2, "new", size=2, seed=9).settings["seed"] == 9
    with refused("say what the planner can do"):
        Abilities(plan)


def test_a_value_says_how_well_it_is_known():
    model = built_in("aloha", discount=0.9)
    graphs = random_controllers(model.spaces, 2, np.random.default_rng(0))
    on_table = value_of(model.flatten(), graphs, math.inf)
    unknown = value_of(model, graphs, math.inf)
    estimate = value_of(model, graphs, math.inf, episodes=2000)
    assert (on_table.kind, unknown.kind, estimate.kind) == ("exact", "unknown", "estimate")
    assert estimate.mean == pytest.approx(on_table.mean, abs=4 * estimate.error)
    assert value_of(model, graphs, 3).mean == pytest.approx(
        value_of(model.flatten(), graphs, 3).mean
    )


LONG_RUNS = [  # each would go on for minutes at least
    ("anytime", "tiger", 30, {}),
    ("anytime", "tiger", math.inf, {}),
    ("anytime", "aloha", 12, {"flatten": False}),
    ("maa", "tiger", 30, {}),
    ("mbdp", "tiger", 10, {"recursion": 10**9}),
    ("imbdp", "tiger", 10, {"recursion": 10**9}),
    ("dp", "broadcast", 5, {"memory_limit": 1000}),
    ("pbdp", "tiger", 100_000, {}),
    ("jesp", "tiger", 3, {"restarts": 10**9}),
    ("baga", "tiger", 3, {"restarts": 10**9}),
]


def test_every_planner_is_tried_against_the_clock():
    assert {planner for planner, *_ in LONG_RUNS} == PLANNERS.keys()


@pytest.mark.slow
@pytest.mark.parametrize(("planner", "problem", "horizon", "options"), LONG_RUNS)
def test_a_planner_stops_when_its_clock_runs_out(planner, problem, horizon, options, monkeypatch):
    """The clock stands still for the first looks of the watching thread, and then jumps a day."""
    looks = itertools.count()
    now = [0.0]

    def fake_time():
        if threading.current_thread() is threading.main_thread() and next(looks) > 10:
            now[0] = 86_400.0
        return now[0]

    def threads():
        return {thread for thread in threading.enumerate() if thread.name == running.THREAD}

    model, earlier = built_in(problem, discount=0.9), threads()
    monkeypatch.setattr(compiling._BUSY, "other_time", fake_time)
    monkeypatch.setattr(running, "GRACE", 200)  # so that solve waits for the planner itself
    try:
        stopped = decpomdp.solve(model, horizon, planner, time_limit=3600, **options).stopped
    except NoPolicyError as error:
        stopped = str(error)
    assert "time limit" in stopped
    for thread in threads() - earlier:
        thread.join(1)
    assert threads() <= earlier
