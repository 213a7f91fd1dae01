"""The top-down heuristics that tell MBDP which beliefs are likely at each step.

Each heuristic gives its beliefs for the whole horizon at once, in the order of their merit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, run_starts
from decpomdp.planners.kernels.basics.occupancy import entries_of
from decpomdp.planners.kernels.bounds.mdp import TopDownScript, top_down
from decpomdp.planners.kernels.improvement.selection import Beliefs
from decpomdp.planners.kernels.types import NONE, Layers, Occupancies, Occupancy, Tables
from decpomdp.planners.task import Task

MEMORY_SHARE = 0.03  # for one heuristic's beliefs, of which a pass pools several
GUIDED_SHARE = 1.5  # up to this share of an episode's steps follow the guide; in a third, all do


class HeuristicBeliefs(NamedTuple):
    """The entries of a heuristic's beliefs. Those with equal step and rank form one belief."""

    step: Ints
    rank: Ints
    state: Ints
    mass: Floats
    action: Ints  # the heuristic's joint action; that of a belief's first entry counts


def from_policy(tables: Tables, policy: Layers, occupancies: Occupancies) -> HeuristicBeliefs:
    """Return an earlier solution's belief at each of its joint nodes, the heaviest first."""
    step, (state, node, mass) = entries_of(occupancies)
    agent_actions = policy.action[step[:, None], np.arange(node.shape[1]), node]
    action = np.ravel_multi_index(tuple(agent_actions.T), tuple(tables.actions))
    order = np.lexsort((*node.T, step))
    begins = run_starts(step[order], *node[order].T)
    weight = np.add.reduceat(mass[order], begins)
    rank = np.repeat(_ranks(step[order[begins]], weight), np.diff(begins, append=len(order)))
    return HeuristicBeliefs(step[order], rank, state[order], mass[order], action[order])


def from_mdp(task: Task, horizon: int, count: int) -> tuple[HeuristicBeliefs, HeuristicBeliefs]:
    """Return the state distribution under the MDP's policy, and its `count` likeliest states."""
    everything = _top_down(task, np.full(horizon, NONE), np.ones(horizon))
    rank = _ranks(everything.step, everything.mass)
    order = np.lexsort((rank, everything.step))
    states = HeuristicBeliefs._make(column[order] for column in everything._replace(rank=rank))
    likeliest = HeuristicBeliefs._make(column[states.rank < count] for column in states)
    return states._replace(rank=everything.rank), likeliest


def from_episode(task: Task, guide: HeuristicBeliefs, rng: np.random.Generator) -> HeuristicBeliefs:
    """Return the beliefs of the team, or of one agent, along a sampled episode.

    A random share of the steps take the joint action of the guide's first belief, and the others a
    random one.
    """
    guided = guide.action[guide.rank == 0][run_starts(guide.step[guide.rank == 0])]
    actions = rng.integers(len(task.tables.reward), size=len(guided))
    actions = np.where(rng.random(len(guided)) < GUIDED_SHARE * rng.random(), guided, actions)
    observer = int(rng.integers(NONE, len(task.tables.actions)))
    return _top_down(task, actions, rng.random(len(guided)), observer)


def _top_down(task: Task, actions: Ints, draws: Floats, observer: int = NONE) -> HeuristicBeliefs:
    script = TopDownScript(actions, draws, observer)
    most_entries = task.entries_a_step(MEMORY_SHARE)
    found = top_down(task.tables, task.mdp_values, script, most_entries, task.budget.meter)
    task.check()
    step, (state, action, mass) = entries_of(found)
    return HeuristicBeliefs(step, np.zeros_like(step), state, mass, action[:, 0])


def pooled(tables: Tables, heuristics: Sequence[HeuristicBeliefs]) -> Beliefs:
    """Return all beliefs by step, and then by heuristic. The start distribution comes first."""
    states = np.flatnonzero(tables.start)
    zeros = np.zeros_like(states)
    start_action = heuristics[0].action[heuristics[0].step == 0][:1].sum()
    everything = [
        HeuristicBeliefs(zeros, zeros, states, tables.start[states], zeros + start_action),
        *heuristics,
    ]
    source = np.repeat(np.arange(len(everything)), [len(points.step) for points in everything])
    step, rank, state, mass, action = map(np.concatenate, zip(*everything, strict=True))
    order = np.lexsort((rank, source, step))
    begins = run_starts(step[order], source[order], rank[order])
    first = np.append(begins, len(order))
    mass = mass[order] / np.repeat(np.add.reduceat(mass[order], begins), np.diff(first))
    entries = Occupancy(state[order], np.zeros((len(order), len(tables.actions)), np.int64), mass)
    by_step = np.searchsorted(step[order[begins]], np.arange(step.max() + 2))
    return Beliefs(by_step, Occupancies(first, entries), action[order[begins]])


def _ranks(step: Ints, weight: Floats) -> Ints:
    """Return each item's rank by falling weight, among those of its step. `step` must be sorted."""
    rank = np.zeros_like(step)
    rank[np.lexsort((-weight, step))] = np.arange(len(step)) - np.searchsorted(step, step)
    return rank
