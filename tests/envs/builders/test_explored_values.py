"""Values of explored envs are right, or say that they are estimates, however the env misleads."""

import itertools
import random
from collections import deque
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import refused
from gymnasium.spaces import Discrete
from pettingzoo import AECEnv, ParallelEnv

import decpomdp


def explore(env, horizon, samples=3000, **options):
    return decpomdp.Model.from_env(env, horizon, samples=samples, processes=1, **options)


def assert_covers(solution, truth, slack=1e-6):
    """Assert that the value is right, or is an estimate whose error reaches the truth."""
    reach = 4 * solution.value_error if solution.estimated and not solution.optimal else 0
    assert abs(solution.value - truth) <= reach + slack < np.inf, (
        f"{solution}, but the truth is {truth:.6g}"
    )


def episode_return(env, controllers, horizon, seed=None):
    """Play one episode of a parallel env, and return what the team earned."""
    (seen, _), total = env.reset(seed=seed), 0
    for controller in controllers.values():
        controller.reset()
    for _ in range(horizon):
        if env.agents:
            seen, rewards, *_ = env.step(
                {agent: controllers[agent].act(seen[agent]) for agent in env.agents}
            )
            total += np.mean([*rewards.values()])
    return total


class ParallelBase(ParallelEnv):
    """A parallel env. A subclass adds begin(), and move(*actions), which returns the reward."""

    possible_agents, choices = ["ann", "bo"], 2

    def action_space(self, agent):
        return Discrete(self.choices)

    def state(self):
        return 0

    def view(self, agent):
        return 0

    def reset(self, seed=None, options=None):
        self.agents = [*self.possible_agents]
        self.rng = np.random.default_rng(seed)
        self.over = False
        self.begin()
        return {agent: self.view(agent) for agent in self.agents}, {}

    def step(self, actions):
        team, reward = self.agents, self.move(*(actions[agent] for agent in self.agents))
        self.agents = [] if self.over else team
        results = (dict.fromkeys(team, result) for result in (reward, self.over, False, {}))
        return {agent: self.view(agent) for agent in team}, *results


# A plan fits the noise of its trials, so its value in those is too high.


class NoisyRooms(ParallelBase):
    """Both see which of 12 rooms they are in. Every reward has the mean 0."""

    choices = 3

    def begin(self):
        self.room = 0

    def state(self):
        return self.room

    def view(self, agent):
        return self.room

    def move(self, ann, bo):
        self.room = (3 * self.room + ann + bo + 1) % 12
        return self.rng.normal(0, 10)


@pytest.mark.slow
def test_noise_is_worth_nothing():
    """Every policy is worth 0, so the reported value lies within 4 of its errors of 0."""
    solution = decpomdp.solve(explore(NoisyRooms, 6), 6, threads=1)
    assert_covers(solution, 0)
    assert solution.value_error < 2 < 8 < solution.model_value <= solution.upper_bound
    assert "in the env (estimated), upper bound" in str(solution)


@pytest.mark.slow
def test_noise_is_worth_nothing_in_a_file_in_a_table_or_to_one_agent(tmp_path):
    explore(NoisyRooms, 6).save(tmp_path / "noise.npz")
    model = decpomdp.load(tmp_path / "noise.npz")
    solution = decpomdp.solve(model, 6, "imbdp")
    assert_covers(solution, 0)
    found = decpomdp.evaluate(model, solution)
    assert (found.value, found.agrees) == (pytest.approx(solution.value), True)
    assert found.value_error == pytest.approx(solution.value_error, rel=0.2)
    learner = {"name": "vdn", "training_episodes": 20_000}
    table = decpomdp.compare(
        model, 6, planners=["imbdp"], learners=[learner], seeds=3, diagnose=True
    )
    for row in table.rows:
        assert abs(row.value) <= 4 * row.value_error <= 4 * row.standard_error
        assert (row.kind, row.solo_gain, row.solo_gain_sampled) == ("estimated", 0, True)


class Lottery(ParallelBase):
    """(1, 1) costs 1, and pays 1000 with a chance of 1 in 2,000. Anything else pays nothing."""

    def begin(self):
        pass

    def move(self, ann, bo):
        return 1000 * (self.rng.random() < 0.0005) - 1 if ann and bo else 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_error_covers_a_prize_that_few_trials_met(seed):
    model = explore(Lottery, 1, seed=seed)
    found = decpomdp.evaluate(model, decpomdp.FiniteMemory(lambda step, seen: [0, 1]))
    assert abs(found.value + 0.5) <= 4 * found.value_error < 4


class ManyStarts(ParallelBase):
    """Both see one of 3,000 tickets, most of which no trial meets twice, and bet on its parity."""

    def begin(self):
        self.ticket = int(self.rng.integers(3000))

    def state(self):
        return self.ticket

    def view(self, agent):
        return self.ticket

    def move(self, ann, bo):
        return float(ann == bo == self.ticket % 2)


@pytest.mark.slow
def test_starts_that_exploration_missed_count_against_the_plan():
    with pytest.warns(UserWarning, match="starts that no plan will know"):
        model = explore(ManyStarts, 1)
    solution = decpomdp.solve(model, 1, "baga", max_types=3000, restarts=1)
    team = solution.policy.controllers(model, native=True)
    truth = np.mean([episode_return(ManyStarts(), team, 1, seed) for seed in range(4000)])
    assert solution.model_value - 0.1 > truth
    assert_covers(solution, truth, slack=0.02)
    perfect = dict.fromkeys(model.agents, lambda ticket: ticket % 2)
    found = decpomdp.evaluate(model, perfect, observation="native", episodes=500)
    assert abs(found.value - 1) <= 4 * found.value_error


class SwitchRiddle(ParallelBase):
    """Each day's visitor turns the light off or on, or announces that all have been in."""

    possible_agents, choices = ["ann", "bo", "cy"], 3

    def __init__(self, script=None):
        self.script = script

    def begin(self):
        self.light, self.been, self.day = 0, frozenset(), 0
        self.admit()

    def admit(self):
        self.visitor = self.script[self.day % 6] if self.script else int(self.rng.integers(3))
        self.been, self.day = self.been | {self.visitor}, self.day + 1

    def state(self):
        return self.visitor, self.light, sorted(self.been)

    def view(self, agent):
        return self.light if agent == self.possible_agents[self.visitor] else 2

    def move(self, *actions):
        if actions[self.visitor] == 2:
            self.over = True
            return 1 if len(self.been) == 3 else -1
        self.light = int(actions[self.visitor])
        self.admit()
        return 0


@pytest.mark.slow
def test_switch_riddle_is_worth_what_its_plan_earns():
    """The value covers the plan's mean over all 729 orders of visitors, which is at most 20/27."""
    model = explore(SwitchRiddle, 6, samples=10_000)
    solution = decpomdp.solve(model, 6, threads=1, time_limit=2)
    team = solution.policy.controllers(model, native=True)
    truth = np.mean(
        [
            episode_return(SwitchRiddle(order), team, 6)
            for order in itertools.product(range(3), repeat=6)
        ]
    )
    assert_covers(solution, truth)


# The key leaves out something that matters.


class Streak(ParallelBase):
    """(0, 0) pays 1, and the sixth (3, 3) in a row pays 101. The key lacks the streak."""

    choices = 4

    def begin(self):
        self.streak = 0

    def move(self, ann, bo):
        self.streak = self.streak + 1 if ann == bo == 3 else 0
        return 101 if self.streak == 6 else int(ann == bo == 0)


@pytest.mark.slow
def test_a_key_without_the_streak_is_completed():
    with pytest.warns(UserWarning, match="so the key also has env.streak$"):
        solution = decpomdp.solve(explore(Streak, 6, deterministic=True), 6, threads=1)
    assert (solution.value, solution.optimal) == (101, True)
    with refused("key leaves something out.*earns 0 in one and 101 in the other.*streak is 0 or 5"):
        explore(Streak, 6, deterministic=True, state=lambda env: 0)


streaks = {"latest": 0}


class InAGlobal(Streak):
    def begin(self):
        streaks["latest"] = 0

    def move(self, ann, bo):
        streaks["latest"] = streaks["latest"] + 1 if ann == bo == 3 else 0
        return 101 if streaks["latest"] == 4 else int(ann == bo == 0)


class InAClosure(Streak):
    def begin(self):
        streak = 0

        def move(ann, bo):
            nonlocal streak
            streak = streak + 1 if ann == bo == 3 else 0
            return 101 if streak == 4 else int(ann == bo == 0)

        self.move = move


class AmongCounters(Streak):
    """A streak env that also counts its episodes, which no key should include."""

    episodes = 0

    def begin(self):
        self.streak, self.episodes = 2, self.episodes + 1

    def move(self, ann, bo):
        self.streak = self.streak + 1 if ann == bo == 3 else 2
        return 101 if self.streak == 6 else int(ann == bo == 0)


tracker = SimpleNamespace()


def extended(streak):
    tracker.streak = tracker.streak + 1 if streak else 0
    return tracker.streak


class BehindAHelper(Streak):
    def begin(self):
        extended(False)

    def move(self, ann, bo):
        return 101 if extended(ann == bo == 3) == 4 else int(ann == bo == 0)


class InARecord(Streak):
    def __init__(self):
        self.counts = {"steps": 0}

    def begin(self):
        self.counts["streak"] = 0

    def move(self, ann, bo):
        self.counts["steps"] += 1
        self.counts["streak"] = self.counts["streak"] + 1 if ann == bo == 3 else 0
        return 101 if self.counts["streak"] == 4 else int(ann == bo == 0)


@pytest.mark.slow
@pytest.mark.parametrize("env", [InAGlobal, InAClosure, AmongCounters, BehindAHelper, InARecord])
def test_a_streak_is_found_wherever_it_is_kept(env):
    with pytest.warns(UserWarning, match="so the key also has"):
        solution = decpomdp.solve(explore(env, 4, deterministic=True), 4, threads=1)
    assert (solution.value, solution.optimal) == (101, True)


class Lock(Streak):
    """One sequence in a million pays, and only the list of all moves knows how far it has got."""

    def begin(self):
        self.moves = []

    def move(self, ann, bo):
        self.moves.append((ann, bo))
        return (
            101 if self.moves == [(1, 2), (3, 0), (2, 2), (0, 3), (3, 1)] else int(ann == bo == 0)
        )


class LoggedLock(Lock):
    """A lock whose list of moves outlasts the episode, like a log that decides nothing."""

    def __init__(self):
        self.log = deque(maxlen=50)

    def begin(self):
        self.log.append("reset")

    def move(self, ann, bo):
        self.log.append((ann, bo))
        opens = [*self.log][-5:] == [(1, 2), (3, 0), (2, 2), (0, 3), (3, 1)]
        return 101 if opens else int(ann == bo == 0)


@pytest.mark.slow
@pytest.mark.parametrize("env", [Lock, LoggedLock])
def test_a_key_that_cannot_be_proven_complete_proves_no_optimum(env):
    with pytest.warns(UserWarning, match="its key is not proven complete"):
        solution = decpomdp.solve(explore(env, 5, deterministic=True), 5, threads=1)
    assert (solution.value, solution.estimated, solution.optimal) == (5, True, False)


class Jackpot(ParallelBase):
    def begin(self):
        pass

    def move(self, ann, bo):
        return 1e9 * (self.rng.random() < 1e-8) if ann else 1


class RareStart(ParallelBase):
    def begin(self):
        self.lucky = self.rng.random() < 1e-8

    def move(self, ann, bo):
        return 1e9 * self.lucky if ann else 1


@pytest.mark.parametrize("env", [Jackpot, RareStart])
def test_a_draw_that_never_had_an_effect_still_counts_as_random(env):
    with pytest.warns(UserWarning, match="random in spite of deterministic=True"):
        assert not decpomdp.solve(explore(env, 1, deterministic=True), 1, threads=1).optimal


class Tiring(ParallelBase):
    """(1, 1) pays 1 with probability 0.9 at first, and then `later`. The key lacks `tired`."""

    def __init__(self, later=0.7):
        self.later = later

    def begin(self):
        self.tired = False

    def move(self, ann, bo):
        chance, self.tired = self.later if self.tired else 0.9, True
        return float(ann == bo == 1 and self.rng.random() < chance)


@pytest.mark.slow
@pytest.mark.parametrize("later", [0.7, 0.88])
def test_a_key_that_lacks_a_mild_effect_is_completed(later):
    """The best plan always works, and earns 0.9 at first."""
    with pytest.warns(UserWarning, match="so the key also has env.tired$"):
        solution = decpomdp.solve(explore(partial(Tiring, later), 6, samples=20_000), 6, threads=1)
    assert_covers(solution, 0.9 + 5 * later)
    assert solution.value_error < 0.05


# A plan signals by timing that no agent can observe.


class AecBase(AECEnv):
    """An AEC env. A subclass adds state() and move(agent, action)."""

    possible_agents, metadata = ["ann", "bo"], {}

    def action_space(self, agent):
        return Discrete(2)

    def observe(self, agent):
        return 0

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.moves = [*self.possible_agents], "ann", 0
        self.rewards = dict.fromkeys(self.agents, 0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {agent: {} for agent in self.agents}

    def step(self, action):
        if self.terminations[self.agent_selection]:
            return self.leave()
        self._cumulative_rewards[self.agent_selection] = 0
        self.moves += 1
        self.move(self.agent_selection, action)

    def leave(self):
        self._was_dead_step(None)

    def pay(self, reward):
        self.rewards = dict.fromkeys(self.agents, reward)
        self._accumulate_rewards()

    def end(self):
        self.terminations = dict.fromkeys(self.agents, True)


class Stalling(AecBase):
    """Ann sees a coin, and may take one extra move. Bo sees nothing, and guesses the coin."""

    def reset(self, seed=None, options=None):
        super().reset()
        self.coin = int(np.random.default_rng(seed).integers(2))

    def state(self):
        return self.coin, self.moves, self.agent_selection

    def observe(self, agent):
        return self.coin if agent == "ann" else 0

    def move(self, agent, action):
        self.pay(int(agent == "bo" and action == self.coin))
        if agent == "bo":
            self.end()
        self.agent_selection = "ann" if self.moves == 1 and action == 1 else "bo"


def test_no_signal_by_timing():
    """Bo's only observation is a constant, so no team earns more than 0.5."""
    assert_covers(decpomdp.solve(explore(Stalling, 3), 3, threads=1), 0.5, slack=0.05)


def test_no_signal_by_timing_in_a_saved_model(tmp_path):
    """The optimum is still 0.5 after the model is saved and loaded."""
    explore(Stalling, 3).save(tmp_path / "stalling.npz")
    assert_covers(
        decpomdp.solve(decpomdp.load(tmp_path / "stalling.npz"), 3, threads=1), 0.5, slack=0.05
    )


class Calling(Stalling):
    """Ann may also call out, for 0.1, which Bo hears. So the best team earns 0.95."""

    def action_space(self, agent):
        return Discrete(3 if agent == "ann" else 2)

    def state(self):
        return *super().state(), self.called

    def reset(self, seed=None, options=None):
        super().reset(seed)
        self.called = False

    def observe(self, agent):
        return self.coin if agent == "ann" else self.called

    def move(self, agent, action):
        super().move(agent, action)
        if agent == "ann" and action == 2:
            self.called = True
            self.pay(-0.1)


def test_a_plan_says_aloud_what_timing_would_have_told():
    model = explore(Calling, 3)
    solution = decpomdp.solve(model, 3, threads=1)
    assert_covers(solution, 0.95)
    assert solution.value_error < 0.01
    assert decpomdp.solo_gains(model, solution) == {"ann": 0, "bo": 0}


def test_no_learner_signals_by_timing():
    model = explore(Stalling, 3)
    learned = decpomdp.learn(model, 3, "vdn", training_episodes=20_000)
    assert decpomdp.evaluate(model, learned).value == pytest.approx(0.5, abs=0.05)
    team = {
        "ann": decpomdp.FiniteMemory(lambda step, seen: np.eye(2)[seen[0] * (step == 0) % 2]),
        "bo": decpomdp.FiniteMemory(lambda step, seen: np.eye(2)[int(step == 2 and seen[0] == 0)]),
    }
    with refused("policy of bo depends on how many moves the others have made"):
        decpomdp.evaluate(model, team)


# An AEC env's rewards are those that last() gives.


class Uncleared(AecBase):
    """In each of three rounds, Bo's 1 pays both 2. `rewards` is not cleared between moves."""

    def state(self):
        return self.moves, self.rewards["ann"]

    def move(self, agent, action):
        if agent == "bo":
            self.pay(2 * action)
        if self.moves == 6:
            self.end()
        self.agent_selection = "bo" if agent == "ann" else "ann"


class OnlyCumulative(Uncleared):
    """The same game, which writes its rewards only where last() reads them."""

    def pay(self, reward):
        for agent in self.agents:
            self._cumulative_rewards[agent] += reward


class PaidOnLeaving(AecBase):
    """Ann's 1 pays both 5, and she is done. Her dead step pays Bo 4, and he makes the last move."""

    def state(self):
        return self.moves

    def move(self, agent, action):
        self.pay(5 * action if agent == "ann" else 0)
        self.terminations[agent] = True

    def leave(self):
        super().leave()
        self.agent_selection = "bo"
        self.pay(4)


def aec_return(env, moves):
    """Play an AEC env, and return the mean over the agents of all that last() gave them."""
    env.reset(seed=0)
    moves, total = iter(moves), 0
    for _ in env.agent_iter():
        _, reward, terminated, truncated, _ = env.last()
        total += reward
        env.step(None if terminated or truncated else next(moves))
    return total / len(env.possible_agents)


@pytest.mark.parametrize("env", [Uncleared, OnlyCumulative, PaidOnLeaving])
def test_aec_optimum_is_what_last_gives(env):
    """The optimum is the most that a loop over agent_iter() and last() earns: 6, 6 and 7."""
    truth = max(aec_return(env(), moves) for moves in itertools.product(range(2), repeat=6))
    solution = decpomdp.solve(explore(env, 6, deterministic=True), 6, threads=1)
    assert (solution.value, solution.optimal) == (pytest.approx(truth), True)


def test_aec_episodes_earn_what_last_gives():
    """Episodes in the env earn what a loop over agent_iter() and last() does, which is 6."""
    team = {"ann": lambda seen: 1, "bo": lambda seen: 1}
    model = explore(Uncleared, 6, deterministic=True)
    found = decpomdp.evaluate(model, team, 6, env=Uncleared(), deterministic=True, episodes=10)
    assert found.mean == pytest.approx(aec_return(Uncleared(), [1] * 6)), (
        f"{found.mean}, agrees {found.agrees}"
    )


# Each new env is another problem.


class Layout(ParallelBase):
    """Ann is paid for the action that the constructor has drawn."""

    def __init__(self, draw):
        self.goal = draw()

    def begin(self):
        pass

    def move(self, ann, bo):
        return float(ann == self.goal)


@pytest.mark.parametrize("draw", [lambda: random.randrange(2), itertools.cycle([0, 0, 1]).__next__])
def test_a_layout_that_the_constructor_draws_is_refused(draw):
    with refused("each call of make_env gives another problem"):
        explore(partial(Layout, draw), 3, deterministic=True)


def test_one_env_with_a_drawn_layout_may_be_explored():
    env = Layout(lambda: random.randrange(2))
    assert_covers(decpomdp.solve(explore(lambda: env, 3, deterministic=True), 3), 3)


def test_every_row_of_a_comparison_plays_in_the_env_that_is_given():
    class Chancy(Layout):
        def move(self, ann, bo):
            return super().move(ann, bo) * (self.rng.random() < 0.9)

    model = explore(partial(Chancy, lambda: 0), 3)
    plan, other = decpomdp.solve(model, 3), Chancy(lambda: 1)
    rows = decpomdp.compare(model, 3, {"plan": plan}, env=other, episodes=200).rows
    assert [(row.value, row.agrees) for row in rows[1:]] == [(0, False)] * 2


def test_a_key_that_lacks_a_real_number_is_refused_at_once():
    class Biased(ParallelBase):
        def begin(self):
            self.bias = self.rng.random()

        def move(self, ann, bo):
            return float(ann == (self.rng.random() < self.bias))

    with refused("also has env.bias. But then most resets lead to a new state"):
        explore(Biased, 3)
