"""The underlying MDP, in which the team sees the state and acts as one."""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import outcomes_of
from decpomdp.planners.kernels.occupancy import empty_occupancy, no_occupancies, record, section
from decpomdp.planners.kernels.types import (
    NONE,
    Flags,
    Floats,
    Ints,
    Occupancies,
    Occupancy,
    Tables,
)
from decpomdp.planners.kernels.values import action_values, best_values


@kernel
def mdp_values(tables: Tables, steps: int, stop: Flags) -> Floats:
    """[steps to go, state] from 0 up. It ends early, after one step at least, if stopped."""
    values = np.zeros((steps + 1, len(tables.start)))
    for to_go in range(1, steps + 1):
        best = best_values(action_values(tables, values[to_go - 1]))
        for state in range(len(best)):
            values[to_go, state] = best[state]
        if stop[0]:
            return values[: to_go + 1]
    return values


@kernel
def top_down(
    tables: Tables,
    values: Floats,
    actions: Ints,
    draws: Floats,
    watcher: int,
    most: int,
    stop: Flags,
) -> Occupancies:
    """The likeliest states at each step under a heuristic, whose joint action is their one "node".

    Where actions[step] is NONE the heuristic is the MDP's policy. Where draws[step] is below 1 it
    picks an observation on which to condition: the watcher's own, or for NONE the joint one.
    """
    states, horizon = len(tables.start), len(actions)
    kept, mass = no_occupancies(horizon, 1), tables.start
    room = empty_occupancy(states, 1)
    for step in range(horizon):
        future, count = values[min(horizon - step, len(values)) - 1], 0
        for state in range(0 if stop[0] else states):
            if mass[state] > 1e-15:
                action = (
                    _best_action(tables, state, future) if actions[step] == NONE else actions[step]
                )
                room.state[count], room.node[count, 0], room.mass[count] = (
                    state,
                    action,
                    mass[state],
                )
                count += 1
        present = section(room, 0, count)
        kept, mass = (
            record(kept, step, present, most),
            _next_belief(tables, present, draws[step], watcher),
        )
    return kept


@kernel
def _next_belief(tables: Tables, present: Occupancy, draw: float, watcher: int) -> Floats:
    mass, seen, total = np.zeros(len(tables.start)), NONE, 0.0
    for counting in range(2):  # first find the observation, then add up what agrees with it
        for entry in range(len(present.mass)):
            row = present.node[entry, 0] * len(mass) + present.state[entry]
            for outcome in outcomes_of(tables.first, row):
                weight = present.mass[entry] * tables.probability[outcome]
                joint = int(tables.observation[outcome])
                own = joint if watcher == NONE else tables.parts[joint, watcher]
                if not counting and 0 <= draw < 1:
                    seen, draw = own, draw - weight
                elif counting and (own == seen or seen < 0):
                    mass[tables.next_state[outcome]] += weight
                    total += weight
    for state in range(len(mass)):
        mass[state] /= total
    return mass


@kernel
def _best_action(tables: Tables, state: int, future: Floats) -> int:
    best, most = 0, -np.inf
    for action in range(len(tables.reward)):
        row, total = action * len(tables.start) + state, 0.0
        for outcome in outcomes_of(tables.first, row):
            total += tables.probability[outcome] * future[tables.next_state[outcome]]
        value = tables.reward[action, state] + tables.discount * total
        if value > most:
            best, most = action, value
    return best
