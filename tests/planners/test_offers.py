"""What a planner offers, proves or gives as a bound is checked."""

import pytest
from conftest import refused

import decpomdp
from decpomdp.planners.graphs import random_graph
from decpomdp.planners.solving import PLANNERS


def spoilt(part, place, value):
    def make(task):
        policy = random_graph(task.tables, task.horizon, 2, task.rng)
        getattr(policy, part)[place] = value
        return policy

    return make


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda task: random_graph(task.tables, task.horizon + 2, 2, task.rng), "have the shapes"),
        (lambda task: random_graph(task.tables, task.horizon - 1, 2, task.rng), "have the shapes"),
        (spoilt("action", (1, 1, 1), 2), "an action out of range, at step 1 of agent 1"),
        (spoilt("next_node", (0, 0, 0, 1), 2), "an edge to no node, at step 0 of agent 0"),
        (spoilt("next_node", (1, 0, 1, 0), -1), "an edge to no node"),
        (spoilt("width", (2, 0), 3), "a width below 1 or beyond its room"),
        (lambda task: "listen", "must offer Layers"),
    ],
)
@pytest.mark.parametrize("method", ["offer", "prove"])
def test_offer_refuses_a_malformed_graph(monkeypatch, make, message, method):
    monkeypatch.setitem(PLANNERS, "careless", lambda task: getattr(task, method)(make(task)))
    with refused(message):
        decpomdp.solve("broadcast", 3, "careless")


def test_a_bound_below_a_policy_is_no_proof(monkeypatch):
    def plan(task):
        task.tighten(task.offer(random_graph(task.tables, task.horizon, 2, task.rng)) - 1)

    monkeypatch.setitem(PLANNERS, "hasty", plan)
    with refused("as an upper bound, but one of its policies earns"):
        decpomdp.solve("tiger", 3, "hasty")
