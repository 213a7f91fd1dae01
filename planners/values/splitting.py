"""The tables with transitions and observations apart; see kernels/condensing/splitting.py."""

import numpy as np

from decpomdp.core.arrays import offsets, spans
from decpomdp.planners.kernels.condensing.splitting import ExampleRuns, split_outcomes
from decpomdp.planners.kernels.types import Matrix, Meter, Tables
from decpomdp.planners.values.tables import frozen

LEAST_GAIN = 2.5  # times fewer entries in the two matrices: two half steps have their overhead


def split_tables(tables: Tables, meter: Meter) -> Tables:
    """The same tables if the model does not allow it, if it would not pay, or if it is stopped."""
    rows, room = tables.reward.size, int(len(tables.probability) / LEAST_GAIN)
    transitions = Matrix(np.zeros(rows + 1, np.int64), np.zeros(room, np.uint32), np.zeros(room))
    examples = ExampleRuns(np.zeros(rows, np.int64), np.zeros(rows, np.int64), np.zeros(rows))
    if not split_outcomes(tables, transitions, examples, meter):
        return tables
    first, column, probability = transitions
    entries = int(first[-1] + examples.length.sum())
    if entries > room:
        return tables
    own = spans(examples.begin, examples.length)
    likelihood = tables.probability[own] / examples.total.repeat(examples.length)
    return tables._replace(
        transitions=Matrix(*frozen(first, column[: first[-1]], probability[: first[-1]])),
        emissions=Matrix(*frozen(offsets(examples.length), tables.observation[own], likelihood)),
        split=True,
        row_work=entries / rows,
    )
