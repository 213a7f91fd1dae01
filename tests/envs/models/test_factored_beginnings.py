"""Factored models with first observations, a start with parents, or observations in parts."""

import itertools
import json
import math

import numpy as np
import pytest
from conftest import SAMPLES, refused
from factors import Unflattened, random_arguments, random_policy
from references import assert_same_tables

import decpomdp
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.planners.values.value import value_of


def arguments_of(seed, plain_beginning=False):
    """Each agent's observation has two parts, and each start depends on the next variable's."""
    arguments, rng = random_arguments(seed), np.random.default_rng(seed)
    sizes = {name: len(start) for name, start in arguments["start"].items()}

    def chances(parents, size):
        table = rng.dirichlet(np.ones(size), [sizes[name.strip("'")] for name in parents])
        table[table < 0.2] = 0
        return parents, table / table.sum(axis=-1, keepdims=True)

    sensors = arguments["observations"]
    arguments["observations"] = {
        agent: [sensor, chances(["x1'", "x0"], 3)] for agent, sensor in sensors.items()
    }
    if not plain_beginning:
        arguments["start"]["x0"] = chances(["x2", "x1"], sizes["x0"])
        arguments["start"]["x1"] = chances(["x2"], sizes["x1"])
        arguments["first_observations"] = {
            agent: [chances(["x0"], table.shape[-1]), chances(["x2", "x1"], 3)]
            for agent, (_, table) in sensors.items()
        }
    return arguments


def by_rules(start, actions, transitions, observations, rewards, discount, first_observations):
    starts = [given if isinstance(given, tuple) else ([], given) for given in start.values()]

    def ways(factors, known, names=()):
        for values in itertools.product(*(range(table.shape[-1]) for _, table in factors)):
            known |= dict(zip(names, values, strict=False))
            rows = [table[tuple(map(known.get, parents))] for parents, table in factors]
            yield values, math.prod(row[value] for row, value in zip(rows, values, strict=True))

    def seen(sensors, known):
        for values, chance in ways([part for parts in sensors.values() for part in parts], known):
            yield (3 * values[0] + values[1], 3 * values[2] + values[3]), chance

    def outcomes(state, joint_action):
        known = dict(zip([*start, *actions], state + joint_action, strict=True))
        moves = [transitions[name] for name in start]
        for after, chance in ways(moves, known, [f"{name}'" for name in start]):
            reward = sum(table[tuple(map(known.get, parents))] for parents, table in rewards)
            for joint, share in seen(observations, known):
                yield after, joint, chance * share, reward

    first = dict(ways(starts, {}, start))
    return decpomdp.Model.from_rules(
        first,
        outcomes,
        actions=[range(count) for count in actions.values()],
        observations=[3 * parts[0][1].shape[-1] for parts in observations.values()],
        first_observations=lambda state: dict(
            seen(first_observations, dict(zip(start, state, strict=True)))
        ),
        states=[*first],
        discount=discount,
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_table_is_that_of_the_plain_product(seed):
    model = decpomdp.FactoredModel(**arguments_of(seed))
    assert_same_tables(model.flatten(), reference := by_rules(**arguments_of(seed)))
    assert model.has_first_observations
    found, wanted = (
        first_symbols(table.names, table.start, table.conditions.opening)
        for table in (model.flatten(), reference)
    )
    assert np.column_stack(found) == pytest.approx(np.column_stack(wanted))


def seeing_policy(model, seed):
    policy, rng = random_policy(model, 3, seed), np.random.default_rng(seed)
    graphs = [
        graph._replace(start=tuple(rng.integers(3, size=len(names)).tolist()))
        for graph, names in zip(policy.graphs, model.observations, strict=True)
    ]
    return decpomdp.Policy(model.spaces, tuple(graphs), 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_episodes_on_factors_earn_the_tables_value(seed):
    model = Unflattened(**arguments_of(seed))
    table = decpomdp.FactoredModel(**arguments_of(seed)).flatten()
    counts = dict(zip(model.agents, model.spaces.action_counts, strict=True))
    functions = {agent: lambda seen, n=count: seen % n for agent, count in counts.items()}
    for policy, episodes in ((seeing_policy(model, seed), 40_000), (functions, 1000)):
        exact = decpomdp.evaluate(table, policy, 3, episodes=2, deterministic=episodes == 1000)
        found = decpomdp.evaluate(model, policy, 3, episodes=episodes)
        assert found.exact in (None, pytest.approx(exact.exact))
        assert found.mean == pytest.approx(exact.exact, abs=4 * found.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_parts_keep_their_exact_value_on_factors(seed):
    model = Unflattened(**arguments_of(seed, plain_beginning=True))
    table = decpomdp.FactoredModel(**arguments_of(seed, plain_beginning=True)).flatten()
    graphs = random_policy(model, 3, seed).graphs
    assert value_of(model, graphs, 3).mean == pytest.approx(value_of(table, graphs, 3).mean)


def coin(kind=decpomdp.FactoredModel, **changes):
    """An agent sees a coin's copy at the start, and earns 1 whenever it names the coin."""
    same = np.eye(2)
    arguments = {
        "start": {"copy": (["coin"], same, ["h", "t"]), "coin": [0.5, 0.5]},
        "actions": {"ann": 2},
        "transitions": {"coin": (["coin"], same), "copy": ([], [1, 0])},
        "observations": {"ann": [(["copy'"], same, ["h", "t"]), ([], [0.5, 0.5])]},
        "rewards": [(["coin", "ann"], same)],
        "first_observations": {"ann": [(["copy"], same), ([], [1, 0])]},
    }
    return kind(**arguments | changes)


def test_an_env_begins_with_the_first_observation():
    env = decpomdp.parallel_env(coin(Unflattened), 2)
    assert coin().observations == (("h_0", "h_1", "t_0", "t_1"),)
    firsts = set()
    for seed in range(20):
        seen, _ = env.reset(seed=seed)
        firsts.add(int(seen["ann"]))
        assert env.step({"ann": seen["ann"] // 2})[1] == {"ann": 1}
    assert firsts == {0, 2}


@pytest.mark.slow
def test_the_table_is_planned_for():
    assert decpomdp.solve(coin(), 3).value == pytest.approx(3)
    assert decpomdp.solve(coin(first_observations=None), 3).value == pytest.approx(1.5)


@pytest.mark.slow
def test_such_a_beginning_is_planned_for_on_factors_too():
    for changes, best in (({}, 3), ({"first_observations": None}, 1.5)):
        model = coin(Unflattened, **changes)
        solution = decpomdp.solve(model, 3, effort=0.01)
        assert solution.value == pytest.approx(best)
        assert decpomdp.evaluate(coin(**changes), solution, episodes=2).exact == pytest.approx(best)
        assert best <= decpomdp.bound(model, 3).upper_bound < 3.001
        assert decpomdp.solo_gains(model, "random", 3)["ann"] == pytest.approx(best - 1.5)


def test_a_beginning_that_cannot_become_a_step_still_has_episodes():
    model = coin(Unflattened, discount=0)
    with refused("that fails here: the discount is below"):
        decpomdp.solve(model, 2)
    found = decpomdp.evaluate(model, "random", 2, episodes=2000)
    assert (found.exact, found.mean) == (None, pytest.approx(0.5, abs=0.05))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first_observations": {}}, "first_observations has no factor for the agent ann"),
        ({"first_observations": {"ann": ([], [1, 0])}}, "as many parts as its observation: 2"),
        ({"first_observations": {"ann": [(["ann"], np.eye(2))] * 2}}, "without a prime; not ann"),
        ({"first_observations": {"ann": [([], [1])] * 2}}, "part 0 of the first observation"),
        ({"start": {"copy": (["coin'"], np.eye(2)), "coin": [1, 0]}}, "without a prime; not coin'"),
        (
            {"start": {"copy": (["coin"], np.eye(2)), "coin": (["copy"], np.eye(2))}},
            "the starts depend on each other in a circle",
        ),
    ],
)
def test_faults_are_named(changes, message):
    with refused(message):
        coin(**changes)


def test_files_have_version_2_only_where_it_is_needed(tmp_path):
    def version_of(model):
        model.save(tmp_path / "model.npz")
        loaded = decpomdp.load(tmp_path / "model.npz")
        assert (loaded.declared.digest, loaded.spaces) == (model.declared.digest, model.spaces)
        with np.load(tmp_path / "model.npz") as arrays:
            return json.loads(arrays["header"].tobytes())["version"]

    assert version_of(coin()) == version_of(decpomdp.FactoredModel(**arguments_of(0, True))) == 2
    assert version_of(decpomdp.FactoredModel(**random_arguments(0))) == 1
    assert decpomdp.load(SAMPLES / "factored-model-v2.npz").fingerprint == coin().fingerprint
    assert coin(Unflattened).fingerprint != coin(Unflattened, first_observations=None).fingerprint
