import json
from functools import cache

import numpy as np
import pytest
from conftest import built_in, refused
from recurrent import MODELS, Enumeration, networks

import decpomdp
from decpomdp.evaluation.teams import team_of
from decpomdp.planners.values import bracketing, interleaving

HORIZON = 3
every_team = pytest.mark.parametrize(
    ("number", "own_actions"), [(i, flag) for i in range(len(MODELS)) for flag in (False, True)]
)


@cache
def case(number, own_actions):
    model = MODELS[number]
    team = networks(model, HORIZON, own_actions)
    value = Enumeration(model, [network.probabilities for network in team], HORIZON).value()
    return model, [network.declared() for network in team], value


def tigers(horizon, own_actions=False):
    return networks(built_in("tiger"), horizon, own_actions)[0].declared()


@pytest.mark.slow
@every_team
def test_the_exact_value_is_that_of_plain_enumeration(number, own_actions):
    model, team, value = case(number, own_actions)
    found = decpomdp.evaluate(model, team, HORIZON, episodes=3000)
    assert (found.exact, found.agrees, found.reason) == (pytest.approx(value), True, None)
    assert found.bracket[0] <= value <= found.bracket[1]
    stored = decpomdp.as_policy(model, team, HORIZON, stochastic=True)
    assert decpomdp.evaluate(model, stored, episodes=2).exact == pytest.approx(value)
    if len(team) == 2:
        moments = interleaving.interleaved_return(model, stored.graphs, HORIZON)
        assert moments == pytest.approx((value, found.exact_deviation))


@every_team
def test_brackets_hold_however_much_is_dropped(number, own_actions, monkeypatch):
    model, team, value = case(number, own_actions)
    monkeypatch.setattr(bracketing, "BLOCK_OUTCOMES", 40)
    agents, widths = team_of(model, team, HORIZON).agents, []
    for effort in (1e-9, 1e-6, 3e-6, 1e-5, 1e-4, 1):
        low, high, _ = bracketing.bracket_of(model, agents, HORIZON, effort)
        assert low - 1e-9 <= value <= high + 1e-9
        widths.append(high - low)
    assert widths[0] > 1e-3 > 1e-12 > widths[-1]


def test_too_many_histories_give_a_bracket_and_a_reason():
    exact = decpomdp.evaluate("tiger", tigers(7), 7, episodes=2).exact
    found = decpomdp.evaluate("tiger", tigers(7), 7, effort=1e-5)
    assert (found.exact, found.agrees, "too many histories" in found.reason) == (None, None, True)
    assert found.bracket[0] < exact < found.bracket[1]
    assert abs(found.mean - exact) < 4 * found.standard_error
    with refused("gains need a policy with an exact value, but agent_0 has too many"):
        decpomdp.solo_gains("tiger", tigers(7), 7, effort=1e-5)
    table = decpomdp.compare(
        "tiger", 7, {"GRU": tigers(7)}, planners=[], best_known=False, effort=1e-5
    )
    assert table.rows[1].bracket == found.bracket
    assert "bracket" in str(table)
    assert f"GRU has no exact value: {found.reason}" in str(table)


def test_equal_memories_merge_so_that_a_long_horizon_is_exact():
    def counting(observations, count):
        count = np.clip(count + observations[:, :1] - observations[:, 1:2], -2, 2)
        action = np.select([count[:, 0] == 2, count[:, 0] == -2], [2, 1], 0)
        return np.eye(3)[action], count * (action[:, None] == 0)

    found = decpomdp.evaluate("tiger", decpomdp.Recurrent(counting, np.zeros(1)), 200, episodes=500)
    assert found.agrees


def test_episodes_come_in_batches_and_agree_with_the_env():
    calls, agent = [], tigers(4, True)
    counted = decpomdp.Recurrent(
        lambda *given: calls.append(1) or agent.step(*given), agent.memory, own_actions=True
    )
    assert decpomdp.evaluate("tiger", counted, 4).episodes > 100 * len(calls)
    assert decpomdp.evaluate("tiger", agent, 4, env=True, episodes=600).agrees


def test_a_memory_may_be_several_arrays_and_be_changed_in_place():
    plain = tigers(4)

    def step(observations, memory):
        table, after = plain.step(observations, np.hstack(memory))
        memory[0][:], memory[1][:] = after[:, :1], after[:, 1:]
        return table, memory

    split = decpomdp.Recurrent(step, (np.zeros(1), np.zeros(3)))
    values = [decpomdp.evaluate("tiger", agent, 4, episodes=2).exact for agent in (plain, split)]
    assert values[0] == pytest.approx(values[1])


def test_solo_gains_are_those_of_the_tabulated_policy():
    stored = decpomdp.as_policy("tiger", tigers(3), 3, stochastic=True)
    expected = decpomdp.solo_gains("tiger", stored)
    assert decpomdp.solo_gains("tiger", tigers(3), 3) == pytest.approx(expected)
    assert min(expected.values()) > 1


def uniform(observations):
    return np.full((len(observations), 3), 1 / 3)


@pytest.mark.parametrize(
    "step",
    [
        lambda seen, memory: (uniform(seen), memory + np.random.default_rng().random(memory.shape)),
        lambda seen, memory: (uniform(seen), memory + seen[:, :2].mean(axis=0)),
    ],
)
def test_a_step_that_does_not_repeat_itself_gets_no_certain_figure(step):
    found = decpomdp.evaluate("tiger", decpomdp.Recurrent(step, np.zeros(2)), 3, episodes=50)
    assert (found.exact, found.bracket, "two answers" in found.reason) == (None, None, True)


@pytest.mark.parametrize("env", [False, True])
@pytest.mark.parametrize(("first", "memory"), [(0, ()), (3, ()), (3, np.zeros(1))])
def test_a_step_that_draws_its_own_actions_is_sampled_rightly(first, memory, env):
    rng = np.random.default_rng(0)

    def step(seen, memory):
        drawing = seen[:, 3:].argmax(axis=1) >= first
        return np.eye(3)[drawing * rng.integers(3, size=len(seen))], memory

    agent = decpomdp.Recurrent(step, memory)
    found = decpomdp.evaluate("tiger", agent, 4, episodes=600, env=env)
    assert (found.exact, found.bracket, "two answers" in found.reason) == (None, None, True)
    value = -2 * first + (4 - first) * decpomdp.evaluate("tiger", "random", 1).exact
    assert abs(found.mean - value) < 4 * found.standard_error


def test_a_callable_that_may_draw_says_what_would_help():
    found = decpomdp.evaluate("tiger", [lambda _: 0] * 2, 2, episodes=2)
    assert (found.exact, found.bracket, "deterministic=True" in found.reason) == (None, None, True)


@pytest.mark.parametrize(
    ("step", "memory", "message"),
    [
        (None, np.zeros(2), "needs a function"),
        (lambda seen, memory: uniform(seen), np.zeros(2), "the probabilities and the memory"),
        (lambda seen, memory: (3 * uniform(seen), memory), np.zeros(2), "is no distribution"),
        (lambda seen, memory: (uniform(seen)[:, :2], memory), np.zeros(2), "must give 3 prob"),
        (lambda seen, memory: (uniform(seen), memory[0]), np.zeros(2), "in the shapes"),
        (lambda seen, memory: (uniform(seen), memory), "none", "arrays of numbers"),
    ],
)
def test_a_mistake_in_a_recurrent_is_named(step, memory, message):
    with refused(message):
        decpomdp.evaluate("tiger", decpomdp.Recurrent(step, memory), 3)


def test_a_forbidden_action_is_refused_unless_it_is_masked():
    model = MODELS[5]
    team = [decpomdp.Recurrent(network.step, np.zeros(4)) for network in networks(model, 3, False)]
    with refused("may not take action"):
        decpomdp.evaluate(model, team, 3)


def agent_for_commands():
    return tigers(40)


def short_agent():
    return tigers(3)


def test_commands_take_a_recurrent_from_a_function(cli, tmp_path):
    long, short = "test_recurrent:agent_for_commands", "test_recurrent:short_agent"
    drawn = cli("show", long, "--model", "tiger", "--horizon", 40, "--steps", 2)
    assert "steps 1 to 2 of 40" in drawn
    assert "listen (" in drawn
    assert "give --model" in cli("show", long, status=2)
    assert "step 40 of 40" in cli("replay", "tiger", long, "--horizon", 40)
    found = json.loads(cli("evaluate", "tiger", short, "--horizon", 3, "--json"))
    assert found["exact"] == decpomdp.evaluate("tiger", tigers(3), 3).exact
    cli("report", "tiger", "--horizon", 3, "--policy", short, "--points", 1)
    assert f"The policy of {short}" in (tmp_path / "report.html").read_text()
