"""A graph with cycles, laid out in layers."""

import itertools
import json

import numpy as np
import pytest
from conftest import built_in

import decpomdp
from decpomdp.policies import policy_file
from decpomdp.policies.graph import Graph, unrolled, widest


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


@pytest.mark.parametrize("seed", range(30))
def test_layers_act_as_the_cycles_do(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(policy_file, "CHUNK", 4)
    graph, steps = random_cycles(seed), 1 + seed
    decpomdp.Policy(built_in("tiger").spaces, (graph, graph), steps).save(tmp_path / "policy.json")
    laid_out, loaded = unrolled(graph, steps), decpomdp.Policy.load(tmp_path / "policy.json")
    assert widest(graph, steps) == widest(laid_out, steps) == np.diff(loaded.graphs[0].layers).max()
    for seen in np.random.default_rng(seed).integers(2, size=(20, steps - 1)):
        expected = actions_after(graph, seen)
        assert actions_after(laid_out, seen) == actions_after(loaded.graphs[1], seen) == expected


@pytest.mark.parametrize(("horizon", "version"), [(5, 1), (1_000_000, 2)])
def test_cycles_are_saved_as_they_are_if_their_layers_would_be_huge(horizon, version, tmp_path):
    nodes = np.arange(8)
    graph = Graph(np.arange(9), nodes % 3, np.ones(8), (2 * nodes[:, None] + [0, 1]) % 8)
    file = tmp_path / "policy.json"
    decpomdp.Policy(built_in("tiger").spaces, (graph, graph), horizon).save(file)
    assert json.loads(file.read_text())["version"] == version
    assert decpomdp.Policy.load(file).horizon == horizon
