"""Tests of the kernels against their definitions."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import SHAPES, plain_value, policy_for, random_game, random_model

import decpomdp
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import blank_graph, random_graph, tidied
from decpomdp.planners.kernels.basics.indices import descending
from decpomdp.planners.kernels.basics.layers import empty_layer
from decpomdp.planners.kernels.basics.occupancy import heaviest
from decpomdp.planners.kernels.bayesian.exact_games import best_rule
from decpomdp.planners.kernels.bayesian.games import alternate
from decpomdp.planners.kernels.evaluation.backward import back_up, terminal_values, values_through
from decpomdp.planners.kernels.evaluation.clusters import next_stage
from decpomdp.planners.kernels.evaluation.forward import roll_forward
from decpomdp.planners.kernels.scratch import floats, ints, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Occupancy, Values
from decpomdp.planners.values.exact import exact_mean, exact_return, follow
from decpomdp.planners.values.masks import random_graph_of
from decpomdp.planners.values.tables import start_of, trimmed_tables, whole_tables

NO_LIMIT = Budget().meter
seeds = st.integers(0, 10_000)


@given(seeds, st.sampled_from(SHAPES), st.integers(1, 4))
def test_values_backward_forward_and_tidied_equal_the_recursion(seed, shape, width):
    model = random_model(seed, *shape[:2], states=4)
    tables = trimmed_tables(model, NO_LIMIT)
    graph = random_graph(tables, 4, width, np.random.default_rng(seed))
    expected = pytest.approx(plain_value(model, policy_for(model, graph)))
    forward = follow(tables, graph, NO_LIMIT)
    values = values_through(tables, graph, terminal_values(tables), 0, NO_LIMIT).table[:, 0]
    assert forward.value == expected
    assert values @ tables.start[: len(values)] == expected
    assert plain_value(model, policy_for(model, tidied(tables, graph, forward.visited))) == expected


@pytest.mark.parametrize("widths", [(1, 1), (3, 2), (7, 5), (2, 300)])
@pytest.mark.parametrize("seed", range(3))
def test_a_backup_in_blocks_equals_its_formula(seed, widths):
    """The widths make blocks of every size, and next joint nodes too many to be packed."""
    rng, tables = np.random.default_rng(seed), whole_tables(random_model(seed, (2, 2), (3, 2)))
    width, following = widths
    layer = empty_layer(tables, width)
    layer.width[:] = width
    layer.action[:] = rng.integers(2, size=layer.action.shape)
    layer.next_node[:] = rng.integers(following, size=layer.next_node.shape)
    future = rng.random((3, following, following))
    values = back_up(tables, layer, Values(np.full(2, following), future.reshape(3, -1)), 1).table
    for state, (joint, nodes) in itertools.product(range(3), enumerate(np.ndindex(width, width))):
        action = layer.action[(0, 1), nodes] @ (2, 1)
        row = slice(*tables.first[3 * action + state :][:2])
        after = layer.next_node[(0, 1), nodes, tables.parts[tables.observation[row]]]
        onward = tables.probability[row] @ future[tables.next_state[row], *after.T]
        expected = tables.reward[action, state] + tables.discount * onward
        assert values[state, joint] == pytest.approx(expected)


@pytest.mark.parametrize("discount", [1, 0.99])
@pytest.mark.parametrize("seed", range(4))
def test_skipping_steady_steps_keeps_the_value(seed, discount):
    tables = whole_tables(random_model(seed, discount=discount))
    rng, steps = np.random.default_rng(seed), np.repeat([0, 1, 2, 1, 3], [1, 400, 1, 400, 1])
    policy = random_graph(tables, 4, 2, rng).take(steps)
    backward = values_through(tables, policy, terminal_values(tables), 0, NO_LIMIT).table[:, 0]
    assert follow(tables, policy, NO_LIMIT).value == pytest.approx(
        backward @ tables.start, rel=1e-11
    )
    team = [random_graph_of(random_model(seed), 0)] * 2
    mean = exact_return(tables, team, 800, NO_LIMIT)[0]
    assert exact_mean(tables, team, 800, NO_LIMIT) == pytest.approx(mean, rel=1e-11)


def test_trimming_merges_states_with_equal_rows_and_no_others():
    def outcomes(state, _):
        prize = {"twin": 1.0, "other twin": 1.0, "nearly": 1.0}.get(state, 0.0)
        rare = 1e-30 * (state == "nearly")
        if state == "start":
            return [(name, (0,), 1 / 3, 0.0) for name in ("twin", "other twin", "nearly")]
        return [("start", (0,), 1.0, prize), ("pit", (0,), rare, prize)]

    options = {"actions": [1], "observations": [1], "states": ["never"]}
    tables = trimmed_tables(decpomdp.Model.from_rules("start", outcomes, **options), NO_LIMIT)
    assert tables.reach.tolist() == [1, 3, 4]


def test_scratch_is_used_again_and_what_does_not_fit_is_allocated():
    scratch = new_scratch()
    first = floats(spare(scratch), 2, 3)
    first[:] = 1
    assert np.shares_memory(first, again := floats(spare(scratch), 3, 2))
    assert not again.any()
    kept, large = ints(scratch, 5), ints(scratch, len(scratch))
    assert np.shares_memory(kept, scratch)
    assert not np.shares_memory(large, scratch)
    assert not np.shares_memory(kept, ints(spare(scratch), 5))


@pytest.mark.slow
@given(seeds, st.lists(st.integers(1, 3), min_size=1, max_size=3))
def test_game_solvers_against_every_rule(seed, choices):
    (game, rules, value), agents = random_game(np.random.default_rng(seed), choices), len(choices)
    exact, climbed = np.full((agents, 2), NONE), np.full((agents, 2), NONE)
    assert best_rule(game, exact, -np.inf, NO_LIMIT) == pytest.approx(max(map(value, rules)))
    assert value(exact) == pytest.approx(max(map(value, rules)))
    assert alternate(game, climbed) == pytest.approx(value(climbed))
    brief = Budget().part(1)
    assert (best_rule(game, exact, -np.inf, brief.meter), brief.exhausted) == (-np.inf, True)


def test_listening_histories_cluster_by_their_balance():
    tables = trimmed_tables(decpomdp.load("tiger"), NO_LIMIT)
    occupancy = start_of(tables)
    for step in range(1, 7):
        _, occupancy = next_stage(tables, occupancy, np.zeros((2, step), np.int64))
        assert (occupancy.node.max(axis=0) + 1).tolist() == [step + 1] * 2
        assert occupancy.mass.sum() == pytest.approx(1)


@given(st.lists(st.floats(1e-9, 1), max_size=200), st.integers(1, 50))
def test_sorting_and_thinning(masses, most):
    mass = np.array(masses, dtype=float)
    assert mass[descending(mass)].tolist() == sorted(masses, reverse=True)
    kept = heaviest(Occupancy(np.arange(len(mass)), np.zeros((len(mass), 1), np.int64), mass), most)
    assert len(kept.mass) == min(most, len(mass))
    assert np.delete(mass, kept.state).max(initial=0) <= 2 * kept.mass.min(initial=1)


@given(seeds)
def test_a_steady_occupancy_is_left_when_any_part_of_it_changes(seed):
    """Moves are certain, so the masses stay as they are while states, nodes and layers change."""
    rng = np.random.default_rng(seed)
    arrival, reward = rng.integers(3, size=(3, 2)).tolist(), rng.normal(size=(3, 2))
    model = decpomdp.Model.from_rules(
        0,
        lambda state, moves: [(arrival[state][moves[0]], (0,), 1, reward[state, moves[0]])],
        actions=[2],
        observations=[1],
    )
    tables = whole_tables(model)
    policy = blank_graph(tables, 12, 2)
    policy.width[1:] = 2
    policy.action[:] = rng.integers(2, size=(3, 1, 2)).repeat(4, axis=0)
    policy.next_node[:-1] = rng.integers(2, size=(4, 1, 2, 1)).repeat(3, axis=0)[:-1]
    expected = plain_value(model, policy_for(model, policy))
    assert follow(tables, policy, NO_LIMIT).value == pytest.approx(expected)


def test_the_variance_still_grows_once_the_occupancy_is_steady():
    coin = decpomdp.Model.from_rules(
        0, lambda _, moves: [(0, (0,), 1, moves[0])], actions=[2], observations=[1]
    )
    assert exact_return(whole_tables(coin), [random_graph_of(coin, 0)], 100, NO_LIMIT) == (50, 5)


@pytest.mark.parametrize("seed", range(3))
def test_a_forward_pass_may_end_in_the_values_of_the_later_layers(seed):
    model = random_model(seed, discount=0.5)
    tables = whole_tables(model)
    policy = random_graph(tables, 4, 2, np.random.default_rng(seed))
    early, late = policy.take(np.arange(2)), policy.take(np.arange(2, 4))
    onward = values_through(tables, late, terminal_values(tables), 2, NO_LIMIT)
    found = roll_forward(tables, early, start_of(tables), onward, 0, NO_LIMIT).value
    assert found == pytest.approx(plain_value(model, policy_for(model, policy)))


@pytest.mark.parametrize("seed", range(3))
def test_trimming_adds_up_the_start_of_merged_states_and_a_stop_leaves_all_whole(seed):
    def outcomes(state, _):
        return [(2, (0,), 1, float(state < 2))]

    start = dict(enumerate(np.random.default_rng(seed).dirichlet(np.ones(3))))
    model = decpomdp.Model.from_rules(start, outcomes, actions=[1], observations=[1])
    stopped = Budget()
    stopped.halt("time limit")
    assert len(trimmed_tables(model, stopped.meter).start) == 3
    tables = trimmed_tables(model, NO_LIMIT)
    assert len(tables.start) == 2
    assert tables.start @ tables.reward[0] == pytest.approx(start[0] + start[1])
