"""A model's table, made ready for planning as far as the budget allows.

Every step keeps each policy's value: trimming (values/tables.py), merging observations that differ
only by noise (values/merging.py), and splitting outcomes into transitions and emissions
(kernels/condensing/splitting.py).
"""

import math

import numpy as np

from decpomdp.core.arrays import Floats, offsets, spans
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.transforms.factored_reduction import factored_reduction_of, why_irreducible
from decpomdp.envs.transforms.parts import falls_apart
from decpomdp.planners.budget import SECOND, Budget
from decpomdp.planners.kernels.bounds.mdp import mdp_values
from decpomdp.planners.kernels.condensing.splitting import ExampleRuns, split_outcomes
from decpomdp.planners.kernels.types import Matrix, Meter, Tables
from decpomdp.planners.values.ending import is_undiscounted
from decpomdp.planners.values.merging import merged_tables, stand_ins_of
from decpomdp.planners.values.tables import (
    entries_within,
    frozen,
    trimmed_so_far,
    trimmed_tables,
    whole_tables,
)

MOST_SHARE = 0.5  # of the time and of the memory, for any one step
MDP_SHARE = 0.1  # of each, for the MDP's values, which only prepare a search
LEAST_SPLIT_GAIN = 2.5  # times fewer entries in the two matrices, as two half steps have overhead

# What one outcome costs, as measured.
TRIM_WORK = 20
SPLIT_WORK = 5
MERGE_WORK = 5  # for each agent
SPLIT_BYTES = 12  # while it is split
OUTCOME_BYTES = 24  # in a table
ROW_BYTES = 64  # of temporary arrays, for one row

# For a factored model.
FEW_STEPS = 8
MOST_TEAM_ROWS = 200_000  # pairs of a state and a joint action
FLATTENING_WORK = 400  # for an outcome
FLATTENING_BYTES = 24


def is_better_flat(model: FactoredModel, horizon: float, budget: Budget) -> bool:
    """Whether a planner that takes either form should get a factored model as one table."""
    if why_irreducible(model) or is_undiscounted(horizon, model.discount):  # only a table will do
        return model.tabular
    if not is_worth_flattening(model, horizon, budget):
        return False
    return horizon == math.inf or not falls_apart(factored_reduction_of(model).model)


def is_worth_flattening(model: FactoredModel, horizon: float, budget: Budget) -> bool:
    """Whether a factored model has a table, and the limits leave room to plan in it.

    A table has the stronger search and proofs. But over many steps, a team does better by best
    responses on the factors than by a search in a very large table.
    """
    network = model.declared
    rows = math.prod(network.sizes[: network.state_size]) * math.prod(model.spaces.action_counts)
    if len(model.agents) > 1 and horizon > FEW_STEPS and rows > MOST_TEAM_ROWS:
        return False
    entries = model.entries_to_flatten / MOST_SHARE
    quick = FLATTENING_WORK * entries <= SECOND * budget.seconds
    return model.tabular and quick and FLATTENING_BYTES * entries <= budget.memory


def prepare(model: TableModel, budget: Budget) -> Tables:
    """Return the model's tables, trimmed if there is time and memory for a copy."""
    tables, nbytes = whole_tables(model), model.table.nbytes
    work = 0 if model in trimmed_so_far else TRIM_WORK * len(tables.probability)
    size = nbytes + ROW_BYTES * tables.reward.size
    if work <= MOST_SHARE * max(budget.left, 0) and size <= MOST_SHARE * budget.memory:
        tables = trimmed_tables(model, budget.meter)
    if tables.probability is not model.table.probability:
        budget.reserve(
            nbytes * len(tables.start) / len(model.start), "the trimmed table", keep=True
        )
    return tables._replace(most_entries=entries_within(budget.memory, model))


def condensed(tables: Tables, budget: Budget) -> Tables:
    """Split the tables and merge their noise, as far as there is time and memory."""
    if not tables.combined:  # with so few joint observations, there is little noise
        return tables

    def affordable(work: float, size: float) -> bool:
        """Whether a step fits that takes so much work and so many bytes for each outcome."""
        share = MOST_SHARE / len(tables.probability)
        return work <= share * budget.left and size <= share * budget.memory

    def split() -> Tables:
        size = SPLIT_BYTES + ROW_BYTES / tables.mean_outcomes
        return _split_tables(tables, budget.meter) if affordable(SPLIT_WORK, size) else tables

    tables = split()
    if affordable(MERGE_WORK * len(tables.actions), OUTCOME_BYTES):
        stand_in = stand_ins_of(tables, budget.meter)
        if stand_in is not None:
            tables = merged_tables(tables, stand_in, budget.meter)
            budget.reserve(OUTCOME_BYTES * len(tables.probability), "the merged table", keep=True)
            tables = split()
    if tables.split:
        size = sum(part.nbytes for part in (*tables.transitions, *tables.emissions))
        budget.reserve(size, "the split table", keep=True)
    return tables


def _split_tables(tables: Tables, meter: Meter) -> Tables:
    """Split the tables, unless the model does not allow it, it would not pay, or it is stopped."""
    rows, room = tables.reward.size, int(len(tables.probability) / LEAST_SPLIT_GAIN)
    transitions = Matrix(np.zeros(rows + 1, np.int64), np.zeros(room, np.uint32), np.zeros(room))
    examples = ExampleRuns(np.zeros(rows, np.int64), np.zeros(rows, np.int64), np.zeros(rows))
    if not split_outcomes(tables, transitions, examples, meter):
        return tables
    first, column, probability = transitions
    entries = int(first[-1] + examples.length.sum())
    if entries > room:
        return tables
    span = spans(examples.begin, examples.length)
    likelihood = tables.probability[span] / examples.total.repeat(examples.length)
    return tables._replace(
        transitions=Matrix(*frozen(first, column[: first[-1]], probability[: first[-1]])),
        emissions=Matrix(*frozen(offsets(examples.length), tables.observation[span], likelihood)),
        split=True,
        row_work=entries / rows,
    )


def first_mdp_values(tables: Tables, horizon: int, budget: Budget) -> Floats:
    """Return the underlying MDP's values [steps to go, state], for as many steps as are cheap."""
    by_work = min(MDP_SHARE * budget.seconds, 1) * SECOND / len(tables.transitions.column)
    by_memory = MDP_SHARE * budget.memory / tables.start.nbytes
    return mdp_values(tables, int(max(min(horizon, by_work, by_memory), 1)), budget.meter)
