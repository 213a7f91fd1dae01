"""Unrolling a graph with cycles into layers, and saving both kinds."""

import itertools
import json

import numpy as np
import pytest
from conftest import built_in

import decpomdp
from decpomdp.policies import policy_file
from decpomdp.policies.graph import END, Graph, controller, unrolled, widest


def random_cycles(seed):
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(1, 8))
    edges = rng.integers(nodes, size=(nodes, 2))
    return Graph(np.arange(nodes + 1), rng.integers(3, size=nodes), np.ones(nodes), edges)


def actions_after(graph, observations):
    nodes = itertools.accumulate(
        observations, lambda node, seen: graph.next_node[node, seen], initial=graph.start
    )
    return graph.action[list(nodes)].tolist()


def saved_and_loaded(graph, horizon, folder):
    """Return the version of the graph's file, and the graph that is read from it."""
    path = folder / "policy.json"
    decpomdp.Policy(built_in("tiger").spaces, (graph, graph), horizon).save(path)
    policy = decpomdp.Policy.load(path)
    assert policy.horizon == horizon
    return json.loads(path.read_text())["version"], policy.graphs[1]


@pytest.mark.parametrize("seed", range(30))
def test_layers_act_as_the_cycles_do_also_once_saved(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(policy_file, "_LAYERS_AT_ONCE", 4)
    steps = 1 + seed
    cyclic = random_cycles(seed)
    layered = unrolled(cyclic, steps)
    version, loaded = saved_and_loaded(layered, steps, tmp_path)
    assert version == 1
    assert widest(cyclic, steps) == widest(layered, steps) == np.diff(loaded.layers).max()
    for history in np.random.default_rng(seed).integers(2, size=(20, steps - 1)):
        expected = actions_after(cyclic, history)
        assert actions_after(layered, history) == actions_after(loaded, history) == expected


@pytest.mark.parametrize("horizon", [5, 1_000_000])
def test_cycles_are_saved_as_they_are(horizon, tmp_path):
    graph = random_cycles(0)
    version, loaded = saved_and_loaded(graph, horizon, tmp_path)
    assert version == 2
    assert all(map(np.array_equal, loaded, graph))


def test_a_node_of_the_last_step_may_lack_some_of_its_edges(tmp_path):
    graph = controller(np.array([0, 2]), np.array([[1, 1], [0, END]]))
    _, loaded = saved_and_loaded(graph, 2, tmp_path)
    assert actions_after(loaded, [1]) == [0, 2]
