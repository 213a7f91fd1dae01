"""Tests of the exact search and its parts, against plain enumeration."""

import itertools
import math

import numpy as np
import pytest
from conftest import CASE_FILES, built_in
from hypothesis import given
from hypothesis import strategies as st
from references import plain_value, policy_for, random_game, random_model

import decpomdp
from decpomdp.envs.transforms import Transform
from decpomdp.planners.algorithms.layer_search import cycles, moves, widths, windows
from decpomdp.planners.algorithms.layer_search.horizons import PolicyPool
from decpomdp.planners.budget import GIGABYTE, Budget, OutOfRoom
from decpomdp.planners.graphs import Candidate, blank_graph, from_layers, random_graph
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.kernels.bounds.mdp import mdp_values
from decpomdp.planners.kernels.evaluation.backward import terminal_values, values_through
from decpomdp.planners.kernels.scratch import HEAP
from decpomdp.planners.kernels.types import NONE, Occupancy
from decpomdp.planners.search import exact, trees
from decpomdp.planners.search.dominance import needless_actions, substitutes
from decpomdp.planners.search.exact import Search
from decpomdp.planners.search.memo import MemoKey, new_memo, recall, remember
from decpomdp.planners.search.narrowing import rule_out_choices
from decpomdp.planners.search.partial_rules import new_completions, partial_bound
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import start_of, whole_tables

NO_LIMIT = Budget().meter
games = given(st.integers(0, 10**6), st.lists(st.integers(1, 3), min_size=1, max_size=3))


def search_for(model, horizon, **limits):
    tables = whole_tables(model)
    return Search(tables, mdp_values(tables, horizon, NO_LIMIT), Budget(**limits)), start_of(tables)


@pytest.mark.slow
@games
def test_a_partial_rules_bound_holds_for_every_completion(seed, choices):
    rng = np.random.default_rng(seed)
    game, rules, value = random_game(rng, choices)
    parts, best = np.array(list(np.ndindex(*choices))), new_completions(game, 2)
    for _ in range(3):  # it keeps what it can from one rule to the next
        partial = np.where(rng.random(rules[0].shape) < 0.5, NONE, rng.choice(rules))
        completions = [rule for rule in rules if ((partial == NONE) | (partial == rule)).all()]
        assert partial_bound(game, parts, partial, best)[0] >= max(map(value, completions)) - 1e-12
        whole = completions[-1]
        assert partial_bound(game, parts, whole, best)[0] == pytest.approx(value(whole))


@games
def test_ruling_out_choices_keeps_every_rule_that_beats_the_floor(seed, choices):
    rng = np.random.default_rng(seed)
    game, rules, value = random_game(rng, choices)
    before, found = np.array(list(map(value, rules))), np.full_like(rules[0], NONE)
    given = before.max() - rng.exponential(0.5)
    floor, bound = rule_out_choices(game, found, given, NO_LIMIT, HEAP)
    assert bound >= before.max() - 1e-12
    assert floor == given or floor == pytest.approx(before[_index_of(rules, found)])
    better = before > floor + 1e-12
    assert np.array_equal(np.array(list(map(value, rules)))[better], before[better])


def _index_of(rules, rule):
    return next(index for index, other in enumerate(rules) if (other == np.maximum(rule, 0)).all())


def test_the_memo_tells_apart_what_its_hash_cannot():
    def key(rare, order=(0, 1), label=3):
        mass = np.array([1 - rare, rare])[list(order)]
        return MemoKey(
            np.array([label]), Occupancy(np.array(order), np.zeros((2, 2), np.int64), mass)
        )

    memo = new_memo(40)
    assert remember(memo, key(1e-20), np.array([7.0])).tolist() == [7]
    assert remember(memo, key(0.5), np.zeros(30)).tolist() == []
    memo = new_memo(1000, memo)
    assert recall(memo, key(1e-20, order=(1, 0)), HEAP).tolist() == [7]
    assert recall(memo, key(2e-20), HEAP).tolist() == []
    assert recall(memo, key(1e-20, label=4), HEAP).tolist() == []


def test_an_action_is_needless_only_where_another_does_the_same_for_no_less():
    def outcomes(state, actions):  # in state 0, the first agent's actions all stay put
        return [(state * actions[0] % 2, (0, 0), 1.0, -(actions[0] == 0) + actions[1] * state)]

    model = decpomdp.Model.from_rules(
        {0: 0.5, 1: 0.5}, outcomes, actions=[3, 2], observations=[1, 1]
    )
    both = Occupancy(np.array([0, 0, 1]), np.array([[0, 0], [1, 1], [1, 1]]), np.ones(3))
    needless = needless_actions(substitutes(whole_tables(model)), both, np.full((2, 2), NONE), HEAP)
    assert needless.tolist() == [[[1, 0, 1], [1, 0, 0]], [[0, 1, 0], [1, 0, 0]]]


def best_with_a_blind_agent(model, horizon):
    """Return the optimum by trying each action sequence of the second agent, which sees nothing.

    Against each sequence, the first agent faces a POMDP.
    """
    states, observations = len(model.states), len(model.observations[0])
    moves = np.zeros((2, 2, observations, states, states))
    for first, second, state in np.ndindex(2, 2, states):
        for arrival, obs, chance, _ in model.outcomes(state, (first, second)):
            moves[first, second, obs, state, arrival] += chance
    rewards = model.expected_rewards.reshape(2, 2, states)

    def value(beliefs, sequence):
        if not sequence:
            return np.zeros(len(beliefs))
        following = np.einsum("bs,aost->baot", beliefs, moves[:, sequence[0]])
        onward = (
            value(following.reshape(-1, states), sequence[1:])
            .reshape(-1, 2, observations)
            .sum(axis=2)
        )
        return (beliefs @ rewards[:, sequence[0]].T + model.discount * onward).max(axis=1)

    sequences = itertools.product(range(2), repeat=horizon)
    return max(value(model.start[None], sequence).item() for sequence in sequences)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("last_trees", [0, 32])
def test_the_optimum_at_a_horizon_that_has_groups(seed, last_trees, monkeypatch):
    monkeypatch.setattr(trees, "MOST_TREES", last_trees)
    model = random_model(seed, (2, 2), (2, 1))
    best = best_with_a_blind_agent(model, 7)
    for floor in (-math.inf, best - 1e-6):  # the second prunes all that may be pruned
        search, start = search_for(model, 7)
        assert search.run(start, 7, floor) == pytest.approx((best, best), abs=1e-9)
        policy = policy_for(model, search.policy(start, 7))
        assert plain_value(model, policy) == pytest.approx(best, abs=1e-9)
    search, start = search_for(model, 7)
    assert search.run(start, 7, best + 1e-6).bound <= best + 1.1e-6


def test_a_search_goes_on_where_it_stopped_and_its_bound_holds_on_the_way(monkeypatch):
    monkeypatch.setattr(exact, "FIRST_MEMO_WORDS", 1000)  # so that the memo has to grow
    (search, start), found = search_for(built_in("tiger"), 8), []
    while not found or search.budget.exhausted:
        search.budget = Budget().part(3e6 * 1.3 ** len(found))
        found.append(search.run(start, 8))
    values, bounds = np.array(found).T
    assert found[-1] == pytest.approx((12.217263, 12.217263))
    assert len(set(bounds)) > 2
    assert (np.diff(bounds) <= 0).all()
    assert (values[1:] >= values[:-1]).all()


def test_a_search_keeps_to_its_memory():
    search, start = search_for(built_in("grid_small"), 6, memory=2e6)
    with pytest.raises(OutOfRoom):
        search.run(start, 6)
    assert search.memo.words.nbytes < 2e6


def test_a_search_sets_up_little_even_where_the_last_trees_stay_few():
    search, _ = search_for(random_model(0, (1, 1), (2, 2)), 1000)
    assert len(search.levels) == trees.MOST_LEVELS


def test_a_search_goes_as_deep_as_it_may():
    def outcomes(state, actions):  # only the MDP's agents see the coin
        return [(side, (0, 0), 0.5, float(actions == (state, state))) for side in range(2)]

    model = decpomdp.Model.from_rules(
        {0: 0.5, 1: 0.5}, outcomes, actions=[2, 2], observations=[1, 1]
    )
    solution = decpomdp.solve(model, 1000, "maa")
    assert (solution.optimal, solution.value) == (True, pytest.approx(500))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("last_trees", [0, 32])
def test_a_window_leads_to_the_best_nodes_of_its_exit(seed, last_trees, monkeypatch):
    monkeypatch.setattr(trees, "MOST_TREES", last_trees)
    model, rng = random_model(seed, (2, 2), (2, 1)), np.random.default_rng(seed)
    tables = whole_tables(model)
    policy = random_graph(tables, 4, 2, rng)
    tail = policy.take(slice(2, None))
    exit = values_through(tables, tail, terminal_values(tables), 0, NO_LIMIT)
    search = Search(tables, np.full((3, 3), 1e3), Budget(), exit)
    found = search.run(start_of(tables), 2)
    whole = from_layers(tables, [*search.layers(start_of(tables), 2), tail.at(0), tail.at(1)])
    assert follow(tables, whole, NO_LIMIT).value == pytest.approx(found.value)

    best, policy.next_node[0, :, 0] = -math.inf, [[0, 1], [0, 0]]
    for bits in itertools.product(range(2), repeat=10):
        policy.action[0, :, 0], policy.action[1, 0], policy.action[1, 1, 0] = (
            bits[:2],
            bits[2:4],
            bits[4],
        )
        policy.next_node[1, 0], policy.next_node[1, 1, 0, 0] = (
            np.reshape(bits[5:9], (2, 2)),
            bits[9],
        )
        best = max(best, follow(tables, policy, NO_LIMIT).value)
    assert found == pytest.approx((best, best))


def job_for(model, horizon, seed):
    budget = Budget(memory=GIGABYTE)
    task = Task(Transform(model), horizon, seed, Incumbent(budget))
    return moves.Attempt(task, horizon, 4, 10, np.random.default_rng(seed), budget.fork())


def signalling():
    """Make a model in which one agent sees a bit that seldom flips, and the other must guess it.

    The first agent can signal the bit, at a cost.
    """

    def outcomes(bit, actions):
        word, guess = actions
        reward = (0 if guess == 2 else 5 if guess == bit else -10) - word / 2
        return [
            (next_bit, (next_bit, word), 0.95 if next_bit == bit else 0.05, reward)
            for next_bit in range(2)
        ]

    return decpomdp.Model.from_rules(
        {0: 0.5, 1: 0.5}, outcomes, actions=[2, 3], observations=[2, 2]
    )


def test_windows_and_cycles_find_a_convention_that_no_agent_can_start_alone():
    model = signalling()
    job = job_for(model, 12, 0)
    silent = blank_graph(job.task.tables, 12, 1)
    silent.action[:, 1] = 2
    assert decpomdp.solo_gains(model, policy_for(model, silent)) == pytest.approx(
        dict.fromkeys(model.agents, 0)
    )
    for found in (windows.solve_window(job, silent), cycles.repeat(job)):
        assert found.value == pytest.approx(plain_value(model, policy_for(model, found.policy)))
        assert found.value > 3


@pytest.mark.parametrize(
    ("name", "horizon", "value"),
    [("lock-4", 5, 70.75), ("lock-6", 5, 84.953125), ("sparse-3", 4, 11.658743)],
)
def test_the_default_proves_optima_that_ascent_misses(name, horizon, value):
    solution = decpomdp.solve(CASE_FILES / f"{name}.dpomdp", horizon)
    assert (solution.optimal, solution.value) == (True, pytest.approx(value, abs=1e-6))


def test_the_default_keeps_to_a_width_that_the_optimum_exceeds():
    solution = decpomdp.solve(built_in("tiger"), 3, width=2, effort=0.1)
    assert max(np.diff(graph.layers).max() for graph in solution.policy.graphs) == 2
    assert solution.value < 5 < solution.upper_bound == pytest.approx(5.1908125)


def test_an_ascent_far_behind_its_rival_gives_up_early():
    def work_against(rival):
        job = job_for(built_in("box_pushing"), 10, 0)._replace(rival=rival)
        moves.restart(job)
        return job.budget.spent

    assert 2 * work_against(1e6) < work_against(-math.inf)


def test_a_horizon_is_told_of_each_new_leader_once():
    pool = PolicyPool(np.random.default_rng(0))
    for horizon in (8, 9, 10, 11, 20):
        pool.offer(horizon, Candidate(horizon, 1.0 * horizon))
    assert pool.new_leader(20) is None
    for value in (12.0, 14.0):
        pool.offer(9, Candidate(9, value))
        assert pool.new_leader(20) == (9, value)
        assert 9 not in [(pool.new_leader(20) or [0])[0] for _ in range(3)]


def test_jobs_begin_narrow_and_widen_with_the_work_done():
    job = job_for(built_in("tiger"), 10, 0)

    def drawn(wanted=None, used=0):
        return [widths.drawn(job.task, job.budget, wanted, used) for _ in range(50)]

    early = drawn()
    assert set(drawn(used=7)) == {7 + widths.GROWTH}
    assert max(drawn(wanted=3, used=7)) == 3
    job.budget.spend(1e11)
    assert max(early) < min(drawn())
