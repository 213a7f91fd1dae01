"""The underlying MDP, in which the team sees the state and acts as one.

Its values bound those of the Dec-POMDP from above, and its policy guides top-down heuristics.
"""

from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import outcomes_of
from decpomdp.planners.kernels.basics.occupancy import (
    empty_occupancy,
    no_occupancies,
    record,
    section,
)
from decpomdp.planners.kernels.evaluation.backward import action_value
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Meter, Occupancies, Occupancy, Tables

SMALLEST_MASS = 1e-15  # a heuristic's belief leaves out states with less mass


class TopDownScript(NamedTuple):
    """The joint actions and observations with which a top-down heuristic samples its beliefs."""

    action: Ints  # [step] a joint action, or NONE for the MDP's policy
    draw: Floats  # [step] a uniform number that picks the observation; with 1, none is observed
    observer: int  # the agent whose observation updates the belief, or NONE for the joint one


@kernel
def mdp_values(tables: Tables, steps: int, meter: Meter) -> Floats:
    """Return the optimal values [steps to go, state] for 0 to `steps` steps, by value iteration.

    If the meter stops the work there are fewer rows, but at least one step is done.
    """
    values = floats(heap(), steps + 1, len(tables.start))
    for to_go in range(1, steps + 1):
        _bellman_update(tables, values[to_go - 1], values[to_go])
        if meter.stop[0]:
            return values[: to_go + 1]
    return values


@leaf
def _bellman_update(tables: Tables, future: Floats, values: Floats) -> None:
    """Write V(s) = max over a of R(s, a) + discount * sum over s' of T(s' | s, a) future[s']."""
    for joint_action in range(len(tables.reward)):
        for state in range(len(values)):
            value = action_value(tables, state, joint_action, future)
            values[state] = max(values[state], value) if joint_action else value


@kernel
def top_down(
    tables: Tables, values: Floats, script: TopDownScript, most: int, meter: Meter
) -> Occupancies:
    """Follow a heuristic from the start, and return at most so many states of each step's belief.

    `values` comes from `mdp_values`. An entry has a single node, which holds the joint action that
    the heuristic takes in that state.
    """
    states, horizon, scratch = len(tables.start), len(script.action), new_scratch()
    kept, mass = no_occupancies(horizon, 1), tables.start
    room = empty_occupancy(states, 1, scratch)
    for step in range(horizon):
        future, count = values[min(horizon - step, len(values)) - 1], 0
        for state in range(0 if meter.stop[0] else states):
            if mass[state] > SMALLEST_MASS:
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
    """Return the next belief [state], given the observation that the draw picks, if any."""
    mass, drawn, total = floats(scratch, len(tables.start)), NONE, 0.0
    for counting in range(2):  # first find the observation, then add up what agrees with it
        for entry in range(len(present.mass)):
            for outcome in outcomes_of(tables, present.node[entry, 0], present.state[entry]):
                weight = present.mass[entry] * tables.probability[outcome]
                joint_obs = int(tables.observation[outcome])
                obs = joint_obs if observer == NONE else tables.parts[joint_obs, observer]
                if not counting and 0 <= draw < 1:
                    drawn, draw = obs, draw - weight
                elif counting and (obs == drawn or drawn < 0):
                    mass[tables.next_state[outcome]] += weight
                    total += weight
    for state in range(len(mass)):
        mass[state] /= total
    return mass


@leaf
def _greedy(tables: Tables, state: int, future: Floats) -> int:
    """Return the first joint action with the highest `action_value` in a state."""
    best, most = 0, -np.inf
    for joint_action in range(len(tables.reward)):
        value = action_value(tables, state, joint_action, future)
        if value > most:
            best, most = joint_action, value
    return best
