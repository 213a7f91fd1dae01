"""Observations that differ only by noise, and the table in which they are one.

Suppose that after one of an agent's actions, observation o is c times as likely as o', whatever
the states and whatever the others do and see. Which of the two it gets is then a private coin toss,
and no team gains by tossing coins. So one observation can stand in for both.

Kernels here go through each row by runs: the outcomes in a row that share a next state.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.clusters import scrambled
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.rounding import close
from decpomdp.planners.kernels.types import Meter, Outcomes, Tables


class Sensor(NamedTuple):
    """What is known of one agent's observations. The tables are by [action, observation]."""

    agent: int
    action: Ints  # [joint action] its own
    stride: int  # of its observation in the joint one
    peak: Floats  # the largest probability of an outcome
    signature: Floats  # in proportion to the peak, if two observations are proportional
    occurrences: Ints  # of the joint observations with it, over all runs
    stand_in: Ints


@inlined
def run_from(tables: Tables, row: int, begin: int) -> range:
    end, last = unsigned(begin + 1), unsigned(tables.first[row + 1])
    while end < last and tables.next_state[end] == tables.next_state[unsigned(begin)]:
        end += unsigned(1)
    return range(unsigned(begin), end)


@leaf
def sign_observations(tables: Tables, sensor: Sensor, meter: Meter) -> None:
    """Fill in the peaks and the signatures."""
    for row in range(tables.reward.size):
        action = sensor.action[row // len(tables.start)]
        for outcome in range(tables.first[row], 0 if meter.stop[0] else tables.first[row + 1]):
            seen, chance = int(tables.observation[outcome]), tables.probability[outcome]
            own = tables.parts[seen, sensor.agent]
            move = row * len(tables.start) + int(tables.next_state[outcome])
            context = move * len(tables.parts) + seen - own * sensor.stride
            sensor.signature[action, own] += chance * scrambled(context)
            sensor.peak[action, own] = max(sensor.peak[action, own], chance)


@leaf
def confirm_stand_ins(tables: Tables, sensor: Sensor, chance: Floats, meter: Meter) -> None:
    """Count the occurrences, and let an observation stand for itself if it ever occurs out of
    proportion with its supposed stand-in. `chance` is zeros by joint observation."""
    for row in range(tables.reward.size):
        action, begin = sensor.action[row // len(tables.start)], tables.first[row]
        peak, stand_in = sensor.peak[action], sensor.stand_in[action]
        while begin < tables.first[row + 1] and not meter.stop[0]:
            run = run_from(tables, row, begin)
            for outcome in run:
                seen = int(tables.observation[outcome])
                sensor.occurrences[action, tables.parts[seen, sensor.agent]] += chance[seen] == 0
                chance[seen] += tables.probability[outcome]
            for outcome in run:
                seen = int(tables.observation[outcome])
                own = tables.parts[seen, sensor.agent]
                twin = seen + (stand_in[own] - own) * sensor.stride
                if not close(chance[seen] / peak[own], chance[twin] / peak[stand_in[own]]):
                    stand_in[own] = own
            for outcome in run:
                chance[tables.observation[outcome]] = 0.0
                begin += 1


@leaf
def merge_outcomes(
    tables: Tables, stand_in: Ints, actions: Ints, place: Ints, merged: Outcomes, meter: Meter
) -> None:
    """Write the table with each observation's stand-in, where outcomes that then agree are one.

    `actions` is [joint action, agent]. `place` is 1 + where a joint observation was written last.
    """
    for row in range(tables.reward.size):
        begin, count, own = tables.first[row], merged.first[row], actions[row // len(tables.start)]
        while begin < tables.first[row + 1] and not meter.stop[0]:
            earlier = count
            for outcome in run_from(tables, row, begin):
                seen = _joint_stand_in(tables, stand_in, own, tables.observation[outcome])
                if place[seen] <= earlier:
                    merged.next_state[count] = tables.next_state[outcome]
                    merged.observation[count], place[seen], count = seen, count + 1, count + 1
                target, chance = unsigned(place[seen] - 1), tables.probability[outcome]
                merged.probability[target] += chance
                merged.outcome_reward[target] += chance * tables.outcome_reward[outcome]
                begin += 1
            for outcome in range(earlier, count):
                merged.outcome_reward[outcome] /= merged.probability[outcome]
        merged.first[row + 1] = count


@inlined
def _joint_stand_in(tables: Tables, stand_in: Ints, actions: Ints, seen: int) -> int:
    joint = 0
    for agent in range(len(actions)):
        own = stand_in[agent, unsigned(actions[agent]), unsigned(tables.parts[seen, agent])]
        joint = joint * tables.observations[agent] + own
    return unsigned(joint)
