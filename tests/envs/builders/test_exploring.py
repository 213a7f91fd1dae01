"""Model.from_env on envs of every kind, in one process or several, and on the command line."""

import multiprocessing
import os
import random
import subprocess
import sys
import threading
from functools import cache, partial

import numpy as np
import pytest
import user_envs
from conftest import ROOT, built_in, refused
from gymnasium import spaces
from user_envs import Corridor, Doors, Relay

import decpomdp
from decpomdp import Model
from decpomdp.envs.builders.exploring import workers
from decpomdp.envs.models.values import from_json, text_of, to_json

explore = partial(Model.from_env, samples=6000)
needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="workers need fork"
)


@cache
def doors():
    model = explore(Doors, 3)
    return model, decpomdp.solve(model, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "Doors",
        "WithGlobalNoise",
        "WithHiddenNoise",
        "WithClosure",
        "WithViews",
        "WithSharedState",
        "WithCoroutine",
        "WithMemory",
    ],
)
def test_the_plan_earns_its_value_however_the_env_is_written(kind):
    make, before = getattr(user_envs, kind), random.getstate()
    model = explore(make, 3)
    assert (random.getstate(), model.estimated, len(model.states)) == (before, True, 7)
    solution = decpomdp.solve(model, 3)
    assert solution.value == pytest.approx(0.8, abs=0.06)
    found = decpomdp.evaluate(model, solution.policy, env=make(), episodes=1000)
    assert (found.mean, found.unknown_observations) == (pytest.approx(0.8, abs=0.07), 0)


@pytest.mark.slow
def test_native_controllers_play_the_env_by_its_own_names_and_values():
    (model, solution), env, wins = doors(), Doors(accuracy=1.0), 0
    controllers = solution.policy.controllers(model, native=True)
    for seed in range(20):
        observations, _ = env.reset(seed=seed)
        for controller in controllers.values():
            controller.reset()
        while env.agents:
            observations, rewards, *_ = env.step(
                {agent: controllers[agent].act(observations[agent]) for agent in env.agents}
            )
        wins += rewards["walker"]
    assert wins == 20


def test_every_result_says_that_it_is_estimated():
    model, solution = doors()
    assert (solution.estimated, solution.optimal, solution.stopped) == (True, False, "finished")
    assert abs(solution.value - 0.8) <= 4 * solution.value_error < 0.04
    table = decpomdp.compare(model, 3, episodes=100)
    results = decpomdp.bound(model, 3), decpomdp.evaluate(model, "random"), *table.rows
    assert all(result.estimated for result in results)
    assert all("estimated" in str(printed) for printed in (model, solution, table))
    for use in (decpomdp.solve, decpomdp.bound, decpomdp.learn, decpomdp.parallel_env):
        with refused("horizon 4 is too long: this model knows the first 3 steps"):
            use(model, 4)


@pytest.mark.slow
def test_a_learner_of_the_users_own_gets_native_values():
    def scout(seen):
        return 1 if seen["action_mask"][0] else 2 + (seen["observation"][0] > 0.15)

    def walker(seen):
        return 1 if seen["action_mask"][0] else max(round(10 * seen["observation"][0]), 2)

    model, team = doors()[0], {"scout": scout, "walker": walker}
    found = decpomdp.evaluate(model, team, env=Doors(), deterministic=True, episodes=500)
    assert (found.exact, found.mean) == pytest.approx((0.8, 0.8), abs=0.07)
    options = {"deterministic": True, "diagnose": True, "episodes": 100}
    row = decpomdp.compare(model, 3, {"mine": team}, env=Doors(), **options).rows[1]
    assert (row.exact, row.score, row.solo_gain) == (found.exact, pytest.approx(1), 0)
    indexed = decpomdp.evaluate(model, doors()[1], env=Doors(), observation="one_hot", episodes=300)
    assert indexed.mean > 0.7
    with refused("env is not the one that this model was explored from"):
        decpomdp.evaluate(model, "random", env=Corridor())


@pytest.mark.slow
@pytest.mark.parametrize(("team_reward", "value"), [("mean", 1.7), ("sum", 3.4)])
def test_a_deterministic_env_that_is_declared_so_gives_an_exact_model(team_reward, value):
    model = explore(Corridor, 5, team_reward=team_reward, deterministic=True)
    solution = decpomdp.solve(model, 5)
    assert (model.estimated, solution.optimal) == (False, True)
    assert solution.value == pytest.approx(value)
    assert decpomdp.evaluate(model, solution, env=Corridor(), episodes=2).mean == pytest.approx(
        value
    )
    assert explore(Corridor, 5).estimated


@pytest.mark.slow
def test_a_random_env_that_is_declared_deterministic_is_noticed():
    with pytest.warns(UserWarning, match="random in spite of deterministic=True"):
        assert explore(partial(Corridor, slip=0.02), 5, deterministic=True).estimated


@pytest.mark.slow
def test_a_time_limit_at_the_horizon_is_no_end_of_a_state_but_an_earlier_one_is_noticed():
    make = partial(Corridor, limit=4, slip=0.5)
    assert decpomdp.solve(explore(make, 4), 4).value == pytest.approx(2 * 5 / 16 - 0.3875, abs=0.12)
    with refused("key leaves something out.*a count of the steps"):
        explore(make, 6, Corridor.state)
    with pytest.warns(UserWarning, match="so the key also has env.time$"):
        assert len(explore(make, 6).states) == 10
    assert len(explore(make, 6, lambda env: (env.place, env.time)).states) == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "key", "message"),
    [
        (Doors, lambda env: env.time, r"It is \d after reset\(seed=\d+\).* and also after reset"),
        (Corridor, lambda env: env.place > 0, "key leaves something out"),
        (
            partial(decpomdp.parallel_env, "tiger", 3, tiger_cost=0.0, treasure=0.0),
            lambda env: 0,
            "shows",
        ),
    ],
    ids=["a hidden side", "a count", "only probabilities differ"],
)
def test_a_key_that_leaves_something_out_is_refused(make, key, message):
    with refused(message):
        explore(make, 3, key, samples=60_000)


class PaidAtTimeLimit(Corridor):
    """Pays 10 for one move in one place at the time limit, besides the rise of a float32 score."""

    def step(self, actions):
        before = np.float32(0.1) * np.float32(self.time)
        seen, _, won, cut, info = super().step(actions)
        bonus = cut and self.place == 17 and actions[1].all() and actions[0]
        return seen, np.float32(0.1) * np.float32(self.time) - before + 10 * bonus, won, cut, info


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_rare_reward_at_the_time_limit_is_noticed_and_rounding_is_not(seed):
    make = partial(PaidAtTimeLimit, length=40, limit=30)
    assert not explore(make, 29, deterministic=True, seed=seed).estimated
    with refused("key leaves something out.*earns 0.1 in one and 10.1 in the other"):
        explore(make, 30, PaidAtTimeLimit.state, deterministic=True, seed=seed)


def test_a_reset_that_always_takes_one_seed_is_refused():
    class Stuck(Doors):
        def reset(self, seed=None, options=None):
            return super().reset(42)

    with refused("the same seed every time"):
        explore(Stuck, 3)


@pytest.mark.slow
def test_a_mask_for_each_part_of_an_action_is_read_so():
    class Masked(Corridor):
        def observe(self):
            return self.place, {"action_mask": (np.int8([1, 1]), np.int8([1, 0]))}

    model = explore(Masked, 3)
    second = decpomdp.solve(model, 3).policy.controllers(model, native=True)["agent_1"]
    assert model.masks[1].tolist().count([True, False, True, False]) == 1
    assert second.act(Masked().reset()[0][1]).tolist() == [1, 0]


@pytest.mark.slow
def test_an_env_of_turns_is_played_in_its_own_loop():
    class ObservedRelay(Relay):
        def state(self):
            return self.card, self.phase, self.waited

        def observe(self, agent):
            return super().observe(agent) if agent == 7 else self.waited

        def reset(self, seed=None, options=None):
            super().reset(seed)
            self.waited = 0

        def step(self, action):
            super().step(action)
            self.waited += 1

    assert decpomdp.solve(explore(Relay, 3), 3).value == pytest.approx(0.5, abs=0.04)
    model = explore(ObservedRelay, 3)
    solution, env = decpomdp.solve(model, 3), ObservedRelay()
    controllers = solution.policy.controllers(model, native=True)
    assert (solution.value, [*controllers]) == (pytest.approx(1), [7, 9])
    for _ in range(20):
        env.reset()
        for controller in controllers.values():
            controller.reset()
        for agent in env.agent_iter():
            observation, reward, over, *_ = env.last()
            env.step(None if over else controllers[agent].act(observation))
        assert reward == 1
    assert decpomdp.evaluate(model, controllers, 3, env=ObservedRelay(), episodes=50).mean == 1
    assert decpomdp.evaluate(
        model, "random", env=ObservedRelay(), episodes=1000
    ).mean == pytest.approx(0.5, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parallel_env", "aec_env", "gym_env"])
@pytest.mark.parametrize(("name", "horizon"), [("recycling", 3), ("tiny_hanabi", 2)])
def test_our_own_envs_give_back_their_tables(kind, name, horizon):
    true = built_in(name)
    make = partial(getattr(decpomdp, kind), true, horizon)
    model = explore(make, horizon, lambda env: env.state()[: len(true.states)].argmax())
    non_terminal = true.conditions.non_terminal(true.flatten().names)
    for state in np.flatnonzero(non_terminal):
        for joint in range(true.spaces.joint_actions):
            expected = {
                str(outcome.next_state) if non_terminal[outcome.next_state] else "(end)": outcome
                for outcome in true.outcomes(state, joint)
            }
            found = {
                model.states[outcome.next_state]: outcome
                for outcome in model.outcomes(str(state), joint)
            }
            assert found.keys() <= expected.keys()
            for key, outcome in expected.items():
                probability, reward = found[key][2:] if key in found else (0, outcome.reward)
                assert probability == pytest.approx(outcome.probability, abs=0.25)
                assert reward == outcome.reward
    plan = decpomdp.solve(model, horizon).policy.controllers(model, native=True)
    value = decpomdp.evaluate(true, plan, horizon, deterministic=True).exact
    assert value == pytest.approx(decpomdp.solve(true, horizon).value, rel=0.01)


def test_an_observation_that_was_never_met_counts_as_the_nearest():
    class Moved(Corridor):
        def observe(self):
            return np.array([self.place, 7 + (self.place == 1)]), "blind"

    model = explore(Corridor, 4)
    solution = decpomdp.solve(model, 4)
    found = decpomdp.evaluate(model, solution, env=Moved(), episodes=10)
    assert (found.mean, found.unknown_observations) == (pytest.approx(solution.value), 10)
    lookup = model.native_values.observation_lookups[0]
    assert lookup.values[lookup.nearest([2, 9])].tolist() == [2, 7]


@pytest.mark.slow
def test_the_model_is_the_same_on_any_number_of_cores(monkeypatch):
    class Local(Doors):
        pass

    monkeypatch.setattr(workers, "SECONDS_BEFORE_FORKING", -1)
    found = [
        explore(lambda: Local(), 3, processes=count, seed=seed)
        for count, seed in ((1, 0), (2, 0), (1, 1))
    ]
    assert found[0].fingerprint == found[1].fingerprint != found[2].fingerprint


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT / 'tests')!r})\n"
        "import decpomdp, user_envs; print('once')\n"
        "print(decpomdp.Model.from_env(user_envs.Doors, 3, processes=2))"
    )
    printed = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True
    )
    assert printed.stdout.count("once") == 1
    assert "7 states" in printed.stdout
    assert printed.stderr == ""


def test_an_error_in_the_env_comes_through_from_any_process(monkeypatch):
    class Faulty(Doors):
        def advance(self):
            raise ZeroDivisionError("mine")

    monkeypatch.setattr(workers, "SECONDS_BEFORE_FORKING", -1)
    with pytest.raises(ZeroDivisionError, match="mine"):
        explore(Faulty, 3, processes=2)


def doors_that_fail_in_workers(fail):
    parent = os.getpid()

    class Failing(Doors):
        def advance(self):
            if os.getpid() != parent:
                fail()
            super().advance()

    return Failing


@pytest.mark.slow
@needs_fork
def test_exploring_goes_on_alone_if_its_workers_hang(monkeypatch):
    """Workers hang where the env waits for a thread of its library, which a fork does not have."""
    monkeypatch.setattr(workers, "SECONDS_BEFORE_FORKING", -1)
    monkeypatch.setattr(workers, "MAX_SECONDS_WITHOUT_STEP", 0.5)
    make = doors_that_fail_in_workers(lambda: threading.Event().wait())
    other_children = multiprocessing.active_children()
    assert explore(make, 2, processes=2).fingerprint == explore(make, 2, processes=1).fingerprint
    assert multiprocessing.active_children() == other_children


@needs_fork
def test_the_death_of_a_worker_is_reported(monkeypatch):
    monkeypatch.setattr(workers, "SECONDS_BEFORE_FORKING", -1)
    with refused("a process died while it ran the env"):
        explore(doors_that_fail_in_workers(lambda: os._exit(1)), 2, processes=2)


class WithBoxActions(Corridor):
    action_space = spaces.Tuple([spaces.Box(0, 1)])


class WithBadReward(Corridor):
    def step(self, actions):
        return self.observe(), self.length, False, False, {}


class WithHiddenMask(Relay):
    def observe(self, agent):
        return 0


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (Doors(), {}, "make_env must be a function"),
        (lambda: 5, {}, "expected a PettingZoo parallel or AEC env"),
        (WithBoxActions, {}, "agent_0 acts in Box.*not Discrete"),
        (
            type("Mute", (Corridor,), {"state": None}),
            {},
            "has no state.., so from_env needs `state`",
        ),
        (partial(WithBadReward, None), {}, "the reward None, which is not one finite number"),
        (partial(WithBadReward, [0, -np.inf]), {}, "the reward -inf"),
        (Doors, {"team_reward": "max"}, "unknown team_reward"),
        (Doors, {"max_states": 4}, "more than max_states=4 states within 2 steps.*shorter horizon"),
        (WithHiddenMask, {}, "must follow from its latest observation"),
        (
            type("Claims", (Relay,), {"metadata": {"is_parallelizable": True}}),
            {},
            "Set that to False|set that to False",
        ),
    ],
)
def test_what_cannot_be_explored_is_named(make, options, message):
    with refused(message):
        explore(make, 3, **options)


def test_texts_follow_contents_and_survive_json():
    equal = [np.float32([0.1, 2]), np.array([0.1, 2.0]), [0.1, 2], (0.1, np.int8(2))]
    assert {*map(text_of, equal)} == {"[0.1 2]"}
    big = np.zeros((30, 30), np.uint8)
    values = [
        1,
        "1",
        b"1",
        None,
        [1],
        [[1]],
        {"a": 1},
        {1: "a"},
        frozenset([1]),
        np.float32(0.1),
        0.5,
    ]
    values += [
        big,
        big + 1,
        big.ravel(),
        "x" * 500,
        "x" * 501,
        Corridor(3),
        Corridor(4),
        float("nan"),
    ]
    texts = [*map(text_of, values)]
    assert len({*texts}) == len(values)
    assert [text_of(from_json(to_json(value))) for value in values] == texts


@pytest.mark.slow
def test_the_command_line_takes_a_function(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    name = "user_envs:Corridor"
    printed = cli("solve", name, "--horizon", 3, "--set", "length=2", "--output", "plan.json")
    assert "1.8 (in the env, estimated; standard error 0)" in printed
    assert "1.8 (in the estimated model, where the plan earns 1.8)" in printed
    assert "1.8 ± " in cli(
        "evaluate", name, "plan.json", "--set", "length=2", "--env", "--episodes", 5
    )
    cli("export", name, "env.npz", "--horizon", 3, "--set", "length=2")
    assert '"estimated": true, "value_error": 0.0' in cli(
        "solve", "env.npz", "--horizon", 3, "--json"
    )
    for command in (
        ["bound", "--horizon", 3],
        ["info"],
        ["evaluate", "plan.json"],
        ["compare", "--horizon", 2],
    ):
        assert "the upper bound holds for the model alone" in cli(
            command[0], "env.npz", *command[1:]
        )
    assert "states" in cli("info", "decpomdp.envs.problems.tiger:tiger", "--set", "agents=3")
    for model, message in (
        (name, "say with --horizon"),
        ("user_envs:Nothing", "user_envs has no Nothing"),
        ("absent.module:make", "No module named 'absent'"),
        ("os:getcwd", "must return a Model or an env"),
        ("user_envs:np.pi", "not a callable"),
    ):
        assert message in cli("info", model, status=2)
