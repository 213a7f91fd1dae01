import itertools

import numpy as np
import pytest
from conftest import OPTIMA, built_in
from references import CASES, plain_mdp_value, random_model, solved_case

import decpomdp
from decpomdp.planners import bounds
from decpomdp.planners.bounds import deepening, revealing
from decpomdp.planners.bounds.greatest_reward import plain_bound
from decpomdp.planners.budget import Budget
from decpomdp.planners.preparing import first_mdp_values, prepare
from decpomdp.planners.search.exact import Search
from decpomdp.planners.values.tables import start_of

ATTAINED = {  # by the default planner at horizons 20, 50 and 100, rounded down
    "tiger": (32.9805, 84.8886, 170.9087),
    "recycling": (62.6331, 154.9408, 308.7869),
    "grid_small": (14.9199, 40.4983, 83.2401),
    "grid_corners": (14.3663, 44.3515, 94.3515),
    "box_pushing": (475.1339, 1209.8081, 2433.51),
    "mars": (52.4684, 130.7722, 260.2679),
}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "shape"), CASES)
def test_no_bound_is_below_the_optimum_and_the_best_meets_it(seed, shape):
    model, horizon, best = solved_case(seed, shape)
    found = decpomdp.bound(model, horizon)
    assert found.parts["mdp"] == pytest.approx(plain_mdp_value(model, horizon))
    assert best - 1e-9 <= found.parts["pomdp"] <= found.parts["mdp"] + 1e-9
    assert found.upper_bound == pytest.approx(best)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("effort", [1e-5, 1e-3, 0.02])
def test_bounds_stay_true_when_work_runs_out_or_tables_end_early(seed, effort, monkeypatch):
    model = random_model(seed, states=4)
    good = decpomdp.solve(model, 40, effort=0.02).value
    assert decpomdp.bound(model, 40, effort=effort).upper_bound >= good - 1e-9
    monkeypatch.setattr(bounds, "SHALLOW_STEPS", 3 + 2 * seed)
    assert decpomdp.bound(model, 40, effort=effort).upper_bound >= good - 1e-9


@pytest.mark.parametrize(
    ("name", "mdp", "reveal"),
    [
        ("box_pushing", 2628.14, 2519.82),
        ("mars", 288.97, 266.62),
        ("recycling", 328.37, 321.69),
        ("broadcast", 95.56, 93.72),
    ],
)
def test_revealing_after_one_step_or_two(name, mdp, reveal):
    tables = prepare(built_in(name), Budget())
    found, _ = bounds.shallow_bounds(tables, first_mdp_values(tables, 100, Budget()), 100, Budget())
    assert found == pytest.approx({"mdp": mdp, "reveal": reveal}, abs=0.005)


def test_deeper_reveals_tighten_mars():
    """Sharing observations tells its agents the state, so the POMDP is no help."""
    assert 52.384 < decpomdp.bound("mars", 20, effort=0.1).upper_bound < 52.8


def test_extrapolation_loses_little():
    """The line through the optima at horizons 500 and 900 reaches 90,493."""
    parts = decpomdp.bound("broadcast", 100_000, effort=0.05).parts
    assert parts["pomdp"] == pytest.approx(90_493, abs=1)
    assert 90_492 < parts["reveal"] < 92_000


@pytest.mark.slow
def test_no_bound_is_below_a_known_optimum():
    for case in OPTIMA:
        found = decpomdp.bound(built_in(case.problem, **case.parameters), case.horizon, effort=0.03)
        assert found.upper_bound >= case.value - case.precision, case


@pytest.mark.slow
@pytest.mark.parametrize("name", ATTAINED)
def test_no_bound_is_below_a_value_that_was_attained(name):
    for horizon, value in zip((20, 50, 100), ATTAINED[name], strict=True):
        assert decpomdp.bound(built_in(name), horizon, effort=0.03).upper_bound >= value


def plain_epsilon(model, horizon, max_obs):
    counts, beliefs, least = model.spaces.observation_counts, [model.start], 1.0
    subsets = list(
        itertools.product(
            *(itertools.combinations(range(count), min(max_obs, count)) for count in counts)
        )
    )
    for _ in range(horizon):
        following = []
        for belief, action in itertools.product(beliefs, range(model.spaces.joint_actions)):
            joint = (belief @ model.transition_matrix(action))[:, None] * model.observation_matrix(
                action
            ).toarray()
            chance = joint.sum(axis=0).reshape(counts)
            least = min(least, max(chance[np.ix_(*subset)].sum() for subset in subsets))
            following += [column / column.sum() for column in joint.T if column.sum() > 0]
        beliefs = following
    return least


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_epsilon_and_corollary_1(seed):
    model = random_model(seed, (2, 1), (4, 3))
    exact = [decpomdp.observation_coverage(model, 2, max_obs) for max_obs in range(1, 5)]
    assert [coverage.epsilon for coverage in exact] == pytest.approx(
        [plain_epsilon(model, 2, max_obs) for max_obs in range(1, 5)]
    )
    bounded = [decpomdp.observation_coverage(model, 50, max_obs) for max_obs in range(1, 5)]
    assert exact[0].exact
    assert not bounded[0].exact
    for found in (exact, bounded):
        assert [result.epsilon for result in found] == sorted(result.epsilon for result in found)
        assert found[-1] == (1, True, 0)
    assert all(low.epsilon <= high.epsilon for low, high in zip(bounded, exact, strict=True))


def test_epsilon_can_be_1_while_imbdp_loses_value():
    """The MDP gambles, as it sees the coin, so observations 0 and 1 are searched. It is better to
    meet, after which 2 and 3 occur, and there hill climbing sticks to a poor convention."""

    def outcomes(state, actions):
        if state == "start" and actions == ("a", "a"):
            return [(side, (0, 0), 0.5, 0) for side in ("heads", "tails")]
        if state == "start" and actions == ("b", "b"):
            return [
                (seen, seen, 0.4 if seen == (2, 2) else 0.2, 0)
                for seen in itertools.product((2, 3), repeat=2)
            ]
        if state in ("heads", "tails"):
            reward = 5 if actions == (("a", "a") if state == "heads" else ("b", "b")) else -10
        else:
            reward = {("a", "a"): state == (2, 2), ("b", "b"): 0.9}.get(actions, -10) * (
                state != "end"
            )
        return [("end", (0, 0), 1, reward)]

    model = decpomdp.Model.from_rules(
        "start", outcomes, actions=[["a", "b"]] * 2, observations=[4, 4]
    )
    assert decpomdp.observation_coverage(model, 2, 2) == (1, True, 0)
    partial = decpomdp.solve(model, 2, "imbdp", max_obs=2, recursion=0)
    assert (partial.value, partial.details["least_covered"]) == (pytest.approx(0.4), 0)
    assert decpomdp.solve(model, 2, "mbdp", recursion=0).value == pytest.approx(0.9)


def cycle(rewards, discount):
    """One agent with one action goes round a cycle, so every bound can be checked exactly."""
    return decpomdp.Model.from_rules(
        0,
        lambda state, _: [((state + 1) % len(rewards), (0,), 1, rewards[state])],
        actions=[1],
        observations=[1],
        discount=discount,
    )


@pytest.mark.parametrize("rewards", [(1,), (-1,), (-3, -1), (2, -1, 0)])
@pytest.mark.parametrize("discount", [1, 0.8])
@pytest.mark.parametrize("known", [1, 2, 7])
def test_no_extrapolation_is_below_the_true_value(rewards, discount, known):
    model = cycle(rewards, discount)
    tables = prepare(model, Budget(memory=1e9))
    table = first_mdp_values(tables, known, Budget())
    for horizon in range(known, 20):
        true = plain_mdp_value(model, horizon) - 1e-9
        assert revealing.at_start(tables, table, horizon, 1) >= true
        assert plain_bound(model, horizon) >= true


def test_extrapolation_heeds_every_row_that_the_next_rests_on():
    """Each row is 1 above the one two before it, which the last two alone do not show."""
    tables = prepare(cycle((1,), 1), Budget(memory=1e9))
    rows = (np.arange(21)[:, None] + 1) // 2 * 1.0
    assert revealing.at_start(tables, rows[:7], 20, 2) == rows[20, 0]


def test_a_search_that_runs_out_of_memory_bounds_nothing():
    tables = prepare(built_in("tiger"), Budget(memory=1e9))
    table = first_mdp_values(tables, 4, Budget())
    found = list(revealing.from_start(tables, table, 4, Budget(memory=3000).part(1e9)))
    assert found[-1] == np.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [((2, 2), (2, 2), 3), ((2, 3), (3, 2), 2)])
def test_a_search_that_is_cut_short_anywhere_gives_a_true_bound(seed, shape):
    model, horizon, best = solved_case(seed, shape)
    tables = prepare(model, Budget(memory=1e9))
    table = first_mdp_values(tables, horizon, Budget())
    for work, floor in itertools.product(np.geomspace(1e3, 3e6, 30), (-np.inf, best - 0.1)):
        search = Search(tables, table, Budget(memory=1e9).part(work))
        assert search.run(start_of(tables), horizon, floor).bound >= best - 1e-9


def test_deepening_records_how_many_rows_a_lowered_one_rests_on():
    tables = prepare(built_in("tiger"), Budget(memory=1e9))
    deepener = deepening.Deepener(tables, first_mdp_values(tables, 3, Budget()), 10)
    deepener.deepen(Budget(memory=1e9).part(1e8))
    assert deepener.deepest == 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kept", [1, 3])
def test_searches_that_are_kept_find_what_new_ones_do(seed, kept):
    tables, budget = prepare(random_model(seed), Budget(memory=1e9)), Budget(memory=1e9)
    table, start = first_mdp_values(tables, 6, budget), start_of(tables)
    searches = revealing.Searches(tables, table, kept)
    for to_go, depth in [(2, 1), (3, 2), (3, 3), (4, 3), (5, 4), (4, 4), (3, 2)]:
        fresh = Search(tables, table[to_go - depth : to_go + 1], budget).run(start, depth)
        assert searches.bound(start, to_go, depth, budget, budget) == pytest.approx(fresh.bound)


def test_a_search_heeds_a_row_that_is_lower_than_the_last_row_implies():
    tables, budget = prepare(random_model(0), Budget(memory=1e9)), Budget(memory=1e9)
    table = first_mdp_values(tables, 4, budget)
    table[:3] += 100
    bound = revealing.Searches(tables, table).bound(start_of(tables), 4, 4, budget, budget)
    assert bound <= tables.start @ table[4] + 1e-9
