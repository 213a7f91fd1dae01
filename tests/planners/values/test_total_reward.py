"""Bounds on the total reward of sparse MDPs, against every stationary policy."""

import itertools

import gymnasium
import numpy as np
import pytest
from scipy.sparse import csr_array

from decpomdp.planners.budget import Budget
from decpomdp.planners.values.total_reward import (
    Mdp,
    end_component_rows,
    gaining_row,
    upper_values,
)


def mdp_from(rows, states):
    """Each row is a state, a reward and a dict of next states with their probabilities."""
    moves = np.zeros((len(rows), states))
    for line, (_, _, after) in zip(moves, rows, strict=True):
        line[[*after]] = [*after.values()]
    state, reward, _ = zip(*rows, strict=True)
    return Mdp(np.array(state), np.array(reward, float), csr_array(moves))


def random_mdp(seed):
    rng, rows = np.random.default_rng(seed), []
    states = int(rng.integers(1, 6))
    for state in rng.permutation(np.arange(states).repeat(rng.integers(1, 4, states))):
        after = rng.permutation(states + 1)[: rng.integers(1, 3)]  # the last is the end
        chances = zip(after, rng.dirichlet(np.ones(len(after))), strict=True)
        reward = rng.choice([0, -1, 1], p=[0.45, 0.4, 0.15]) * rng.uniform(0.1, 3)
        rows.append((state, reward, {to: chance for to, chance in chances if to < states}))
    return mdp_from(rows, states)


def policies_of(mdp):
    """Yield each policy's rows, its dense moves, which states reach which, and the recurrent."""
    dense = mdp.moves.toarray()
    choices = (np.flatnonzero(mdp.state == state) for state in range(mdp.states))
    for rows in map(np.array, itertools.product(*choices)):
        moves = dense[rows]
        reaches = np.linalg.matrix_power(moves + np.eye(mdp.states), mdp.states) > 0
        ends = reaches @ (moves.sum(axis=1) < 1 - 1e-9)
        yield rows, moves, reaches, (reaches <= reaches.T).all(axis=1) & ~ends


def brute_force(mdp):
    """The best totals, and the rows on cycles that gain."""
    best, gaining = np.full(mdp.states, -np.inf), set()
    for rows, moves, reaches, recurrent in policies_of(mdp):
        reward = mdp.reward[rows]
        lazy = (moves + np.eye(mdp.states)) / 2
        gaining |= {*rows[recurrent & (np.linalg.matrix_power(lazy, 2**20) @ reward > 1e-9)]}
        values = np.linalg.solve(np.eye(mdp.states) - moves * ~recurrent[:, None], reward)
        best = np.maximum(best, np.where(reaches @ (recurrent & (reward != 0)), -np.inf, values))
    return best, gaining


def test_the_bound_is_true_and_tight_on_random_mdps():
    kinds = set()
    for seed in range(150):
        mdp = random_mdp(seed)
        (best, gaining), found = brute_force(mdp), upper_values(mdp, Budget())
        witness = gaining_row(mdp, Budget())
        if gaining:
            assert (found == np.inf).all(), seed
            assert mdp.reward[witness] > 0, seed
            assert witness in gaining, seed
        else:
            assert witness is None, seed
            assert (found >= best - 1e-15).all(), seed
            assert found == pytest.approx(best, rel=1e-9, abs=1e-10), seed
        kinds.add("gains" if gaining else "ends" if np.isfinite(best).all() else "trap")
    assert len(kinds) == 3


def test_end_components_are_the_rows_that_some_policy_takes_for_ever():
    for mdp in map(random_mdp, range(60)):
        found = end_component_rows(mdp, np.ones(len(mdp.state), bool))
        recurring = {row for rows, *_, recurrent in policies_of(mdp) for row in rows[recurrent]}
        assert {*np.flatnonzero(found)} == recurring


@pytest.mark.parametrize(("back", "total"), [(-1.5, 3), (-1, np.inf), (-0.5, np.inf)])
def test_a_cycle_with_a_gain_must_lose_on_average(back, total):
    mdp = mdp_from([(0, 1, {1: 1}), (1, back, {0: 1}), (1, 2, {})], 2)
    assert upper_values(mdp, Budget())[0] == pytest.approx(total)
    assert gaining_row(mdp, Budget()) == (None if total == 3 else 0)


def test_values_that_are_all_zero_are_proven():
    mdp = mdp_from([(0, -0.17, {0: 0.476}), (0, 0, {0: 0.945})], 1)
    assert upper_values(mdp, Budget()) == [0]


def test_a_policy_that_drifts_for_ages_does_not_loosen_the_bound():
    size = 60  # always going left takes 9 ** 60 steps
    rows = [
        (state, 0, {max(state - 1, 0): left, state + 1: 1 - left})
        for state in range(size)
        for left in (0.9, 0.1)
    ]
    found = upper_values(mdp_from([*rows, (size, 0.7, {})], size + 1), Budget())
    assert ((found >= 0.7) & (found < 0.7 + 1e-10)).all()


@pytest.mark.parametrize("name", ["FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1"])
def test_the_bound_meets_value_iteration_on_gymnasium_tables(name):
    table, rows = gymnasium.make(name).unwrapped.P, []
    for state, actions in table.items():
        for outcomes in actions.values():
            after = {}
            for chance, arrival, _, ended in outcomes:
                after |= {} if ended else {arrival: after.get(arrival, 0) + chance}
            rows.append((state, sum(chance * paid for chance, _, paid, _ in outcomes), after))
    mdp, values = mdp_from(rows, len(table)), np.zeros(len(table))
    for _ in range(5000):
        values = (mdp.reward + mdp.moves @ values).reshape(len(table), -1).max(axis=1)
    found = upper_values(mdp, Budget())
    assert (found >= values).all()
    assert found == pytest.approx(values, rel=1e-10, abs=1e-15)


def test_a_long_corridor_has_its_known_totals():
    size = 1000  # more than is factored at once
    rows = [(state, -1, {state: 0.5, state - 1: 0.5}) for state in range(1, size)]
    rows += [(state, -1, {state: 1}) for state in range(1, size)]
    mdp = mdp_from([(0, 0, {0: 1}), *rows], size)
    found, right = upper_values(mdp, Budget()), -2.0 * np.arange(size)
    assert (found >= right).all()
    assert found == pytest.approx(right, rel=1e-10)
    assert (upper_values(mdp, Budget().part(1)) == np.inf).all()
