"""Values and their errors hold where a policy or a model does something only now and then."""

import math
import random

import numpy as np
import pytest

import decpomdp
from decpomdp.policies.graph import controller

SLIP = 0.002  # the chance of opening the left door, in the place of listening
LISTENERS = {"agent_0": lambda seen: 0, "agent_1": lambda seen: 0}


def tiger_step(listen, left, right):
    """The mean reward where both agents draw so, whatever they have heard."""
    rewards = np.array([[-2, -46, -46], [-46, -15, -100], [-46, -100, -15]])
    return np.array([listen, left, right]) @ rewards @ [listen, left, right]


# A policy that draws at random only now and then.


def assert_slips_count(policy, **options):
    truth = 3 * tiger_step(1 - SLIP, SLIP, 0)
    found = decpomdp.evaluate("tiger", policy, 3, episodes=30_000, **options)
    assert abs(found.value - truth) <= 4 * found.value_error < 1
    assert (found.exact, found.bracket) == (None, None)


@pytest.mark.slow
def test_finite_memory_that_rarely_draws():
    """Episodes run the policy itself and earn -6.53, and no other value is confirmed as exact."""
    rng = random.Random(1)
    assert_slips_count(
        decpomdp.FiniteMemory(lambda step, seen: [0, 1, 0] if rng.random() < SLIP else [1, 0, 0])
    )


def test_recurrent_that_rarely_draws():
    """Episodes run the policy itself and earn -6.53, and no other value is confirmed as exact."""
    rng = np.random.default_rng(1)
    assert_slips_count(
        decpomdp.Recurrent(
            lambda seen, memory: (np.eye(3)[1 * (rng.random(len(seen)) < SLIP)], memory)
        )
    )


@pytest.mark.slow
def test_function_that_rarely_draws():
    """Episodes run the function itself and earn -6.53, which belies the promise of
    deterministic=True."""
    rng = random.Random(1)
    assert_slips_count(
        dict.fromkeys(LISTENERS, lambda seen: int(rng.random() < SLIP)), deterministic=True
    )


def test_finite_memory_that_fills_one_array_again_and_again():
    row = np.zeros(3)

    def policy(step, seen):
        row[:] = np.eye(3)[2 - seen[0] if step else 0]
        return row

    reused, copied = (
        decpomdp.evaluate("tiger", decpomdp.FiniteMemory(function), 2, episodes=100).exact
        for function in (policy, lambda step, seen: policy(step, seen).copy())
    )
    assert reused == copied == pytest.approx(-2 + 0.85**2 * 20 - 0.15**2 * 50 - 0.255 * 100)


def test_value_lies_in_its_own_bracket():
    """A bracket certainly holds the value, so the row's value lies in it."""

    def step(seen, memory):  # it remembers everything, and heeds none of it
        return np.tile([0.998, 0.001, 0.001], (len(seen), 1)), 7 * memory + seen[:, :6] @ np.c_[1:7]

    policy = decpomdp.Recurrent(step, memory=np.zeros(1), own_actions=True)
    found = decpomdp.compare(
        "tiger", 8, {"mine": policy}, planners=[], best_known=False, episodes=30, effort=0.01
    )
    row = found.rows[1]
    truth = 8 * tiger_step(0.998, 0.001, 0.001)
    low, high = row.bracket
    assert low <= truth <= high
    assert low <= row.value <= high


# A sampled value that has missed a rare event.


def fragile(agents, chance=1e-8, cost=1e9):
    """Work pays 1 at each step, but may bring a costly collapse. The parts only add noise."""
    team, parts = ([f"{kind}_{number}" for number in range(agents)] for kind in ("agent", "part"))
    collapses = [[1, 0], [1 - chance, chance]]
    return decpomdp.FactoredModel(
        start={"collapsed": [1, 0]} | dict.fromkeys(parts, (0.5, 0.5)),
        actions=dict.fromkeys(team, 2),
        transitions={"collapsed": ([team[0]], collapses)}
        | {
            part: ([part, agent], np.full((2, 2, 2), 0.5))
            for part, agent in zip(parts, team, strict=True)
        },
        observations={
            agent: ([part + "'"], np.eye(2)) for part, agent in zip(parts, team, strict=True)
        },
        rewards=[(["collapsed'"], [0, -cost]), *(([name], [0, 1]) for name in team + parts)],
        discount=0.5,
    )


@pytest.mark.slow
def test_the_error_of_a_large_teams_value_covers_a_collapse_that_no_episode_met():
    model, work = fragile(20), decpomdp.FiniteMemory(lambda step, seen: [0, 1])
    found = decpomdp.evaluate(model, work, math.inf, episodes=500)
    assert found.mean > 55 and abs(found.value - 2 * (30 - 10)) <= 4 * found.value_error
    solution = decpomdp.solve(model, math.inf, effort=0.01, flatten=False)  # so that it is sampled
    assert (
        abs(solution.value - decpomdp.evaluate(model, solution, 40).exact)
        <= 4 * solution.value_error
    )
    assert solution.value <= solution.upper_bound
    harmless = decpomdp.solve(fragile(20, cost=0), math.inf, effort=0.01)
    assert abs(harmless.value - 60) <= 4 * harmless.value_error < 0.5


def test_the_error_of_a_callable_covers_a_rare_loss():
    def outcomes(state, actions):
        return [(0, [0], 1e-7, -1e7), (0, [0], 1 - 1e-7, 0)]

    model = decpomdp.Model.from_rules(0, outcomes, actions=[1])
    for options in ({}, {"deterministic": True}):
        found = decpomdp.evaluate(model, [lambda seen: 0], 2, episodes=1000, **options)
        assert found.mean == 0 and found.interval[0] < -2


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"effort": 0.002}, {"time_limit": 0.3}], ids=str)
def test_a_start_stays_unless_it_is_surely_beaten(limits):
    """Nothing that the agents do matters here, so any other policy could win only by chance."""
    team = [f"agent_{number}" for number in range(20)]
    model = decpomdp.FactoredModel(
        start={f"coin of {agent}": [0.5, 0.5] for agent in team},
        actions=dict.fromkeys(team, 2),
        transitions={f"coin of {agent}": ([agent], np.full((2, 2), 0.5)) for agent in team},
        observations={agent: ([f"coin of {agent}'"], np.eye(2)) for agent in team},
        rewards=[([f"coin of {agent}"], [0, 1]) for agent in team],
        discount=0.5,
    )
    cycle = controller(np.array([1, 0, 0]), np.array([[1, 1], [2, 2], [0, 0]]))
    start = decpomdp.Policy(model.spaces, (cycle,) * 20, math.inf)
    for seed in range(4):
        found = decpomdp.solve(
            model, math.inf, start=start, seed=seed, flatten=False, **limits
        ).policy
        assert all(graph.action.tolist() == [1, 0, 0] for graph in found.graphs)
