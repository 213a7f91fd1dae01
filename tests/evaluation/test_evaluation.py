import itertools
from functools import cache

import numpy as np
import pytest
from conftest import built_in, refused
from references import CASES, best_alone, plain_value, random_model, solved_case

import decpomdp
from decpomdp import FiniteMemory, evaluate
from decpomdp.envs.models.names import split
from decpomdp.evaluation.result import evaluation_of
from decpomdp.planners.values.value import Value
from decpomdp.policies.graph import Graph, unrolled

TURNS = itertools.cycle([0, 1])


def random_team(model, seed, history=2, own_actions=False):
    def policy(agent):
        @cache
        def probabilities(step, *memory):
            rng = np.random.default_rng([seed, agent, step, *(np.ravel(memory) + 1)])
            return rng.dirichlet(np.full(len(model.actions[agent]), 0.5))

        return FiniteMemory(probabilities, history, own_actions)

    return [policy(agent) for agent in range(len(model.agents))]


def all_returns(model, team, horizon):
    """The probability and the return of every trajectory."""
    first = tuple(((len(names),) * 2, (-1, -1)) for names in model.observations)
    paths = [(chance, 0.0, state, first) for state, chance in enumerate(model.start) if chance]
    for step in range(horizon):
        earlier, paths = paths, []
        for chance, total, state, memories in earlier:
            odds = [
                policy.probabilities(step, *memory[: 1 + policy.own_actions])
                for policy, memory in zip(team, memories, strict=True)
            ]
            for actions in itertools.product(*(range(len(row)) for row in odds)):
                weight = chance * np.prod(
                    [row[action] for row, action in zip(odds, actions, strict=True)]
                )
                for arrival, joint, probability, reward in model.outcomes(state, actions):
                    latest = zip(
                        memories,
                        split(joint, model.spaces.observation_counts),
                        actions,
                        strict=True,
                    )
                    following = tuple(
                        ((seen, past[0]), (action, done[0]))
                        for (past, done), seen, action in latest
                    )
                    paths.append(
                        (
                            weight * probability,
                            total + model.discount**step * reward,
                            arrival,
                            following,
                        )
                    )
    return np.array([path[:2] for path in paths]).T


@pytest.mark.parametrize(
    ("seed", "sizes", "horizon"),
    [(1, ((2,), (2,)), 4), (5, ((2, 2), (2, 1)), 3), (3, ((2, 1, 2), (2, 2, 1)), 2)],
)
@pytest.mark.parametrize("own_actions", [False, True])
def test_exact_mean_and_deviation_equal_an_enumeration(seed, sizes, horizon, own_actions):
    model = random_model(seed, *sizes, states=2)
    team = random_team(model, seed, own_actions=own_actions)
    chance, total = all_returns(model, team, horizon)
    found = evaluate(model, team, horizon, episodes=2)
    assert found.exact == pytest.approx(chance @ total)
    assert found.exact_deviation == pytest.approx(np.sqrt(chance @ (total - found.exact) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "shape"), CASES)
@pytest.mark.parametrize("env", [None, True], ids=["compiled", "real env"])
def test_monte_carlo_agrees_with_exact(seed, shape, env):
    model = random_model(seed, *shape[:2])
    planned = decpomdp.solve(model, 5, "imbdp", recursion=0).policy
    assert evaluate(model, planned, episodes=2).exact == pytest.approx(plain_value(model, planned))
    for policy in (planned, "random", random_team(model, seed, own_actions=seed == 1)):
        found = evaluate(model, policy, 5, episodes=400 if env else 50_000, seed=seed, env=env)
        assert found.agrees
        assert found.standard_error * found.episodes**0.5 == pytest.approx(
            found.exact_deviation, rel=0.25
        )


def test_an_altered_env_is_caught():
    policy = decpomdp.solve("tiger", 3, "maa").policy
    assert evaluate("tiger", policy, env=decpomdp.parallel_env("tiger", 3)).agrees
    assert (
        evaluate("tiger", policy, env=decpomdp.parallel_env("tiger", 3, accuracy=0.8)).agrees
        is False
    )


@pytest.mark.slow
def test_intervals_cover_the_exact_value_95_times_in_100():
    model = random_model(0)
    team = random_team(model, 0, history=1)
    trials = [evaluate(model, team, 3, episodes=100, seed=seed) for seed in range(1000)]
    assert (
        0.93
        <= np.mean([found.interval[0] <= found.exact <= found.interval[1] for found in trials])
        <= 0.97
    )


class Counting:
    """Opens a door once it has heard one side twice more than the other."""

    def reset(self):
        self.balance = 0

    def act(self, observation):
        self.balance += {0: 1, 1: -1, 2: 0}[observation] * (
            abs(self.balance) < 2
        ) - self.balance * (abs(self.balance) == 2)
        return {2: 2, -2: 1}.get(self.balance, 0)


@pytest.mark.slow
def test_a_deterministic_controller_is_unrolled_up_to_the_limit():
    team = {"agent_0": Counting(), "agent_1": Counting()}
    assert evaluate("tiger", team, 3, episodes=10).exact is None
    assert evaluate("tiger", team, 3, deterministic=True).exact == pytest.approx(5.1908125)
    assert evaluate("tiger", team, 7, deterministic=True, env=True, episodes=3000).agrees
    policy = decpomdp.as_policy("tiger", team, 7)
    assert plain_value(built_in("tiger"), policy) == pytest.approx(
        evaluate("tiger", team, 7, deterministic=True).exact
    )
    assert decpomdp.solve("tiger", 7, start=policy, effort=0.01).value >= plain_value(
        built_in("tiger"), policy
    )


def test_past_the_limits_only_monte_carlo_is_left(monkeypatch):
    monkeypatch.setattr("decpomdp.evaluation.agents.controllers.MOST_CALLS", 50)
    monkeypatch.setattr("decpomdp.planners.values.value.MOST_ENTRIES", 16)
    monkeypatch.setattr("decpomdp.planners.values.interleaving.fits", lambda *_: False)
    assert (
        evaluate("tiger", [Counting(), Counting()], 9, deterministic=True, episodes=10).exact
        is None
    )
    assert evaluate("box_pushing", "random", 9, episodes=10).agrees is None


@pytest.mark.parametrize(
    "options", [{}, {"observation": "one_hot", "history": 2, "own_actions": True}]
)
def test_unrolling_a_planned_policy_gives_its_value(options):
    solution = decpomdp.solve(built_in("box_pushing"), 6, "imbdp")
    found = evaluate(
        built_in("box_pushing"), solution.policy.controllers(), 6, episodes=300, env=True, **options
    )
    assert (found.exact, found.agrees) == (pytest.approx(solution.value), True)


def test_each_agent_is_given_only_its_own_observations():
    model, seen = random_model(0, (2, 2), (1, 5)), [set(), set()]
    evaluate(
        model,
        [lambda observation, log=log: log.add(int(observation)) or 0 for log in seen],
        4,
        episodes=300,
    )
    assert seen == [{0, 1}, set(range(6))]


@pytest.mark.slow
def test_one_hot_policies_see_what_the_env_shows():
    weights = np.random.default_rng(0).normal(size=(2 * 6 + 5, 3))
    options = {"history": 2, "own_actions": True}
    declared = FiniteMemory(
        lambda vectors: np.eye(3)[(vectors @ weights).argmax(axis=1)], one_hot=True, **options
    )
    plain = [lambda vector: (vector @ weights).argmax()] * 2
    expected = evaluate(
        "tiger", plain, 4, deterministic=True, observation="one_hot", **options
    ).exact
    assert evaluate("tiger", declared, 4).exact == pytest.approx(expected)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ([lambda _: 0, lambda _: 7], {}, "7 is no action of agent_1"),
        ([lambda _: 0, lambda _: None], {"deterministic": True}, "None is no action of agent_1"),
        ([Counting()] * 2, {}, "share one controller"),
        ({"agent_0": "random"}, {}, "a policy for each of"),
        (FiniteMemory(lambda *_: [0.5, 0.5]), {}, "agent_0 at step 0 must give 3 probabilities"),
        (FiniteMemory(lambda *_: [np.nan, 0.5, 0.5]), {}, "no distribution"),
        ("random", {"horizon": None}, "no horizon of its own"),
        ("random", {"episodes": 1}, "episodes must be at least 2"),
        ("random", {"histroy": 2}, "Did you mean 'history'"),
    ],
)
def test_bad_policies_are_named(policy, options, message):
    with refused(message):
        evaluate("tiger", policy, **{"horizon": 3} | options)


def test_a_broken_promise_leaves_only_the_episodes():
    fickle = [lambda _: next(TURNS)] * 2
    found = evaluate("tiger", fickle, 3, deterministic=True, episodes=100)
    assert (found.exact, "is not deterministic" in found.reason) == (None, True)
    with refused("not deterministic"):
        decpomdp.as_policy("tiger", fickle, 3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "shape"), CASES)
def test_solo_gains_are_real_and_nearly_all_there_is(seed, shape):
    model, horizon, _ = solved_case(seed, shape)
    policy = decpomdp.as_policy(model, random_team(model, seed), horizon)
    for agent, gain in enumerate(decpomdp.solo_gains(model, policy).values()):
        most = best_alone(model, policy, agent) - plain_value(model, policy)
        assert 0.95 * most - 1e-9 <= gain <= most + 1e-9


def test_an_equilibrium_has_no_solo_gain_but_random_has():
    assert decpomdp.solo_gains("tiger", decpomdp.solve("tiger", 4, "jesp", restarts=1).policy) == {
        "agent_0": 0,
        "agent_1": 0,
    }
    listening = evaluate(
        "tiger", {"agent_0": FiniteMemory(lambda *_: [1, 0, 0]), "agent_1": "random"}, 1
    ).exact
    assert decpomdp.solo_gains("tiger", "random", 1)["agent_0"] == pytest.approx(
        listening - evaluate("tiger", "random", 1).exact
    )


@pytest.mark.parametrize("learner", ["iql", "vdn"])
def test_learners_learn(learner):
    alone = decpomdp.load("tiger", agents=1)
    policy = decpomdp.learn(alone, 3, learner, learning_rate=0.005, training_episodes=400_000)
    assert evaluate(alone, policy).exact == pytest.approx(decpomdp.solve(alone, 3, "maa").value)
    team = evaluate(
        "grid_small", decpomdp.learn("grid_small", 4, learner, training_episodes=50_000)
    )
    assert (team.exact > 2.0, team.memory) == (True, 2)  # random earns 0.68, and the best 2.24


def test_the_interval_of_a_few_episodes_is_students():
    found = evaluation_of(built_in("tiger"), 1, Value.exact(3, 1), np.array([1.0, 2, 6]), None)
    width = 4.302653 * np.sqrt(7 / 3)  # the quantile with two degrees of freedom
    assert found.interval == pytest.approx((3 - width, 3 + width))


def test_episodes_that_all_miss_a_rare_event_still_agree():
    lottery = decpomdp.Model.from_rules(
        0,
        lambda *_: [(0, (0,), 1 - 1e-6, 0), (0, (1,), 1e-6, 1e6)],
        actions=[1],
        observations=[2],
    )
    found = evaluate(lottery, "random", 1, episodes=100)
    assert (found.exact, found.mean, found.agrees) == (pytest.approx(1), 0, True)


def test_a_team_has_its_longest_memory():
    team = [FiniteMemory(lambda *_: [1, 0, 0], history=3), "random"]
    assert evaluate("tiger", team, 2, episodes=2).memory == 3


def test_a_stochastic_policy_is_made_greedy_only_on_request():
    leaning = FiniteMemory(lambda *_: [0.6, 0.3, 0.1])
    policy = decpomdp.as_policy("tiger", leaning, 3, stochastic=True)
    for team in (leaning, policy):
        assert evaluate("tiger", team, 3, episodes=2, deterministic=True).exact == pytest.approx(-6)
        assert evaluate("tiger", team, 3, episodes=2).exact < -50
    assert evaluate("tiger", policy.controllers(), 3, episodes=2).exact is None


def test_a_graph_need_not_start_at_its_first_node():
    """Node 0 opens a door for ever, and node 1 listens for ever."""
    graph = Graph(np.arange(3), np.array([1, 0]), np.ones(2), np.array([[0, 0], [1, 1]]), start=1)
    policy = decpomdp.Policy(built_in("tiger").spaces, (graph, graph), np.inf)
    assert evaluate("tiger", policy, 2, episodes=2).exact == pytest.approx(-4)
    assert (unrolled(graph, 2).start, unrolled(graph, 2).action.tolist()) == (0, [0, 0])
    assert decpomdp.solo_gains("tiger", policy, 2) == {"agent_0": 0, "agent_1": 0}
    opening = decpomdp.Policy(policy.spaces, (graph._replace(start=0), graph), np.inf)
    assert decpomdp.solo_gains("tiger", opening, 1) == pytest.approx({"agent_0": 44, "agent_1": 31})


def test_a_controller_remembers_its_own_action_in_the_real_env():
    def repeat(step, _, done):
        return np.eye(2)[done[0]] if step else [0.5, 0.5]

    model = decpomdp.Model.from_rules(
        0,
        lambda state, actions: [(actions[0] + 1, (0,), 1, float(state == actions[0] + 1))],
        actions=[2],
        observations=[1],
    )
    found = evaluate(model, FiniteMemory(repeat, own_actions=True), 2, episodes=30, env=True)
    assert (found.exact, found.mean) == (1, 1)


def test_unrolling_meets_the_observations_that_only_some_actions_bring():
    model = decpomdp.Model.from_rules(
        0, lambda _, actions: [(0, actions, 1, actions[0])], actions=[3], observations=[3]
    )
    counting = [lambda seen: (1, 2, 0, 1)[seen]]
    assert evaluate(model, counting, 5, deterministic=True, episodes=2).exact == 1 + 2 + 0 + 1 + 2
