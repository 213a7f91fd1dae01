"""Random envs of each kind, and random agents, against the plain loops of random_envs.py."""

import itertools
import random
from functools import partial

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from random_envs import (
    ACTIONS,
    PLACES,
    TEAM,
    Joint,
    Parallel,
    Rounds,
    Turns,
    best_value,
    rules_of,
    value_of,
)

import decpomdp

pytestmark = pytest.mark.filterwarnings("ignore:the env's state.. leaves out")

KINDS, HORIZON = [Parallel, Joint, Turns, Rounds], Turns.moves
SEEDS = strategies.integers(0, 10**6)


def explored(make, **options):
    return decpomdp.Model.from_env(make, HORIZON, samples=2000, processes=1, **options)


def plan_earns(make, model, policy):
    """Each agent's controller comes from a call of its own, so that they share nothing."""
    team = [[*policy.controllers(model, native=True).values()][agent] for agent in range(len(TEAM))]

    def new_team():
        for controller in team:
            controller.reset()
        return {
            name: lambda seen, act=controller.act: np.eye(ACTIONS)[act(seen)]
            for name, controller in zip(TEAM, team, strict=True)
        }

    return value_of(make(), HORIZON, new_team)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "forgetful"), [(0, False), (1, True), (2, True)])
def test_a_deterministic_env_gets_its_true_optimum(kind, seed, forgetful):
    make = partial(kind, seed, False, forgetful)
    model = explored(make, deterministic=True)
    solution = decpomdp.solve(model, HORIZON, "maa")
    assert solution.optimal
    assert solution.value == pytest.approx(best_value(make(), HORIZON))
    assert solution.value == pytest.approx(plan_earns(make, model, solution.policy))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "forgetful"), [(3, False), (4, True)])
def test_a_plan_for_a_random_env_earns_what_is_reported(kind, seed, forgetful, tmp_path):
    make = partial(kind, seed, True, forgetful)
    explored(make, seed=seed).save(tmp_path / "model.npz")
    model = decpomdp.load(tmp_path / "model.npz")
    solution = decpomdp.solve(model, HORIZON, "imbdp")
    truth = plan_earns(make, model, solution.policy)
    in_env = decpomdp.evaluate(model, solution, env=make(), episodes=500)
    row = decpomdp.compare(model, HORIZON, {"plan": solution}, planners=[], episodes=500).rows[1]
    for found in (solution, in_env, row):
        assert abs(found.value - truth) <= 4 * found.value_error < 4
    assert (in_env.agrees, solution.optimal) == (True, False)


@pytest.mark.slow
def test_a_key_is_completed_by_what_matters_and_not_by_past_rewards():
    with pytest.warns(UserWarning, match="the key also has env.mood$"):
        model = explored(partial(Turns, 723, True, True), seed=723, max_states=200)
    assert len(model.states) < 50


def table_of(seed):
    """The parallel env's model, from its rules."""
    rules = rules_of(seed, True)

    def outcomes(state, actions):
        row = (*state, *actions)
        for outcome, chance in enumerate(rules.chances[row]):
            place = int(rules.places[row][outcome])
            following = "end" if rules.ends[row][outcome] else (place, int(rules.moods[row]))
            yield (
                following,
                tuple(rules.views[place].tolist()),
                chance,
                rules.rewards[row][outcome].mean(),
            )

    starts = {(place, 0): np.mean(rules.starts == place) for place in range(PLACES)}
    return decpomdp.Model.from_rules(
        starts,
        outcomes,
        actions=[ACTIONS] * 2,
        observations=[2, 2],
        first_observations=lambda state: tuple(rules.views[state[0]].tolist()),
        terminal=lambda state: state == "end",
        agents=TEAM,
    )


class Agent:
    """Its chances follow from the step, its observation and the parity of those before."""

    def __init__(self, rng, sure, slip):
        self.chances = rng.dirichlet([1] * ACTIONS, size=(HORIZON, 2, 2))
        self.chances = np.eye(ACTIONS)[self.chances.argmax(axis=-1)] if sure else self.chances
        self.slip, self.rng = slip, random.Random(0)
        self.reset()

    def reset(self):
        self.step = self.parity = 0

    def row(self, step, seen, parity):
        """Now and then it swaps its chances, and says nothing of that."""
        return self.chances[step, seen, parity][:: -1 if self.rng.random() < self.slip else 1]

    def truly(self, seen):
        chances = self.chances[self.step, seen, self.parity]
        self.step, self.parity = self.step + 1, (self.parity + seen) % 2
        return (1 - self.slip) * chances + self.slip * chances[::-1]

    def act(self, seen):
        return self.rng.choices(range(ACTIONS), self.truly(seen))[0]

    def as_finite_memory(self):
        def chances(step, seen):
            return self.row(step, seen[0], sum(seen[1 : step + 1]) % 2)

        return decpomdp.FiniteMemory(chances, history=HORIZON)

    def as_recurrent(self):
        def step(vectors, parity):
            seen, time = vectors[:, :3].argmax(axis=1), vectors[:, 3:].argmax(axis=1)
            return np.array([*map(self.row, time, seen, parity)]), (parity + seen) % 2

        return decpomdp.Recurrent(step, memory=np.array(0))


FORMS = [Agent.as_finite_memory, Agent.as_recurrent, lambda agent: agent]


@pytest.mark.slow
@settings(max_examples=25)
@given(
    seed=SEEDS,
    forms=strategies.sampled_from([*itertools.product(FORMS, repeat=2)]),
    sure=strategies.booleans(),
    slip=strategies.sampled_from([0, 0, 0.003, 0.2]),
)
def test_an_agent_of_any_kind_earns_what_is_reported(seed, forms, sure, slip):
    agents = [Agent(np.random.default_rng([seed, number]), sure, slip) for number in range(2)]

    def new_team():
        for agent in agents:
            agent.reset()
        return {name: agent.truly for name, agent in zip(TEAM, agents, strict=True)}

    truth = value_of(Parallel(seed, True), HORIZON, new_team)
    team = [form(agent) for form, agent in zip(forms, agents, strict=True)]
    found = decpomdp.evaluate(table_of(seed), team, HORIZON, episodes=1000, deterministic=sure)
    assert abs(found.value - truth) <= 4 * found.value_error + 1e-9 < 2
    assert (found.exact is None) == bool(slip or (not sure and FORMS[-1] in forms))


@pytest.mark.slow
@settings(max_examples=5)
@given(seed=SEEDS)
def test_a_wrappers_rewards_are_those_that_count(seed):
    """Each joint action gets a random price, in a wrapper and in the plain env."""
    prices = np.random.default_rng(seed).normal(0, 20, size=(ACTIONS, ACTIONS))

    class Priced(gymnasium.Wrapper):
        def step(self, actions):
            seen, reward, *rest = super().step(actions)
            return seen, 2 * reward - prices[tuple(actions)], *rest

    class PricedGame(Parallel):
        def move(self, ann, bo):
            rewards, over = super().move(ann, bo)
            return [2 * reward - prices[ann, bo] for reward in rewards], over

    model = table_of(seed)
    solution = decpomdp.solve(Priced(decpomdp.gym_env(model, HORIZON)), HORIZON, "imbdp")
    assert solution.value == pytest.approx(
        plan_earns(partial(PricedGame, seed, True), model, solution.policy)
    )
