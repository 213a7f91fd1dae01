"""Sampling a second state graph, whose trials are held out from planning.

A plan fits the noise in the trials that it was made from, so its value in those is too high. No
planner sees the second graph, and so values that are taken from it have no such bias.
"""

import copy

import numpy as np

from decpomdp.envs.builders.exploring.empirical_mdp import EmpiricalMdp
from decpomdp.envs.builders.exploring.explorer import MAX_TRIALS_PER_ROW, Explorer
from decpomdp.envs.builders.exploring.jobs import MIN_RANDOM_TRIALS
from decpomdp.envs.builders.exploring.records import ActionTuple, OutcomeCounts
from decpomdp.envs.builders.exploring.state_graph import StateGraph, StateNode

MIN_BUDGET = 10_000  # trials
BUDGET_SHARE = 0.5  # of the samples, if that is more. They come on top of those for planning


def sample_held_out(planning: Explorer) -> Explorer:
    """Explore the env again. Deterministic steps are copied from the first graph."""
    graph = planning.graph.emptied()
    held_out = Explorer(graph, planning.pool, planning.samples, planning.rng, planning.update)
    held_out.hidden_noise = planning.hidden_noise
    held_out.trials_made = planning.trials_made
    allocation = _allocate_trials(planning)
    starts = planning.graph.starts
    if starts.used_rng or starts.varies:
        held_out.sample([(None, [(None, starts.trials)])], "held-out resets")
        graph.starts.used_rng = True
    else:
        graph.add(None, None, _copied(starts))
    while nodes := graph.frontier():
        requests = []
        for node in nodes:
            known_rows = _reusable_rows(planning.graph, node)
            trials = []
            for joint_action in graph.joint_actions(node.state):
                known = known_rows.get(joint_action)
                if known is not None and not planning.may_be_random(known):
                    graph.add(node, joint_action, _copied(known))
                else:
                    trials.append((joint_action, allocation.get((node.state.key, joint_action), 0)))
            if trials:
                requests.append((node, trials))
        held_out.sample(requests, f"held-out trials, step {nodes[0].depth + 1}")
    return held_out


def _allocate_trials(planning: Explorer) -> dict[tuple[str, ActionTuple], int]:
    """Allocate trials by key and joint action. Only the first graph decides, to avoid bias."""
    mdp = EmpiricalMdp(planning.graph)
    is_random = np.array([planning.may_be_random(counts) for _, _, counts in mdp.rows])
    budget = max(BUDGET_SHARE * planning.samples, MIN_BUDGET)
    budget = min(budget, MAX_TRIALS_PER_ROW * int(is_random.sum()))
    trials = np.maximum(mdp.allocate_held_out_trials(budget, is_random), MIN_RANDOM_TRIALS)
    rows = ((node.state.key, joint_action) for node, joint_action, _ in mdp.rows)
    return dict(zip(rows, trials.tolist(), strict=True))


def _reusable_rows(first_graph: StateGraph, node: StateNode) -> dict[ActionTuple, OutcomeCounts]:
    known = first_graph.nodes.get(node.state)
    # Rows from the last step serve no earlier one, as the env's time limit may have ended them.
    if known is None or node.depth < known.depth == first_graph.horizon - 1:
        return {}
    return known.rows


def _copied(counts: OutcomeCounts) -> OutcomeCounts:
    copied = OutcomeCounts({successor: copy.copy(stats) for successor, stats in counts.items()})
    copied.used_rng = counts.used_rng
    return copied
