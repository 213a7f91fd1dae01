"""The bounds of dynamic programming on factors, against the flattened model."""

import itertools
import math

import numpy as np
import pytest
from factors import random_arguments

import decpomdp
from decpomdp import FactoredModel
from decpomdp.envs.problems.factors import either
from decpomdp.planners.bounds.factored.belief_grid import _mixtures
from decpomdp.planners.bounds.factored.counts import count_bound
from decpomdp.planners.bounds.factored.relaxations import local_optima_bound, whole_mdp_bound
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes


def bound_by(find, model, horizon, work=1e9):
    network = model.network
    return find(Scopes(network), network.rewards, horizon, model.discount, Budget().part(work))


def mdp_value(model, horizon):
    table = model.flatten()
    moves = [table.transition_matrix(action) for action in range(len(table.expected_rewards))]
    values = np.zeros(len(table.states))
    for _ in range(min(horizon, 400)):
        later = np.array([matrix @ values for matrix in moves])
        values = (table.expected_rewards + table.discount * later).max(axis=0)
    return table.start @ values


def certain_at_times(arguments, seed):
    """Make some transitions certain, which the backups then write into their readers."""
    rng = np.random.default_rng(seed)
    for name, (parents, table) in arguments["transitions"].items():
        if rng.random() < 0.5:
            arguments["transitions"][name] = parents, np.eye(table.shape[-1])[table.argmax(axis=-1)]
    return arguments


def all_seen(arguments):
    """With every new value read, none can be held back."""
    for name, start in arguments["start"].items():
        arguments["rewards"].append(([f"{name}'"], np.zeros(len(start))))
    return arguments


@pytest.mark.parametrize("seed", range(40))
def test_backups_give_the_value_of_the_underlying_mdp(seed):
    arguments = certain_at_times(random_arguments(seed, agents=2 + seed % 2, variables=4), seed)
    model = FactoredModel(**all_seen(arguments))
    for horizon in (1, 5, math.inf)[: 2 + (model.discount < 1)]:
        found, wanted = bound_by(whole_mdp_bound, model, horizon), mdp_value(model, horizon)
        assert wanted - 1e-9 <= found <= wanted + 1e-4
        assert bound_by(local_optima_bound, model, horizon) >= wanted - 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_backups_that_are_cut_short_still_bound(seed):
    model = FactoredModel(**all_seen(random_arguments(seed, variables=4)))
    found = [bound_by(whole_mdp_bound, model, 300, work) for work in np.geomspace(5e6, 1e8, 8)]
    assert found[-1] is not None
    assert all(bound >= mdp_value(model, 300) - 1e-9 for bound in found if bound is not None)


def test_news_that_nobody_can_have_is_held_back():
    """An agent names a coin that it saw a step ago, and that keeps its side three times in four."""
    model = FactoredModel(
        start={"coin": [0.6, 0.4]},
        actions={"ann": 2},
        transitions={"coin": (["coin"], lambda side: either(0.75, side, 1 - side))},
        observations={"ann": (["coin"], np.eye(2))},
        rewards=[(["coin", "ann"], np.eye(2))],
    )
    assert mdp_value(model, 5) == pytest.approx(5)
    assert bound_by(whole_mdp_bound, model, 5) == pytest.approx(0.6 + 4 * 0.75)
    assert decpomdp.solve(model, 5).value == pytest.approx(0.6 + 4 * 0.75)


def test_a_variable_is_not_late_where_a_chosen_value_depends_on_it():
    """A copy of the coin, which only a teammate sees, always matches it."""
    same = np.eye(2)
    model = FactoredModel(
        start={"coin": [0.5, 0.5], "copy": [0.5, 0.5]},
        actions={"ann": 2, "bob": 2},
        transitions={"coin": ([], [0.5, 0.5]), "copy": (["coin"], same)},
        observations={"ann": (["coin"], same), "bob": (["copy"], same)},
        rewards=[(["coin", "copy'", "ann"], lambda coin, copy, action: coin == copy)],
    )
    assert bound_by(local_optima_bound, model, 6) == pytest.approx(6)
    assert bound_by(whole_mdp_bound, model, 6) == pytest.approx(6)


def counted(seed, is_read, agents=3):
    """Members that only a sum ties together. If it is read, their moves depend on it."""
    rng = np.random.default_rng(seed)
    arguments = {"start": {}, "actions": {}, "transitions": {}, "observations": {}, "rewards": []}
    terms = []
    for index in range(agents):
        part, agent = f"part{index}", f"agent{index}"
        if not index or rng.random() < 0.5:  # or else it is a copy of the one before
            moves = rng.dirichlet([0.5, 0.5], (2, 2, 3) if is_read else (2, 2))
            start, sight = rng.dirichlet([1, 1]), rng.dirichlet([1, 1], (2, 2))
            reward, term = rng.normal(size=(2, 2)), rng.integers(-1, 3, size=(2, 2))
            term[0, 0] = 2
        arguments["start"][part], arguments["actions"][agent] = start, 2
        arguments["transitions"][part] = [part, agent, "total"][: 2 + is_read], moves
        arguments["observations"][agent] = [f"{part}'", agent], sight
        arguments["rewards"].append(([part, agent], reward))
        terms.append(([part if is_read else f"{part}'", agent], term))
    arguments["rewards"].append((["total"], 2 * rng.normal(size=4)))
    return FactoredModel(**arguments, discount=rng.choice([1, 0.8]), sums={"total": terms})


@pytest.mark.slow
@pytest.mark.parametrize("is_read", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_prices_on_a_sum_bound_the_optimum(seed, is_read):
    model = counted(seed, is_read)
    best = decpomdp.solve(model, 3, effort=0.05)
    assert best.value - 1e-9 <= bound_by(count_bound, model, 3, 2e8) < math.inf
    for horizon in (30, 130, math.inf)[: 2 + (model.discount < 1)]:
        least = mdp_value(model, horizon) if is_read else best_blind_value(model, horizon)
        assert bound_by(count_bound, model, horizon, 5e8) >= least - 1e-6


def best_blind_value(model, horizon):
    table, found = model.flatten(), []
    for action, reward in enumerate(table.expected_rewards):
        values, moves = np.zeros(len(reward)), table.transition_matrix(action)
        for _ in range(min(horizon, 400)):
            values = reward + table.discount * moves @ values
        found.append(table.start @ values)
    return max(found)


@pytest.mark.slow
def test_members_pay_for_their_knowledge():
    """The bound is below what crews could earn who saw every crack."""
    model = decpomdp.load("cracks", members=2, spare=0)
    bound = bound_by(count_bound, model, 30, 1e9)
    assert decpomdp.solve(model, 30, effort=0.1).value < bound < mdp_value(model, 30) - 1


def test_a_sender_cannot_keep_its_packet():
    """A packet comes to each of two radios at one step in ten, so little else can be sent."""
    model = FactoredModel(
        start=dict.fromkeys("xy", (1, 0)),
        actions=dict.fromkeys("ab", 2),
        transitions={
            queue: (
                [queue, radio, "sending"],
                lambda full, sends, count: either(
                    1 if full > (sends and count == 1) else 0.1, 1, 0
                ),
            )
            for queue, radio in ("xa", "yb")
        },
        observations=dict.fromkeys("ab", ((), (1,))),
        sums={"sending": [([queue, radio], [[0, 0], [0, 1]]) for queue, radio in ("xa", "yb")]},
        rewards=[(["sending"], [0, 1, 0])],
    )
    assert mdp_value(model, 20) <= bound_by(count_bound, model, 20) < 0.2 * 20


def test_a_belief_is_the_mixture_of_its_corners():
    masses = np.random.default_rng(0).dirichlet([0.3] * 4, 200) * 0.7
    masses = np.vstack([masses, [*itertools.product((0, 0.25), repeat=4)][1:]])
    tails, shares = _mixtures(masses, 6)
    corners = -np.diff(tails, append=0) / 6
    assert np.einsum("bc,bcs->bs", shares, corners) == pytest.approx(masses)
    assert (shares >= 0).all()
    assert (corners[shares > 0] >= 0).all()
