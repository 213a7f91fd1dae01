"""Tables in which observations that differ only by noise are merged.

See kernels/condensing/noise.py. Such tables follow only the edges of the stand-ins. A policy has
the same value in the model once every other observation has its stand-in's edge, which
`graphs.tidied` sees to.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.condensing.noise import (
    Sensor,
    confirm_stand_ins,
    fill_signatures,
    merge_outcomes,
)
from decpomdp.planners.kernels.types import Meter, Outcomes, Tables
from decpomdp.planners.values.tables import action_parts, with_outcomes

NEAR = 1e-9  # signatures that differ by a smaller share are worth comparing outcome by outcome


def stand_ins_of(tables: Tables, meter: Meter) -> Ints | None:
    """Return the stand-ins as [agent, action, observation], or None if no noise or stopped."""
    if tables.actions.max() * tables.most_observations > len(tables.probability):
        return None  # few of these pairs can occur
    if tables.split:  # the emissions say all that the outcomes do, in far fewer entries
        first, observation, likelihood = tables.emissions
        anywhere = np.zeros_like(observation)
        tables = with_outcomes(
            tables, Outcomes(first, anywhere, observation, likelihood, likelihood)
        )
    stand_in = np.array([_stand_ins(tables, agent, meter) for agent in range(len(tables.actions))])
    noisy = (stand_in != np.arange(tables.most_observations)).any()
    return stand_in if noisy and not meter.stop[0] else None


def merged_tables(tables: Tables, stand_in: Ints, meter: Meter) -> Tables:
    """Return the merged tables, which are not split. If stopped, return the given ones."""
    columns = [getattr(tables, name) for name in Outcomes._fields]
    # Memory that is never touched costs nothing.
    room = Outcomes._make(np.zeros(len(column), column.dtype) for column in columns)
    place = np.zeros(len(tables.parts), np.int64)
    merge_outcomes(tables, stand_in, action_parts(tables), place, room, meter)
    if meter.stop[0]:
        return tables
    merged = Outcomes._make([room.first, *(column[: room.first[-1]] for column in room[1:])])
    return with_outcomes(tables, merged)._replace(stand_in=stand_in)


def _stand_ins(tables: Tables, agent: int, meter: Meter) -> Ints:
    shape = (tables.actions.max(), tables.most_observations)
    itself = np.broadcast_to(np.arange(shape[1]), shape)
    sensor = Sensor(
        agent,
        action=action_parts(tables)[:, agent].copy(),
        stride=int(tables.observations[agent + 1 :].prod()),
        peak=np.zeros(shape),
        signature=np.zeros(shape),
        occurrences=np.zeros(shape, np.int64),
        stand_in=np.zeros(shape, np.int64),
    )
    fill_signatures(tables, sensor, meter)
    impossible = -1.0 - itself  # unlike any other
    sensor.stand_in[:] = _first_near(
        np.divide(sensor.signature, sensor.peak, out=impossible, where=sensor.peak > 0)
    )
    if (sensor.stand_in != itself).any():
        confirm_stand_ins(tables, sensor, np.zeros(len(tables.parts)), meter)
    as_often = sensor.occurrences == np.take_along_axis(sensor.occurrences, sensor.stand_in, axis=1)
    return np.where(as_often, sensor.stand_in, itself)


def _first_near(numbers: Floats) -> Ints:
    """Return for each number the first column of its row that holds one near it."""
    order = np.argsort(numbers)
    rising = np.take_along_axis(numbers, order, axis=1)
    apart = np.diff(rising, prepend=-np.inf) > NEAR * np.abs(rising)
    firsts = np.minimum.reduceat(order.ravel(), np.flatnonzero(apart))
    found = np.empty_like(order)
    np.put_along_axis(found, order, firsts[apart.cumsum() - 1].reshape(order.shape), axis=1)
    return found
