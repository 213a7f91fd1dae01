"""Each method of the default planner, run by itself."""

import math

import pytest
from beliefs import rational_pomdp_value
from conftest import built_in, optimum
from references import random_model

import decpomdp
from decpomdp.planners.algorithms.bound_search import BoundSearch
from decpomdp.planners.algorithms.controller_search.schedule import ControllerSearch
from decpomdp.planners.algorithms.layer_search.schedule import seeded_layer_search
from decpomdp.planners.algorithms.point_search import PointSearch
from decpomdp.planners.algorithms.proof_search import ProofSearch
from decpomdp.planners.algorithms.starts import blind_controllers, blind_policy
from decpomdp.planners.jobs import alone
from decpomdp.planners.solving import PLANNERS
from decpomdp.planners.task import Abilities


@pytest.fixture
def solved_by(monkeypatch):
    def solve(method, model, horizon):
        def plan(task):
            budget = task.budget.fork(3e8)
            alone(method(task, budget), budget, threads=1)

        monkeypatch.setitem(PLANNERS, "alone", Abilities(infinite_horizon=True)(plan))
        return decpomdp.solve(model, horizon, "alone")

    return solve


def test_the_layer_search_finds_the_optimum_and_no_proof(solved_by):
    solution = solved_by(
        lambda task, budget: seeded_layer_search(task, budget, None).next_job, "tiger", 4
    )
    assert (solution.value, solution.optimal) == (optimum("tiger", 4), False)


def test_the_proof_search_proves_the_optimum(solved_by):
    def method(task, budget):
        return ProofSearch(seeded_layer_search(task, budget, None)).next_job

    solution = solved_by(method, "tiger", 5)
    assert (solution.value, solution.optimal) == (optimum("tiger", 5), True)


def test_the_bound_search_closes_in_on_the_optimum(solved_by):
    def method(task, budget):
        blind_policy(task)
        search = BoundSearch(task, 1e7)
        return lambda: search.next_job() if search.jobs < 2 else None

    solution = solved_by(method, "tiger", 4)
    assert (solution.value, solution.upper_bound) == (-8, optimum("tiger", 4))


def test_the_controller_search_needs_no_plans(solved_by):
    def method(task, budget):
        search = ControllerSearch(task, budget)
        for blind in blind_controllers(task, task.truncated(5, 0.9)):
            search.start_from(blind, task.offer_controllers(blind))
        return lambda: None if budget.exhausted else search.next_job({})

    solution = solved_by(method, built_in("recycling", discount=0.9), math.inf)
    assert solution.value == pytest.approx(31.929, abs=0.01)


@pytest.mark.parametrize("seed", range(9))
def test_the_point_search_finds_and_proves_one_agents_optimum(solved_by, seed):
    model = random_model(seed, (3,), (2,), states=4)
    solution = solved_by(lambda task, budget: PointSearch(task, budget).next_job, model, 4)
    assert solution.value == pytest.approx(float(rational_pomdp_value(model, 4)), rel=1e-10)
    assert solution.optimal
