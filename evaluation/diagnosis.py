"""How much each agent could gain alone, which tells a poor equilibrium from unfinished training.

With the others fixed, an agent faces a POMDP whose state includes their nodes. Point-based value
iteration finds a good policy for it. Each of its vectors is the exact value of a real policy, so
the gain is there to be had, though more may be.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from decpomdp.core.arrays import Floats, Ints, spans, totals
from decpomdp.core.errors import DecPomdpError, check_seed
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_size
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.actors import lineup
from decpomdp.evaluation.automata import Automaton, team_of
from decpomdp.planners.values.exact import moments

BELIEFS, ROUNDS, EXPLORATION = 96, 6, 0.2
MOST_OUTCOMES = 20_000_000  # at one step; ten times as many in all


class Step(NamedTuple):
    """One step of the agent's POMDP. A situation is a state with a node of each other agent."""

    reward: Floats  # [action, situation]
    moves: list[list[Any]]  # [action][observation] sparse [situation, next situation]


def solo_gains(
    model: Model | FilePath,
    policy: Any,
    horizon: int | None = None,
    *,
    seed: int = 0,
    **options: Any,
) -> dict[str, float]:
    """For each agent, how much the team's value can rise at least if that agent alone changes.

    The policy and the options are as for evaluate. The policy must have an exact value.
    """
    model, rng = as_model(model), np.random.default_rng(check_seed(seed))
    players = lineup(model, policy, horizon, **options)
    automata, horizon = players.automata(), players.encoding.horizon
    exact = automata and moments(model, team_of(automata), horizon)
    if not automata or not exact:
        raise DecPomdpError(
            "gains need a policy with an exact value: one with a declared memory, or a "
            "deterministic one (pass deterministic=True), that is small enough to tabulate"
        )
    gains = {}
    for agent, name in enumerate(model.agents):
        steps = _own_problem(model, automata, agent, horizon)
        gain = _response_value(steps, model.start[model.start > 0], model.discount, rng) - exact[0]
        gains[name] = gain if gain > 1e-9 * max(abs(exact[0]), 1e-3) else 0.0
    return gains


def _own_problem(model: Model, automata: list[Automaton], agent: int, horizon: int) -> list[Step]:
    names, table, parts = model.names, model.table, model.names.observation_parts()
    others = [other for other in range(len(automata)) if other != agent]
    actions = np.unravel_index(np.arange(names.joint_actions), names.action_counts)
    state: Ints = np.flatnonzero(model.start)
    nodes = {other: np.zeros_like(state) for other in others}
    steps, held = list[Step](), 0
    for _ in range(horizon):
        check_size(
            "outcomes in one agent's own problem", len(state) * names.joint_actions, MOST_OUTCOMES
        )
        chance = np.ones((len(state), names.joint_actions))
        for other in others:
            chance *= automata[other].probability[nodes[other]][:, actions[other]]
        situation, joint = np.nonzero(chance)
        row = joint * len(model.states) + state[situation]
        length = table.first[row + 1] - table.first[row]
        check_size(
            "outcomes in one agent's own problem", max(length.sum(), held / 10), MOST_OUTCOMES
        )
        outcome, situation, joint = (
            spans(table.first[row], length),
            situation.repeat(length),
            joint.repeat(length),
        )
        weight, seen = (
            chance[situation, joint] * table.probability[outcome],
            parts[table.observation[outcome]],
        )
        after = {
            o: automata[o].next_node[nodes[o][situation], actions[o][joint], seen[:, o]]
            for o in others
        }
        following, example = _numbered([table.next_state[outcome], *after.values()])

        action, count = actions[agent][joint], names.action_counts[agent]
        reward = totals(
            action * len(state) + situation, weight * table.reward[outcome], count * len(state)
        )
        observations, size = names.observation_counts[agent], len(state)
        block = (action * observations + seen[:, agent]) * size + situation
        stacked = csr_array(
            (weight, (block, following)), shape=(count * observations * size, len(example))
        )
        blocks = [stacked[begin : begin + size] for begin in range(0, stacked.shape[0], size)]
        moves = [
            blocks[begin : begin + observations] for begin in range(0, len(blocks), observations)
        ]
        steps.append(Step(reward.reshape(count, size), moves))
        state, nodes = (
            table.next_state[outcome[example]],
            {other: after[other][example] for other in others},
        )
        held += stacked.nnz + BELIEFS * len(state)
    return steps


def _numbered(columns: list[Ints]) -> tuple[Ints, Ints]:
    """A number for each distinct row of the columns, and for each number one row that has it."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        _, example, number = np.unique(
            number * (int(column.max()) + 1) + column, return_index=True, return_inverse=True
        )
    return number, example


def _response_value(
    steps: list[Step], start: Floats, discount: float, rng: np.random.Generator
) -> float:
    vectors: list[tuple[Floats, Ints]] = []  # for each step [vector, situation], and their actions
    best = -np.inf
    for _ in range(ROUNDS):
        beliefs = _beliefs(steps, start, vectors, rng)
        future, vectors = np.zeros((1, steps[-1].moves[0][0].shape[1])), []
        for step, points in zip(reversed(steps), reversed(beliefs), strict=True):
            future, actions = _back_up(step, points, future, discount)
            vectors.insert(0, (future, actions))
        best = max(best, (future @ start).max())
    return float(best)


def _beliefs(
    steps: list[Step], start: Floats, vectors: list[tuple[Floats, Ints]], rng: np.random.Generator
) -> list[Floats]:
    """[episode, situation] at each step, under the latest policy with some exploration."""
    beliefs = [np.tile(start, (BELIEFS, 1))]
    for index, step in enumerate(steps[:-1]):
        points, action = beliefs[-1], rng.integers(len(step.moves), size=BELIEFS)
        if vectors:
            greedy = vectors[index][1][(points @ vectors[index][0].T).argmax(axis=1)]
            action = np.where(
                rng.random(BELIEFS) < np.linspace(0, 2 * EXPLORATION, BELIEFS), action, greedy
            )
        following = np.zeros((BELIEFS, step.moves[0][0].shape[1]))
        for chosen in np.unique(action).tolist():
            after = np.stack(
                [points[action == chosen] @ move for move in step.moves[chosen]], axis=1
            )
            odds = np.sqrt(after.sum(axis=2)).cumsum(axis=1)  # flattened, to meet rare beliefs too
            seen = (odds <= rng.random((len(odds), 1)) * odds[:, -1:]).sum(axis=1)
            following[action == chosen] = after[np.arange(len(after)), seen]
        beliefs.append(following / following.sum(axis=1, keepdims=True))
    return beliefs


def _back_up(step: Step, points: Floats, future: Floats, discount: float) -> tuple[Floats, Ints]:
    """The best vector for each belief, and its action."""
    best, vectors, actions = (
        np.full(len(points), -np.inf),
        np.zeros(points.shape),
        np.zeros(len(points), np.int64),
    )
    for action, moves in enumerate(step.moves):
        candidates = np.tile(step.reward[action], (len(points), 1))
        for move in moves:
            onward = move @ future.T  # [situation, vector]
            candidates += discount * onward.T[(points @ onward).argmax(axis=1)]
        value = (candidates * points).sum(axis=1)
        better = value > best
        best[better], vectors[better], actions[better] = value[better], candidates[better], action
    keys = vectors.dot(np.sqrt(np.arange(2, len(points[0]) + 2)))
    distinct = list({key: index for index, key in enumerate(keys.tolist())}.values())
    return vectors[distinct], actions[distinct]
