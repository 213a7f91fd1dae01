"""Monte Carlo returns: from a compiled simulator, or from controllers in a real env."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator
from pettingzoo import ParallelEnv

from decpomdp.envs.models.model import Model
from decpomdp.evaluation.automata import Team
from decpomdp.evaluation.dynamics import Dynamics, draw_outcome, dynamics_of, first_states
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import unsigned
from decpomdp.planners.kernels.types import NONE, Floats, Ints
from decpomdp.policies.controller import Controller

BATCH_STEPS = 5_000_000  # Ctrl-C is heard between batches


def simulate(model: Model, team: Team, horizon: int, episodes: int, rng: Generator) -> Floats:
    dynamics, batch = dynamics_of(model), max(BATCH_STEPS // horizon, 1)
    sure = np.where(team.probability.max(axis=1) == 1, team.probability.argmax(axis=1), NONE)
    sizes = [min(batch, episodes - done) for done in range(0, episodes, batch)]
    starts = (first_states(model, size, rng) for size in sizes)
    return np.concatenate(
        [_returns(dynamics, team, sure, states, horizon, rng) for states in starts]
    )


@kernel
def _returns(
    dynamics: Dynamics, team: Team, sure: Ints, starts: Ints, horizon: int, rng: Generator
) -> Floats:
    """sure[node] is the node's only action, or NONE."""
    table, agents = dynamics.table, len(team.start)
    returns, node, action = (
        np.zeros(len(starts)),
        np.zeros(agents, np.int64),
        np.zeros(agents, np.int64),
    )
    for episode in range(len(starts)):
        state, weight = starts[episode], 1.0
        for agent in range(agents):
            node[agent] = team.start[agent]
        for _ in range(horizon):
            joint_action = 0
            for agent in range(agents):
                chosen = sure[unsigned(node[agent])]
                if chosen == NONE:
                    chosen, draw = 0, rng.random()
                    for option in range(dynamics.actions[agent] - 1):
                        draw -= team.probability[unsigned(node[agent]), option]
                        chosen += draw >= 0
                action[agent], joint_action = (
                    chosen,
                    joint_action * dynamics.actions[agent] + chosen,
                )
            row = joint_action * len(dynamics.start) + state
            outcome = draw_outcome(table.first, table.probability, row, rng.random())
            state = table.next_state[outcome]
            returns[episode] += weight * table.reward[outcome]
            weight = weight * dynamics.discount if weight > 1e-250 else 0.0
            for agent in range(agents):
                seen = unsigned(dynamics.parts[table.observation[outcome], agent])
                node[agent] = team.next_node[unsigned(node[agent]), unsigned(action[agent]), seen]
    return returns


def play(
    env: ParallelEnv[str, Any, Any], controllers: Mapping[str, Controller], seed: int | None
) -> Iterator[float]:
    """Start an episode, yielding 0, and then yield the team's reward after each step."""
    observations, _ = env.reset(seed=seed)
    for controller in controllers.values():
        controller.reset()
    yield 0.0
    while env.agents:
        actions = {agent: controllers[agent].act(observations[agent]) for agent in env.agents}
        observations, rewards, *_ = env.step(actions)
        yield next(iter(rewards.values()))  # every agent receives it, and it counts once


def roll_out(
    env: ParallelEnv[str, Any, Any],
    controllers: Mapping[str, Controller],
    discount: float,
    episodes: int,
    rng: Generator,
) -> Floats:
    returns = np.zeros(episodes)
    for episode in range(episodes):
        steps = play(env, controllers, None if episode else int(rng.integers(2**63)))
        next(steps)
        returns[episode] = sum(discount**step * reward for step, reward in enumerate(steps))
    return returns
