"""Policy search in a factored model, on many episodes with fixed random numbers.

With its random numbers fixed, a Bayesian network is a circuit: each gate's value follows from its
parents'. A *row* holds one gate's value at one step, in all episodes. Changing an action changes
only the rows downstream of it, so only those are computed again, and the two returns differ by
little noise (Ng and Jordan, 2000).

An agent acts on its *context*, which is the index of its latest few observations. The policy is an
array rules[agent, step, context] of actions.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import Meter

Small = NDArray[np.uint16]  # values of gates, actions and random numbers
TableIndices = NDArray[np.uint32]

NOISE_RANGE = 2**15  # random numbers are integers below this

# The work of computing a row, as measured.
ROW_WORK = 1.2  # for each episode and each value of the gate
PARENT_WORK = 0.3  # for each episode and each parent of the gate
CALL_WORK = 100  # once


class Circuit(NamedTuple):
    """One step of a factored model, as gates that look up their values in tables.

    In order, the gates are recorded inputs, actions, random variables and rewards. Rewards have no
    rows. The rows begin with a step before the first, which holds the start.

    A random gate's value is the number of its thresholds that the random number reaches. The
    parents of an action are the agent's latest observations, the most recent first.
    """

    first: Ints  # [gate + 1] where its parents begin
    source: Ints  # [parent] its row, counted from the step's first; negative in an earlier step
    stride: Ints  # [parent] the factor of its value in the index into the gate's table
    offset: Ints  # [gate] where its table begins in `thresholds` or `rewards`
    start_offset: Ints  # [gate] where the thresholds of its start begin, or -1 if it has none
    size: Ints  # [gate] the number of its values
    thresholds: Small  # the tables of the random gates: cumulative probabilities, times NOISE_RANGE
    rewards: Floats  # the tables of the rewards
    observations: Ints  # [agent] the number of observations
    contexts: Ints  # [agent] the number of contexts
    inputs: int  # the number of recorded inputs
    rows: int  # the number of rows in one step
    discount: float


class EpisodeRows(NamedTuple):
    """The rows of all episodes under the present rules, and under a change that is on trial."""

    base: Small  # [row, episode]
    trial: Small  # [row, episode] equal to the base, except in the changed rows
    noise: Small  # [row, episode] the fixed random numbers
    changed: Flags  # [row]
    place: TableIndices  # [episode] room for the indices into a gate's table
    gain: Floats  # [episode] what the trial adds to the return
    context: TableIndices  # [episode] room for one agent's contexts
    evidence: Floats  # [context, action, 2] the sum of the action's gains, and of their squares
    score: Floats  # [context] room for the scores of _revise


@inlined
def _locate(circuit: Circuit, gate: int, begin: int, values: Small, place: TableIndices) -> None:
    """Write each episode's index into the gate's table, for the step whose first row is `begin`."""
    for episode in range(len(place)):
        place[episode] = 0
    for parent in range(circuit.first[gate], circuit.first[gate + 1]):
        if begin + circuit.source[parent] >= 0:  # before the start, all observations count as 0
            row, stride = values[begin + circuit.source[parent]], np.uint32(circuit.stride[parent])
            for episode in range(len(place)):
                place[episode] += stride * np.uint32(row[episode])


@leaf
def _draw(thresholds: Small, size: int, place: TableIndices, noise: Small, row: Small) -> None:
    """Write a random gate's row: how many of its size - 1 thresholds each random number reaches."""
    for episode in range(len(row)):
        row[episode] = 0
    for value in range(size - 1):
        limits = thresholds[value:]
        for episode in range(len(row)):
            row[episode] += limits[place[episode]] <= noise[episode]


@leaf
def _compute_row(circuit: Circuit, rules: Small, world: EpisodeRows, gate: int, step: int) -> None:
    """Compute the trial's row of an action or a random gate at one step."""
    begin, place = (step + 1) * circuit.rows, world.place
    _locate(circuit, gate, begin, world.trial, place)
    row = world.trial[begin + gate]
    if gate - circuit.inputs < len(rules):
        rule = rules[gate - circuit.inputs, step]
        for episode in range(len(row)):
            row[episode] = rule[place[episode]]
    else:
        thresholds = circuit.thresholds[circuit.offset[gate] :]
        _draw(thresholds, circuit.size[gate], place, world.noise[begin + gate], row)


@leaf
def _add_reward(
    circuit: Circuit, world: EpisodeRows, values: Small, gate: int, step: int, sign: int
) -> None:
    """Add the sign times a gate's discounted reward under `values` to each episode's gain."""
    _locate(circuit, gate, (step + 1) * circuit.rows, values, world.place)
    rewards, weight = circuit.rewards[circuit.offset[gate] :], sign * circuit.discount**step
    place, gain = world.place, world.gain
    for episode in range(len(gain)):
        gain[episode] += weight * rewards[place[episode]]


@inlined
def _count_work(circuit: Circuit, world: EpisodeRows, gate: int, meter: Meter) -> None:
    parents = circuit.first[gate + 1] - circuit.first[gate]
    each = ROW_WORK * max(circuit.size[gate], 2) + PARENT_WORK * parents
    meter.spent[0] += CALL_WORK + each * len(world.gain)


@inlined
def _copy(source: Small, target: Small) -> None:
    for episode in range(len(target)):
        target[episode] = source[episode]


@inlined
def _differ(one: Small, other: Small) -> bool:
    episode = 0
    while episode < len(one) and one[unsigned(episode)] == other[unsigned(episode)]:
        episode += 1
    return episode < len(one)


@leaf
def simulate(circuit: Circuit, rules: Small, world: EpisodeRows, meter: Meter) -> None:
    """Compute all rows of the trial from its inputs, and write the returns into world.gain."""
    for episode in range(len(world.gain)):
        world.gain[episode], world.place[episode] = 0.0, 0
    for gate in range(circuit.inputs, circuit.rows):
        thresholds = circuit.thresholds[max(circuit.start_offset[gate], 0) :]
        size = circuit.size[gate] if circuit.start_offset[gate] >= 0 else 1
        _draw(thresholds, size, world.place, world.noise[gate], world.trial[gate])
    for step in range(rules.shape[1]):
        for gate in range(circuit.inputs, len(circuit.size)):
            if gate < circuit.rows:
                _compute_row(circuit, rules, world, gate, step)
            else:
                _add_reward(circuit, world, world.trial, gate, step, 1)
            _count_work(circuit, world, gate, meter)


@leaf
def _propagate(
    circuit: Circuit, rules: Small, world: EpisodeRows, first_row: int, meter: Meter
) -> None:
    """Carry a change of one trial row to the later rows, and compute each episode's gain."""
    world.changed[first_row] = True
    for episode in range(len(world.gain)):
        world.gain[episode] = 0.0
    for step in range(first_row // circuit.rows - 1, rules.shape[1]):
        begin = (step + 1) * circuit.rows
        for gate in range(max(circuit.inputs, first_row - begin + 1), len(circuit.size)):
            reached = False
            for parent in range(circuit.first[gate], circuit.first[gate + 1]):
                reached |= world.changed[max(begin + circuit.source[parent], 0)]
            if not reached:
                continue
            _count_work(circuit, world, gate, meter)
            if gate >= circuit.rows:
                _count_work(circuit, world, gate, meter)
                _add_reward(circuit, world, world.trial, gate, step, 1)
                _add_reward(circuit, world, world.base, gate, step, -1)
                continue
            _compute_row(circuit, rules, world, gate, step)
            world.changed[begin + gate] = _differ(
                world.base[begin + gate], world.trial[begin + gate]
            )


@leaf
def _synchronise(world: EpisodeRows, source: Small, target: Small) -> None:
    """Make the base and the trial equal again, by copying the changed rows."""
    for row in range(len(world.changed)):
        if world.changed[row]:
            _copy(source[row], target[row])
            world.changed[row] = False


@leaf
def _gather_evidence(
    circuit: Circuit, rules: Small, world: EpisodeRows, agent: int, step: int, meter: Meter
) -> None:
    """Try each other action of an agent at one step in all episodes, and fill in world.evidence."""
    gate, begin = circuit.inputs + agent, (step + 1) * circuit.rows
    actions, old, new = circuit.size[gate], world.base[begin + gate], world.trial[begin + gate]
    _locate(circuit, gate, begin, world.base, world.context)
    for context in range(circuit.contexts[agent]):
        for action in range(actions):
            world.evidence[context, action, 0] = world.evidence[context, action, 1] = 0.0
    for shift in range(1, actions):
        for episode in range(len(old)):
            new[episode] = old[episode] + shift - actions * (old[episode] + shift >= actions)
        _propagate(circuit, rules, world, begin + gate, meter)
        for episode in range(len(old)):
            context, action, gain = world.context[episode], new[episode], world.gain[episode]
            world.evidence[context, unsigned(action), 0] += gain
            world.evidence[context, unsigned(action), 1] += gain * gain
        _synchronise(world, world.base, world.trial)


@leaf
def _revise(
    world: EpisodeRows, rule: Small, actions: int, observations: int, finest: int, caution: float
) -> bool:
    """Change a rule to the actions whose gain exceeds `caution` standard errors.

    Contexts that agree in their latest observations are neighbours, and form blocks. A whole block
    gets one action if that scores as much as treating its parts apart. So a rule depends on no more
    observations than the evidence supports. `finest` is the size of the smallest block that the
    agent can tell apart at this step. Returns whether any block was given an action.
    """
    revised, block = False, finest
    for context in range(len(rule)):
        world.score[context] = 0.0
    while block <= len(rule):
        for begin in range(0, len(rule), block):
            parts, best, chosen = 0.0, 0.0, -1
            for context in range(begin, begin + block):
                parts, world.score[context] = parts + world.score[context], 0.0
            for action in range(actions):
                total, squares = 0.0, 0.0
                for context in range(begin, begin + block):
                    total += world.evidence[context, action, 0]
                    squares += world.evidence[context, action, 1]
                if total - caution * math.sqrt(squares) > best:
                    best, chosen = total - caution * math.sqrt(squares), action
            world.score[begin] = max(parts, best)
            if chosen >= 0 and best >= parts:
                revised = True
                for context in range(begin, begin + block):
                    rule[context] = chosen
        block *= max(observations, 2)
    return revised


@leaf
def sweep(
    circuit: Circuit, rules: Small, world: EpisodeRows, free: Flags, caution: float, meter: Meter
) -> int:
    """Revise each rule for which free[agent, step] is set, from the last step to the first.

    The base must equal the trial, and does so again afterwards. Returns how many rules changed.
    """
    changes = 0
    for step in range(rules.shape[1] - 1, -1, -1):
        for agent in range(len(rules)):
            if not free[agent, step] or meter.stop[0]:
                continue
            _gather_evidence(circuit, rules, world, agent, step, meter)
            gate, count = circuit.inputs + agent, circuit.observations[agent]
            rule, finest = rules[agent, step, : circuit.contexts[agent]], circuit.contexts[agent]
            for _ in range(step):
                finest = max(finest // count, 1)
            if _revise(world, rule, circuit.size[gate], count, finest, caution):
                changes += 1
                _compute_row(circuit, rules, world, gate, step)
                _propagate(circuit, rules, world, (step + 1) * circuit.rows + gate, meter)
                _synchronise(world, world.trial, world.base)
    return changes
