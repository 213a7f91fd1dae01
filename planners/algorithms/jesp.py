"""Joint equilibrium-based search for policies (Nair, Tambe, Yokoo, Pynadath and Marsella, 2003).

From a random joint policy, the agents take turns to switch to an exact best response, until no
agent can gain alone. With the others fixed an agent faces a POMDP whose state includes their nodes,
and dynamic programming over its reachable beliefs solves that. The best of `restarts` runs wins.
"""

import numpy as np

from decpomdp.core.errors import whole_number
from decpomdp.planners.graphs import follow, random_graph, tidied, with_room
from decpomdp.planners.kernels.beliefs import expand_beliefs
from decpomdp.planners.kernels.types import Floats, Graph, Ints, Layer
from decpomdp.planners.task import Stopped, Task
from decpomdp.planners.values.tables import start_of


def plan(task: Task, *, restarts: int = 20) -> None:
    agents = len(task.tables.actions)
    for restart in range(whole_number("restarts", restarts)):
        graph = random_graph(task.tables, task.horizon, 1 + restart % 4, task.rng)
        value, turn, settled = follow(task.tables, graph).value, 0, 0
        try:
            while settled < agents:
                response, gained = best_response(task, graph, turn % agents)
                settled = 1 if gained > value + task.tolerance else settled + 1
                if gained > value + task.tolerance:
                    graph, value = response, gained
                turn += 1
        except (Stopped, MemoryError):
            if task.graph is None and turn > 0:  # no equilibrium, but better than nothing
                task.offer(graph)
            raise
        task.offer(graph)
        task.done = (restart + 1) / restarts


def best_response(task: Task, graph: Graph, agent: int) -> tuple[Graph, float]:
    """The joint policy with the agent's best response in it, and its value."""
    tables, horizon = task.tables, task.horizon
    beliefs, held = start_of(tables), 0  # the agent's node is the number of its belief
    steps: list[tuple[Floats, Floats, Ints]] = []
    for step in range(horizon):
        task.check()
        layer = Layer(*(part[step] for part in graph))
        next_width = graph.width[step + 1] if step + 1 < horizon else np.zeros(0, np.int64)
        outcomes = len(tables.probability) / tables.reward.size if len(next_width) else 1
        growth = (
            8 * len(beliefs.mass) * tables.actions[agent] * outcomes * (4 * len(layer.width) + 16)
        )
        task.reserve(held + growth, f"the reachable beliefs of step {step + 1}")
        reward, chance, successor, beliefs = expand_beliefs(
            tables, layer, beliefs, agent, next_width
        )
        steps.append((reward, chance, successor))
        held += reward.nbytes + chance.nbytes + successor.nbytes

    value, actions = np.zeros(1), list[Ints]()
    for reward, chance, successor in reversed(steps):
        by_action = reward + tables.discount * (chance * value[successor]).sum(axis=2)
        value = by_action.max(axis=1)
        actions.append(by_action.argmax(axis=1))

    nodes: Ints = np.zeros(1, np.int64)  # the beliefs that the response reaches
    rows = []
    for (_, _, successor), action in zip(steps, reversed(actions), strict=True):
        following, edges = np.unique(successor[nodes, action[nodes]], return_inverse=True)
        rows.append((action[nodes], edges.reshape(len(nodes), -1)))
        nodes = following
    response = with_room(graph, max(len(action) for action, _ in rows))
    for step, (action, edges) in enumerate(rows):
        response.width[step, agent] = len(action)
        response.action[step, agent, : len(action)] = action
        response.next_node[step, agent, : len(action), : edges.shape[1]] = edges
    return tidied(response), float(value[0])
