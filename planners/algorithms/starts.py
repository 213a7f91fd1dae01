"""The policies that the search starts from: the user's, a blind one, and that of improved MBDP."""

import math

import numpy as np

from decpomdp.core.arrays import Flags
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import split
from decpomdp.planners.algorithms import mbdp
from decpomdp.planners.graphs import Candidate, blank_graph, graph_bytes
from decpomdp.planners.kernels.evaluation.backward import values_through
from decpomdp.planners.kernels.types import Values
from decpomdp.planners.task import POLICY_COPIES, Task
from decpomdp.planners.values.masks import check_allowed
from decpomdp.policies.policy import Policy, fit

SEED_LEVELS = 2100  # the seed's passes times the horizon: all that MBDP makes, up to 100 steps
SEED_WORK = 1e9  # for the passes after the first: ascent makes better use of more
SEED_OBSERVATIONS, SEED_RULES = 3, 1e7  # as in imbdp, unless a backup would have more rules to try
BLIND_STEPS = 30  # tell which action is best to repeat, at no more cost than the MDP values


def check_start(name: str, start: object) -> None:
    if not isinstance(start, Policy) or not all(graph.deterministic for graph in start.graphs):
        raise DecPomdpError(
            f"{name} must be a deterministic Policy, not {start!r:.80}. Policy.load reads one, "
            "as_policy makes one, and on the command line it is solve --start FILE"
        )


def fitted_start(start: Policy, model: Model, horizon: float) -> Policy:
    if start.horizon not in (horizon, math.inf):
        raise DecPomdpError(f"the start policy has horizon {start.horizon}, not {horizon}")
    fitted = fit(start, model)
    check_allowed(model, fitted.graphs, horizon)
    return fitted


def blind_policy(task: Task) -> Candidate:
    """So there is a policy, however soon we stop."""
    task.reserve(
        POLICY_COPIES * graph_bytes(task.tables, task.horizon, 1), "even the smallest policy"
    )
    policy = blank_graph(task.tables, task.horizon, 1)
    policy.action[:, :, 0] = blind_actions(task)
    return Candidate(policy, task.offer(policy))


def blind_actions(task: Task, among: Flags | None = None) -> tuple[int, ...]:
    """The best joint action to repeat for ever, of all or of those that are flagged."""
    tables, meter = task.tables, task.budget.meter
    nodes = np.arange(tables.actions.max())  # one for each action, whose edges lead back to it
    steps, worth = min(BLIND_STEPS, len(task.mdp_values) - 1), np.zeros(len(tables.reward))
    if 3 * tables.reward.nbytes + graph_bytes(tables, steps, len(nodes)) <= task.budget.memory:
        each = blank_graph(tables, steps, len(nodes))
        each.width[:], each.action[:], each.next_node[:] = tables.actions, nodes, nodes[:, None]
        nothing = Values(tables.actions, np.zeros(tables.reward.T.shape))
        values = values_through(tables, each, nothing, 0, meter)
        worth = tables.start[: len(values.table)] @ values.table
    best = int(np.argmax(worth if among is None else np.where(among, worth, -np.inf)))
    return split(best, tables.actions.tolist())


def seed(task: Task, trees: int) -> None:
    tables = task.tables
    most = min(SEED_OBSERVATIONS, tables.most_observations)
    cheap = [own for own in range(1, most + 1) if mbdp.rules(tables, trees, own) <= SEED_RULES]
    level_work = tables.row_work * tables.reward.size * math.pow(trees, len(tables.actions))
    recursion = min(int(min(SEED_LEVELS, SEED_WORK / level_work)) // task.horizon, mbdp.RECURSION)
    mbdp.recurse(task, trees, max(cheap, default=1), recursion, report=False)
