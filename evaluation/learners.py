"""Tabular Q-learning baselines, which see nothing of a model but sampled episodes.

Each agent has a table Q[step, window, action], where a window is its last observations, and
explores with a falling epsilon. With `iql` each learns from the team's reward as if it were alone
(Tan, 1993). With `vdn` the sum of the agents' entries learns the team's value (Sunehag and others,
2018).
"""

import dataclasses
import warnings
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
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.transforms.factored_reduction import factored_reduction_of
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
MOST_Q_ENTRIES = 100_000_000  # of the Q tables, which then take 800 MB
USUAL_HISTORY = 2
DECAY_SHARE = 0.7  # the share of the episodes over which epsilon falls from 1 to its final value


class Training(NamedTuple):
    shared: bool  # True for vdn
    base: int  # a window is a number in this base, whose last digit is the latest observation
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
    history: Annotated[int, Check(whole_number, 1, 64)] = USUAL_HISTORY,
    learning_rate: Annotated[float, Check(probability)] = 0.05,
    exploration: Annotated[float, Check(probability)] = 0.02,
) -> Policy:
    """Train a team by tabular Q-learning, from sampled episodes alone.

    Args:
        model: A model, a built-in problem's name or a model file.
        horizon: The number of steps.
        learner: "iql" for independent learners, or "vdn" for a shared value.
        seed: Seeds the training.
        training_episodes: The number to learn from.
        history: How many of its last observations an agent looks at. If the tables have no room
            for the usual two, it is one, with a warning.
        learning_rate: The step size of each update.
        exploration: The final epsilon, to which it falls from 1.

    Returns:
        The greedy Policy.

    Example:
        >>> policy = decpomdp.learn("tiger", 2, "vdn", training_episodes=2000)
        >>> decpomdp.evaluate("tiger", policy, episodes=10).value
        -4.0
    """
    given = {"training_episodes": training_episodes, "history": history}
    learner_options(learner, given | {"learning_rate": learning_rate, "exploration": exploration})
    model = as_model(model)
    history = int(history)
    horizon = check_horizon(horizon, model.horizon)
    spaces = model.spaces
    rng = np.random.default_rng(check_seed(seed))
    rates = float(learning_rate), float(exploration)
    base = max(spaces.observation_counts) + 1
    allowed = _allowed_actions(model)
    training = Training(
        learner == "vdn", base, int(training_episodes), *rates, allowed, model.discount
    )
    entries = len(model.agents) * horizon * max(spaces.action_counts)  # for each window
    if history == USUAL_HISTORY and base * entries <= MOST_Q_ENTRIES < base**history * entries:
        history = 1
        warnings.warn(
            f"with {base - 1:,} observations, the Q tables have room only for the latest one, so "
            "this learns with history=1",
            stacklevel=2,
        )
    shape = (len(model.agents), horizon, training.base**history, max(spaces.action_counts))
    check_size("entries in the Q tables", float(np.prod(shape, dtype=float)), MOST_Q_ENTRIES)
    q_values = np.zeros(shape)
    if isinstance(model, FactoredModel) and not model.tabular:
        plain = factored_reduction_of(model)
        wiring = wiring_of(plain.model.network, model.discount)
        train = partial(_train_on_factors, wiring, plain.lead, model.has_first_observations)
    else:
        model = model.flatten()
        tables = whole_tables(model)
        non_terminal = model.conditions.non_terminal(model.names)
        state, first, chance = first_symbols(model.names, model.start, model.conditions.opening)
        start = Occupancy(state, (first + 1) % (tables.observations + 1), chance)  # digits as nodes
        train = partial(_train, tables, start, non_terminal)
    interruptible(partial(train, q_values, training, rng))

    def greedy(agent: int) -> FiniteMemory:
        def probabilities(step: int, observations: tuple[int, ...]) -> Any:
            digits = [(seen + 1) % (spaces.observation_counts[agent] + 1) for seen in observations]
            window = sum(digit * training.base**ago for ago, digit in enumerate(digits))
            mask = training.allowed[agent, digits[0]]
            scores = np.where(mask, q_values[agent, step, window], -np.inf)
            return np.arange(spaces.action_counts[agent]) == scores.argmax()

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
    options = checked_options(learner, learn, given)
    return {key: value for key, value in options.items() if key != "seed"}


def _allowed_actions(model: Model) -> Flags:
    actions, observations = model.spaces.action_counts, model.spaces.observation_counts
    allowed = np.zeros((len(actions), max(observations) + 1, max(actions)), bool)
    for agent, table in enumerate(allowed):
        masks = np.roll(model.masks[agent], 1, axis=0) if model.masks else True
        table[: observations[agent] + 1, : actions[agent]] = masks
    return allowed


@kernel
def _train(
    tables: Tables,
    start: Occupancy,
    non_terminal: Flags,
    q_values: Floats,
    training: Training,
    rng: Generator,
    meter: Meter,
) -> None:
    """Play each episode, then learn from its steps in reverse."""
    agents, horizon, _, _ = q_values.shape
    lasting = heap()
    window, action = ints(lasting, horizon + 1, agents), ints(lasting, horizon, agents)
    played = Trajectory(window, action, floats(lasting, horizon))
    td_terms = floats(lasting, agents)
    for episode in range(training.episodes):
        if meter.stop[0]:
            break
        epsilon = _epsilon(training, episode)
        entry = pick(start.mass, 0, len(start.mass), rng.random())
        for agent in range(agents):
            window[0, agent] = start.node[entry, agent]
        steps = _play_episode(
            tables, non_terminal, q_values, training, start.state[entry], epsilon, played, rng
        )
        for step in range(steps - 1, -1, -1):
            _update(q_values, training, played, step, step + 1 < steps, td_terms)


@kernel
def _train_on_factors(
    wiring: Wiring,
    lead: int,
    sees_first: bool,
    q_values: Floats,
    training: Training,
    rng: Generator,
    meter: Meter,
) -> None:
    """The same in a plain network, which may take a step before the first."""
    agents, horizon, _, _ = q_values.shape
    lasting = heap()
    window, action = ints(lasting, horizon + 1, agents), ints(lasting, horizon, agents)
    played = Trajectory(window, action, floats(lasting, horizon))
    td_terms = floats(lasting, agents)
    slots = ints(lasting, 2 * (wiring.variables + agents))
    for episode in range(training.episodes):
        if meter.stop[0]:
            break
        begin_episode(wiring, slots, rng)
        for _ in range(lead):
            take_step(wiring, slots, rng)
        for agent in range(agents):
            window[0, agent] = slots[len(slots) - agents + agent] + 1 if sees_first else 0
        for step in range(horizon):
            _choose_actions(q_values, training, played, step, _epsilon(training, episode), rng)
            for agent in range(agents):
                slots[wiring.variables + agent] = action[step, agent]
            played.reward[step] = take_step(wiring, slots, rng)
            _push_observations(q_values, training, played, step, slots[-agents:])
        for step in range(horizon - 1, -1, -1):
            _update(q_values, training, played, step, step + 1 < horizon, td_terms)


@leaf
def _play_episode(
    tables: Tables,
    non_terminal: Flags,
    q_values: Floats,
    training: Training,
    state: int,
    epsilon: float,
    played: Trajectory,
    rng: Generator,
) -> int:
    """Play one episode into `played`, and return its number of steps."""
    for step in range(len(played.reward)):
        _choose_actions(q_values, training, played, step, epsilon, rng)
        joint_action = 0
        for agent, count in enumerate(tables.actions):
            joint_action = joint_action * count + played.action[step, agent]
        outcome = draw_outcome(tables, joint_action, state, rng.random())
        state = tables.next_state[outcome]
        played.reward[step] = tables.outcome_reward[outcome]
        _push_observations(
            q_values, training, played, step, tables.parts[tables.observation[outcome]]
        )
        if not non_terminal[state]:
            return step + 1
    return len(played.reward)


@inlined
def _epsilon(training: Training, episode: int) -> float:
    return max(1 - episode / (DECAY_SHARE * training.episodes), training.exploration)


@inlined
def _choose_actions(
    q_values: Floats,
    training: Training,
    played: Trajectory,
    step: int,
    epsilon: float,
    rng: Generator,
) -> None:
    for agent, window in enumerate(played.window[step]):
        allowed = training.allowed[agent, window % training.base]
        if rng.random() < epsilon:
            played.action[step, agent] = _random_action(allowed, rng.random())
        else:
            played.action[step, agent] = _greedy_action(allowed, q_values[agent, step, window])


@inlined
def _push_observations(
    q_values: Floats, training: Training, played: Trajectory, step: int, seen: Ints
) -> None:
    for agent, window in enumerate(played.window[step]):
        extended = window * training.base + seen[agent] + 1
        played.window[step + 1, agent] = extended % q_values.shape[2]


@inlined
def _random_action(allowed: Flags, draw: float) -> int:
    count = 0
    action = -1
    for is_allowed in allowed:
        count += is_allowed
    for _ in range(int(draw * count) + 1):
        action += 1
        while not allowed[action]:
            action += 1
    return action


@inlined
def _greedy_action(allowed: Flags, q_values: Floats) -> int:
    best = -1
    for action in range(len(allowed)):
        if allowed[action] and (best < 0 or q_values[action] > q_values[best]):
            best = action
    return best


@inlined
def _update(
    q_values: Floats,
    training: Training,
    played: Trajectory,
    step: int,
    goes_on: bool,
    td_terms: Floats,
) -> None:
    """Learn from one step. `td_terms` is scratch for each agent's TD error, less the reward."""
    window, action, reward = played.window[step], played.action[step], played.reward[step]
    total = 0.0
    for agent in range(len(td_terms)):
        td_terms[agent] = -q_values[agent, step, window[agent], action[agent]]
        if goes_on:
            next_window = played.window[step + 1, agent]
            onward = q_values[agent, step + 1, next_window]
            allowed = training.allowed[agent, next_window % training.base]
            td_terms[agent] += training.discount * onward[_greedy_action(allowed, onward)]
        total += td_terms[agent]
    for agent, term in enumerate(td_terms):
        change = (reward + total) / len(td_terms) if training.shared else reward + term
        q_values[agent, step, window[agent], action[agent]] += training.learning_rate * change
