"""Merging observations that differ only by noise.

Suppose that after one of an agent's actions, observation o is c times as likely as o', whatever the
states and whatever the others do and see. Which of the two it gets is then a private coin toss, and
no team gains by tossing coins. So one observation can stand in for both.

These kernels go through a row in *runs*: consecutive outcomes with the same next state.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.rounding import close
from decpomdp.planners.kernels.evaluation.clusters import unit_hash
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import Meter, Outcomes, Tables


class Sensor(NamedTuple):
    """Statistics of one agent's observations. The last four arrays are [action, observation].

    Proportional observations have the same ratio of signature to peak.
    """

    agent: int
    action: Ints  # [joint action] the agent's action in it
    stride: int  # of its observation in the index of the joint one
    peak: Floats  # the largest probability of an outcome with that observation
    signature: Floats  # a pseudo-random projection of those outcomes' probabilities
    occurrences: Ints  # the number of joint observations with it, over all runs
    stand_in: Ints  # the observation that is supposed to be proportional to it


@inlined
def run_from(tables: Tables, row: int, begin: int) -> range:
    """Return the indices of the run that begins at an outcome of this row."""
    end, last = unsigned(begin + 1), unsigned(tables.first[row + 1])
    while end < last and tables.next_state[end] == tables.next_state[unsigned(begin)]:
        end += unsigned(1)
    return range(unsigned(begin), end)


@leaf
def fill_signatures(tables: Tables, sensor: Sensor, meter: Meter) -> None:
    """Fill in the sensor's peaks and signatures, which start as zeros."""
    for row in range(tables.reward.size):
        action = sensor.action[row // len(tables.start)]
        for outcome in range(tables.first[row], 0 if meter.stop[0] else tables.first[row + 1]):
            joint_obs, chance = int(tables.observation[outcome]), tables.probability[outcome]
            obs = tables.parts[joint_obs, sensor.agent]
            transition = row * len(tables.start) + int(tables.next_state[outcome])
            context = transition * len(tables.parts) + joint_obs - obs * sensor.stride
            sensor.signature[action, obs] += chance * unit_hash(context)
            sensor.peak[action, obs] = max(sensor.peak[action, obs], chance)


@leaf
def confirm_stand_ins(tables: Tables, sensor: Sensor, chance: Floats, meter: Meter) -> None:
    """Make each observation its own stand-in if it is ever out of proportion with the supposed one.

    It also counts the occurrences. chance[joint observation] is working memory, and must be zeros.
    """
    for row in range(tables.reward.size):
        action, begin = sensor.action[row // len(tables.start)], tables.first[row]
        peak, stand_in = sensor.peak[action], sensor.stand_in[action]
        while begin < tables.first[row + 1] and not meter.stop[0]:
            run = run_from(tables, row, begin)
            for outcome in run:
                joint = int(tables.observation[outcome])
                sensor.occurrences[action, tables.parts[joint, sensor.agent]] += chance[joint] == 0
                chance[joint] += tables.probability[outcome]
            for outcome in run:
                joint = int(tables.observation[outcome])
                obs = tables.parts[joint, sensor.agent]
                twin = joint + (stand_in[obs] - obs) * sensor.stride
                if not close(chance[joint] / peak[obs], chance[twin] / peak[stand_in[obs]]):
                    stand_in[obs] = obs
            for outcome in run:
                chance[tables.observation[outcome]] = 0.0
                begin += 1


@leaf
def merge_outcomes(
    tables: Tables, stand_in: Ints, actions: Ints, place: Ints, merged: Outcomes, meter: Meter
) -> None:
    """Write the outcomes with each observation's stand-in, and add up those that then agree.

    `actions` is [joint action, agent]. place[joint observation] must be zeros, and keeps 1 + the
    merged outcome that had it last.
    """
    for row in range(tables.reward.size):
        begin, count, row_actions = (
            tables.first[row],
            merged.first[row],
            actions[row // len(tables.start)],
        )
        while begin < tables.first[row + 1] and not meter.stop[0]:
            earlier = count
            for outcome in run_from(tables, row, begin):
                obs = _joint_stand_in(tables, stand_in, row_actions, tables.observation[outcome])
                if place[obs] <= earlier:
                    merged.next_state[count] = tables.next_state[outcome]
                    merged.observation[count], place[obs], count = obs, count + 1, count + 1
                target, chance = unsigned(place[obs] - 1), tables.probability[outcome]
                merged.probability[target] += chance
                merged.outcome_reward[target] += chance * tables.outcome_reward[outcome]
                begin += 1
            for outcome in range(earlier, count):
                merged.outcome_reward[outcome] /= merged.probability[outcome]
        merged.first[row + 1] = count


@inlined
def _joint_stand_in(tables: Tables, stand_in: Ints, actions: Ints, joint_obs: int) -> int:
    """Return the joint observation in which each agent's part is replaced by its stand-in."""
    joint = 0
    for agent in range(len(actions)):
        obs = stand_in[agent, unsigned(actions[agent]), unsigned(tables.parts[joint_obs, agent])]
        joint = joint * tables.observations[agent] + obs
    return unsigned(joint)
