"""Many episodes of a factored model with fixed random numbers, and better rules for them.

With its random numbers fixed, a network is a circuit: each gate's value follows from its parents'.
A *row* holds one gate's value at one step, in all episodes. Changing an action changes only the
rows downstream of it, so only those are computed again, and the two returns differ by little noise
(Ng and Jordan, 2000).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import Meter

Small = NDArray[np.uint16]
Places = NDArray[np.uint32]

NOISE = 2**15  # random numbers are below this
ROW_WORK, PARENT_WORK, CALL_WORK = 1.2, 0.3, 100  # for an episode; and for a row. As measured


class Circuit(NamedTuple):
    """In order, the gates are recorded inputs, actions, chance and rewards. The last have no rows.

    The rows begin with a step before the first, which holds the start.
    """

    first: Ints  # [gate + 1] where its parents begin
    source: Ints  # a parent's row, counted from the step's first; negative in an earlier step
    stride: Ints
    offset: Ints  # [gate] where its table begins
    start_offset: Ints  # [gate] the same for a variable's start; else -1
    size: Ints  # [gate] how many values it has
    thresholds: Small  # of chance: the value is how many of a row's the random number reaches
    rewards: Floats
    observations: Ints  # [agent]
    contexts: Ints  # [agent] an action's parents are its latest observations, the last one first
    inputs: int
    rows: int  # a step
    discount: float


class World(NamedTuple):
    base: Small  # [row, episode]
    trial: Small  # the same, but in the changed rows
    noise: Small
    changed: Flags  # [row]
    place: Places  # [episode] scratch
    gain: Floats  # [episode] what a trial adds to the return
    context: Places  # [episode] scratch
    evidence: Floats  # [context, action, 2] the gains of taking the action, summed and squared
    score: Floats  # [context] scratch


@inlined
def _locate(circuit: Circuit, gate: int, begin: int, values: Small, place: Places) -> None:
    """Each episode's place in the gate's table, in the step that begins at this row."""
    for episode in range(len(place)):
        place[episode] = 0
    for parent in range(circuit.first[gate], circuit.first[gate + 1]):
        if begin + circuit.source[parent] >= 0:  # before the start, all observations count as 0
            row, stride = values[begin + circuit.source[parent]], np.uint32(circuit.stride[parent])
            for episode in range(len(place)):
                place[episode] += stride * np.uint32(row[episode])


@leaf
def _draw(thresholds: Small, size: int, place: Places, noise: Small, row: Small) -> None:
    for episode in range(len(row)):
        row[episode] = 0
    for value in range(size - 1):
        own = thresholds[value:]
        for episode in range(len(row)):
            row[episode] += own[place[episode]] <= noise[episode]


@leaf
def _compute(circuit: Circuit, rules: Small, world: World, gate: int, step: int) -> None:
    """A row of the trial. `rules` is [agent, step, context]."""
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
def _earn(circuit: Circuit, world: World, values: Small, gate: int, step: int, sign: int) -> None:
    """Add a reward to the gains, or take it from them."""
    _locate(circuit, gate, (step + 1) * circuit.rows, values, world.place)
    rewards, weight = circuit.rewards[circuit.offset[gate] :], sign * circuit.discount**step
    place, gain = world.place, world.gain
    for episode in range(len(gain)):
        gain[episode] += weight * rewards[place[episode]]


@inlined
def _count(circuit: Circuit, world: World, gate: int, meter: Meter) -> None:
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
def simulate(circuit: Circuit, rules: Small, world: World, meter: Meter) -> None:
    """All rows but the inputs, which the trial must hold. The gains become the returns."""
    for episode in range(len(world.gain)):
        world.gain[episode], world.place[episode] = 0.0, 0
    for gate in range(circuit.inputs, circuit.rows):
        own = circuit.thresholds[max(circuit.start_offset[gate], 0) :]
        size = circuit.size[gate] if circuit.start_offset[gate] >= 0 else 1
        _draw(own, size, world.place, world.noise[gate], world.trial[gate])
    for step in range(rules.shape[1]):
        for gate in range(circuit.inputs, len(circuit.size)):
            if gate < circuit.rows:
                _compute(circuit, rules, world, gate, step)
            else:
                _earn(circuit, world, world.trial, gate, step, 1)
            _count(circuit, world, gate, meter)


@leaf
def _ripple(circuit: Circuit, rules: Small, world: World, first: int, meter: Meter) -> None:
    """Carry a change of this row to all later ones, and work out each episode's gain."""
    world.changed[first] = True
    for episode in range(len(world.gain)):
        world.gain[episode] = 0.0
    for step in range(first // circuit.rows - 1, rules.shape[1]):
        begin = (step + 1) * circuit.rows
        for gate in range(max(circuit.inputs, first - begin + 1), len(circuit.size)):
            reached = False
            for parent in range(circuit.first[gate], circuit.first[gate + 1]):
                reached |= world.changed[max(begin + circuit.source[parent], 0)]
            if not reached:
                continue
            _count(circuit, world, gate, meter)
            if gate >= circuit.rows:
                _count(circuit, world, gate, meter)
                _earn(circuit, world, world.trial, gate, step, 1)
                _earn(circuit, world, world.base, gate, step, -1)
                continue
            _compute(circuit, rules, world, gate, step)
            world.changed[begin + gate] = _differ(
                world.base[begin + gate], world.trial[begin + gate]
            )


@leaf
def _settle(world: World, source: Small, target: Small) -> None:
    """Make the base and the trial equal again."""
    for row in range(len(world.changed)):
        if world.changed[row]:
            _copy(source[row], target[row])
            world.changed[row] = False


@leaf
def _gather_evidence(
    circuit: Circuit, rules: Small, world: World, agent: int, step: int, meter: Meter
) -> None:
    """Try each other action in each episode."""
    gate, begin = circuit.inputs + agent, (step + 1) * circuit.rows
    actions, old, new = circuit.size[gate], world.base[begin + gate], world.trial[begin + gate]
    _locate(circuit, gate, begin, world.base, world.context)
    for context in range(circuit.contexts[agent]):
        for action in range(actions):
            world.evidence[context, action, 0] = world.evidence[context, action, 1] = 0.0
    for shift in range(1, actions):
        for episode in range(len(old)):
            new[episode] = old[episode] + shift - actions * (old[episode] + shift >= actions)
        _ripple(circuit, rules, world, begin + gate, meter)
        for episode in range(len(old)):
            context, action, gain = world.context[episode], new[episode], world.gain[episode]
            world.evidence[context, unsigned(action), 0] += gain
            world.evidence[context, unsigned(action), 1] += gain * gain
        _settle(world, world.base, world.trial)


@leaf
def _revise(
    world: World, rule: Small, actions: int, observations: int, finest: int, caution: float
) -> bool:
    """Give contexts the actions whose gain is more than `caution` standard errors.

    Contexts that agree in their latest observations are neighbours, and form blocks. A whole block
    gets one action if that scores as much as treating its parts apart. So a rule heeds no more
    observations than the evidence supports. `finest` is the smallest block that can be told apart.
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
    circuit: Circuit, rules: Small, world: World, free: Flags, caution: float, meter: Meter
) -> int:
    """Revise the rules that are `free`, by [agent, step], from the last step to the first.

    The base must equal the trial, and does so again. Returns how many rules have changed.
    """
    changes = 0
    for step in range(rules.shape[1] - 1, -1, -1):
        for agent in range(len(rules)):
            if not free[agent, step] or meter.stop[0]:
                continue
            _gather_evidence(circuit, rules, world, agent, step, meter)
            gate, seen = circuit.inputs + agent, circuit.observations[agent]
            rule, finest = rules[agent, step, : circuit.contexts[agent]], circuit.contexts[agent]
            for _ in range(step):
                finest = max(finest // seen, 1)
            if _revise(world, rule, circuit.size[gate], seen, finest, caution):
                changes += 1
                _compute(circuit, rules, world, gate, step)
                _ripple(circuit, rules, world, (step + 1) * circuit.rows + gate, meter)
                _settle(world, world.trial, world.base)
    return changes
