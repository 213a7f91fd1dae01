"""The exact mean and standard deviation of the return, by following a team's occupancy forward.

Beside its probability, each entry carries its lead: the probability times how far the return so far
is above the mean there. That is all that the variance needs to know of the past.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp.envs.models.model import Model
from decpomdp.evaluation.automata import Team
from decpomdp.evaluation.dynamics import Dynamics, dynamics_of
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import outcomes_of, unsigned
from decpomdp.planners.kernels.occupancy import find_slot
from decpomdp.planners.kernels.types import Floats, Ints

MOST_ENTRIES = 2**22  # pairs of a state and a joint node at one step
FULL = -1


class Entries(NamedTuple):
    key: Ints  # a hash of the state and the nodes
    state: Ints
    node: Ints  # [entry, agent]
    mass: Floats
    lead: Floats


def moments(model: Model, team: Team, horizon: int) -> tuple[float, float] | None:
    """The mean and the standard deviation, or None if some step has more than MOST_ENTRIES."""
    dynamics, states = dynamics_of(model), np.flatnonzero(model.start)
    count, agents = len(states), len(team.start)
    present = Entries(
        states, states.copy(), np.tile(team.start, (count, 1)), model.start[states], np.zeros(count)
    )
    room = 2 ** (4 * count).bit_length()
    following, slots = _entries(room, agents), np.zeros(2 * room, np.int64)
    rewards, variance, step = list[float](), 0.0, 0
    while step < horizon:
        reached, reward, spread = _step(
            dynamics, team, present, count, model.discount**step, following, slots
        )
        if reached == FULL:
            if room >= MOST_ENTRIES:
                return None
            room *= 4
            following, slots = _entries(room, agents), np.zeros(2 * room, np.int64)
            continue
        rewards.append(reward)
        count, variance, step = reached, variance + spread, step + 1
        present, following = (
            following,
            present if len(present.mass) == room else _entries(room, agents),
        )
    return math.fsum(rewards), math.sqrt(max(variance, 0.0))


def _entries(room: int, agents: int) -> Entries:
    whole = np.zeros((2, room), np.int64)
    return Entries(
        whole[0], whole[1], np.zeros((room, agents), np.int64), np.zeros(room), np.zeros(room)
    )


@kernel
def _step(
    dynamics: Dynamics,
    team: Team,
    present: Entries,
    count: int,
    weight: float,
    following: Entries,
    slots: Ints,
) -> tuple[int, float, float]:
    """Returns the number of following entries or FULL, the step's mean reward, and what it adds to
    the variance."""
    table, agents = dynamics.table, len(dynamics.actions)
    action, reached, mean, square = np.zeros(agents + 1, np.int64), 0, 0.0, 0.0
    for slot in range(len(slots)):
        slots[slot] = 0
    for entry in range(count):
        action[agents] = 0
        while not action[agents]:  # an odometer over the joint actions
            joint_action, chance = 0, 1.0
            for agent in range(agents):
                joint_action = joint_action * dynamics.actions[agent] + action[agent]
                chance *= team.probability[present.node[entry, agent], action[agent]]
            row = joint_action * len(dynamics.start) + present.state[entry]
            for outcome in outcomes_of(table.first, row):
                if chance == 0:
                    break
                share = chance * table.probability[outcome]
                mass, lead = share * present.mass[entry], share * present.lead[entry]
                if mass < 1e-250:  # spares us subnormal numbers, which are very slow
                    continue
                reward, key = weight * table.reward[outcome], int(table.next_state[outcome])
                mean, square = mean + mass * reward, square + reward * (2 * lead + mass * reward)
                if reached == len(following.mass):
                    return FULL, 0.0, 0.0
                for agent in range(agents):
                    seen = unsigned(dynamics.parts[table.observation[outcome], agent])
                    node = team.next_node[
                        unsigned(present.node[entry, agent]), unsigned(action[agent]), seen
                    ]
                    following.node[reached, agent], key = node, key * 0x1E3779B97F4A7C15 + node
                slot = find_slot(slots, following.key, key)
                if not slots[slot]:
                    following.key[reached], following.state[reached] = (
                        key,
                        table.next_state[outcome],
                    )
                    following.mass[reached] = following.lead[reached] = 0.0
                    reached += 1
                    slots[slot] = reached
                following.mass[slots[slot] - 1] += mass
                following.lead[slots[slot] - 1] += lead + mass * reward
            agent = 0
            while agent < agents and action[agent] + 1 == dynamics.actions[agent]:
                action[agent] = 0
                agent += 1
            action[agent] += 1
    for entry in range(reached):
        following.lead[entry] -= following.mass[entry] * mean
    return reached, mean, square - mean * mean
