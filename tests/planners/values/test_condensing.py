"""Merged observations and split tables, against the plain tables and the plain references."""

import itertools

import numpy as np
import pytest
from conftest import built_in
from references import plain_value, policy_for

import decpomdp
from decpomdp.envs.transforms import Transform
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import random_graph, tidied
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.kernels.bayesian.climbing import arrivals_of, climb
from decpomdp.planners.kernels.bayesian.games import alternate, observation_game
from decpomdp.planners.kernels.evaluation.backward import action_values, back_up
from decpomdp.planners.kernels.evaluation.forward import advance
from decpomdp.planners.kernels.improvement.best_responses import gains_of
from decpomdp.planners.kernels.scratch import HEAP
from decpomdp.planners.kernels.types import NONE, Occupancy, Values
from decpomdp.planners.preparing import condensed, prepare
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow

STATES = 9
TEAMS = [((3,), (9,)), ((2, 3), (4, 3)), ((2, 2, 2), (3, 2, 3)), ((2, 1, 2, 2), (2, 3, 2, 2))]
each_model = pytest.mark.parametrize(("seed", "team"), list(itertools.product(range(3), TEAMS)))
GO_ON = Budget().meter


def distributions(rng, *shape, density=1.0):
    weights = rng.random(shape) + 0.01
    weights *= (rng.random(shape) < density) | (weights == weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def outcome_array(seed, actions, observations, noisy=False):
    """[joint action, state, next state, each agent's observation], with correlated observations.

    If `noisy`, a coin chooses between each agent's first and last one after its action 0.
    """
    rng, rows = np.random.default_rng(seed), (np.prod(actions), STATES)
    moves = distributions(rng, *rows, STATES, density=0.8)
    seen = distributions(rng, *rows, np.prod(observations), density=0.9)
    seen = seen.reshape(*actions, STATES, *observations)
    for agent in range(len(actions) if noisy else 0):
        by_symbol = np.moveaxis(seen, (agent, len(actions) + 1 + agent), (0, 1))[0]
        both, coin = by_symbol[0] + by_symbol[-1], rng.uniform(0.1, 0.9)
        by_symbol[0], by_symbol[-1] = coin * both, (1 - coin) * both
    chance = moves[..., None] * seen.reshape(rows[0], 1, STATES, -1)
    return chance.reshape(*rows, STATES, *observations)


def model_of(chance, actions):
    """It starts in state 1, so that trimming renumbers the states."""
    rewards = np.random.default_rng(0).normal(size=chance.shape)

    def outcomes(state, chosen):
        row = np.ravel_multi_index(chosen, actions), state
        for index in zip(*np.nonzero(chance[row]), strict=True):
            arrival, *seen = map(int, index)
            yield arrival, tuple(seen), chance[row][index], rewards[row][index]

    sizes = {"actions": actions, "observations": chance.shape[3:], "states": chance.shape[1]}
    return decpomdp.Model.from_rules(1, outcomes, **sizes, discount=0.9)


def both_tables(model):
    plain = prepare(model, Budget(memory=1e9))
    return plain, condensed(plain, Budget(memory=1e9))


def merged_pairs(tables):
    """Each (agent, action, observation) that has another stand-in."""
    return np.argwhere(tables.stand_in != np.arange(tables.stand_in.shape[2])).tolist()


def backup_inputs(seed, team):
    """Plain and split tables, a layer of four nodes an agent, an occupancy and the next values."""
    plain, split = both_tables(model_of(outcome_array(seed, *team), team[0]))
    assert split.split
    assert not merged_pairs(split)
    rng, agents = np.random.default_rng(seed), len(team[0])
    layer, width = random_graph(plain, 3, 4, rng).at(1), np.arange(agents) + 4
    state, node = rng.integers(STATES, size=60), rng.integers(4, size=(60, agents))
    future = Values(width, rng.normal(size=(STATES, width.prod())))
    return plain, split, layer, Occupancy(state, node, rng.random(60)), future


@each_model
def test_split_tables_give_the_same_values(seed, team):
    plain, split, layer, _, future = backup_inputs(seed, team)
    for step in (0, 1, 5):
        expected = back_up(plain, layer, future, step).table
        assert back_up(split, layer, future, step).table == pytest.approx(expected, abs=1e-12)
    column = future.table[:, 0].copy()
    expected = action_values(plain, column).table
    assert action_values(split, column).table == pytest.approx(expected, abs=1e-12)


@each_model
def test_split_tables_give_the_same_occupancies(seed, team):
    plain, split, layer, occupancy, future = backup_inputs(seed, team)
    layer.action[0, 1] = layer.next_node[0, 2, 0] = layer.next_node[-1, 3, 1] = NONE

    def masses(tables):
        state, node, mass = advance(tables, layer, occupancy, future.width, HEAP)
        return dict(zip(map(tuple, np.column_stack([state, node]).tolist()), mass, strict=True))

    assert masses(split) == pytest.approx(masses(plain), rel=1e-12, abs=0)
    assert list(masses(split)) != list(masses(plain))  # so they came by different ways


@each_model
def test_split_tables_give_the_same_gains(seed, team):
    plain, split, layer, occupancy, future = backup_inputs(seed, team)
    for agent in range(len(team[0])):
        found, expected = (
            gains_of(tables, layer, occupancy, agent, 4, future, HEAP) for tables in (split, plain)
        )
        for part, wanted in zip(found[1:], expected[1:], strict=True):
            assert part == pytest.approx(wanted, abs=1e-12)


@each_model
def test_climbing_finds_the_rule_that_the_written_game_gives(seed, team):
    plain, split, _, belief, future = backup_inputs(seed, team)
    for tables, joint_action in itertools.product((plain, split), range(len(plain.reward))):
        rule, expected = np.full((2, len(team[0]), plain.most_observations), NONE)
        value = alternate(observation_game(plain, belief, joint_action, future, HEAP), expected)
        arrivals = arrivals_of(tables, belief, joint_action, HEAP)
        assert climb(arrivals, future, rule, Budget().meter, HEAP) == pytest.approx(value)
        assert rule.tolist() == expected.tolist()


@pytest.mark.parametrize("size", [1.0, 1e-30])
@pytest.mark.parametrize("flaw", [1 + 1e-12, 0.0])
def test_one_flawed_outcome_prevents_splitting_and_merging_however_small(flaw, size):
    actions, observations = TEAMS[1]
    chance = outcome_array(0, actions, observations, noisy=True)
    row = chance[1, 2]  # in which only agent 0 takes action 0
    run = row[row.sum(axis=(1, 2)).argmax()]
    run *= size
    row /= row.sum()
    _, tables = both_tables(model_of(chance, actions))
    assert (tables.split, merged_pairs(tables)) == (True, [[0, 0, 3], [1, 0, 2]])
    run[3, run[3].argmax()] *= flaw
    row /= row.sum()
    _, tables = both_tables(model_of(chance, actions))
    assert (tables.split, merged_pairs(tables)) == (False, [[1, 0, 2]])


def test_an_observation_that_is_missing_once_is_not_merged():
    chance = np.full((1, 2, 2, 2), 0.25)
    chance[0, 0] = [[0.5, 0.5], [1e-30, 0.0]]
    assert not merged_pairs(both_tables(model_of(chance, (1,)))[1])


def test_a_signal_that_only_agents_share_is_no_noise():
    coin = np.eye(2).reshape(1, 1, 1, 2, 2) / 4 * np.ones((1, 2, 2, 1, 1))
    assert not merged_pairs(both_tables(model_of(coin, (1, 1)))[1])


@each_model
def test_a_tidied_policy_has_the_value_that_merged_tables_give_it(seed, team):
    model = model_of(outcome_array(seed, *team, noisy=True), team[0])
    plain, tables = both_tables(model)
    assert merged_pairs(tables) == [[agent, 0, count - 1] for agent, count in enumerate(team[1])]
    policy = random_graph(tables, 3, 3, np.random.default_rng(seed))
    policy.action[0] = 0
    policy.next_node[0, 0, 0, 0], policy.next_node[0, 0, 0, 1:] = 0, 1
    policy.action[1, 0, :2] = 0, 1
    forward = follow(tables, policy, GO_ON)
    assert forward.value != pytest.approx(follow(plain, policy, GO_ON).value, abs=1e-9)
    tidy = policy_for(model, tidied(tables, policy, forward.visited))
    assert plain_value(model, tidy) == pytest.approx(forward.value, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_planners_find_the_optimum_of_the_plain_tables(seed):
    model = model_of(outcome_array(seed, (2, 2), (3, 4), noisy=True), (2, 2))
    tables, best = both_tables(model)[1], decpomdp.solve(model, 2, "dp").value
    assert tables.split
    assert merged_pairs(tables)
    for planner in ("anytime", "maa"):
        found = decpomdp.solve(model, 2, planner)
        assert found.value == pytest.approx(best, abs=1e-12)
        assert plain_value(model, found.policy) == pytest.approx(best, abs=1e-12)
    assert decpomdp.bound(model, 2).upper_bound >= best


def test_a_start_that_branches_on_noise_keeps_its_value():
    model, budget = built_in("tiger"), Budget(memory=1e9)
    task = Task(Transform(model), 2, 0, Incumbent(budget), condense=True)
    start = random_graph(task.tables, 2, 2, task.rng)
    start.action[0], start.next_node[0], start.action[1] = 1, (0, 1), (0, 1)  # open, and toss up
    policy = policy_for(model, start)
    value = plain_value(model, policy)
    assert follow(task.tables, start, GO_ON).value != pytest.approx(value)
    found = decpomdp.solve(model, 2, start=policy, target=value)
    assert (found.value, plain_value(model, found.policy)) == pytest.approx((value, value))
    assert task.offer_start(policy.graphs) == pytest.approx(value)
    assert 0 < task.incumbent.best.surplus < 1e-6


def test_tables_are_condensed_only_if_there_is_time_and_memory():
    plain, tables = both_tables(model_of(outcome_array(0, *TEAMS[2], noisy=True), TEAMS[2][0]))
    stopped = Budget()
    stopped.halt("interrupted")
    assert tables.split
    for budget in (Budget(seconds=1e-9), Budget(memory=1e3), stopped):
        assert condensed(plain, budget) is plain


@pytest.mark.slow
def test_maintenance_reaches_the_best_known_value():
    found = decpomdp.solve(decpomdp.load("maintenance", k=3), 5, threads=1)
    assert found.value >= -157.3055
