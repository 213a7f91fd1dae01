"""Small policies that repeat a few layers for ever, by iterated local search.

A convention often costs at its start and pays while it lasts, so ascent, which changes one step at
a time, gives it up. In a cycle each change holds for all steps at once. A kick gives some agents
random actions for their latest observations, and the others then learn to read them.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from decpomdp.planners.algorithms.ascent.refill import below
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

WORK = 4e7  # of one attempt's search
PERIODS, WIDTHS = (1, 1, 2, 2, 3, 4), (2, 2, 3, 4)  # drawn from; the smaller are quicker to search
SETTLING = 4  # steps at least, after which a cycle earns about what it will go on to earn
KICKED, REMEMBERING = 0.6, 0.7  # the odds that an agent is; and that it then keeps its observations
SPARE_NODES, WITHIN = 2, 0.05  # for a first ascent. If that comes so near the rival, a wide one
STEP_WORK, OUTCOME_WORK = 1000, 12


@by_reference
class Trial(NamedTuple):
    """How a cycle is judged: by two stretches, of which the second stands for all later steps."""

    start: Occupancy
    stretch: int  # steps, a multiple of the period
    repeats: float  # the weight of the second


def repeat(attempt: Attempt) -> Candidate:
    """Ascend from the best cycle that a short search finds."""
    tables, period = attempt.task.tables, int(attempt.rng.choice(PERIODS))
    width, stretch = (
        min(int(attempt.rng.choice(WIDTHS)), attempt.width),
        SETTLING + -SETTLING % period,
    )
    weights = tables.discount ** np.arange(max(attempt.horizon - stretch, stretch))
    trial = Trial(start_of(tables), stretch, float(weights.sum() / weights[:stretch].sum()))
    best, other = blank_graph(tables, period, width), blank_graph(tables, period, width)
    best.width[:] = other.width[:] = width
    search_cycles(tables, best, other, trial, attempt.rng, attempt.budget.part(WORK).meter)
    policy = best.take(np.arange(attempt.horizon) % period)
    policy.width[0] = 1
    narrow = attempt._replace(width=min(width + SPARE_NODES, attempt.width), rival=-np.inf)
    found = refine(narrow, tidied(tables, policy), patience=0)
    hopeful = found.value + WITHIN * abs(found.value) > attempt.rival > -np.inf
    return refine(attempt, found.policy, patience=0) if hopeful else found


@kernel
def search_cycles(
    tables: Tables, best: Layers, cycle: Layers, trial: Trial, rng: Generator, meter: Meter
) -> None:
    """Kick a copy of the best cycle, let the agents respond, and keep it if it is no worse."""
    (period, agents), memory, most = best.width.shape, new_scratch(), -np.inf
    while not exhausted(meter):
        for phase in range(period):
            copy_layer(layer_at(best, phase), layer_at(cycle, phase))
        first = below(agents, rng)  # to respond. It is not kicked, or it would undo that
        for agent in range(agents):
            if most == -np.inf or (rng.random() < KICKED and (agent != first or agents == 1)):
                _kick(tables, cycle, agent, rng)
        score, turn, idle = _score(tables, cycle, trial, meter, spare(memory)), first * period, 0
        while idle < agents * period and not exhausted(meter):
            agent, step = turn // period % agents, SETTLING - 1 + turn % period
            after = _respond(tables, cycle, trial, agent, step, score, meter, spare(memory))
            score, turn, idle = after, turn + 1, 1 if after > score else idle + 1
        if score >= most:
            most = score
            for phase in range(period):
                copy_layer(layer_at(cycle, phase), layer_at(best, phase))


@leaf
def _kick(tables: Tables, cycle: Layers, agent: int, rng: Generator) -> None:
    (period, _, width), observations = cycle.action.shape, tables.observations[agent]
    remembers = rng.random() < REMEMBERING
    for phase in range(period):
        for node in range(width):
            cycle.action[phase, agent, node] = below(tables.actions[agent], rng)
            for seen in range(observations):
                target = (node * observations + seen) % width if remembers else below(width, rng)
                cycle.next_node[phase, agent, node, seen] = target


@kernel
def _respond(
    tables: Tables,
    cycle: Layers,
    trial: Trial,
    agent: int,
    step: int,
    score: float,
    meter: Meter,
    scratch: Scratch,
) -> float:
    """Try the agent's best nodes for one step in every round of the cycle. Returns the score."""
    period, width = len(cycle.width), cycle.width[0]
    future = Values(width, floats(scratch, len(tables.start), product(width)))
    for later in range(step + trial.stretch, step, -1):
        layer = layer_at(cycle, later % period)
        future = Values(width, backed_up(tables, layer, future, len(tables.reach), spare(scratch)))
    meter.spent[0] += trial.stretch * (STEP_WORK + 2 * tables.mean_outcomes * future.table.size)
    layer, occupancy = layer_at(cycle, step % period), trial.start
    before = copied(tables, layer, scratch)
    for earlier in range(step):
        occupancy = _advanced(tables, cycle, earlier, occupancy, meter, scratch)
    best_nodes(tables, layer, occupancy, agent, future, spare(scratch))
    after = _score(tables, cycle, trial, meter, scratch)
    if beats(after, score):
        return after
    copy_layer(before, layer)
    return score


@kernel
def _score(tables: Tables, cycle: Layers, trial: Trial, meter: Meter, scratch: Scratch) -> float:
    score, weight, occupancy = 0.0, 1.0, trial.start
    for step in range(2 * trial.stretch):
        reward = expected_reward(tables, layer_at(cycle, step % len(cycle.width)), occupancy)
        score += weight * reward * (trial.repeats if step >= trial.stretch else 1.0)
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
