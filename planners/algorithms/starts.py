"""The policies that a search starts from: the user's, a blind one, and that of improved MBDP.

A *blind* policy repeats one joint action, whatever the agents observe.
"""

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
from decpomdp.policies.graph import Graph, controller
from decpomdp.policies.policy import Policy, fit

# The limits on the run of improved MBDP that seeds the search.
SEED_LEVELS = 2100  # its passes times the horizon; up to 100 steps, that allows all of MBDP's
SEED_WORK = 1e9  # for the passes after the first; ascent makes better use of more
SEED_OBSERVATIONS = 3  # its max_obs, as in imbdp
SEED_RULES = 1e7  # max_obs is lowered until a backup has no more decision rules to try

BLIND_STEPS = 30  # blind policies are compared over so many, which costs no more than MDP values


def check_start(name: str, start: object) -> None:
    if not isinstance(start, Policy) or not all(graph.deterministic for graph in start.graphs):
        raise DecPomdpError(
            f"{name} must be a deterministic Policy, not {start!r:.80}. Policy.load reads one, "
            "as_policy makes one, and on the command line it is solve --start FILE"
        )


def fitted_start(start: Policy, model: Model, horizon: float) -> Policy:
    """Return the user's start policy, checked against the horizon and fitted to the model."""
    if start.horizon not in (horizon, math.inf):
        raise DecPomdpError(f"the start policy has horizon {start.horizon}, not {horizon}")
    fitted = fit(start, model)
    check_allowed(model, fitted.graphs, horizon)
    return fitted


def blind_policy(task: Task) -> Candidate:
    """Offer and return the best blind policy, so that there is a result however soon we stop."""
    task.reserve(
        POLICY_COPIES * graph_bytes(task.tables, task.horizon, 1), "even the smallest policy"
    )
    policy = blank_graph(task.tables, task.horizon, 1)
    policy.action[:, :, 0] = _blind_actions(task)
    return Candidate(policy, task.offer(policy))


def blind_controllers(task: Task, finite: Task) -> list[tuple[Graph, ...]]:
    """Return controllers that repeat the joint action that is best in a finite version of a task.

    With masks that may need a node for each mask. So the best of the actions that are allowed alike
    everywhere is listed too.
    """
    choices = None, task.transform.steady_actions()
    edges = [np.zeros((1, count), np.int64) for count in task.tables.observations]
    return [
        tuple(map(controller, np.array(actions)[:, None], edges))
        for actions in dict.fromkeys(_blind_actions(finite, among) for among in choices)
    ]


def _blind_actions(task: Task, among: Flags | None = None) -> tuple[int, ...]:
    """Return the best joint action to repeat for ever, of all or of those flagged in `among`."""
    tables, meter = task.tables, task.budget.meter
    nodes = np.arange(tables.actions.max())  # one for each action, whose edges lead back to it
    steps = min(BLIND_STEPS, len(task.mdp_values) - 1)
    blind_values = np.zeros(len(tables.reward))
    if 3 * tables.reward.nbytes + graph_bytes(tables, steps, len(nodes)) <= task.budget.memory:
        all_blind = blank_graph(tables, steps, len(nodes))
        all_blind.width[:] = tables.actions
        all_blind.action[:] = nodes
        all_blind.next_node[:] = nodes[:, None]
        terminal = Values(tables.actions, np.zeros(tables.reward.T.shape))
        values = values_through(tables, all_blind, terminal, 0, meter)
        blind_values = tables.start[: len(values.table)] @ values.table
    best = int(np.argmax(blind_values if among is None else np.where(among, blind_values, -np.inf)))
    return split(best, tables.actions.tolist())


def seed(task: Task, trees: int) -> None:
    """Offer the policies of a short run of improved MBDP."""
    tables = task.tables
    choices = range(1, min(SEED_OBSERVATIONS, tables.most_observations) + 1)
    cheap = [count for count in choices if mbdp.rule_count(tables, trees, count) <= SEED_RULES]
    level_work = tables.row_work * tables.reward.size * math.pow(trees, len(tables.actions))
    recursion = min(int(min(SEED_LEVELS, SEED_WORK / level_work)) // task.horizon, mbdp.RECURSION)
    mbdp.recurse(task, trees, max(cheap, default=1), recursion, report=False)
