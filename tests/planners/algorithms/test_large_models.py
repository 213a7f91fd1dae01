"""What the default planner does on large models: chains, meetings, turns, parts and big tables."""

import math
import sys
from functools import partial

import numpy as np
import pytest
from conftest import ROOT, refused
from factors import network, random_arguments

import decpomdp
from decpomdp import FactoredModel
from decpomdp.envs.transforms.parts import parts_of
from decpomdp.planners.algorithms import reactive_search
from decpomdp.planners.algorithms.factored_search import population
from decpomdp.planners.algorithms.factored_search.episodes import Episodes
from decpomdp.planners.algorithms.factored_search.local_models import (
    corridor_width,
    local_model,
)
from decpomdp.planners.algorithms.factored_search.outlooks import Outlook
from decpomdp.planners.algorithms.factored_search.perturbations import CoreInfo, splice
from decpomdp.planners.algorithms.factored_search.schedules import Turns
from decpomdp.planners.bounds.greatest_reward import plain_bound
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes
from decpomdp.planners.values.exact import follow
from decpomdp.policies.graph import controller

sys.path.append(str(ROOT / "benchmarks"))
from large_families import FAMILIES, case_of
from large_problems import PROBLEMS


def value_of_rule(case):
    found = decpomdp.evaluate(case.model, case.rule_of_thumb(), episodes=4000, effort=0.01)
    return found.mean, found.standard_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed", "share"), [("handover", 3, 0.9), ("meeting", 2, 0.99), ("turns", 1, 0.95)]
)
def test_a_plan_does_what_no_agent_would_begin_alone(family, seed, share):
    case = case_of(family, seed)
    solution, (rule, _) = decpomdp.solve(case.model, case.horizon, effort=0.5), value_of_rule(case)
    assert share * rule < solution.value <= solution.upper_bound
    assert rule < solution.upper_bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"), [("cracks", -40.98), ("warehouse", 95.63), ("rock_sample", 32.23)]
)
def test_a_rule_of_thumb_earns_what_another_simulator_found(name, value):
    mean, error = value_of_rule(PROBLEMS[name]())
    assert mean == pytest.approx(value, abs=4 * error)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_is_seeded(family):
    digests = [case_of(family, seed).model.declared.digest for seed in (0, 0, 1)]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.slow
def test_a_narrowed_model_has_the_step_and_the_route():
    case = PROBLEMS["warehouse"]()
    network, team = case.model.network, case.rule_of_thumb().graphs
    scopes = Scopes(network)
    recording = Episodes(network, 60, 1.0, 1e8, 1).recording(team, 60, 0, Budget())
    local = local_model(network, scopes, 1, recording, 60, 1.0, Outlook(narrow=True), Budget())
    assert len(local.states) == 60 * corridor_width(scopes, 1, 60) * 2 * 16
    idle = controller(np.array([4]), np.zeros((1, 200), int))
    alone = [
        decpomdp.evaluate(local, decpomdp.Policy(local.spaces, (graph,), 60), episodes=2).exact
        for graph in (team[1], idle)
    ]
    assert alone[0] > alone[1] + 20


def side_by_side(seeds, **changes):
    """Random models that have nothing to do with each other."""
    whole = {"start": {}, "actions": {}, "transitions": {}, "observations": {}, "rewards": []}
    for copy, seed in enumerate(seeds):

        def renamed(name, copy=copy):
            return f"{copy}{name}"

        def moved(factor, renamed=renamed):
            return [*map(renamed, factor[0])], factor[1]

        part = random_arguments(seed)
        for key in ("start", "actions"):
            whole[key] |= {renamed(name): given for name, given in part[key].items()}
        for key in ("transitions", "observations"):
            whole[key] |= {renamed(name): moved(given) for name, given in part[key].items()}
        whole["rewards"] += map(moved, part["rewards"])
    return FactoredModel(**whole | changes)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [(0, 1), (2, 2, 3, 2), (4, 5, 6, 7, 8, 9)])
def test_parts_earn_the_sum_of_their_optima(seeds):
    model = side_by_side(seeds)
    alone = [decpomdp.solve(side_by_side([seed]), 3, "maa").value for seed in seeds]
    solution = decpomdp.solve(model, 3)
    assert (solution.value, solution.optimal) == (pytest.approx(sum(alone)), True)
    assert decpomdp.evaluate(model, solution, episodes=2).exact == pytest.approx(sum(alone))
    assert decpomdp.bound(model, 3).upper_bound == pytest.approx(sum(alone))
    assert decpomdp.solve(model, 3, start=solution).value == pytest.approx(sum(alone))


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "flatten"), [(math.inf, None), (40, None), (40, False)])
def test_parts_report_the_value_of_the_joint_policy(horizon, flatten):
    model = side_by_side((0, 1, 1, 3, 4, 0), discount=0.9)
    solution = decpomdp.solve(model, horizon, effort=0.02, flatten=flatten)
    found = decpomdp.evaluate(model, solution, episodes=20_000, effort=0.01)
    error = math.hypot(found.standard_error, solution.value_error)
    assert found.mean == pytest.approx(solution.value, abs=4 * error)
    assert solution.upper_bound >= solution.value


@pytest.mark.slow
def test_parts_say_why_they_stopped_and_carry_a_bound():
    model = side_by_side((0, 1, 3), discount=0.9)
    assert decpomdp.solve(model, 40, memory_limit=1e-4).stopped == "memory limit"
    solution = decpomdp.solve(model, 40, time_limit=1)
    assert solution.stopped == "time limit"
    assert solution.upper_bound < 0.9 * plain_bound(model, 40)


@pytest.mark.slow
def test_an_estimate_far_above_the_bound_is_refused(monkeypatch):
    monkeypatch.setattr("decpomdp.planners.bounds.factored.count_bound", lambda *_: -400.0)
    with refused("the planner gave -400 as an upper bound"):
        decpomdp.solve("cracks", 30, effort=0.05)


@pytest.mark.slow
def test_agents_of_a_kind_find_a_load_for_two():
    def walk(place, action):
        return min(max(place + (-1, 1, 0)[action], 0), 7)

    each = [(f"place{index}", f"porter{index}") for index in range(3)]
    model = FactoredModel(
        start={place: np.eye(8)[0] for place, _ in each} | {"crate": np.eye(8)[6]},
        actions={porter: 3 for _, porter in each},
        transitions={pair[0]: (pair, walk) for pair in each}
        | {"crate": (["crate", "pushing"], lambda at, pushing: max(at - (pushing > 1), 0))},
        sums={
            "pushing": [
                ([*pair, "crate"], lambda at, act, to: (at, act) == (to, 2)) for pair in each
            ]
        },
        observations={porter: ([f"{place}'"], np.eye(8)) for place, porter in each},
        rewards=[(["crate", "crate'"], lambda before, after: before > after == 0)],
    )
    assert decpomdp.solve(model, 20, effort=0.1, flatten=False).value == pytest.approx(1)


@pytest.mark.slow
def test_a_large_structure_is_kept_up_although_no_one_repair_would_save_it():
    model = decpomdp.load("cracks", members=200, spare=8)
    idle = decpomdp.evaluate(model, dict.fromkeys(model.agents, lambda seen: 0), 30, episodes=30)
    assert decpomdp.solve(model, 30, effort=0.1).value > idle.mean / 2


def test_the_weather_joins_nobody_but_a_signal_does():
    def model(seen):
        return FactoredModel(
            start={"weather": [0.5, 0.5], "lamp": [1, 0]},
            actions={"ann": 2, "bob": 2},
            transitions={"weather": (["weather"], np.eye(2)), "lamp": (["ann"], np.eye(2))},
            observations={"ann": (["weather'"], np.eye(2)), "bob": ([seen], np.eye(2))},
            rewards=[(["weather", agent], np.eye(2)) for agent in ("ann", "bob")],
        )

    assert [part.teams for part in parts_of(model("weather'"))] == [[[0], [1]]]
    assert [part.teams for part in parts_of(model("lamp'"))] == [[[0, 1]]]


def naming_game(cards):
    """One agent sees a card and says a word for its suit. The other hears that, and names it."""

    def outcomes(state, actions):
        card, word = state
        if word is None:
            yield (card, actions[0]), (card, actions[0]), 1, 0
        else:
            for new in range(cards):
                yield (new, None), (new, 3), 1 / cards, float(actions[1] == card % 3)

    start = {(card, None): 1 / cards for card in range(cards)}
    return decpomdp.Model.from_rules(
        start, outcomes, actions=[3, 3], first_observations=lambda state: (state[0], 3)
    )


@pytest.mark.slow
def test_a_team_with_many_observations_finds_a_convention(monkeypatch):
    found, merge = [], reactive_search.ReactiveSearch._merge

    def noting(search, candidate):
        found.append(
            (candidate.value, follow(search.tables, candidate.policy, Budget().meter).value)
        )
        merge(search, candidate)

    monkeypatch.setattr(reactive_search.ReactiveSearch, "_merge", noting)
    assert decpomdp.solve(naming_game(120), 6).value == pytest.approx(3)
    assert found[0][0] == pytest.approx(found[0][1])


@pytest.mark.slow
def test_a_learner_with_thousands_of_observations_heeds_the_latest(monkeypatch):
    monkeypatch.setattr("decpomdp.evaluation.learners.MOST_Q_ENTRIES", 10_000)
    with pytest.warns(UserWarning, match="this learns with history=1"):
        policy = decpomdp.learn(naming_game(60), 2, training_episodes=30_000)
    assert policy.settings["history"] == 1
    assert max(graph.nodes for graph in policy.graphs) <= 6
    assert decpomdp.evaluate(naming_game(60), policy, episodes=2).exact > 0.6


@pytest.mark.slow
def test_a_wide_gap_is_pointed_out():
    wide, proven = decpomdp.solve("cracks", 30, effort=0.02), decpomdp.solve("tiger", 2)
    assert (wide.has_wide_gap, proven.has_wide_gap) == (True, False)
    assert "may be far from the best" in repr(wide)
    assert "far" not in repr(proven)


def test_a_splice_gives_each_agent_rules_that_fit_it():
    actions, observations = np.array([2, 2, 5, 2, 5]), np.array([2, 2, 2, 3, 2])
    kind = (10 * actions + observations)[:, None, None]
    rules = (100 * kind + 10 * np.arange(5)[:, None, None] + np.arange(8)[:, None]).astype("uint16")
    core = CoreInfo(actions, observations, observations, [rules + 50], np.random.default_rng(0))
    moves = set()
    for _ in range(200):
        splice(spliced := rules.copy(), core)
        assert (spliced // 100 == kind).all()
        parts = (lambda r: r % 100 // 50, lambda r: r % 50 // 10, lambda r: r % 10)
        moves.add(tuple(bool((part(spliced) != part(rules)).any()) for part in parts))
    assert len(moves) == 8  # from another policy, agent and step, in every combination


@pytest.mark.slow
def test_a_population_gets_further_than_patches_alone(monkeypatch):
    plan = partial(decpomdp.solve, network("tree", 12, 3), 10, width=81, effort=3)
    spliced = plan().value
    monkeypatch.setattr(population, "LARGEST_TEAM", 0)
    assert spliced > plan().value + 0.5


def test_busy_agents_get_their_turns_at_even_intervals():
    turns = Turns(np.zeros(12, int), np.ones(12, int), 1, np.array([5.0] * 2 + [1.0] * 10))
    schedule = turns.schedule(60)
    assert schedule.sum(axis=0).tolist() == [15] * 2 + [3] * 10
    assert {*np.diff(np.flatnonzero(schedule[:, 0]))} == {4}
