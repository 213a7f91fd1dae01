"""A random recurrent agent, and a plain enumeration of what a team of them earns."""

import itertools
import math
from collections import defaultdict
from functools import cache

import numpy as np
from games import game
from references import random_model

import decpomdp
from decpomdp.envs.models.conditions import first_symbols

MODELS = [
    *(random_model(seed, (2, 3), (2, 2)) for seed in range(4)),
    random_model(1, (2, 2, 2), (2, 1, 2), 2),
    *(game(seed).model for seed in range(5)),
]


class Network:
    """It sees its latest observation, and with `own_actions` its latest action."""

    def __init__(self, model, agent, horizon, own_actions, sharpness=2.0):
        rng, self.own_actions, self.horizon = np.random.default_rng(agent), own_actions, horizon
        self.symbols, self.actions = len(model.observations[agent]) + 1, len(model.actions[agent])
        self.masks = model.masks[agent] if model.masks else np.ones((self.symbols, self.actions))
        inputs = self.symbols + self.actions * own_actions + horizon + 1
        self.into, self.loop = rng.normal(size=(inputs, 4)), rng.normal(size=(4, 4))
        self.out = sharpness * rng.normal(size=(4, self.actions))

    def step(self, observations, memory):
        memory = np.tanh(observations @ self.into + memory @ self.loop)
        odds = np.exp(memory @ self.out)
        return odds / odds.sum(axis=1, keepdims=True), memory

    def declared(self):
        return decpomdp.Recurrent(self.step, np.zeros(4), own_actions=self.own_actions, masked=True)

    def probabilities(self, seen, done):
        """After a whole history, with vectors that are built here."""
        memory = np.zeros((1, 4))
        for time, (symbol, action) in enumerate(zip(seen, (-1, *done), strict=True)):
            parts = [(symbol, self.symbols), (action, self.actions * self.own_actions)]
            vector = [np.arange(size) == at for at, size in [*parts, (time, self.horizon + 1)]]
            (chances,), memory = self.step(np.hstack(vector)[None], memory)
        return chances * self.masks[seen[-1]] / (chances @ self.masks[seen[-1]])


def networks(model, horizon, own_actions, sharpness=2.0):
    team = range(len(model.agents))
    return [Network(model, agent, horizon, own_actions, sharpness) for agent in team]


class Enumeration:
    """Over joint histories. A history is a pair: the symbols seen, and the actions taken."""

    def __init__(self, model, policies, horizon):
        self.model, self.policies, self.horizon, self.known = model, policies, horizon, {}
        self.non_terminal = model.conditions.non_terminal(model.names)

    def layer(self, step):
        """The probability of each state and joint history, where the episode goes on."""
        found = defaultdict(float)
        if step == 0:
            cases = first_symbols(self.model.names, self.model.start, self.model.conditions.opening)
            for state, seen, chance in zip(*(column.tolist() for column in cases), strict=True):
                found[state, tuple(((symbol,), ()) for symbol in seen)] += chance
        else:
            for (state, pasts), mass in self.layer(step - 1).items():
                for actions, share in self.choices(pasts):
                    for arrival, seen, chance, _ in outcomes_of(self.model, state, actions):
                        found[arrival, _extended(pasts, actions, seen)] += mass * share * chance
        return {key: mass for key, mass in found.items() if self.non_terminal[key[0]]}

    def choices(self, pasts, agent=None, action=None):
        """Joint actions with their probabilities. One agent's action may be fixed."""
        for key in enumerate(pasts):
            if key not in self.known:
                self.known[key] = self.policies[key[0]](*key[1])
        tables = [dict(enumerate(self.known[key])) for key in enumerate(pasts)]
        if agent is not None:
            tables[agent] = {action: 1}
        for actions in itertools.product(*tables):
            if share := math.prod(map(dict.get, tables, actions)):
                yield actions, share

    def action_value(self, state, pasts, actions):
        outcomes = outcomes_of(self.model, state, actions)
        return (
            sum(
                chance
                * (
                    reward
                    + self.model.discount * self.onward(arrival, _extended(pasts, actions, seen))
                )
                for arrival, seen, chance, reward in outcomes
            )
            if outcomes
            else math.nan
        )

    def onward(self, state, pasts, *fixed):
        if not self.non_terminal[state] or len(pasts[0][1]) == self.horizon:
            return 0.0
        choices = self.choices(pasts, *fixed)
        return sum(share * self.action_value(state, pasts, actions) for actions, share in choices)

    def value(self):
        return sum(mass * self.onward(*key) for key, mass in self.layer(0).items())


@cache
def outcomes_of(model, state, actions):
    """With each agent's observation."""
    counts = [*map(len, model.observations)]
    return [
        (arrival, tuple(map(int, np.unravel_index(seen, counts))), chance, reward)
        for arrival, seen, chance, reward in model.outcomes(state, actions)
    ]


def _extended(pasts, actions, seen):
    return tuple(
        ((*symbols, symbol), (*done, action))
        for (symbols, done), action, symbol in zip(pasts, actions, seen, strict=True)
    )
