"""Observations that differ only by noise, and the table in which they are one.

Suppose that after one of an agent's actions, observation o is c times as likely as o', whatever
the states and whatever the others do and see. Which of the two it gets is then a private coin toss,
and no team gains by tossing coins. So one observation can stand in for both.

Kernels here go through each row by runs: the outcomes in a row that share a next state.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.clusters import projection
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
    count: Ints  # of the joint observations with it, over all runs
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
            sensor.signature[action, own] += chance * projection(context).real
            sensor.peak[action, own] = max(sensor.peak[action, own], chance)


@leaf
def confirm_stand_ins(tables: Tables, sensor: Sensor, chance: Floats, meter: Meter) -> None:
    """Fill in the counts, and let an observation stand for itself if it ever occurs out of
    proportion with its supposed stand-in. `chance` is zeros by joint observation."""
    for row in range(tables.reward.size):
        action, begin = sensor.action[row // len(tables.start)], tables.first[row]
        peak, stand_in = sensor.peak[action], sensor.stand_in[action]
        while begin < tables.first[row + 1] and not meter.stop[0]:
            run = run_from(tables, row, begin)
            for outcome in run:
                seen = int(tables.observation[outcome])
                sensor.count[action, tables.parts[seen, sensor.agent]] += chance[seen] == 0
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
    tables: Tables, joint_action: int, renamed: Ints, place: Ints, merged: Outcomes
) -> None:
    """Append a joint action's rows, with each joint observation renamed. Outcomes that then agree
    become one. `place` notes 1 + where each joint observation was last written."""
    for row in range(joint_action * len(tables.start), (joint_action + 1) * len(tables.start)):
        begin, count = tables.first[row], merged.first[row]
        while begin < tables.first[row + 1]:
            earlier = count
            for outcome in run_from(tables, row, begin):
                seen, chance = renamed[tables.observation[outcome]], tables.probability[outcome]
                if place[seen] <= earlier:
                    merged.next_state[count] = tables.next_state[outcome]
                    merged.observation[count], place[seen], count = seen, count + 1, count + 1
                merged.probability[place[seen] - 1] += chance
                merged.outcome_reward[place[seen] - 1] += chance * tables.outcome_reward[outcome]
                begin += 1
            for outcome in range(earlier, count):
                merged.outcome_reward[outcome] /= merged.probability[outcome]
        merged.first[row + 1] = count
