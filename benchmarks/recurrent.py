"""Exact values, brackets and Monte Carlo for a stochastic GRU of 64 units, with random weights."""

import time

import numpy as np
from common import best_time, run_parts, table, warm_up

import decpomdp

UNITS, SHARPNESS = 64, 4  # the second scales the logits
CASES = [("tiger", 8), ("box_pushing", 5), ("box_pushing", 10), ("box_pushing", 20)]


class Gru:
    def __init__(self, inputs, actions, seed):
        rng = np.random.default_rng(seed)
        shapes = [(inputs, 3 * UNITS), (UNITS, 3 * UNITS), (UNITS, actions)]
        scales = [1, UNITS**-0.5, SHARPNESS * UNITS**-0.5]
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


def team_of(problem, horizon, own_actions=False):
    """The networks, and the same as Recurrent agents."""
    env = decpomdp.parallel_env(problem, horizon, observation="one_hot", own_actions=own_actions)
    networks = {
        agent: Gru(env.observation_space(agent).shape[0], env.action_space(agent).n, seed)
        for seed, agent in enumerate(env.possible_agents)
    }
    blank = np.zeros(UNITS, np.float32)
    return networks, {
        agent: decpomdp.Recurrent(own.step, blank, own_actions=own_actions)
        for agent, own in networks.items()
    }


def values():
    """evaluate with its defaults. The width is a share of the distance from random to the best."""
    row = table("problem", "horizon", "sees its actions", "value", "width", "sampled", "seconds")
    for problem, horizon in CASES:
        random = decpomdp.evaluate(problem, "random", horizon, episodes=2).exact
        distance = decpomdp.solve(problem, horizon).value - random
        for own_actions in (False, True):
            team, began = team_of(problem, horizon, own_actions)[1], time.perf_counter()
            found = decpomdp.evaluate(problem, team, horizon)
            seconds, (low, high) = time.perf_counter() - began, found.bracket
            certain = [f"{low:.2f} to {high:.2f}", f"{(high - low) / distance:.2%}"]
            row(
                problem,
                horizon,
                "yes" if own_actions else "no",
                *(certain if found.exact is None else [f"{found.exact:.2f}", "exact"]),
                f"{found.mean:.2f} ± {1.96 * found.standard_error:.2f}",
                f"{seconds:.1f}",
            )


def sampling():
    """10,000 episodes, in batches and through act. The least effort leaves only the episodes."""
    row = table("problem", "horizon", "in batches, s", "through act, s", "ratio")
    for problem, horizon in (("tiger", 8), ("box_pushing", 10)):
        model, (networks, team) = decpomdp.load(problem), team_of(problem, horizon)

        def seconds(policy, repeats, model=model, horizon=horizon, **options):
            return best_time(lambda: decpomdp.evaluate(model, policy, horizon, **options), repeats)

        batched, plain = seconds(team, 3, effort=1e-6), seconds(networks, 1, observation="one_hot")
        row(problem, horizon, f"{batched:.2f}", f"{plain:.1f}", f"{plain / batched:.0f}")


if __name__ == "__main__":
    warm_up()
    run_parts(values, sampling)
