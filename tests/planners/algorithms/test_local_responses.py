"""Best responses in local models, against flattened models and known optima."""

import math

import numpy as np
import pytest

import decpomdp
from decpomdp import FactoredModel, Policy
from decpomdp.planners.algorithms.factored_search.local_models import local_model
from decpomdp.planners.algorithms.factored_search.outlooks import Outlook
from decpomdp.planners.algorithms.factored_search.response_search import ResponseSearch
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes
from decpomdp.planners.values.factored.sampled import ReturnSampler
from decpomdp.policies.graph import controller


def table(function, *sizes, values=None):
    """A function's table. With `values`, it returns the one value that is certain."""
    cells = np.fromfunction(np.vectorize(function), sizes, dtype=int)
    return cells.astype(float) if values is None else np.eye(values)[cells.astype(int)]


def members(count, seed=0):
    """Each agent has a part that wears. A chain counts the worn ones, and two of them cost all."""
    rng = np.random.default_rng(seed)
    wear, sight = rng.dirichlet([1, 1], (2, 2)), rng.dirichlet([1, 1], 2)
    start, moves, seen, rewards = {}, {}, {}, []
    for index in range(count):
        part, link, agent = f"part{index}", f"link{index}", f"crew{index}"
        start |= {part: [0.7, 0.3], link: [1, 0, 0]}
        moves[part], seen[agent] = ([part, agent], wear), ([f"{part}'"], sight)
        moves[link] = [f"{part}'"], table(lambda worn: worn, 2, values=3)
        if index:
            added = table(lambda before, worn: min(before + worn, 2), 3, 2, values=3)
            moves[link] = [f"link{index - 1}'", f"{part}'"], added
    rewards.append(([f"link{count - 1}'"], [0, -1, -10]))
    return FactoredModel(start, dict.fromkeys(seen, 2), moves, seen, rewards, 0.9)


def locks(agents, length):
    """Each agent hears one of two words at its first step. It earns 1 if it then enters a long
    code, and ends with that word. A wrong key sends it back to the beginning."""
    code = np.random.default_rng(0).integers(2, size=length)

    def press(place, word, key):
        if place >= length:
            return length + 1
        return place + 1 if key == code[place] or not place else 1

    start, moves, seen, rewards = {}, {}, {}, []
    for index in range(agents):
        place, word, agent = f"place{index}", f"word{index}", f"agent{index}"
        start |= {place: np.eye(length + 2)[0], word: [0.5, 0.5]}
        parents, sizes = [place, word, agent], (length + 2, 2, 2)
        moves |= {
            place: (parents, table(press, *sizes, values=length + 2)),
            word: ([word], np.eye(2)),
        }
        seen[agent] = [place, word], table(lambda at, it: it * (at == 0), length + 2, 2, values=2)
        rewards.append((parents, table(lambda at, it, key: at == length and it == key, *sizes)))
    return FactoredModel(start, dict.fromkeys(seen, 2), moves, seen, rewards)


def recorded(model, team, steps, episodes, straying=0.0):
    sampler = ReturnSampler(model.network, team, steps, model.discount, straying)
    recording = np.zeros((episodes, steps, sampler.slots), np.uint16)
    sampler.returns(episodes, np.random.default_rng(0), Budget().meter, recording)
    return recording.transpose(2, 0, 1)


def test_a_scope_holds_the_agents_part_and_draws_the_whole_count():
    network = members(5).network
    scopes = Scopes(network)
    assert [network.variables[variable] for variable in scopes[2].variables] == ["part2"]
    drawn = {network.parent_names[slot] for slot in scopes[2].computed[:-1]}
    assert drawn == {"part2'", "link0'", "link1'", "link2'", "link3'", "link4'"}
    assert (scopes[2].shared, scopes.alike[2]) == ((), [0, 1, 2, 3, 4])


def test_neighbours_share_a_house():
    network = decpomdp.load("fire_fighting_graph", agents=6).network
    first, inner = Scopes(network)[0], Scopes(network)[3]
    assert (len(first.variables), len(first.shared)) == (2, 1)
    assert inner.shared == inner.variables == (3, 4)


@pytest.mark.parametrize("agent", range(3))
@pytest.mark.parametrize("seed", range(2))
def test_a_policy_earns_in_its_local_model_what_the_team_then_earns(seed, agent):
    """Nothing that the agent does reaches its teammates, so only sampling makes a difference."""
    model, rng = members(3, seed), np.random.default_rng(seed)
    team = [controller(np.array([0, 1, 0]), rng.integers(3, size=(3, 2))) for _ in range(4)]
    recording = recorded(model, team[:3], 5, 40_000)
    scopes = Scopes(model.network)
    local = local_model(model.network, scopes, agent, recording, 5, 0.9, Outlook(), Budget())
    team[agent] = team.pop()
    alone = decpomdp.evaluate(local, Policy(local.spaces, (team[agent],), math.inf), 5, episodes=2)
    together = decpomdp.evaluate(model, Policy(model.spaces, tuple(team), math.inf), 5, episodes=2)
    assert alone.exact == pytest.approx(together.exact, rel=0.01)


def test_a_straying_agent_acts_at_random_so_often():
    model, idle = members(2), controller(np.zeros(1, int), np.zeros((1, 2), int))
    actions = recorded(model, [idle] * 2, 10, 2000, 0.3)[model.network.action_slots]
    assert actions.mean() == pytest.approx(0.15, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [26, 1000])
def test_every_agent_finds_a_long_code_and_remembers_its_word(horizon):
    solution = decpomdp.solve(locks(6, 25), horizon, effort=0.15)
    assert solution.value == pytest.approx(6)


@pytest.mark.slow
def test_a_seed_gives_one_result_on_any_number_of_threads():
    one, many = (decpomdp.solve(members(12), 25, effort=0.03, threads=count) for count in (1, 3))
    assert one.value == many.value


def test_where_episodes_cost_too_much_only_patches_are_searched(monkeypatch):
    monkeypatch.setattr(ResponseSearch, "begin", None)
    model = members(30).with_discount(0.99)
    assert decpomdp.solve(model, math.inf, effort=0.01).stopped == "finished"
