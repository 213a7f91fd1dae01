"""Joint equilibrium-based search for policies (Nair, Tambe, Yokoo, Pynadath and Marsella, 2003).

From a random joint policy, the agents take turns to switch to an exact best response, until no
agent can gain alone. With the others fixed an agent faces a POMDP whose state includes their nodes,
and dynamic programming over its reachable beliefs solves that. The best of `restarts` runs wins.
"""

import itertools

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.options import Count
from decpomdp.planners.graphs import random_graph, stacked_bytes, tidied, with_room
from decpomdp.planners.kernels.basics.rounding import gains
from decpomdp.planners.kernels.improvement.beliefs import BeliefStep, expand_beliefs
from decpomdp.planners.kernels.types import Layers
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import start_of

START_WIDTHS = (1, 2, 3, 4)  # of the random policies, in turn: blind ones, and ones that react


def plan(task: Task, *, restarts: Count = 20) -> None:
    tables, agents = task.tables, len(task.tables.actions)
    for restart, width in zip(range(restarts), itertools.cycle(START_WIDTHS)):
        task.reserve(stacked_bytes(tables, task.horizon, width), "a policy")
        policy = random_graph(tables, task.horizon, width, task.rng)
        value = follow(tables, policy, task.budget.meter).value
        turn = 0
        settled = 0
        while settled < agents:
            response, response_value = best_response(task, policy, turn % agents)
            settled, turn = settled + 1, turn + 1
            if gains(response_value, value, task.horizon):
                policy, value, settled = response, response_value, 1
            if restart == 0:  # no equilibrium yet, but better than nothing if a limit comes first
                task.offer(policy)
        task.offer(policy)
        task.budget.progress = (restart + 1) / restarts


def best_response(task: Task, policy: Layers, agent: int) -> tuple[Layers, float]:
    """Return the joint policy with the agent's exact best response in it, and its value."""
    tables, horizon = task.tables, task.horizon
    beliefs = start_of(tables)  # in place of the agent's node, this holds the index of its belief
    held_bytes = stacked_bytes(tables, horizon, policy.action.shape[2])
    steps: list[BeliefStep] = []
    for step in range(horizon):
        task.check()
        next_width = policy.width[step + 1] if step + 1 < horizon else np.zeros(0, np.int64)
        tried = len(beliefs.mass) * tables.actions[agent]
        arrivals = tried * tables.mean_outcomes if len(next_width) else tried
        size = 8 * arrivals * (4 * len(tables.actions) + 16)
        task.reserve(held_bytes + size, f"the reachable beliefs of step {step + 1}")
        belief_step, beliefs = expand_beliefs(tables, policy.at(step), beliefs, agent, next_width)
        steps.append(belief_step)
        held_bytes += sum(part.nbytes for part in belief_step)

    value, actions = np.zeros(1), list[Ints]()
    for reward, probability, successor in reversed(steps):
        by_action = reward + tables.discount * (probability * value[successor]).sum(axis=2)
        value = by_action.max(axis=1)
        actions.append(by_action.argmax(axis=1))

    nodes: Ints = np.zeros(1, np.int64)  # the beliefs that the response reaches
    rows = []
    for (_, _, successor), action in zip(steps, reversed(actions), strict=True):
        following, edges = np.unique(successor[nodes, action[nodes]], return_inverse=True)
        rows.append((action[nodes], edges.reshape(len(nodes), -1)))
        nodes = following
    widest = max(len(action) for action, _ in rows)
    task.reserve(held_bytes + stacked_bytes(tables, horizon, widest), "the best response")
    response = with_room(policy, widest)
    for step, (action, edges) in enumerate(rows):
        response.width[step, agent] = len(action)
        response.action[step, agent, : len(action)] = action
        response.next_node[step, agent, : len(action), : edges.shape[1]] = edges
    return tidied(tables, response), float(value[0])
