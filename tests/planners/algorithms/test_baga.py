"""The parts of the Bayesian game approximation, each against its definition."""

import itertools
from collections import Counter

import numpy as np
import pytest
from conftest import built_in, refused
from references import random_model

import decpomdp
from decpomdp.envs.transforms import Transform
from decpomdp.planners.algorithms.baga import best_alternation, cluster_unlikely
from decpomdp.planners.budget import Budget
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.kernels.types import Game, Layer, Occupancy, Values
from decpomdp.planners.task import Task


def plain_qmdp_value(model, horizon):
    """Of one agent that always takes the action with the best MDP value under its belief."""
    actions = range(model.spaces.joint_actions)
    moves = [model.transition_matrix(action) for action in actions]
    sights = [model.observation_matrix(action).toarray() for action in actions]
    payoffs = [model.expected_rewards]
    for _ in range(horizon - 1):
        onward = np.array([move @ payoffs[-1].max(axis=0) for move in moves])
        payoffs.append(model.expected_rewards + model.discount * onward)

    def value(mass, to_go):
        if not to_go:
            return 0.0
        action = (payoffs[to_go - 1] @ mass).argmax()
        later = sum(value(mass @ moves[action] * seen, to_go - 1) for seen in sights[action].T)
        return model.expected_rewards[action] @ mass + model.discount * later

    return value(model.start, horizon)


@pytest.mark.parametrize("seed", range(8))
def test_one_agent_follows_the_mdps_values_for_the_steps_that_are_left(seed):
    model = random_model(seed, (4,), (2,), states=6, discount=1.0)
    solution = decpomdp.solve(model, 6, "baga", max_types=32)
    assert solution.value == pytest.approx(plain_qmdp_value(model, 6))


def random_game(seed):
    """Two agents with three types and three choices, and the values of all their rules."""
    rng, types = np.random.default_rng(seed), np.array(list(np.ndindex(3, 3)))
    game = Game(np.array([3, 3]), types, rng.random(9), rng.normal(size=(9, 9)))
    rules, payoff = np.array(list(np.ndindex(3, 3, 3))), game.payoff.reshape(3, 3, 3, 3)
    values = sum(payoff[one, two][np.ix_(rules[:, one], rules[:, two])] for one, two in types)
    return game, values


@pytest.mark.parametrize("seed", range(12))
def test_alternation_ends_in_an_equilibrium_and_restarts_keep_the_best(seed):
    (game, values), found = random_game(seed), []
    for restarts in (0, 1, 2, 4, 8, 16, 100):
        budget = Budget(memory=1e9)
        task = Task(Transform(built_in("tiger")), 1, seed, Incumbent(budget))
        first, second = best_alternation(task, game, restarts) @ (9, 3, 1)
        found.append(values[first, second])
        assert found[-1] == values[first].max() == values[:, second].max()
    assert found == sorted(found)
    assert found[-1] == values.max()


def plain_clusters(entries, agent, payoffs, max_types):
    """For each type, the kept type whose regrets differ least from its own, at the worst."""
    regrets = []
    for type_index in range(1 + max(types[agent] for _, types in entries)):
        belief = np.zeros(len(payoffs))
        for (state, types), mass in entries.items():
            belief[state] += mass * (types[agent] == type_index)
        expected = belief @ payoffs / belief.sum()
        regrets.append(expected.max() - expected)
    return [
        min(range(max_types), key=lambda kept: abs(regret - regrets[kept]).max())
        if type_index >= max_types
        else type_index
        for type_index, regret in enumerate(regrets)
    ]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("counts", [(8, 6), (4, 3), (2, 7)])
@pytest.mark.parametrize("stakes", [1, 0], ids=["distinct payoffs", "equal payoffs"])
def test_an_unlikely_type_joins_the_one_with_the_nearest_regrets(seed, counts, stakes):
    rng, states, max_types = np.random.default_rng(seed), 4, 3
    keys = list(itertools.product(range(states), np.ndindex(counts)))
    entries = {key: rng.random() ** 6 / 2 ** sum(key[1]) for key in keys}
    payoffs = stakes * (rng.normal(size=(states, 4)) + 10 * rng.normal(size=(states, 1)))
    edges = np.array([rng.permutation(8).reshape(4, 2) % count for count in counts])
    before = Layer(np.array([4, 4]), np.zeros((2, 4), np.int64), edges.copy())
    occupancy = Occupancy(*map(np.array, (*zip(*keys, strict=True), [*entries.values()])))

    found = cluster_unlikely(occupancy, before, Values(np.array([2, 2]), payoffs), max_types)

    joins = [plain_clusters(entries, agent, payoffs, max_types) for agent in range(2)]
    expected = Counter()
    for (state, (first, second)), mass in entries.items():
        expected[state, joins[0][first], joins[1][second]] += mass
    rows = map(tuple, np.column_stack([found.state, found.node]).tolist())
    assert dict(zip(rows, found.mass, strict=True)) == pytest.approx(dict(expected))
    for agent in range(2):
        assert (before.next_node[agent] == np.take(joins[agent], edges[agent])).all()


def test_a_game_too_large_for_the_memory_is_refused_before_it_is_built():
    with refused("the policy and the game of step"):
        decpomdp.solve(random_model(0), 8, "baga", max_types=1000, memory_limit=0.002)
