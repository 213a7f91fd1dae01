"""Exact values, brackets and Monte Carlo for a stochastic GRU of 64 units, with random weights."""

import itertools
import time
from typing import NamedTuple

import numpy as np
from common import best_time, run_parts, table, warm_up

import decpomdp

UNITS = 64
DECIDED, DIFFUSE = 4, 1  # factors on the logits


class Case(NamedTuple):
    problem: str
    horizon: int
    sharpness: float = DECIDED
    own_actions: bool = False


CASES = [
    Case("tiger", 8),
    Case("tiger", 8, DIFFUSE, own_actions=True),
    Case("box_pushing", 5, DIFFUSE, own_actions=True),
    Case("box_pushing", 10),
    Case("box_pushing", 10, DIFFUSE),
    Case("box_pushing", 10, own_actions=True),
    Case("box_pushing", 20),
]


class Gru:
    def __init__(self, inputs, actions, sharpness, seed):
        rng = np.random.default_rng(seed)
        shapes = [(inputs, 3 * UNITS), (UNITS, 3 * UNITS), (UNITS, actions)]
        scales = [1, UNITS**-0.5, sharpness * UNITS**-0.5]
        self.into, self.loop, self.out = (
            rng.normal(0, scale, shape).astype(np.float32)
            for shape, scale in zip(shapes, scales, strict=True)
        )
        self.rng = rng

    def step(self, observations, memory):
        fresh, held = observations @ self.into, memory @ self.loop
        gates = 1 / (1 + np.exp(-fresh[:, UNITS:] - held[:, UNITS:]))
        reset, update = gates[:, :UNITS], gates[:, UNITS:]
        candidate = np.tanh(fresh[:, :UNITS] + reset * held[:, :UNITS])
        memory = candidate + update * (memory - candidate)
        odds = np.exp(memory @ self.out)
        return odds / odds.sum(axis=1, keepdims=True), memory

    def reset(self):
        self.memory = np.zeros((1, UNITS), np.float32)

    def act(self, observation):
        chances, self.memory = self.step(observation[None], self.memory)
        return int(chances[0, :-1].cumsum().searchsorted(self.rng.random()))


def team_of(case):
    """The networks, and the same as Recurrent agents."""
    options = {"own_actions": case.own_actions}
    env = decpomdp.parallel_env(case.problem, case.horizon, observation="one_hot", **options)
    sizes = env.observation_space("agent_0").shape[0], env.action_space("agent_0").n
    networks = [Gru(*sizes, case.sharpness, seed) for seed in range(2)]
    blank = np.zeros(UNITS, np.float32)
    return networks, [decpomdp.Recurrent(gru.step, blank, **options) for gru in networks]


def values():
    """evaluate with its defaults. The width is a share of the distance from random to the best."""
    titles = ["sees its actions", "chance of its action", "value", "width", "sampled", "seconds"]
    row = table("problem", "horizon", *titles)
    for case in CASES:
        problem, horizon, team = case.problem, case.horizon, team_of(case)[1]
        random = decpomdp.evaluate(problem, "random", horizon, episodes=2).exact
        distance, began = decpomdp.solve(problem, horizon).value - random, time.perf_counter()
        found = decpomdp.evaluate(problem, team, horizon)
        seconds, (low, high) = time.perf_counter() - began, found.bracket
        bracket = [f"{low:.2f} to {high:.2f}", f"{(high - low) / distance:.2%}"]
        row(
            problem,
            horizon,
            "yes" if case.own_actions else "no",
            f"{decpomdp.record(problem, team, horizon)['probabilities'].mean():.2f}",
            *(bracket if found.exact is None else [f"{found.exact:.2f}", "exact"]),
            f"{found.mean:.2f} ± {1.96 * found.standard_error:.2f}",
            f"{seconds:.1f}",
        )


def sampling():
    """10,000 episodes, in batches and through act. The least effort leaves only the episodes."""
    row = table("problem", "horizon", "in batches, s", "through act, s", "ratio")
    for problem, horizon in (("tiger", 8), ("box_pushing", 10)):
        model, (networks, team) = decpomdp.load(problem), team_of(Case(problem, horizon))

        def seconds(policy, repeats, model=model, horizon=horizon, **options):
            return best_time(lambda: decpomdp.evaluate(model, policy, horizon, **options), repeats)

        batched, plain = seconds(team, 3, effort=1e-6), seconds(networks, 1, observation="one_hot")
        row(problem, horizon, f"{batched:.2f}", f"{plain:.1f}", f"{plain / batched:.0f}")


def memory():
    """tiger at horizon 4: the best of all policies that heed only the latest observation"""
    model, horizon = decpomdp.load("tiger"), 4
    moves, sights = (
        np.array([matrix(action).toarray() for action in range(9)])
        for matrix in (model.transition_matrix, model.observation_matrix)
    )
    choices = list(itertools.product(range(3), repeat=2))  # an action for each observation
    rules = np.array(
        [np.add.outer(3 * np.array(one), two).ravel() for one in choices for two in choices]
    )
    occupancy, earned = np.outer([1, 0, 0, 0], model.start)[None], np.zeros(1)
    for step in range(horizon):  # axes: policy, rule, joint observation o or n, state s or t
        gains = np.einsum("pos,ros->pr", occupancy, model.expected_rewards[rules])
        earned = (earned[:, None] + gains).ravel()
        if step < horizon - 1:
            occupancy = np.einsum("pos,rost,rotn->prnt", occupancy, moves[rules], sights[rules])
            occupancy = occupancy.reshape(len(earned), 4, 2)
    optimum = decpomdp.solve(model, horizon, "maa").value
    table("the latest observation", "all of them")(f"{earned.max():.2f}", f"{optimum:.2f}")


if __name__ == "__main__":
    warm_up()
    run_parts(values, sampling, memory)
