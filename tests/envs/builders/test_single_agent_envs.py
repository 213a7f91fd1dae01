"""Model.from_env on ordinary Gymnasium envs, against their own tables and Blackjack's rules."""

import json
import sys
from functools import cache, partial

import gymnasium
import numpy as np
import pytest
from conftest import refused
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit, TransformAction

import decpomdp
from decpomdp import Model

explore = partial(Model.from_env, samples=6000, processes=1)
solve = partial(decpomdp.solve, threads=1)
TAXI = next(name for name in gymnasium.registry if name.startswith("Taxi"))
CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}
SMALL_LAKE = {"desc": ["SFF", "FHF", "FFG"], "success_rate": 0.8}


def maker(name, **options):
    return partial(gymnasium.make, name, **options)


def optimum(env, horizon):
    """Value iteration on the env's table."""
    table = env.unwrapped.P
    values = np.zeros(len(table))
    for _ in range(horizon):
        values = np.array(
            [
                max(
                    sum(
                        chance * (reward + values[to] * (not ends))
                        for chance, to, reward, ends in row
                    )
                    for row in table[state].values()
                )
                for state in range(len(table))
            ]
        )
    return env.unwrapped.initial_state_distrib @ values


def true_value(model, policy, starts, outcomes):
    """A plan's value by the rules. Starts and outcomes have a state and its observation."""
    (graph,), (lookup,) = policy.graphs, model.native_values.observation_lookups

    def symbol(seen):
        return lookup.nearest(seen) if lookup.find(seen) is None else lookup.find(seen)

    @cache
    def value(state, node, steps):
        total = 0.0
        for chance, after, seen, reward, ends in outcomes(state, int(graph.action[node])):
            total += chance * reward
            if steps > 1 and not ends:
                total += chance * value(after, graph.next_node[node, symbol(seen)], steps - 1)
        return total

    return sum(
        chance * value(state, graph.start[symbol(seen)], policy.horizon)
        for chance, state, seen in starts
    )


def value_by_table(env, model, policy):
    table, start = env.unwrapped.P, env.unwrapped.initial_state_distrib
    starts = [(start[state], state, state) for state in np.flatnonzero(start)]

    def outcomes(state, action):
        return [(chance, to, to, reward, ends) for chance, to, reward, ends in table[state][action]]

    return true_value(model, policy, starts, outcomes)


def points(hand):
    return sum(hand) + 10 * (1 in hand and sum(hand) <= 11)


@cache
def reward_for_sticking(total, natural, dealer):
    if points(dealer) < 17:
        return sum(
            chance * reward_for_sticking(total, natural, tuple(sorted((*dealer, card))))
            for card, chance in CARDS.items()
        )
    wins = points(dealer) > 21 or (natural and dealer != (1, 10))
    return 1.0 if wins else float(np.sign(total - points(dealer)))


def value_in_blackjack(model, policy):
    def seen(hand, shown):
        return points(hand), shown, int(points(hand) > sum(hand))

    def outcomes(state, hit):
        hand, shown = state
        if not hit:
            return [
                (1, None, None, reward_for_sticking(points(hand), hand == (1, 10), (shown,)), 1)
            ]
        hands = [(chance, tuple(sorted((*hand, card)))) for card, chance in CARDS.items()]
        return [
            (chance, (new, shown), seen(new, shown), -(sum(new) > 21), sum(new) > 21)
            for chance, new in hands
        ]

    starts = [
        (CARDS[one] * CARDS[two] * CARDS[shown], (hand, shown), seen(hand, shown))
        for one in CARDS
        for two in CARDS
        for shown in CARDS
        for hand in [tuple(sorted((one, two)))]
    ]
    return true_value(model, policy, starts, outcomes)


@cache
def lake():
    model = explore(maker("FrozenLake-v1", **SMALL_LAKE), 6)
    return model, solve(model, 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "horizon", "key", "states", "loss"),
    [
        (maker("FrozenLake-v1"), 20, lambda env: env.unwrapped.s, 12, 0.03),
        (maker("FrozenLake-v1", max_episode_steps=12), 12, None, 12, 0.02),
        (maker("FrozenLake-v1", map_name="8x8", success_rate=0.9), 18, None, 54, 0.1),
        (maker("CliffWalking-v1"), 15, None, 38, 1e-9),
        (maker(TAXI), 2, None, None, 1e-9),
    ],
    ids=["lake", "up to the time limit", "8x8", "cliff", "taxi"],
)
def test_plans_are_near_the_optimum_and_their_errors_cover_the_truth(
    make, horizon, key, states, loss
):
    model = explore(make, horizon, key)
    solution = solve(model, horizon)
    truth = value_by_table(make(), model, solution.policy)
    assert abs(solution.value - truth) <= 3 * solution.value_error + 1e-9
    assert truth == pytest.approx(optimum(make(), horizon), abs=loss)
    if states:
        assert (len(model.states), model.masks) == (states, None)
        return
    taxi, (seen,) = make().unwrapped, model.native_values.observations
    assert np.count_nonzero(model.start) == 300
    for state in np.flatnonzero(taxi.initial_state_distrib):
        assert (model.masks[0][seen.index(state)] == taxi.action_mask(state)).all()


@pytest.mark.slow
def test_blackjack_has_one_agent_and_the_dealers_hidden_card_is_found():
    with pytest.warns(UserWarning) as caught:
        model = explore(maker("Blackjack-v1"), 2)
    message = str(caught[-1].message).replace("env.", "")
    assert "the env's observation leaves out" in message
    assert message.endswith(("also has dealer", "also has dealer, len(player)"))
    solution = solve(model, 2)
    assert model.agents == ("agent_0",)
    truth = value_in_blackjack(model, solution.policy)
    assert abs(solution.value - truth) <= 3 * solution.value_error


@pytest.mark.slow
def test_native_controllers_play_the_env_also_after_saving(tmp_path):
    model, solution = lake()
    model.save(tmp_path / "lake.npz")
    solution.policy.save(tmp_path / "plan.json")
    loaded, plan = (
        decpomdp.load(tmp_path / "lake.npz"),
        decpomdp.Policy.load(tmp_path / "plan.json"),
    )
    (controller,) = plan.controllers(loaded, native=True).values()
    env, wins = gymnasium.make("FrozenLake-v1", **SMALL_LAKE, max_episode_steps=6), 0
    for episode in range(1000):
        (seen, _), over = env.reset(seed=episode), False
        controller.reset()
        while not over:
            seen, reward, terminated, truncated, _ = env.step(controller.act(seen))
            wins, over = wins + reward, terminated or truncated
    truth = value_by_table(env, loaded, plan)
    assert wins / 1000 == pytest.approx(truth, abs=0.05)
    found = decpomdp.evaluate(loaded, plan, env=env, episodes=1000)
    assert found.agrees
    assert abs(found.value - truth) <= 3 * found.value_error
    with refused("TimeLimit cuts its episodes after 5 steps, but the horizon is 6"):
        decpomdp.evaluate(loaded, plan, env=TimeLimit(env, 5))


def around_the_hole(place):
    return {0: 2, 1: 2, 2: 1, 3: 1, 5: 1, 6: 2, 7: 2}[place]


@pytest.mark.slow
def test_a_bare_callable_gets_the_envs_observations_with_or_without_the_env(tmp_path):
    model, _ = lake()
    model.save(tmp_path / "lake.npz")
    env = gymnasium.make("FrozenLake-v1", **SMALL_LAKE)
    for state, rows in env.unwrapped.P.items():
        if state not in (4, 8):
            env.unwrapped.P[state] = {0: rows[around_the_hole(state)]}
    truth = optimum(env, 6)
    options = {"deterministic": True, "episodes": 300}
    found = decpomdp.evaluate(tmp_path / "lake.npz", around_the_hole, **options)
    assert abs(found.exact - truth) <= 3 * found.value_error < 0.15
    env = gymnasium.make("FrozenLake-v1", **SMALL_LAKE)
    assert decpomdp.evaluate(model, around_the_hole, env=env, **options).exact == found.exact
    rows = {"one": around_the_hole, "two seeds": [around_the_hole, lambda place: 0]}
    table = decpomdp.compare(model, 6, rows, planners=[], **options)
    values = {row.name: row.value for row in table.rows}
    assert (values["one"], values["two seeds"]) == pytest.approx((found.exact, found.exact / 2))


class Walk(gymnasium.Env):
    """Steps of -1, 0 or 1 from place 5. It is paid its place, and 7 ends or cuts the episode."""

    action_space = spaces.Discrete(3, start=-1)
    observation_space = spaces.Discrete(5, start=3)

    def __init__(self, cuts=False, masked=False):
        self.cuts, self.masked = cuts, masked

    def reset(self, seed=None, options=None):
        self.place = 5
        return self.place, self.info()

    def info(self):
        return {"action_mask": np.int8([1, self.place != 6, 1])} if self.masked else {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.place = max(self.place + action, 3)
        over = self.place == 7
        return self.place, self.place, over and not self.cuts, over and self.cuts, self.info()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "best"),
    [({}, 6 + 6 + 6 + 7), ({"cuts": True}, 6 + 6 + 6 + 7), ({"masked": True}, 6 + 5 + 6 + 7)],
)
def test_spaces_may_start_anywhere_and_either_kind_of_end_stops_the_rewards(options, best):
    make = partial(Walk, **options)
    model = explore(make, 4, deterministic=True)
    solution = solve(model, 4)
    assert (solution.value, solution.optimal) == (pytest.approx(best), True)
    assert decpomdp.evaluate(model, solution, env=make(), episodes=2).mean == best
    found = decpomdp.evaluate(model, lambda place: 1, env=make(), deterministic=True, episodes=2)
    assert (found.exact, found.mean) == (6 + 7, 6 + 7)


class WalkOnTwoLegs(Walk):
    action_space = spaces.Tuple([spaces.Discrete(2), spaces.Discrete(2)])

    def step(self, action):
        self.place += action[0] - action[1]
        return self.place, self.place, False, False, {}


def test_a_tuple_of_actions_is_a_team_unless_it_is_wrapped():
    with refused("stands for 2 agents. If one agent takes them all, make them a MultiDiscrete"):
        explore(WalkOnTwoLegs, 2, lambda env: env.place)
    model = explore(
        lambda: TransformAction(WalkOnTwoLegs(), tuple, spaces.MultiDiscrete([2, 2])),
        2,
        deterministic=True,
    )
    assert (model.spaces.action_counts, decpomdp.solve(model, 2, "dp").value) == ((4,), 6 + 7)


class Hand(Walk):
    """Takes cards unseen, and is paid if it stops with two. The suit only changes its looks."""

    def reset(self, seed=None, options=None):
        self.cards, self.suit = [], 0
        return 3, {}

    def step(self, action):
        if action:
            self.cards.append(action)
            self.suit = 1
        return 3, float(not action and len(self.cards) == 2), not action, False, {}


@pytest.mark.slow
def test_the_key_gets_no_attribute_without_effect_and_of_a_list_only_its_length():
    with pytest.warns(UserWarning, match=r"so the key also has len\(env.cards\)$"):
        model = explore(Hand, 4, deterministic=True)
    assert (model.estimated, solve(model, 4).value) == (False, pytest.approx(1))


class Coins(Walk):
    """Keeps its rewards in a table P, from which each can be taken once."""

    def __init__(self):
        self.P = {}

    def reset(self, seed=None, options=None):
        self.P.update({-1: 1.0, 0: 2.0, 1: 4.0})
        return 3, {}

    def step(self, action):
        reward, self.P[action] = self.P[action], 0.0
        return 3, reward, False, False, {}


@pytest.mark.slow
def test_a_table_that_changes_is_part_of_the_state():
    with pytest.warns(UserWarning, match="so the key also has env.P$"):
        model = explore(Coins, 2, deterministic=True)
    assert (model.estimated, solve(model, 2).value) == (False, pytest.approx(6))


class WithTwoRewards(Walk):
    def step(self, action):
        return 3, [1.0, 2.0], False, False, {}


@pytest.mark.parametrize(
    ("make", "horizon", "message"),
    [
        (maker("FrozenLake-v1"), 101, "TimeLimit cuts its episodes after 100 steps"),
        (maker("CartPole-v1"), 5, "states or observations are continuous"),
        (maker("Pendulum-v1"), 5, "acts in Box"),
        (maker("FrozenLake-v1", map_name=None), 20, "each call of make_env gives another problem"),
        (partial(gymnasium.make_vec, "FrozenLake-v1", 2), 5, "that is no vector env"),
        (WithTwoRewards, 2, "not one finite number"),
    ],
)
def test_what_cannot_be_explored_is_named(make, horizon, message):
    with refused(message):
        explore(make, horizon)


@pytest.mark.slow
def test_a_model_from_rules_is_checked_against_an_env_that_has_its_indices():
    env = gymnasium.make("FrozenLake-v1", **SMALL_LAKE)
    table = env.unwrapped.P

    def outcomes(state, actions):
        return [(to, (to,), chance, reward) for chance, to, reward, _ in table[state][actions[0]]]

    model = Model.from_rules(
        {0: 1.0},
        outcomes,
        actions=[range(4)],
        observations=[range(9)],
        first_observations=lambda state: (state,),
        terminal=lambda state: state in (4, 8),
    )
    found = decpomdp.evaluate(model, solve(model, 6), env=env, episodes=500)
    assert (found.exact, found.agrees) == (pytest.approx(optimum(env, 6)), True)
    with refused(r"env acts in Discrete\(3, start=-1\).*numbers both from 0"):
        decpomdp.evaluate(model, "random", 6, env=Walk())


@pytest.mark.slow
def test_the_command_line_takes_gymnasium_make(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(Model, "from_env", explore)
    settings = "--set", "id=FrozenLake-v1", "--set", "is_slippery=false"
    cli("solve", "gymnasium:make", *settings, "--horizon", 6, "--output", "plan.json")
    printed = cli(
        "evaluate", "gymnasium:make", "plan.json", *settings, "--env", "--episodes", 5, "--json"
    )
    assert json.loads(printed)["mean"] == 1
    with refused("gymnasium:make --set id=FrozenLake-v1"):
        decpomdp.load("FrozenLake-v1")
