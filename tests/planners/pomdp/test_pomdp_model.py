"""The solver's form of a model, and controllers' values in it, against the model's outcomes."""

import math
from collections import Counter

import numpy as np
import pytest
from beliefs import corridor, roomy
from cyclic import plain_return
from references import plain_value, random_model

import decpomdp
from decpomdp.planners.pomdp.building import pomdp_of
from decpomdp.planners.pomdp.controllers import NodeValues
from decpomdp.planners.pomdp.graphs import controller_from, graph_from
from decpomdp.planners.pomdp.model import Belief, blank_successors, predict
from decpomdp.planners.pomdp.regions import stages_of
from decpomdp.planners.values import value
from decpomdp.planners.values.tables import whole_tables
from decpomdp.policies.graph import controller
from decpomdp.policies.policy import Policy

MODELS = {
    **{f"random {seed}": random_model(seed, (3,), (3,), 12, discount=0.9) for seed in range(4)},
    "corridor": corridor(4, 0.95),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def built(model):
    return pomdp_of(whole_tables(model), roomy())


def random_graph(model, nodes, seed=0):
    rng = np.random.default_rng(seed)
    edges = rng.integers(nodes, size=(nodes, len(model.observations[0])))
    return controller(rng.integers(len(model.actions[0]), size=nodes), edges)


@each_model
def test_successors_follow_bayes_rule(model):
    pomdp, rng = built(model), np.random.default_rng(0)
    successors = blank_successors(pomdp)
    for begin, end in zip(pomdp.first_state[:-1], pomdp.first_state[1:], strict=True):
        belief = Belief(np.arange(begin, end), rng.dirichlet(np.ones(end - begin)))
        for action in range(len(pomdp.reward)):
            wanted, found = Counter(), Counter()
            for state, mass in zip(pomdp.original[belief.state], belief.mass, strict=True):
                for arrival, seen, chance, _ in model.outcomes(int(state), [action]):
                    if arrival in pomdp.original:
                        wanted[seen, arrival] += mass * chance
            predict(pomdp, belief, action, successors)
            for index in range(successors.used[0]):
                branch = successors.branch[index]
                for entry in range(*successors.first[index : index + 2]):
                    state = successors.state[entry]
                    assert pomdp.region[state] == pomdp.next_region[branch]
                    key = pomdp.observation[branch], pomdp.original[state]
                    found[key] += successors.mass[entry]
            assert dict(found) == pytest.approx(dict(wanted))


def test_the_seen_part_of_the_state_is_found_and_the_end_is_left_out():
    pomdp = built(corridor(4, 0.95))
    assert np.diff(pomdp.first_state).tolist() == [2, 2, 2, 2]
    assert pomdp.can_end


def test_a_region_has_no_stages_before_it_can_be_reached():
    stages = stages_of(built(corridor(4, 1)), 3, roomy())
    assert np.diff(stages.first).tolist() == [3, 2, 1, 0]


@each_model
def test_node_values_are_those_of_dense_equations(model):
    pomdp, graph = built(model), random_graph(model, 5)
    nodes, _ = controller_from(pomdp, graph, math.inf, roomy())
    wanted, _ = plain_return(model, Policy(model.spaces, (graph,), math.inf))
    rough = NodeValues(pomdp, nodes, math.inf)
    rough.refine(0.1, roomy().meter)
    assert abs(rough.value - wanted) <= rough.error + 1e-12 <= 0.1
    assert rough.exact(roomy().meter) == pytest.approx(wanted, rel=1e-10, abs=1e-12)


@each_model
@pytest.mark.parametrize("horizon", [1, 4, math.inf])
def test_a_controller_becomes_a_graph_that_earns_the_same(model, horizon):
    pomdp = built(model)
    nodes, step = controller_from(pomdp, random_graph(model, 4, seed=1), horizon, roomy())
    step = step * (horizon < math.inf)
    graph = graph_from(pomdp, nodes, step, horizon, len(model.observations[0]), roomy())
    policy = Policy(model.spaces, (graph,), horizon)
    earned = plain_value(model, policy) if horizon < math.inf else plain_return(model, policy)[0]
    assert NodeValues(pomdp, nodes, horizon).exact(roomy().meter) == pytest.approx(earned)


def test_nodes_that_act_alike_become_one():
    model = MODELS["random 0"]
    twice = controller(np.array([0, 1, 0, 1]), np.array([[1] * 3, [2] * 3, [3] * 3, [0] * 3]))
    nodes, step = controller_from(built(model), twice, math.inf, roomy())
    assert graph_from(built(model), nodes, 0 * step, math.inf, 3, roomy()).nodes == 2


def test_evaluate_goes_node_by_node_where_the_chain_is_too_large(monkeypatch):
    model = MODELS["random 0"]
    policy = Policy(model.spaces, (random_graph(model, 8),), math.inf)
    monkeypatch.setattr(value, "MOST_ENTRIES", 10)
    found = decpomdp.evaluate(model, policy, episodes=2)
    assert found.exact == pytest.approx(plain_return(model, policy)[0], rel=1e-10)
