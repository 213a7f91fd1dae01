"""The tables in which observations that differ only by noise are one; see kernels/noise.py.

They follow only the edges of the stand-ins. A policy has that value in the model, too, once every
other observation has its stand-in's edge, which `tidied` sees to.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.noise import (
    Sensor,
    confirm_stand_ins,
    merge_outcomes,
    sign_observations,
)
from decpomdp.planners.kernels.types import Meter, Outcomes, Tables
from decpomdp.planners.values.tables import with_outcomes

NEAR = 1e-9  # signatures that differ by a smaller share are worth comparing outcome by outcome


def merged_tables(tables: Tables, meter: Meter) -> Tables:
    """If it is stopped, some noise may be left."""
    shape = (len(tables.actions), tables.actions.max(), tables.most_observations)
    if shape[1] * shape[2] > len(tables.probability):  # few of these pairs can occur
        return tables
    stand_in = np.broadcast_to(np.arange(shape[2]), shape).copy()
    for agent in range(len(stand_in)):  # in turn, since each leaves the next a shorter table
        sensor = _sensor_of(tables, agent, meter)
        if (sensor.stand_in != stand_in[agent]).any() and not meter.stop[0]:
            stand_in[agent] = sensor.stand_in
            tables = _with_stand_ins(tables, sensor)._replace(stand_in=stand_in)
    return tables


def _sensor_of(tables: Tables, agent: int, meter: Meter) -> Sensor:
    shape = (tables.actions.max(), tables.most_observations)
    itself = np.broadcast_to(np.arange(shape[1]), shape)
    sensor = Sensor(
        agent,
        action=np.arange(len(tables.reward))
        // _stride(tables.actions, agent)
        % tables.actions[agent],
        stride=_stride(tables.observations, agent),
        peak=np.zeros(shape),
        signature=np.zeros(shape),
        count=np.zeros(shape, np.int64),
        stand_in=itself.copy(),
    )
    sign_observations(tables, sensor, meter)
    for stand_in, signature, peak in zip(
        sensor.stand_in, sensor.signature, sensor.peak, strict=True
    ):
        possible = np.flatnonzero(peak)
        stand_in[possible] = possible[_first_near(signature[possible] / peak[possible])]
    if (sensor.stand_in != itself).any():
        confirm_stand_ins(tables, sensor, np.zeros(len(tables.parts)), meter)
        rarer = sensor.count != np.take_along_axis(sensor.count, sensor.stand_in, axis=1)
        sensor.stand_in[rarer] = itself[rarer]
    return sensor


def _stride(counts: Ints, agent: int) -> int:
    return int(counts[agent + 1 :].prod())


def _first_near(numbers: Floats) -> Ints:
    """For each positive number, the index of the first that is near it."""
    order = np.argsort(numbers)
    group = np.empty_like(order)
    group[order] = np.cumsum(np.diff(numbers[order], prepend=-np.inf) > NEAR * numbers[order]) - 1
    return np.unique(group, return_index=True)[1][group]


def _with_stand_ins(tables: Tables, sensor: Sensor) -> Tables:
    unmerged = [getattr(tables, name) for name in Outcomes._fields]
    merged = Outcomes._make(
        np.zeros(len(own), own.dtype) for own in unmerged
    )  # takes no memory yet
    own, place = tables.parts[:, sensor.agent], np.zeros(len(tables.parts), np.int64)
    for joint_action, action in enumerate(sensor.action):
        renamed = np.arange(len(own)) + (sensor.stand_in[action, own] - own) * sensor.stride
        merge_outcomes(tables, joint_action, renamed, place, merged)
    columns = (column[: merged.first[-1]].copy() for column in merged[1:])
    return with_outcomes(tables, Outcomes(merged.first, *columns))
