"""Wrappers and teammates can change the problem of an env, which is then heeded or refused."""

import random

import gymnasium
import pytest
from conftest import refused
from pettingzoo.utils.conversions import aec_to_parallel
from pettingzoo.utils.wrappers import BaseWrapper, MultiEpisodeParallelEnv

import decpomdp


class RandomController:
    def __init__(self):
        self.rng = random.Random(0)

    def reset(self):
        pass

    def act(self, observation):
        return self.rng.randrange(3)


@pytest.mark.parametrize("use", [decpomdp.solve, decpomdp.bound, decpomdp.compare, decpomdp.learn])
def test_an_agent_env_is_not_taken_for_its_model(use):
    """Beside a random teammate the most is -125.33, and the whole team can earn 4.80."""
    env = decpomdp.agent_env("tiger", 4, agent="agent_0", teammates={"agent_1": RandomController()})
    for given in (env, gymnasium.wrappers.RecordEpisodeStatistics(env)):
        with refused("one agent's problem beside its teammates"):
            use(given, 4)


def test_evaluating_in_an_agent_env_heeds_the_teammates():
    """Listening beside a random teammate earns (-2 - 101 + 9) / 3 a step."""
    env = decpomdp.agent_env("tiger", 4, agent="agent_0", teammates={"agent_1": RandomController()})
    listen = decpomdp.FiniteMemory(lambda step, seen: [1, 0, 0])
    with refused("give it the teammates too"):
        decpomdp.evaluate(env, listen, 4)
    evaluation = decpomdp.evaluate(
        env.model, {"agent_0": listen, "agent_1": RandomController()}, 4, episodes=1000
    )
    assert evaluation.value == pytest.approx(4 * -94 / 3, abs=4 * evaluation.value_error)


def test_solving_a_wrapped_env_heeds_its_rewards():
    """Two steps of tiger are worth -4, and so -24 under a wrapper that takes 10 from each one."""
    env = gymnasium.wrappers.TransformReward(
        decpomdp.gym_env("tiger", 2), lambda reward: reward - 10
    )
    solution = decpomdp.solve(env, 2, threads=1)
    assert (solution.value, solution.optimal) == (pytest.approx(-24), True)
    assert decpomdp.evaluate(env, solution, env=env, episodes=10).mean == -24


class ChangingWrapper(gymnasium.Wrapper):
    """Calls change(wrapper, result) after each step, with the result as a list to write into."""

    def __init__(self, change, problem="tiger"):
        super().__init__(decpomdp.gym_env(problem, 3))
        self.change = change
        self.steps = 0

    def step(self, action):
        self.steps += 1
        self.action = action
        result = [*super().step(action)]
        self.change(self, result)
        return tuple(result)


def changing(index, new_value, problem="tiger"):
    """Wrap an env so that one entry of each step's result becomes new_value(wrapper, old)."""
    return ChangingWrapper(
        lambda env, result: result.__setitem__(index, new_value(env, result[index])), problem
    )


def test_a_wrapper_that_changes_nothing_costs_nothing_and_is_left_as_it_was():
    env = changing(1, lambda env, reward: reward, "box_pushing")
    assert decpomdp.solve(env, 3).value == decpomdp.solve("box_pushing", 3).value
    assert (env.steps, env.unwrapped.episode.started) == (0, False)


@pytest.mark.slow
def test_a_bonus_in_one_far_state_is_found():
    model = decpomdp.load("box_pushing")
    far = model.table.next_state[-1]
    env = changing(1, lambda env, reward: reward + 7 * env.unwrapped.state()[far], "box_pushing")
    gained = decpomdp.gym_env(env).model.table.reward - model.table.reward
    assert gained.max() == pytest.approx(7)
    assert gained[model.table.next_state != far] == pytest.approx(0, abs=1e-4)  # float32


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (changing(1, lambda env, reward: reward + (env.unwrapped.episode.time == 3)), "the time"),
        (changing(1, lambda env, reward: reward + random.random()), "or chance"),
        (changing(0, lambda env, seen: (seen[0], "?")), "hides from an agent"),
        (changing(0, lambda env, seen: [seen] * 2), "shows an agent more"),
        (changing(0, lambda env, seen: (1 - seen[0], seen[1])), "a policy would misread"),
        (MultiEpisodeParallelEnv(decpomdp.parallel_env("tiger", 3), 2), "when episodes end"),
        (changing(2, lambda env, ended: ended or env.action == (1, 1)), "when episodes end"),
        (
            gymnasium.wrappers.TransformAction(decpomdp.gym_env("tiger"), lambda _: (0, 0), None),
            "actions",
        ),
        (gymnasium.make("decpomdp/tiger-v0", max_episode_steps=2), "knows the first 2 steps"),
        (
            gymnasium.wrappers.vector.ClipReward(decpomdp.vector_env("tiger", num_envs=2), -1),
            "vector",
        ),
    ],
)
def test_a_wrapper_that_makes_another_problem_is_refused(env, message):
    with refused(message):
        decpomdp.solve(env, 3)


def test_the_rewards_of_a_subclass_or_of_a_replaced_step_count():
    class Costly(type(decpomdp.gym_env("tiger"))):
        def step(self, action):
            seen, reward, *rest = super().step(action)
            return seen, reward - 10, *rest

    patched = decpomdp.gym_env("tiger", 2)
    step = patched.step

    def costly_step(action):
        seen, reward, *rest = step(action)
        return seen, reward - 10, *rest

    patched.step = costly_step
    for env in (Costly("tiger", 2), patched):
        assert decpomdp.solve(env, 2).value == pytest.approx(-24)


def test_a_parallel_env_made_from_an_aec_env_pays_its_rewards_and_not_those_of_last():
    class Doubled(BaseWrapper):
        @property
        def rewards(self):
            return {agent: 2 * reward for agent, reward in self.env.rewards.items()}

    env = aec_to_parallel(Doubled(decpomdp.aec_env("tiger", 2)))
    env.reset()
    assert env.step(dict.fromkeys(env.agents, 0))[1]["agent_0"] == -4
    assert decpomdp.solve(env, 2).value == pytest.approx(-8)


def test_a_wrapped_env_keeps_its_horizon():
    evaluation = decpomdp.evaluate(
        gymnasium.make("decpomdp/tiger-v0", horizon=4), "random", episodes=9
    )
    assert evaluation.exact == decpomdp.evaluate("tiger", "random", 4, episodes=9).exact


def test_an_env_that_cuts_its_episodes_leaves_the_horizon_open():
    with refused("has the horizon 10, and cuts its episodes after 4 steps"):
        decpomdp.evaluate(decpomdp.parallel_env("tiger", 10, max_cycles=4), "random")
    with refused("has the horizon 10, and cuts its episodes after 4 steps"):
        decpomdp.evaluate(gymnasium.wrappers.TimeLimit(decpomdp.gym_env("tiger", 10), 4), "random")
