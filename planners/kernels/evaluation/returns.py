"""The return of any policy over a finite horizon: its exact mean and variance, and samples of it.

For the variance, each entry of the occupancy carries its *lead*: its mass, times the amount by
which the expected return so far, given that entry, exceeds the overall mean. That is all that the
variance needs to know of the past. With G the return so far and r the next discounted reward,

    Var(G + r) = Var(G) + E[r (2 (G - E[G]) + r)] - E[r]^2
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import draw_outcome, joint_action_at, outcomes_of
from decpomdp.planners.kernels.basics.joint_choices import (
    first_choices,
    next_choices,
    probability_of,
)
from decpomdp.planners.kernels.basics.occupancy import section
from decpomdp.planners.kernels.evaluation.forward import (
    Tally,
    empty_tally,
    flow,
    is_full,
    next_weight,
    same_occupancy,
)
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Graphs, Meter, Occupancy, Tables


class Moments(NamedTuple):
    """The mean rewards of some steps, the variance of their sum, and the occupancy after them."""

    rewards: Floats  # [step] discounted; too short if stopped, or past tables.most_entries
    variance: float  # of the sum of the rewards
    occupancy: Occupancy  # valid only if the rewards are complete


class ReturnSoFar(NamedTuple):
    """What `moments` carries from one step to the next."""

    occupancy: Occupancy
    lead: Floats  # [entry]
    weight: float  # of this step's reward: the discount to the power of the step


@kernel
def moments(
    tables: Tables, graphs: Graphs, start: Occupancy, steps: int, mean_only: bool, meter: Meter
) -> Moments:
    """Follow the graphs exactly for so many steps, and compute the moments of their return.

    With `mean_only` the variance is invalid, and an occupancy that no longer changes is not
    followed further.
    """
    agents, step, variance, room = len(tables.actions), 0, 0.0, len(start.mass)
    present = ReturnSoFar(start, floats(heap(), len(start.mass)), 1.0)
    rewards, choices = floats(heap(), steps), ints(heap(), agents)
    free, in_use = new_scratch(), new_scratch()  # the present step lies in the one in use
    while step < steps and not meter.stop[0]:
        scratch = spare(free)
        tally, lead = empty_tally(room, agents, scratch), floats(scratch, room + 1)
        mean, square = _take_step(tables, graphs, present, choices, tally, lead, meter)
        if is_full(tally) or meter.stop[0]:
            if room >= tables.most_entries:
                break
            room = min(2 * room, tables.most_entries)
            continue
        following = section(tally.entries, 0, tally.used[0])
        for entry in range(len(following.mass)):
            lead[entry] -= following.mass[entry] * mean
        steady = mean_only and same_occupancy(present.occupancy, following)
        present = ReturnSoFar(following, lead, next_weight(tables, present.weight))
        rewards[step], variance, step = mean, variance + square - mean * mean, step + 1
        free, in_use = in_use, free
        while steady and step < steps:
            rewards[step], step = rewards[step - 1] * tables.discount, step + 1
    return Moments(rewards[:step], variance, present.occupancy)


@leaf
def _take_step(
    tables: Tables,
    graphs: Graphs,
    present: ReturnSoFar,
    choices: Ints,
    tally: Tally,
    lead: Floats,
    meter: Meter,
) -> tuple[float, float]:
    """Fill in the next occupancy and its leads, which are still measured from the earlier mean.

    Returns E[r] and E[r (2 (G - E[G]) + r)].
    """
    mean = square = 0.0
    for entry in range(len(present.occupancy.mass)):
        state, nodes = present.occupancy.state[entry], present.occupancy.node[entry]
        entry_mass, entry_lead = present.occupancy.mass[entry], present.lead[entry]
        more = first_choices(graphs, nodes, choices)
        while more and not (is_full(tally) or meter.stop[0]):
            chance = probability_of(graphs, choices)
            joint_action = joint_action_at(tables, graphs.choices, choices)
            for outcome in outcomes_of(tables, joint_action, state):
                share = chance * tables.probability[outcome]
                mass, ahead = share * entry_mass, share * entry_lead
                reward = present.weight * tables.outcome_reward[outcome]
                mean, square = mean + mass * reward, square + reward * (2 * ahead + mass * reward)
                arrival = flow(tables, graphs.choices, choices, outcome, mass, tally)
                if arrival != NONE:
                    lead[unsigned(arrival)] += ahead + mass * reward
            more = next_choices(graphs, nodes, choices)
    return mean, square


@kernel
def add_edge_chances(tables: Tables, graphs: Graphs, occupancy: Occupancy, chances: Floats) -> None:
    """Add to chances[agent, choice, observation] the probability that the edge is taken next."""
    choices = ints(heap(), len(chances))
    for entry in range(len(occupancy.mass)):
        more = first_choices(graphs, occupancy.node[entry], choices)
        while more:
            mass = occupancy.mass[entry] * probability_of(graphs, choices)
            joint_action = joint_action_at(tables, graphs.choices, choices)
            for outcome in outcomes_of(tables, joint_action, occupancy.state[entry]):
                for agent, obs in enumerate(tables.parts[tables.observation[outcome]]):
                    chances[agent, choices[agent], obs] += mass * tables.probability[outcome]
            more = next_choices(graphs, occupancy.node[entry], choices)


@kernel
def sample_returns(
    tables: Tables, graphs: Graphs, starts: Occupancy, steps: int, rng: Generator, meter: Meter
) -> Floats:
    """Sample one episode from each entry of `starts`, whose nodes are overwritten.

    Returns the discounted returns of the episodes that ended before the meter stopped the work.
    """
    returns, choices = np.empty(len(starts.mass)), ints(heap(), len(tables.actions))
    for episode in range(len(returns)):
        state, nodes = starts.state[episode], starts.node[episode]
        returns[episode] = _play(tables, graphs, state, nodes, choices, steps, rng, meter)
        if meter.stop[0]:
            return returns[:episode]
    return returns


@leaf
def _play(
    tables: Tables,
    graphs: Graphs,
    state: int,
    nodes: Ints,
    choices: Ints,
    steps: int,
    rng: Generator,
    meter: Meter,
) -> float:
    """Sample one episode from a state and nodes[agent], and return its discounted return."""
    total, weight = 0.0, 1.0
    for _ in range(steps):
        for agent in range(len(nodes)):
            choices[agent] = _draw_choice(graphs, agent, unsigned(nodes[agent]), rng)
        joint_action = joint_action_at(tables, graphs.choices, choices)
        outcome = draw_outcome(tables, joint_action, state, rng.random())
        total += weight * tables.outcome_reward[outcome]
        state, weight = tables.next_state[outcome], next_weight(tables, weight)
        for agent in range(len(nodes)):
            obs = unsigned(tables.parts[tables.observation[outcome], agent])
            nodes[agent] = graphs.choices.next_node[agent, unsigned(choices[agent]), obs]
        if meter.stop[0]:
            break
    return total


@inlined
def _draw_choice(graphs: Graphs, agent: int, node: int, rng: Generator) -> int:
    """Sample one of a node's choices.

    The loop never stops early, because among about equally likely actions the processor would
    mispredict that branch.
    """
    choice: int = graphs.first[agent, node]
    last = graphs.first[agent, node + unsigned(1)] - 1
    if choice < last:
        draw = rng.random()
        for passed in range(choice, last):
            draw -= graphs.probability[agent, unsigned(passed)]
            choice += draw >= 0
    return choice
