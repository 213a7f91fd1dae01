"""What each agent could gain alone, which tells a poor equilibrium from unfinished training.

With the others fixed, an agent faces a POMDP over extended states: a state with the others' nodes.
Point-based value iteration finds a good response. Each alpha vector is the exact value of a real
policy, so the gain is a lower bound. Against controllers for an infinite horizon the POMDP is the
same at every step, and the default planner solves it as a model with one agent. In a model without
a table, contraction gives the best response itself, or else the gain is sampled.

In an explored model the response is treated like any plan: it is made blind to timing, and valued
by the held-out trials.
"""

import contextlib
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from decpomdp.core.arrays import Floats, Ints, distinct_rows, spans, totals
from decpomdp.core.errors import check_seed
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_size
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.transforms import Transform
from decpomdp.envs.transforms.factored_reduction import factored_reduction_of
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.evaluation.teams import Team, team_of
from decpomdp.evaluation.valuation import valuation_of
from decpomdp.planners.algorithms.factored_search.responses import (
    DEDUCTED_ERRORS,
    MOST_STEPS,
    sampled_gains,
)
from decpomdp.planners.budget import OutOfRoom
from decpomdp.planners.running import interruptible
from decpomdp.planners.solving import MEMORY_LIMIT, budget_for, solve, uninterrupted
from decpomdp.planners.turns import blind_graph
from decpomdp.planners.values.agents import NoExactValue, joint_action_counts, joint_choices
from decpomdp.planners.values.ending import checked_horizon
from decpomdp.planners.values.factored.cones import TooCostly
from decpomdp.planners.values.factored.exact import RESPONSE_WORK, cheap_work, response_gains
from decpomdp.planners.values.held_out import estimate_in_env
from decpomdp.planners.values.masks import random_graph_of
from decpomdp.planners.values.processes import best_response_model
from decpomdp.planners.values.value import NO_END, TOO_FAR, rounding
from decpomdp.policies.graph import Graph, layered
from decpomdp.policies.policy import Policy

BELIEFS_PER_STEP = 96
BACKUP_ROUNDS = 6  # with so many beliefs, these find 95% of the gain on small models
MOST_EPSILON = 0.4  # the most that the episode of one belief strays from the latest policy
MOST_STEP_OUTCOMES = 20_000_000
MOST_FULL_STEPS = 10  # all steps together hold as much as so many of the largest: 2 GB
PLANNER_EFFORT = 0.1  # about a second for each agent
OUTCOMES_LABEL = "outcomes in one agent's own problem"


class PomdpStep(NamedTuple):
    """One step of the agent's POMDP."""

    reward: Floats  # [action, extended state]
    transitions: list[list[Any]]  # [action][observation] sparse [extended state, next one]


class AlphaVectors(NamedTuple):
    """One step of the agent's policy, with a node for each vector."""

    values: Floats  # [vector, extended state]
    action: Ints  # [vector]
    next_vector: Ints  # [vector, observation]


class SampledGains(dict[str, float]):
    def __repr__(self) -> str:
        return f"{super().__repr__()} (sampled)"


def solo_gains(
    model: Model | FilePath,
    policy: Any,
    horizon: float | None = None,
    *,
    seed: int = 0,
    **options: Any,
) -> dict[str, float]:
    """Find how much the team's value can rise at least, if one agent alone changes its policy.

    Args:
        model: A model, a built-in problem's name or a model file.
        policy: Anything that `evaluate` takes. It must have an exact value, except in a large
            factored model.
        horizon: The number of steps, or math.inf. By default it is the policy's.
        seed: Seeds the search for each agent's response.
        **options: As for `evaluate`.

    Returns:
        The gain for each agent, by name. In an estimated or a large factored model the gains may be
        sampled. They are then less two standard errors, and print with a note.

    Example:
        >>> gains = decpomdp.solo_gains("tiger", "random", 1)
        >>> round(gains["agent_0"], 2)
        14.89
    """
    model = as_model(model)
    rng = np.random.default_rng(check_seed(seed))
    team = team_of(model, policy, horizon, **options)
    checked_horizon(model, team.horizon)
    if isinstance(model, FactoredModel) and not model.tabular:
        return _factored_gains(team, factored_reduction_of(model), rng)
    current, graphs = valuation_of(team)
    if current.kind != "exact":
        raise NoExactValue(f"gains need a policy with an exact value, but {current.reason}")
    graphs = graphs or team.graphs()  # which raises the reason why there are none
    gains = {}
    plain = reduction_of(model)
    start = plain.model.start[plain.model.start > 0]
    plain_graphs = [*plain.translated(graphs)]
    if model.estimated:
        graphs = team_of(model.for_values, policy, team.horizon, **options).graphs()
    for agent, name in enumerate(model.agents):
        if team.has_infinite_graphs:
            gain = _infinite_response_value(plain.model, plain_graphs, agent, seed) - current.mean
        else:
            steps = _agent_pomdp(plain.model, plain_graphs, agent, team.steps + plain.lead)
            value, response = _point_based_response(steps, start, plain.model.discount, rng)
            gain = value - current.mean
            if model.estimated or model.native_values.turns:
                gain = _gain_in_env(team, graphs, agent, plain.restored_graph(agent, response))
        gains[name] = gain if gain > rounding(current.mean) else 0.0
    return SampledGains(gains) if model.estimated else gains


def _gain_in_env(team: Team, graphs: list[Graph], agent: int, response: Graph) -> float:
    model = team.model.flatten()
    changed = [*graphs[:agent], response, *graphs[agent + 1 :]]
    if model.native_values.turns:
        changed[agent] = blind_graph(model, changed, agent, team.steps)
    before, after = (
        estimate_in_env(model, each, team.steps, team.native) for each in (graphs, changed)
    )
    return after.value - before.value - DEDUCTED_ERRORS * math.hypot(before.error, after.error)


def _factored_gains(
    team: Team, plain: Transform[FactoredModel], rng: np.random.Generator
) -> dict[str, float]:
    model, network = team.model, plain.model.network
    work = team.effort * cheap_work(network)
    problem = network, plain.translated(team.graphs()), team.steps + plain.lead, model.discount
    if team.horizon == math.inf:
        raise NoExactValue(f"no gains can be found: {NO_END}")
    budget = budget_for(None, MEMORY_LIMIT).part(RESPONSE_WORK * work)
    with contextlib.suppress(TooCostly):
        gains = response_gains(*problem, budget)
        least = rounding(model.largest_reward())
        return dict(zip(model.agents, (gain * (gain > least) + 0.0 for gain in gains), strict=True))
    if sampled := sampled_gains(*problem, rng, budget):
        return SampledGains(zip(model.agents, sampled, strict=True))
    raise NoExactValue(
        f"no gains can be found: {TOO_FAR}. They can be sampled only over {MOST_STEPS} steps or "
        "fewer, for agents that are deterministic and heed just their last few observations"
    )


def _infinite_response_value(
    model: TableModel, graphs: list[Graph], agent: int, seed: int
) -> float:
    try:
        pomdp = interruptible(partial(best_response_model, model, graphs, agent))
    except OutOfRoom as error:
        raise NoExactValue(f"no gain of {model.agents[agent]} can be found: {error}") from None
    graph = graphs[agent]
    start = Policy(pomdp.spaces, (graph,), math.inf) if graph.deterministic else None
    return uninterrupted(
        solve(pomdp, math.inf, seed=seed, start=start, effort=PLANNER_EFFORT)
    ).value


def _agent_pomdp(
    model: TableModel, graphs: list[Graph], agent: int, horizon: int
) -> list[PomdpStep]:
    spaces, table = model.spaces, model.table
    observation_parts = model.spaces.observation_parts()
    actions, observations = spaces.action_counts[agent], spaces.observation_counts[agent]
    # The agent acts at random, so that all its actions are followed. `weight` undoes their odds.
    graphs = [*graphs[:agent], random_graph_of(model, agent), *graphs[agent + 1 :]]
    state: Ints = np.flatnonzero(model.start)
    nodes = [np.full(len(state), graph.start) for graph in graphs]
    steps = list[PomdpStep]()
    held = 0
    for _ in range(horizon):
        size = len(state)
        check_size(OUTCOMES_LABEL, joint_action_counts(graphs, nodes).sum(), MOST_STEP_OUTCOMES)
        extended, choices, joint, chance = joint_choices(graphs, nodes, spaces.action_counts)
        row = joint * len(model.states) + state[extended]
        length = table.first[row + 1] - table.first[row]
        check_size(OUTCOMES_LABEL, max(length.sum(), held / MOST_FULL_STEPS), MOST_STEP_OUTCOMES)
        outcome = spans(table.first[row], length)
        case = np.arange(len(row)).repeat(length)
        weight = actions * chance[case] * table.probability[outcome]
        seen = observation_parts[table.observation[outcome]].T
        action = choices[agent][case]
        next_nodes = [graph.next_node[choices[i][case], seen[i]] for i, graph in enumerate(graphs)]
        next_extended, example = distinct_rows([table.next_state[outcome], *next_nodes])

        reward = totals(
            action * size + extended[case], weight * table.reward[outcome], actions * size
        )
        stacked_row = (action * observations + seen[agent]) * size + extended[case]
        shape = (actions * observations * size, len(example))
        stacked = csr_array((weight, (stacked_row, next_extended)), shape=shape)
        blocks = [stacked[begin : begin + size] for begin in range(0, shape[0], size)]
        transitions = [blocks[a * observations : (a + 1) * observations] for a in range(actions)]
        steps.append(PomdpStep(reward.reshape(actions, size), transitions))
        state = table.next_state[outcome[example]]
        nodes = [node[example] for node in next_nodes]
        held += stacked.nnz + BELIEFS_PER_STEP * len(state)
    return steps


def _point_based_response(
    steps: list[PomdpStep], start: Floats, discount: float, rng: np.random.Generator
) -> tuple[float, Graph]:
    """The best value that was found, and the layered graph that has it."""
    best_value = -np.inf
    best_vectors, vectors = list[AlphaVectors](), list[AlphaVectors]()
    for _ in range(BACKUP_ROUNDS):
        beliefs = _sample_beliefs(steps, start, vectors, rng)
        future = np.zeros((1, steps[-1].transitions[0][0].shape[1]))
        vectors = []
        for step, points in zip(reversed(steps), reversed(beliefs), strict=True):
            vectors.insert(0, _back_up(step, points, future, discount))
            future = vectors[0].values
        value = float(future[0] @ start)  # all beliefs of the first step are the start
        if value > best_value:
            best_value, best_vectors = value, vectors
    _, actions, edges = zip(*best_vectors, strict=True)
    return best_value, layered(
        np.array([*map(len, actions)]), np.concatenate(actions), np.concatenate(edges)
    )


def _sample_beliefs(
    steps: list[PomdpStep], start: Floats, vectors: list[AlphaVectors], rng: np.random.Generator
) -> list[Floats]:
    """Each step's beliefs as [episode, extended state], under the latest policy, epsilon-greedy."""
    beliefs = [np.tile(start, (BELIEFS_PER_STEP, 1))]
    for index, step in enumerate(steps[:-1]):
        points = beliefs[-1]
        action = rng.integers(len(step.transitions), size=BELIEFS_PER_STEP)
        if vectors:
            greedy = vectors[index].action[(points @ vectors[index].values.T).argmax(axis=1)]
            strays = rng.random(BELIEFS_PER_STEP) < np.linspace(0, MOST_EPSILON, BELIEFS_PER_STEP)
            action = np.where(strays, action, greedy)
        next_points = np.zeros((BELIEFS_PER_STEP, step.transitions[0][0].shape[1]))
        for chosen in np.unique(action).tolist():
            rows = action == chosen
            after = np.stack([points[rows] @ matrix for matrix in step.transitions[chosen]], axis=1)
            odds = np.sqrt(after.sum(axis=2)).cumsum(axis=1)  # flattened, to meet rare beliefs too
            observation = (odds <= rng.random((len(odds), 1)) * odds[:, -1:]).sum(axis=1)
            next_points[rows] = after[np.arange(len(after)), observation]
        beliefs.append(next_points / next_points.sum(axis=1, keepdims=True))
    return beliefs


def _back_up(step: PomdpStep, points: Floats, future: Floats, discount: float) -> AlphaVectors:
    """The best vector for each belief, without duplicates."""
    best = np.full(len(points), -np.inf)
    vectors = np.zeros(points.shape)
    actions = np.zeros(len(points), np.int64)
    edges = np.zeros((len(points), len(step.transitions[0])), np.int64)
    for action, matrices in enumerate(step.transitions):
        candidates = np.tile(step.reward[action], (len(points), 1))
        next_vector = np.empty_like(edges)
        for observation, matrix in enumerate(matrices):
            onward = matrix @ future.T  # [extended state, vector]
            next_vector[:, observation] = (points @ onward).argmax(axis=1)
            candidates += discount * onward.T[next_vector[:, observation]]
        value = (candidates * points).sum(axis=1)
        better = value > best
        best[better], vectors[better] = value[better], candidates[better]
        actions[better], edges[better] = action, next_vector[better]
    hashes = vectors.dot(np.sqrt(np.arange(2, len(points[0]) + 2)))
    distinct = list({key: index for index, key in enumerate(hashes.tolist())}.values())
    return AlphaVectors(vectors[distinct], actions[distinct], edges[distinct])
