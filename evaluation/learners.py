"""Tabular Q-learning baselines, which see nothing of a model but sampled episodes.

Each agent has a table Q[step, its last observations, action] and explores epsilon-greedily, less
and less. With `iql` each learns from the team's reward as if it were alone (Tan, 1993). With `vdn`
the sum of the agents' entries learns the team's value (Sunehag and others, 2018).
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from decpomdp.core.errors import check_seed, probability, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon, check_size
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.dynamics import Dynamics, draw_outcome, dynamics_of, first_states
from decpomdp.evaluation.reactive import FiniteMemory
from decpomdp.evaluation.sampling import BATCH_STEPS
from decpomdp.evaluation.tabulation import as_policy
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.types import Floats, Ints
from decpomdp.policies.policy import Policy

LEARNERS = {
    "iql": "Independent Q-learning.",
    "vdn": "Q-learning of a shared value, which is the sum of the agents' own.",
}
MOST_ENTRIES = 100_000_000
EXPLORING = 0.7  # the share of the episodes over which epsilon falls from 1 to its final value


class Training(NamedTuple):
    shared: bool
    symbols: int  # a window is a number in this base, whose last digit is the latest observation
    learning_rate: float


def learn(
    model: Model | FilePath,
    horizon: int,
    learner: str = "iql",
    *,
    seed: int = 0,
    training_episodes: int = 200_000,
    history: int = 2,
    learning_rate: float = 0.05,
    exploration: float = 0.02,
) -> Policy:
    """Train with "iql" or "vdn", and return the greedy policy. Epsilon falls to `exploration`."""
    if learner not in LEARNERS:
        raise unknown("learner", learner, LEARNERS)
    model, horizon, rng = (
        as_model(model),
        check_horizon(horizon),
        np.random.default_rng(check_seed(seed)),
    )
    episodes, history = (
        whole_number("training_episodes", training_episodes),
        whole_number("history", history, 1, 64),
    )
    floor, names = probability("exploration", exploration), model.names
    training = Training(
        learner == "vdn",
        max(names.observation_counts) + 1,
        probability("learning_rate", learning_rate),
    )
    shape = (len(model.agents), horizon, training.symbols**history, max(names.action_counts))
    check_size("entries in the Q tables", float(np.prod(shape, dtype=float)), MOST_ENTRIES)

    values, dynamics, batch = np.zeros(shape), dynamics_of(model), max(BATCH_STEPS // horizon, 1)
    for done in range(0, episodes, batch):
        progress = np.arange(done, min(done + batch, episodes)) / (EXPLORING * episodes)
        starts = first_states(model, len(progress), rng)
        _train(dynamics, values, training, starts, np.maximum(1 - progress, floor), rng)

    def greedy(agent: int) -> FiniteMemory:
        def probabilities(step: int, observations: tuple[int, ...]) -> Any:
            digits = [(seen + 1) % (names.observation_counts[agent] + 1) for seen in observations]
            window = sum(digit * training.symbols**ago for ago, digit in enumerate(digits))
            own = values[agent, step, window, : names.action_counts[agent]]
            return np.arange(len(own)) == own.argmax()

        return FiniteMemory(probabilities, history)

    settings = {
        "learner": learner,
        "seed": int(seed),
        "training_episodes": episodes,
        "history": history,
    }
    settings |= {"learning_rate": training.learning_rate, "exploration": floor}
    policy = as_policy(model, [greedy(agent) for agent in range(len(model.agents))], horizon)
    return dataclasses.replace(policy, settings=settings)


def learner_options(learner: str, given: dict[str, Any]) -> dict[str, Any]:
    """All of a learner's options but the seed: the given ones, and the defaults for the rest."""
    defaults = {key: value for key, value in keyword_defaults(learn).items() if key != "seed"}
    for key in given.keys() - defaults.keys():
        raise unknown(f"{learner} option", key, defaults)
    return defaults | given


@kernel
def _train(
    dynamics: Dynamics,
    values: Floats,
    training: Training,
    starts: Ints,
    epsilons: Floats,
    rng: Generator,
) -> None:
    """Play each episode, then learn from its steps in reverse. A window's 0 is the start symbol."""
    agents, horizon, windows, _ = values.shape
    window, action = (
        np.zeros((horizon + 1, agents), np.int64),
        np.zeros((horizon, agents), np.int64),
    )
    reward, error, table = np.zeros(horizon), np.zeros(agents), dynamics.table
    for episode in range(len(starts)):
        state = starts[episode]
        for step in range(horizon):
            joint_action = 0
            for agent in range(agents):
                count = dynamics.actions[agent]
                if rng.random() < epsilons[episode]:
                    action[step, agent] = int(rng.random() * count)
                else:
                    action[step, agent] = _greedy(values[agent, step, window[step, agent]], count)
                joint_action = joint_action * count + action[step, agent]
            row = joint_action * len(dynamics.start) + state
            outcome = draw_outcome(table.first, table.probability, row, rng.random())
            state, reward[step] = table.next_state[outcome], table.reward[outcome]
            for agent in range(agents):
                seen = dynamics.parts[table.observation[outcome], agent]
                window[step + 1, agent] = (
                    window[step, agent] * training.symbols + seen + 1
                ) % windows
        for step in range(horizon - 1, -1, -1):
            total = 0.0
            for agent in range(agents):
                error[agent] = -values[agent, step, window[step, agent], action[step, agent]]
                if step + 1 < horizon:
                    onward = values[agent, step + 1, window[step + 1, agent]]
                    error[agent] += (
                        dynamics.discount * onward[_greedy(onward, dynamics.actions[agent])]
                    )
                total += error[agent]
            for agent in range(agents):
                change = (
                    (reward[step] + total) / agents
                    if training.shared
                    else reward[step] + error[agent]
                )
                values[agent, step, window[step, agent], action[step, agent]] += (
                    training.learning_rate * change
                )


@kernel
def _greedy(values: Floats, count: int) -> int:
    best = 0
    for action in range(count):
        if values[action] > values[best]:
            best = action
    return best
