"""Factored models with functions, sums, ends and masks, against the same rules as one table."""

import itertools
import math

import numpy as np
import pytest
from conftest import SAMPLES, refused
from factors import Unflattened
from references import assert_same_tables

import decpomdp
from decpomdp.planners.values.masks import random_graph_of
from decpomdp.planners.values.value import value_of
from decpomdp.policies.graph import controller

LEVELS = ("dry", "half", "full")
FLOWS = {"rest": 0, "pump": 1, "drain": -1}


def level_after(level, work, net_flow):
    """A pump fails more often while more water comes in than goes out."""
    after = LEVELS[min(LEVELS.index(level) + FLOWS[work], 2)] if work != "drain" else "dry"
    return (
        {level: 1.0}
        if after == level
        else {after: 0.9 - 0.3 * (net_flow > 1), level: 0.1 + 0.3 * (net_flow > 1)}
    )


def allowed(level):
    return {"dry": ["rest", "pump"], "half": [*FLOWS], "full": ["drain", "rest"]}[level]


def earned(level, work, net_flow):
    return {"dry": -0.5, "half": 1, "full": 2.5}[level] * (work == "drain") - 0.2 * net_flow - 0.1


def tanks(kind=decpomdp.FactoredModel, count=2, sees_first=True, ends=True, **changes):
    """Each agent sees its own tank, and whether any is full. Two full ones end the episode."""
    team = {f"tank{index}": f"crew{index}" for index in range(count)}
    start = (
        {"dry": 0.5, "half": 0.4, "full": 0.1} if sees_first else {"dry": 1, "half": 0, "full": 0}
    )
    arguments = {
        "start": dict.fromkeys(team, start),
        "actions": dict.fromkeys(team.values(), tuple(FLOWS)),
        "transitions": {tank: ([tank, crew, "flow"], level_after) for tank, crew in team.items()},
        "observations": {
            crew: [
                ([f"{tank}'"], lambda level: level, LEVELS),
                (["full_after"], lambda full: full > 0),
            ]
            for tank, crew in team.items()
        },
        "rewards": [([tank, crew, "flow"], earned) for tank, crew in team.items()],
        "discount": 0.9,
        "sums": {
            "flow": [([crew], FLOWS.get) for crew in team.values()],
            "full": [([tank], lambda level: level == "full") for tank in team],
            "full_after": [([f"{tank}'"], [0, 0, 1]) for tank in team],
        },
        "terminal": (["full"], lambda full: full >= 2) if ends else None,
        "legal": {crew: ([tank], allowed) for tank, crew in team.items()},
    }
    if sees_first:
        arguments["first_observations"] = {
            crew: [([tank], lambda level: level), (["full"], [[1, 0], [0, 1]])]
            for tank, crew in team.items()
        }
    return kind(**arguments | changes)


def tanks_by_rules(count=2, sees_first=True, ends=True):
    def views(levels):
        return tuple((level, "full" in levels) for level in levels)

    def outcomes(levels, works):
        flow = sum(map(FLOWS.get, works))
        reward = sum(earned(*pair, flow) for pair in zip(levels, works, strict=True))
        moves = [level_after(*pair, flow).items() for pair in zip(levels, works, strict=True)]
        for results in itertools.product(*moves):
            after, chances = zip(*results, strict=True)
            yield after, views(after), math.prod(chances), reward

    chances = dict(zip(LEVELS, (0.5, 0.4, 0.1) if sees_first else (1, 0, 0), strict=True))
    states = [*itertools.product(LEVELS, repeat=count)]
    return decpomdp.Model.from_rules(
        {levels: math.prod(map(chances.get, levels)) for levels in states},
        outcomes,
        actions=[[*FLOWS]] * count,
        observations=[[*itertools.product(LEVELS, (False, True))]] * count,
        first_observations=views if sees_first else None,
        terminal=lambda levels: ends and levels.count("full") >= 2,
        legal=lambda levels, agent: allowed(levels[agent]),
        states=states,
        discount=0.9,
    )


KINDS = [{}, {"sees_first": False}, {"ends": False}, {"count": 3}]


@pytest.mark.parametrize("kind", KINDS)
def test_the_table_is_that_of_the_same_rules(kind):
    table, reference = tanks(**kind).flatten(), tanks_by_rules(**kind)
    assert_same_tables(table, reference)
    assert table.fingerprint == reference.fingerprint
    assert len(table.states) == 3 ** kind.get("count", 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_on_factors_a_policy_has_the_tables_value(kind):
    model, reference = tanks(Unflattened, **kind), tanks_by_rules(**kind)
    graphs = [random_graph_of(model, agent) for agent in range(len(model.agents))]
    wanted = decpomdp.evaluate(reference, "random", 3, episodes=2).exact
    assert value_of(model, graphs, 3, effort=5).mean == pytest.approx(wanted)
    wanted = decpomdp.evaluate(reference, "random", 8, episodes=2).exact
    for in_env, episodes in ((False, 50_000), (True, 500)):
        found = decpomdp.evaluate(model, "random", 8, episodes=episodes, env=in_env, effort=0.01)
        assert found.mean == pytest.approx(wanted, abs=4 * found.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 2, 5, 30, math.inf])
@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_plan_on_factors_keeps_to_the_masks_and_has_its_value(kind, horizon):
    model, reference = tanks(Unflattened, **kind), tanks_by_rules(**kind)
    solution = decpomdp.solve(model, horizon, effort=0.03)
    policy = decpomdp.Policy(reference.spaces, solution.policy.graphs, horizon)
    exact = decpomdp.evaluate(reference, policy, episodes=2).exact
    best = decpomdp.solve(reference, horizon, effort=0.05).value
    assert solution.value == pytest.approx(exact, abs=4 * solution.value_error + 1e-9)
    assert solution.upper_bound >= best - 1e-9
    assert exact >= best - 0.1 * abs(best)
    again = decpomdp.solve(model, horizon, effort=0.001, start=solution)
    assert again.value >= exact - 4 * again.value_error - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("sees_first", [True, False])
def test_learners_on_factors_keep_to_the_masks(sees_first):
    model, reference = tanks(Unflattened, sees_first=sees_first), tanks_by_rules(2, sees_first)
    learned = decpomdp.learn(model, 4, "vdn", training_episodes=20_000, history=1)
    policy = decpomdp.Policy(reference.spaces, learned.graphs, 4)
    value = decpomdp.evaluate(reference, policy, episodes=2).exact
    assert value > 0.7 * decpomdp.solve(reference, 4, effort=0.05).value > 0


def test_a_policy_that_breaks_a_mask_is_refused():
    always_drain = dict.fromkeys(["crew0", "crew1"], lambda seen: 2)
    with refused("may not take action 2"):
        decpomdp.evaluate(tanks(Unflattened), always_drain, 3, deterministic=True)
    graph = controller(np.arange(2), np.ones((2, 6), int), (0,) * 6)
    with refused(r"crew0 may not take action 1 \('pump'\) when it sees 'full_False'"):
        decpomdp.evaluate(tanks(Unflattened), decpomdp.Policy(tanks().spaces, (graph, graph), 3))


def test_an_env_ends_when_two_tanks_are_full():
    env = decpomdp.parallel_env(tanks(Unflattened, count=5, sees_first=False), 1000)
    _, infos = env.reset(seed=0)
    assert env.unwrapped.model.simulator.state_size == 5 * 3
    while env.agents:
        actions = {crew: int(infos[crew]["action_mask"][1]) for crew in env.agents}
        seen, _, terminated, _, infos = env.step(actions)
        full = sum(observation // 2 == 2 for observation in seen.values())
        assert terminated["crew0"] == (full >= 2)


def test_a_count_has_only_the_totals_that_are_told_apart():
    model = decpomdp.load("cracks", members=300, spare=2)
    (failed,) = model.declared.sums
    assert (model.declared.sizes[failed.slot], len(model.variables)) == (4, 300)
    assert len({id(factor.table) for factor in model.declared.transitions}) == 5 + 2


def test_a_file_holds_all_of_it(tmp_path):
    model = tanks(count=3)
    model.save(tmp_path / "tanks.npz")
    for loaded in map(decpomdp.load, (tmp_path / "tanks.npz", SAMPLES / "factored-sums-v2.npz")):
        assert (loaded.declared.digest, loaded.spaces) == (model.declared.digest, model.spaces)
        assert loaded.declared.values == model.declared.values
        assert loaded.fingerprint == tanks_by_rules(3).fingerprint
    digests = {tanks(**kind).declared.digest for kind in (*KINDS, {"legal": None})}
    assert len(digests) == len(KINDS) + 1


def test_a_function_that_fails_is_placed():
    with pytest.raises(KeyError) as caught:
        tanks(rewards=[(["tank0"], {"dry": 1}.__getitem__)])
    assert caught.value.__notes__ == ["while working out rewards[0] at tank0='half'"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": [(["tank0"], lambda level: None)]}, "at tank0='dry' must be a number"),
        (
            {"transitions": dict.fromkeys(["tank0", "tank1"], ([], lambda: "wet"))},
            "the transition of tank0 gives 'wet', which is none of its values",
        ),
        (
            {"transitions": dict.fromkeys(["tank0", "tank1"], ([], lambda: [1, 0, 0]))},
            "For chances, return a dict",
        ),
        (
            {"transitions": dict.fromkeys(["tank0", "tank1"], ([], lambda: {"dry": 0.5}))},
            "sums to 0.5",
        ),
        ({"start": {"tank0": ([], lambda: 0), "tank1": [1]}}, "a third item must list the values"),
        ({"sums": {"flow": [(["crew0"], [0, 0.5, 1])]}}, "at crew0=pump is 0.5; a term is a whole"),
        ({"rewards": [(["tank0"], lambda: 1)]}, r"of rewards\[0\] must be a function that takes"),
        ({"sums": {"flow": []}}, "the sum flow has no terms"),
        ({"sums": {"tank0": [([], 1)]}}, "'tank0' names both a sum and a variable"),
        ({"sums": {"a": [([], 1)], "b": [(["a"], [0, 1])]}}, "sums cannot be nested"),
        ({"rewards": [(["full"], [0, 1, 2, 3])]}, r"must have shape \(3\)"),
        ({"terminal": (["flow"], bool)}, "terminal depends on the state alone.*not flow"),
        ({"terminal": (["tank0"], [0, 2, 0])}, "is 2; it is True or False"),
        ({"legal": {"crew0": (["tank0"], lambda level: [])}}, "at tank0=dry allows no action"),
        ({"legal": {"crew0": (["tank0"], lambda level: "rest")}}, "must be a list"),
        ({"legal": {"crow0": ([], [1, 0, 0])}}, "unknown agent 'crow0'"),
        ({"legal": {"crew0": (["tank1"], allowed)}}, "whether crew0 may take 'pump' is open when"),
        ({"first_observations": None}, "is open when it has seen nothing yet"),
    ],
)
def test_faults_are_named(changes, message):
    with refused(message):
        tanks(**changes)


def test_a_function_of_too_many_parents_is_refused_at_once():
    with refused("14,348,907 combinations of values.*use sums"):
        tanks(count=15, rewards=[([f"tank{index}" for index in range(15)], min)])
