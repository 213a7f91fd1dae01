"""Policy iteration among the policies that act on the step and the latest observation.

In a large table, or with thousands of observations, a search among nodes and edges is slow to
begin. Here a pass costs about one sweep over the table for each step. It goes forward for the
occupancy, and then backward: each agent moves its probabilities towards the actions that are best
for each observation, by their true values. Agents stray at first, less and less, so that every
observation gets a sensible action, and conventions can arise.

As a graph, such a policy needs just one node for each action in a layer.
"""

import contextlib
import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, owners
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.graphs import Candidate, blank_graph, graph_bytes
from decpomdp.planners.jobs import Job
from decpomdp.planners.kernels.types import Layers, Tables
from decpomdp.planners.task import POLICY_COPIES, Task

# With fewer of both, the search among layers soon has such policies by itself.
MANY_OBSERVATIONS = 24
MANY_ROWS = 50_000  # pairs of a state and a joint action

STRAYING = (*np.geomspace(0.8, 0.02, 14), 0.0, 0.0, 0.0)  # in one pass after another
STEP_SIZE = 0.6  # by which the probabilities move, while agents stray
FIRST_SPREAD = 0.5  # of the random odds with which a run begins
OUTCOME_WORK = 8  # for one step of one pass, as measured
ENTRY_WORK = 4  # likewise for an arrival, a joint action and an agent
ENTRY_BYTES = 24
OUTCOME_BYTES = 50
MOST_SHARE = 0.5  # of the work and of the memory, for one run


class Arrivals(NamedTuple):
    """The pairs of a state and a joint observation in which the team can come to act.

    The start comes first, as if all had observation 0.
    """

    state: Ints  # [arrival]
    seen: Ints  # [agent, arrival]
    start: Floats  # [arrival]
    moves: Any  # sparse [state * joint actions + joint action, arrival]


class ReactiveSearch:
    def __init__(self, task: Task, budget: Budget) -> None:
        self.task, self.budget, self.tables = task, budget, task.tables
        self.value, self.spent, self.running = -math.inf, 0.0, False

    @cached_property
    def arrivals(self) -> Arrivals:
        return _arrivals(self.tables)

    @cached_property
    def run_work(self) -> float:
        """That of one run, or inf if this method does not suit the task or its limits."""
        tables, task = self.tables, self.task
        room = MOST_SHARE * self.budget.memory - OUTCOME_BYTES * len(tables.probability)
        room -= POLICY_COPIES * graph_bytes(tables, task.horizon, int(tables.actions.max()))
        is_large = tables.most_observations >= MANY_OBSERVATIONS or tables.reward.size >= MANY_ROWS
        if not is_large or room < 0:
            return math.inf
        entries = len(self.arrivals.state) * len(tables.reward)
        if ENTRY_BYTES * entries + 8 * task.horizon * len(self.arrivals.state) > room:
            return math.inf
        agents = len(tables.actions)
        step_work = OUTCOME_WORK * len(tables.probability) + ENTRY_WORK * entries * agents
        return float(len(STRAYING) * task.horizon * step_work)

    def next_job(self) -> Job | None:
        if self.running or self.run_work > MOST_SHARE * self.budget.left:
            return None
        self.running = True
        return Job(partial(self._run, self.task.rng.spawn(1)[0]), self._merge)

    def _merge(self, found: Candidate | None) -> None:
        self.running, self.spent = False, self.spent + self.run_work
        self.budget.spend(self.run_work)
        if found and found.value > self.value:
            self.value = self.task.offer(found.policy)

    def _run(self, rng: np.random.Generator) -> Candidate | None:
        tables, steps = self.tables, self.task.horizon
        # [agent][step, observation, action]
        policy = [
            np.exp(FIRST_SPREAD * rng.standard_normal((steps, seen, actions), np.float32))
            for seen, actions in zip(tables.observations, tables.actions, strict=True)
        ]
        policy = [odds / odds.sum(axis=2, keepdims=True) for odds in policy]
        with contextlib.suppress(Stopped, MemoryError):
            for straying in STRAYING:
                value = self._improve(policy, straying)
            return Candidate(_as_layers(tables, [each.argmax(axis=2) for each in policy]), value)
        return None

    def _improve(self, policy: list[Any], straying: float) -> float:
        """Make one pass, in place. Returns the new value."""
        from scipy.sparse import csr_array

        tables, (state, seen, start, moves) = self.tables, self.arrivals
        agents, steps, count = range(len(policy)), len(policy[0]), len(state)

        def chances(agent: int, step: int) -> Floats:
            rows = policy[agent][step].take(seen[agent], axis=0)
            return np.asarray((1 - straying) * rows + straying / rows.shape[1], float)

        def summing(group: Ints, groups: int, mass: Floats) -> Any:
            return csr_array((mass, group, np.arange(count + 1)), (count, groups)).T

        masses = [start]
        for step in range(steps - 1):
            self.budget.check()
            joint = _product([chances(agent, step) for agent in agents], count)
            masses.append((summing(state, len(tables.start), masses[-1]) @ joint).ravel() @ moves)
        values = np.zeros(count)
        for step in reversed(range(steps)):
            self.budget.check()
            later = (moves @ values).reshape(len(tables.start), -1)
            worth = (tables.reward.T + tables.discount * later).take(state, axis=0)
            acting = [chances(agent, step) for agent in agents]
            for agent in agents:
                before = _product(acting[:agent], count)
                after = _product(acting[agent + 1 :], count)
                split = worth.reshape(count, before.shape[1], -1, after.shape[1])
                by_action = np.einsum("nbak,nb,nk->na", split, before, after)
                rows = policy[agent][step]
                # An observation that never occurs keeps the best action over all its states.
                mass = masses[step] + np.finfo(np.float32).tiny * (step > 0)
                best = (summing(seen[agent], len(rows), mass) @ by_action).argmax(axis=1)
                share = STEP_SIZE if straying else 1.0
                rows *= 1 - share
                rows[np.arange(len(rows)), best] += share
                acting[agent] = chances(agent, step)
            values = np.einsum("na,na->n", by_action, acting[-1])
        return float(start @ values)


def _product(chances: list[Floats], count: int) -> Floats:
    """Multiply some agents' [arrival, action] into [arrival, their joint action]."""
    joint = np.ones((count, 1))
    for each in chances:
        joint = (joint[:, :, None] * each[:, None]).reshape(count, -1)
    return joint


def _arrivals(tables: Tables) -> Arrivals:
    from scipy.sparse import csr_array

    states, starting = len(tables.start), np.flatnonzero(tables.start)
    codes = tables.observation.astype(np.int64) * states + tables.next_state
    codes, arrival = np.unique(codes, return_inverse=True)
    joint, state = np.divmod(codes, states)
    action, left = np.divmod(owners(tables.first), states)
    cells = left * len(tables.reward) + action, len(starting) + arrival
    return Arrivals(
        np.append(starting, state),
        np.pad(tables.parts[joint].T, ((0, 0), (len(starting), 0))),
        np.append(tables.start[starting], np.zeros(len(state))),
        csr_array((tables.probability, cells), (tables.reward.size, len(starting) + len(state))),
    )


def _as_layers(tables: Tables, rules: list[Ints]) -> Layers:
    """Turn rules[agent][step, observation] into layers, in which node a takes action a."""
    policy = blank_graph(tables, len(rules[0]), int(tables.actions.max()))
    policy.width[1:] = tables.actions
    for agent, rule in enumerate(rules):
        policy.action[:, agent, : tables.actions[agent]] = np.arange(tables.actions[agent])
        policy.action[0, agent, 0] = rule[0, 0]
        policy.next_node[:-1, agent, :, : rule.shape[1]] = rule[1:, None]
    return policy
