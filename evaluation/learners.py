"""Tabular Q-learning baselines, which see nothing of a model but sampled episodes.

Each agent has a table Q[step, its last observations, action] and explores epsilon-greedily, less
and less. With `iql` each learns from the team's reward as if it were alone (Tan, 1993). With `vdn`
the sum of the agents' entries learns the team's value (Sunehag and others, 2018).
"""

import dataclasses
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.random import Generator

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.core.errors import check_seed, probability, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_horizon, check_size
from decpomdp.core.options import Check, Count, checked_options, keyword_defaults
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.factored.model import factors_of
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.agents.declared import FiniteMemory
from decpomdp.evaluation.tabulation import as_policy
from decpomdp.planners.kernels.basics.indices import draw_outcome, pick
from decpomdp.planners.kernels.evaluation.factored_episodes import Wiring, begin_episode, take_step
from decpomdp.planners.kernels.jit import inlined, kernel, leaf
from decpomdp.planners.kernels.scratch import floats, heap, ints
from decpomdp.planners.kernels.types import Meter, Occupancy, Tables
from decpomdp.planners.running import interruptible
from decpomdp.planners.turns import made_blind
from decpomdp.planners.values.factored.sampled import wiring_of
from decpomdp.planners.values.tables import whole_tables
from decpomdp.policies.policy import Policy

LEARNERS = {
    "iql": "Independent Q-learning.",
    "vdn": "Q-learning of a shared value, which is the sum of the agents' own.",
}
MOST_ENTRIES = 100_000_000  # of the Q tables, which then take 800 MB
EXPLORING = 0.7  # the share of the episodes over which epsilon falls from 1 to its final value


class Training(NamedTuple):
    shared: bool
    symbols: int  # a window is a number in this base, whose last digit is the latest observation
    episodes: int
    learning_rate: float
    exploration: float
    allowed: Flags  # [agent, digit, action]; a digit is 1 + an observation, or 0 for none yet
    discount: float


class Trajectory(NamedTuple):
    window: Ints  # [step + 1, agent]
    action: Ints  # [step, agent]
    reward: Floats  # [step]


def learn(
    model: Model | FilePath,
    horizon: int,
    learner: str = "iql",
    *,
    seed: int = 0,
    training_episodes: Count = 200_000,
    history: Annotated[int, Check(whole_number, 1, 64)] = 2,
    learning_rate: Annotated[float, Check(probability)] = 0.05,
    exploration: Annotated[float, Check(probability)] = 0.02,
) -> Policy:
    """Train with "iql" or "vdn", and return the greedy policy. Epsilon falls to `exploration`."""
    given = {"training_episodes": training_episodes, "history": history}
    learner_options(learner, given | {"learning_rate": learning_rate, "exploration": exploration})
    model, history = as_model(model), int(history)
    horizon = check_horizon(horizon, model.horizon)
    spaces, rng = model.spaces, np.random.default_rng(check_seed(seed))
    rates, symbols = (float(learning_rate), float(exploration)), max(spaces.observation_counts) + 1
    training = Training(
        learner == "vdn", symbols, int(training_episodes), *rates, _allowed(model), model.discount
    )
    shape = (len(model.agents), horizon, training.symbols**history, max(spaces.action_counts))
    check_size("entries in the Q tables", float(np.prod(shape, dtype=float)), MOST_ENTRIES)
    values = np.zeros(shape)
    if network := factors_of(model):
        train = partial(_train_on_factors, wiring_of(network, model.discount))
    else:
        model = model.flatten()
        tables, non_terminal = whole_tables(model), model.conditions.non_terminal(model.names)
        state, first, chance = first_symbols(model.names, model.start, model.conditions.opening)
        start = Occupancy(
            state, (first + 1) % (tables.observations + 1), chance
        )  # nodes are digits
        train = partial(_train, tables, start, non_terminal)
    interruptible(partial(train, values, training, rng))

    def greedy(agent: int) -> FiniteMemory:
        def probabilities(step: int, observations: tuple[int, ...]) -> Any:
            digits = [(seen + 1) % (spaces.observation_counts[agent] + 1) for seen in observations]
            window = sum(digit * training.symbols**ago for ago, digit in enumerate(digits))
            own = np.where(training.allowed[agent, digits[0]], values[agent, step, window], -np.inf)
            return np.arange(spaces.action_counts[agent]) == own.argmax()

        return FiniteMemory(probabilities, history)

    settings = {"learner": learner, "seed": int(seed), "training_episodes": training.episodes}
    settings |= {"history": history, "learning_rate": rates[0], "exploration": rates[1]}
    policy = as_policy(model, [greedy(agent) for agent in range(len(model.agents))], horizon)
    graphs = (
        made_blind(model.flatten(), policy.graphs, horizon).graphs
        if model.native_values.turns
        else policy.graphs
    )
    return dataclasses.replace(policy, graphs=graphs, settings=settings)


def learner_options(learner: str, given: dict[str, Any]) -> dict[str, Any]:
    """All of a learner's options but the seed: the given ones, checked, and the defaults."""
    if not isinstance(learner, str) or learner not in LEARNERS:
        raise unknown("learner", learner, LEARNERS)
    if "seed" in given:
        raise unknown(f"{learner} option", "seed", keyword_defaults(learn).keys() - {"seed"})
    return {
        key: own for key, own in checked_options(learner, learn, given).items() if key != "seed"
    }


def _allowed(model: Model) -> Flags:
    actions, observations = model.spaces.action_counts, model.spaces.observation_counts
    allowed = np.zeros((len(actions), max(observations) + 1, max(actions)), bool)
    for agent, own in enumerate(allowed):
        masks = np.roll(model.masks[agent], 1, axis=0) if model.masks else True
        own[: observations[agent] + 1, : actions[agent]] = masks
    return allowed


@kernel
def _train(
    tables: Tables,
    start: Occupancy,
    non_terminal: Flags,
    values: Floats,
    training: Training,
    rng: Generator,
    meter: Meter,
) -> None:
    """Play each episode, then learn from its steps in reverse."""
    (agents, horizon, _, _), lasting = values.shape, heap()
    window, action = ints(lasting, horizon + 1, agents), ints(lasting, horizon, agents)
    played, errors = Trajectory(window, action, floats(lasting, horizon)), floats(lasting, agents)
    for episode in range(training.episodes):
        if meter.stop[0]:
            break
        epsilon = _epsilon(training, episode)
        entry = pick(start.mass, 0, len(start.mass), rng.random())
        for agent in range(agents):
            window[0, agent] = start.node[entry, agent]
        steps = _play(
            tables, non_terminal, values, training, start.state[entry], epsilon, played, rng
        )
        for step in range(steps - 1, -1, -1):
            _update(values, training, played, step, step + 1 < steps, errors)


@kernel
def _train_on_factors(
    wiring: Wiring, values: Floats, training: Training, rng: Generator, meter: Meter
) -> None:
    (agents, horizon, _, _), lasting = values.shape, heap()
    window, action = ints(lasting, horizon + 1, agents), ints(lasting, horizon, agents)
    played, errors = Trajectory(window, action, floats(lasting, horizon)), floats(lasting, agents)
    slots = ints(lasting, 2 * (wiring.variables + agents))
    for episode in range(training.episodes):
        if meter.stop[0]:
            break
        begin_episode(wiring, slots, rng)
        for step in range(horizon):
            _choose(values, training, played, step, _epsilon(training, episode), rng)
            for agent in range(agents):
                slots[wiring.variables + agent] = action[step, agent]
            played.reward[step] = take_step(wiring, slots, rng)
            _remember(values, training, played, step, slots[-agents:])
        for step in range(horizon - 1, -1, -1):
            _update(values, training, played, step, step + 1 < horizon, errors)


@leaf
def _play(
    tables: Tables,
    non_terminal: Flags,
    values: Floats,
    training: Training,
    state: int,
    epsilon: float,
    played: Trajectory,
    rng: Generator,
) -> int:
    """Returns how many steps the episode has."""
    for step in range(len(played.reward)):
        _choose(values, training, played, step, epsilon, rng)
        joint_action = 0
        for agent, count in enumerate(tables.actions):
            joint_action = joint_action * count + played.action[step, agent]
        outcome = draw_outcome(tables, joint_action, state, rng.random())
        state, played.reward[step] = tables.next_state[outcome], tables.outcome_reward[outcome]
        _remember(values, training, played, step, tables.parts[tables.observation[outcome]])
        if not non_terminal[state]:
            return step + 1
    return len(played.reward)


@inlined
def _epsilon(training: Training, episode: int) -> float:
    return max(1 - episode / (EXPLORING * training.episodes), training.exploration)


@inlined
def _choose(
    values: Floats,
    training: Training,
    played: Trajectory,
    step: int,
    epsilon: float,
    rng: Generator,
) -> None:
    for agent, window in enumerate(played.window[step]):
        allowed = training.allowed[agent, window % training.symbols]
        if rng.random() < epsilon:
            played.action[step, agent] = _any_of(allowed, rng.random())
        else:
            played.action[step, agent] = _best_of(allowed, values[agent, step, window])


@inlined
def _remember(
    values: Floats, training: Training, played: Trajectory, step: int, seen: Ints
) -> None:
    for agent, window in enumerate(played.window[step]):
        played.window[step + 1, agent] = (
            window * training.symbols + seen[agent] + 1
        ) % values.shape[2]


@inlined
def _any_of(allowed: Flags, draw: float) -> int:
    count, action = 0, -1
    for own in allowed:
        count += own
    for _ in range(int(draw * count) + 1):
        action += 1
        while not allowed[action]:
            action += 1
    return action


@inlined
def _best_of(allowed: Flags, values: Floats) -> int:
    best = -1
    for action in range(len(allowed)):
        if allowed[action] and (best < 0 or values[action] > values[best]):
            best = action
    return best


@inlined
def _update(
    values: Floats,
    training: Training,
    played: Trajectory,
    step: int,
    goes_on: bool,
    errors: Floats,
) -> None:
    window, action, reward, total = (
        played.window[step],
        played.action[step],
        played.reward[step],
        0.0,
    )
    for agent in range(len(errors)):
        errors[agent] = -values[agent, step, window[agent], action[agent]]
        if goes_on:
            following = played.window[step + 1, agent]
            onward, allowed = (
                values[agent, step + 1, following],
                training.allowed[agent, following % training.symbols],
            )
            errors[agent] += training.discount * onward[_best_of(allowed, onward)]
        total += errors[agent]
    for agent, error in enumerate(errors):
        change = (reward + total) / len(errors) if training.shared else reward + error
        values[agent, step, window[agent], action[agent]] += training.learning_rate * change
