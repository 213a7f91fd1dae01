"""A move that finds a *cycle*, a few layers that are repeated, by iterated local search.

A convention often costs at its start and pays while it lasts, so ascent, which changes one step at
a time, gives it up. In a cycle each change holds for all steps at once. A perturbation gives some
agents random actions for their latest observations, and the others then learn to read them.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from decpomdp.planners.algorithms.ascent.refill import random_index
from decpomdp.planners.algorithms.layer_search.moves import Attempt, refine
from decpomdp.planners.graphs import Candidate, blank_graph, tidied
from decpomdp.planners.kernels.basics.indices import exhausted, product
from decpomdp.planners.kernels.basics.layers import copied, copy_layer, layer_at
from decpomdp.planners.kernels.basics.rounding import beats
from decpomdp.planners.kernels.evaluation.backward import backed_up
from decpomdp.planners.kernels.evaluation.forward import advance, expected_reward
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.improvement.best_responses import best_nodes
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, new_scratch, spare
from decpomdp.planners.kernels.types import Layers, Meter, Occupancy, Tables, Values
from decpomdp.planners.values.tables import start_of

SEARCH_WORK = 4e7  # of one attempt
PERIODS = (1, 1, 2, 2, 3, 4)  # to draw from; the smaller are quicker to search
WIDTHS = (2, 2, 3, 4)  # likewise
SETTLING_STEPS = 4  # after at least so many, a cycle earns about what it will go on to earn
PERTURBED_SHARE = 0.6  # of the agents
REMEMBERING_SHARE = 0.7  # of those get nodes that stand for their latest observations
SPARE_NODES = 2  # beyond the cycle's, in a first and narrow ascent
RIVAL_MARGIN = 0.05  # if that comes within this share of the rival, a wide ascent follows
STEP_WORK = 1000
OUTCOME_WORK = 12


@by_reference
class CycleScoring(NamedTuple):
    """A cycle's score is its reward in two stretches; the second stands for all later steps."""

    start: Occupancy
    stretch: int  # steps, a multiple of the period
    later_weight: float  # of the second stretch


def repeat(attempt: Attempt) -> Candidate:
    """Ascend from the best cycle that a short search finds."""
    tables, period = attempt.task.tables, int(attempt.rng.choice(PERIODS))
    width = min(int(attempt.rng.choice(WIDTHS)), attempt.width)
    stretch = SETTLING_STEPS + -SETTLING_STEPS % period
    weights = tables.discount ** np.arange(max(attempt.horizon - stretch, stretch))
    later_weight = float(weights.sum() / weights[:stretch].sum())
    scoring = CycleScoring(start_of(tables), stretch, later_weight)
    best, working = blank_graph(tables, period, width), blank_graph(tables, period, width)
    best.width[:] = working.width[:] = width
    meter = attempt.budget.part(SEARCH_WORK).meter
    search_cycles(tables, best, working, scoring, attempt.rng, meter)
    policy = best.take(np.arange(attempt.horizon) % period)
    policy.width[0] = 1
    narrow = attempt._replace(width=min(width + SPARE_NODES, attempt.width), rival=-np.inf)
    found = refine(narrow, tidied(tables, policy), patience=0)
    promising = found.value + RIVAL_MARGIN * abs(found.value) > attempt.rival > -np.inf
    return refine(attempt, found.policy, patience=0) if promising else found


@kernel
def search_cycles(
    tables: Tables, best: Layers, cycle: Layers, scoring: CycleScoring, rng: Generator, meter: Meter
) -> None:
    """Improve `best` in place: perturb a copy, let the agents respond, and keep it if no worse."""
    (period, agents), memory, to_beat = best.width.shape, new_scratch(), -np.inf
    while not exhausted(meter):
        for phase in range(period):
            copy_layer(layer_at(best, phase), layer_at(cycle, phase))
        first = random_index(agents, rng)  # responds first, so it would undo a perturbation
        for agent in range(agents):
            if to_beat == -np.inf or (
                rng.random() < PERTURBED_SHARE and (agent != first or agents == 1)
            ):
                _perturb(tables, cycle, agent, rng)
        score, turn, idle = _score(tables, cycle, scoring, meter, spare(memory)), first * period, 0
        while idle < agents * period and not exhausted(meter):
            agent, step = turn // period % agents, SETTLING_STEPS - 1 + turn % period
            new_score = _respond(tables, cycle, scoring, agent, step, score, meter, spare(memory))
            score, turn, idle = new_score, turn + 1, 1 if new_score > score else idle + 1
        if score >= to_beat:
            to_beat = score
            for phase in range(period):
                copy_layer(layer_at(cycle, phase), layer_at(best, phase))


@leaf
def _perturb(tables: Tables, cycle: Layers, agent: int, rng: Generator) -> None:
    (period, _, width), observations = cycle.action.shape, tables.observations[agent]
    remembers = rng.random() < REMEMBERING_SHARE
    for phase in range(period):
        for node in range(width):
            cycle.action[phase, agent, node] = random_index(tables.actions[agent], rng)
            for obs in range(observations):
                target = (
                    (node * observations + obs) % width if remembers else random_index(width, rng)
                )
                cycle.next_node[phase, agent, node, obs] = target


@kernel
def _respond(
    tables: Tables,
    cycle: Layers,
    scoring: CycleScoring,
    agent: int,
    step: int,
    score: float,
    meter: Meter,
    scratch: Scratch,
) -> float:
    """Give the agent its best nodes for one step's layer, if that gains. Returns the score."""
    period, width = len(cycle.width), cycle.width[0]
    future = Values(width, floats(scratch, len(tables.start), product(width)))
    for later in range(step + scoring.stretch, step, -1):
        layer = layer_at(cycle, later % period)
        future = Values(width, backed_up(tables, layer, future, len(tables.reach), spare(scratch)))
    meter.spent[0] += scoring.stretch * (STEP_WORK + 2 * tables.mean_outcomes * future.table.size)
    layer, occupancy = layer_at(cycle, step % period), scoring.start
    old_layer = copied(tables, layer, scratch)
    for earlier in range(step):
        occupancy = _advanced(tables, cycle, earlier, occupancy, meter, scratch)
    best_nodes(tables, layer, occupancy, agent, future, spare(scratch))
    new_score = _score(tables, cycle, scoring, meter, scratch)
    if beats(new_score, score):
        return new_score
    copy_layer(old_layer, layer)
    return score


@kernel
def _score(
    tables: Tables, cycle: Layers, scoring: CycleScoring, meter: Meter, scratch: Scratch
) -> float:
    score, weight, occupancy = 0.0, 1.0, scoring.start
    for step in range(2 * scoring.stretch):
        reward = expected_reward(tables, layer_at(cycle, step % len(cycle.width)), occupancy)
        score += weight * reward * (scoring.later_weight if step >= scoring.stretch else 1.0)
        occupancy = _advanced(tables, cycle, step, occupancy, meter, scratch)
        weight *= tables.discount
    return score


@kernel
def _advanced(
    tables: Tables, cycle: Layers, step: int, occupancy: Occupancy, meter: Meter, scratch: Scratch
) -> Occupancy:
    meter.spent[0] += STEP_WORK + OUTCOME_WORK * tables.mean_outcomes * len(occupancy.mass)
    layer = layer_at(cycle, step % len(cycle.width))
    return advance(tables, layer, occupancy, layer.width, scratch)
