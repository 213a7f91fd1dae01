"""How much each agent could gain alone, which tells a poor equilibrium from unfinished training.

With the others fixed, an agent faces a POMDP whose state includes their nodes. Point-based value
iteration finds a good policy for it. Each of its vectors is the exact value of a real policy, so
the gain is there to be had, though more may be. Beside controllers that run for ever, the POMDP is
the same at every step, and the default planner takes it as a model with one agent. Without
a table, contraction gives the best response itself, or else it is sampled.

In an explored model the response is a plan like any other. It is made blind to timing, and valued
by the trials that were held out.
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
from decpomdp.envs.models.factored.model import factors_of
from decpomdp.envs.models.factored.network import Network
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.transforms.reduction import reduction_of
from decpomdp.evaluation.teams import Team, team_of
from decpomdp.evaluation.valuation import valuation_of
from decpomdp.planners.algorithms.factored_search.responses import DOUBT, MOST_STEPS, sampled_gains
from decpomdp.planners.budget import OutOfRoom
from decpomdp.planners.running import interruptible
from decpomdp.planners.solving import MEMORY_LIMIT, budget_for, solve, uninterrupted
from decpomdp.planners.turns import blind_graph
from decpomdp.planners.values.agents import NoExactValue, fans_of, joint_choices
from decpomdp.planners.values.factored.cones import TooCostly
from decpomdp.planners.values.factored.exact import RESPONSE_WORK, cheap_work, response_gains
from decpomdp.planners.values.held_out import estimate_in_env
from decpomdp.planners.values.masks import random_graph_of
from decpomdp.planners.values.processes import own_model
from decpomdp.planners.values.value import NO_END, TOO_FAR, rounding
from decpomdp.policies.graph import Graph, layered
from decpomdp.policies.policy import Policy

BELIEFS, ROUNDS = 96, 6  # a step; on small models these find 95% of the gain that there is
EXPLORATION = 0.4  # the most that one belief's episode strays from the latest policy
MOST_OUTCOMES, STEPS_HELD = 20_000_000, 10  # at one step, and so many times that in all: 2 GB
EFFORT = 0.1  # of the planner: about a second for each agent
OUTCOMES = "outcomes in one agent's own problem"


class Step(NamedTuple):
    """One step of the agent's POMDP. A situation is a state with a node of each other agent."""

    reward: Floats  # [action, situation]
    moves: list[list[Any]]  # [action][observation] sparse [situation, next situation]


class Vectors(NamedTuple):
    """One step of the agent's policy. Each vector is a node, with its value in each situation."""

    values: Floats  # [vector, situation]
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
    """For each agent, how much the team's value can rise at least if that agent alone changes.

    The policy and the options are as for evaluate. The policy must have an exact value, except
    in a large factored model. There, and in an estimated model, the gains may be sampled. They are
    then less two standard errors, and print with a note.
    """
    model, rng = as_model(model), np.random.default_rng(check_seed(seed))
    team = team_of(model, policy, horizon, **options)
    if network := factors_of(model):
        return _on_factors(team, network, rng)
    (present, graphs), horizon = valuation_of(team), team.steps
    if present.kind != "exact":
        raise NoExactValue(f"gains need a policy with an exact value, but {present.reason}")
    graphs = graphs or team.graphs()  # which says why there are none
    gains, plain = {}, reduction_of(model)
    start, reduced = plain.model.start[plain.model.start > 0], [*plain.translated(graphs)]
    if model.estimated:
        graphs = team_of(model.for_values, policy, team.horizon, **options).graphs()
    for agent, name in enumerate(model.agents):
        if team.runs_for_ever:
            gain = _infinite_value(plain.model, reduced, agent, seed) - present.mean
        else:
            steps = _own_problem(plain.model, reduced, agent, horizon + plain.lead)
            value, response = _response(steps, start, plain.model.discount, rng)
            gain = value - present.mean
            if model.estimated or model.native_values.turns:
                gain = _gain_in_env(team, graphs, agent, plain.restored_graph(agent, response))
        gains[name] = gain if gain > rounding(present.mean) else 0.0
    return SampledGains(gains) if model.estimated else gains


def _gain_in_env(team: Team, graphs: list[Graph], agent: int, response: Graph) -> float:
    model, changed = team.model.flatten(), [*graphs[:agent], response, *graphs[agent + 1 :]]
    if model.native_values.turns:
        changed[agent] = blind_graph(model, changed, agent, team.steps)
    before, after = (
        estimate_in_env(model, each, team.steps, team.native) for each in (graphs, changed)
    )
    return after.value - before.value - DOUBT * math.hypot(before.error, after.error)


def _on_factors(team: Team, network: Network, rng: np.random.Generator) -> dict[str, float]:
    model, work = team.model, team.effort * cheap_work(network)
    problem = network, team.graphs(), team.steps, model.discount
    if team.horizon == math.inf:
        raise NoExactValue(f"no gains can be found: {NO_END}")
    budget = budget_for(None, MEMORY_LIMIT).part(RESPONSE_WORK * work)
    with contextlib.suppress(TooCostly):
        gains, least = response_gains(*problem, budget), rounding(model.largest_reward())
        return dict(zip(model.agents, (own * (own > least) + 0.0 for own in gains), strict=True))
    if sampled := sampled_gains(*problem, rng, budget):
        return SampledGains(zip(model.agents, sampled, strict=True))
    raise NoExactValue(
        f"no gains can be found: {TOO_FAR}. They can be sampled only over {MOST_STEPS} steps or "
        "fewer, for agents that are deterministic and heed just their last few observations"
    )


def _infinite_value(model: TableModel, graphs: list[Graph], agent: int, seed: int) -> float:
    try:
        own = interruptible(partial(own_model, model, graphs, agent))
    except OutOfRoom as error:
        raise NoExactValue(f"no gain of {model.agents[agent]} can be found: {error}") from None
    start = Policy(own.spaces, (graphs[agent],), math.inf) if graphs[agent].deterministic else None
    return uninterrupted(solve(own, math.inf, seed=seed, start=start, effort=EFFORT)).value


def _own_problem(model: TableModel, graphs: list[Graph], agent: int, horizon: int) -> list[Step]:
    spaces, table, parts = model.spaces, model.table, model.spaces.observation_parts()
    actions, observations = spaces.action_counts[agent], spaces.observation_counts[agent]
    graphs = [*graphs[:agent], random_graph_of(model, agent), *graphs[agent + 1 :]]  # it tries all
    state: Ints = np.flatnonzero(model.start)
    nodes, steps, held = [np.full(len(state), graph.start) for graph in graphs], list[Step](), 0
    for _ in range(horizon):
        size = len(state)
        check_size(OUTCOMES, fans_of(graphs, nodes).sum(), MOST_OUTCOMES)
        situation, choices, joint, chance = joint_choices(graphs, nodes, spaces.action_counts)
        row = joint * len(model.states) + state[situation]
        length = table.first[row + 1] - table.first[row]
        check_size(OUTCOMES, max(length.sum(), held / STEPS_HELD), MOST_OUTCOMES)
        outcome, case = spans(table.first[row], length), np.arange(len(row)).repeat(length)
        weight = actions * chance[case] * table.probability[outcome]
        seen, action = parts[table.observation[outcome]].T, choices[agent][case]
        after = [own.next_node[choices[who][case], seen[who]] for who, own in enumerate(graphs)]
        following, example = distinct_rows([table.next_state[outcome], *after])

        reward = totals(
            action * size + situation[case], weight * table.reward[outcome], actions * size
        )
        block = (action * observations + seen[agent]) * size + situation[case]
        shape = (actions * observations * size, len(example))
        stacked = csr_array((weight, (block, following)), shape=shape)
        blocks = [stacked[begin : begin + size] for begin in range(0, shape[0], size)]
        moves = [blocks[own * observations : (own + 1) * observations] for own in range(actions)]
        steps.append(Step(reward.reshape(actions, size), moves))
        state, nodes = table.next_state[outcome[example]], [own[example] for own in after]
        held += stacked.nnz + BELIEFS * len(state)
    return steps


def _response(
    steps: list[Step], start: Floats, discount: float, rng: np.random.Generator
) -> tuple[float, Graph]:
    """The best value that was found, and the layered graph that has it."""
    best, kept, vectors = -np.inf, list[Vectors](), list[Vectors]()
    for _ in range(ROUNDS):
        beliefs = _beliefs(steps, start, vectors, rng)
        future, vectors = np.zeros((1, steps[-1].moves[0][0].shape[1])), []
        for step, points in zip(reversed(steps), reversed(beliefs), strict=True):
            vectors.insert(0, _back_up(step, points, future, discount))
            future = vectors[0].values
        if (
            value := float(future[0] @ start)
        ) > best:  # all beliefs of the first step are the start
            best, kept = value, vectors
    _, actions, edges = zip(*kept, strict=True)
    return best, layered(
        np.array([*map(len, actions)]), np.concatenate(actions), np.concatenate(edges)
    )


def _beliefs(
    steps: list[Step], start: Floats, vectors: list[Vectors], rng: np.random.Generator
) -> list[Floats]:
    """[episode, situation] at each step, under the latest policy with some exploration."""
    beliefs = [np.tile(start, (BELIEFS, 1))]
    for index, step in enumerate(steps[:-1]):
        points, action = beliefs[-1], rng.integers(len(step.moves), size=BELIEFS)
        if vectors:
            greedy = vectors[index].action[(points @ vectors[index].values.T).argmax(axis=1)]
            strays = rng.random(BELIEFS) < np.linspace(0, EXPLORATION, BELIEFS)
            action = np.where(strays, action, greedy)
        following = np.zeros((BELIEFS, step.moves[0][0].shape[1]))
        for chosen in np.unique(action).tolist():
            after = np.stack([points[action == chosen] @ own for own in step.moves[chosen]], axis=1)
            odds = np.sqrt(after.sum(axis=2)).cumsum(axis=1)  # flattened, to meet rare beliefs too
            seen = (odds <= rng.random((len(odds), 1)) * odds[:, -1:]).sum(axis=1)
            following[action == chosen] = after[np.arange(len(after)), seen]
        beliefs.append(following / following.sum(axis=1, keepdims=True))
    return beliefs


def _back_up(step: Step, points: Floats, future: Floats, discount: float) -> Vectors:
    """The best vector for each belief."""
    best, vectors = np.full(len(points), -np.inf), np.zeros(points.shape)
    actions = np.zeros(len(points), np.int64)
    edges = np.zeros((len(points), len(step.moves[0])), np.int64)
    for action, moves in enumerate(step.moves):
        candidates, following = np.tile(step.reward[action], (len(points), 1)), np.empty_like(edges)
        for seen, move in enumerate(moves):
            onward = move @ future.T  # [situation, vector]
            following[:, seen] = (points @ onward).argmax(axis=1)
            candidates += discount * onward.T[following[:, seen]]
        value = (candidates * points).sum(axis=1)
        better = value > best
        best[better], vectors[better] = value[better], candidates[better]
        actions[better], edges[better] = action, following[better]
    keys = vectors.dot(np.sqrt(np.arange(2, len(points[0]) + 2)))
    distinct = list({key: index for index, key in enumerate(keys.tolist())}.values())
    return Vectors(vectors[distinct], actions[distinct], edges[distinct])
