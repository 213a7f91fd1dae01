"""The underlying MDP, in which the team sees the state and acts as one."""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.backward import action_value
from decpomdp.planners.kernels.indices import outcomes_of
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.occupancy import empty_occupancy, no_occupancies, record, section
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Meter, Occupancies, Occupancy, Tables

UNLIKELY = 1e-15  # a heuristic's belief leaves out states with less mass


class Script(NamedTuple):
    """What a top-down heuristic does at each step."""

    action: Ints  # [step] a joint action, or NONE for the MDP's policy
    draw: Floats  # [step] below 1 it picks an observation on which to condition
    observer: int  # the agent whose observation that is, or NONE for the joint one


@kernel
def mdp_values(tables: Tables, steps: int, meter: Meter) -> Floats:
    """[steps to go, state] from 0 up. It ends early, after one step at least, if stopped."""
    values = floats(heap(), steps + 1, len(tables.start))
    for to_go in range(1, steps + 1):
        _bellman_update(tables, values[to_go - 1], values[to_go])
        if meter.stop[0]:
            return values[: to_go + 1]
    return values


@leaf
def _bellman_update(tables: Tables, future: Floats, values: Floats) -> None:
    for joint_action in range(len(tables.reward)):
        for state in range(len(values)):
            value = action_value(tables, state, joint_action, future)
            values[state] = max(values[state], value) if joint_action else value


@kernel
def top_down(
    tables: Tables, values: Floats, script: Script, most: int, meter: Meter
) -> Occupancies:
    """The likeliest states at each step under a heuristic, whose joint action is their one node."""
    states, horizon, scratch = len(tables.start), len(script.action), new_scratch()
    kept, mass = no_occupancies(horizon, 1), tables.start
    room = empty_occupancy(states, 1, scratch)
    for step in range(horizon):
        future, count = values[min(horizon - step, len(values)) - 1], 0
        for state in range(0 if meter.stop[0] else states):
            if mass[state] > UNLIKELY:
                action = script.action[step]
                room.state[count], room.mass[count] = state, mass[state]
                room.node[count, 0] = _greedy(tables, state, future) if action == NONE else action
                count += 1
        present = section(room, 0, count)
        kept = record(kept, step, present, most, spare(scratch))
        mass = _next_belief(tables, present, script.draw[step], script.observer, spare(scratch))
    return kept


@kernel
def _next_belief(
    tables: Tables, present: Occupancy, draw: float, observer: int, scratch: Scratch
) -> Floats:
    mass, seen, total = floats(scratch, len(tables.start)), NONE, 0.0
    for counting in range(2):  # first find the observation, then add up what agrees with it
        for entry in range(len(present.mass)):
            for outcome in outcomes_of(tables, present.node[entry, 0], present.state[entry]):
                weight = present.mass[entry] * tables.probability[outcome]
                joint = int(tables.observation[outcome])
                own = joint if observer == NONE else tables.parts[joint, observer]
                if not counting and 0 <= draw < 1:
                    seen, draw = own, draw - weight
                elif counting and (own == seen or seen < 0):
                    mass[tables.next_state[outcome]] += weight
                    total += weight
    for state in range(len(mass)):
        mass[state] /= total
    return mass


@leaf
def _greedy(tables: Tables, state: int, future: Floats) -> int:
    best, most = 0, -np.inf
    for joint_action in range(len(tables.reward)):
        value = action_value(tables, state, joint_action, future)
        if value > most:
            best, most = joint_action, value
    return best
