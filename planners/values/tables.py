"""A model's table as kernels take it: whole, or trimmed for planning.

Trimming leaves out the states that cannot be reached, and makes one of those with equal rows, so
every policy keeps its value. The rest are sorted by how early they can occur, so that the first
layers need only the first few.
"""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.arrays import Ints, offsets, row_blocks, spans, totals
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.kernels.basics.indices import HASH_BITS
from decpomdp.planners.kernels.basics.rounding import raise_rewards
from decpomdp.planners.kernels.condensing.trimming import breadth_first, confirm_twins
from decpomdp.planners.kernels.types import NONE, Matrix, Meter, Occupancy, Outcomes, Tables

MOST_ENTRIES = 2**22  # of an occupancy, unless a budget says otherwise: a few hundred MB

trimmed_so_far: "weakref.WeakKeyDictionary[TableModel, Tables]" = weakref.WeakKeyDictionary()


def whole_tables(model: TableModel) -> Tables:
    """Return the model's tables untrimmed. They share the model's memory."""
    spaces, table = model.spaces, model.table
    next_state = table.next_state.view(np.uint32)
    opening = model.conditions.opening
    first = first_symbols(model.names, model.start, opening)
    mean_outcomes = len(table.probability) / model.expected_rewards.size
    return Tables(
        actions=np.array(spaces.action_counts),
        observations=np.array(spaces.observation_counts),
        parts=model.names.observation_parts(),
        combined=model.names.occurring is None,
        stand_in=np.zeros((0, 0, 0), np.int64),
        first=table.first,
        next_state=next_state,
        observation=table.observation.view(np.uint32),
        probability=table.probability,
        outcome_reward=table.reward,
        transitions=Matrix(table.first, next_state, table.probability),
        emissions=_no_emissions(),
        reward=model.expected_rewards,
        start=model.start.copy(),
        opening=Occupancy._make(part[: 0 if opening is None else None].copy() for part in first),
        reach=np.array([len(model.start)]),
        discount=model.discount,
        split=False,
        mean_outcomes=mean_outcomes,
        row_work=mean_outcomes,
        most_observations=max(spaces.observation_counts),
        most_entries=MOST_ENTRIES,
    )


def frozen(*arrays: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Make arrays read-only as the model's are, or kernels would compile twice."""
    for array in arrays:
        array.flags.writeable = False
    return arrays


def with_outcomes(tables: Tables, outcomes: Outcomes) -> Tables:
    """Return the tables with other outcomes, and not split."""
    first, next_state, _, probability, _ = frozen(*outcomes)
    mean_outcomes = len(probability) / (len(first) - 1)
    return tables._replace(
        **outcomes._asdict(),
        transitions=Matrix(first, next_state, probability),
        emissions=_no_emissions(),
        split=False,
        mean_outcomes=mean_outcomes,
        row_work=mean_outcomes,
    )


def _no_emissions() -> Matrix:
    return Matrix(*frozen(np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0)))


def raised_tables(tables: Tables, margin: float) -> Tables:
    """Raise the rewards by a margin, for bounds and proofs. See kernels/basics/rounding.py."""
    reward = np.empty(tables.reward.shape)
    raise_rewards(tables, margin, reward)
    return tables._replace(reward=frozen(reward)[0])


def action_parts(tables: Tables) -> Ints:
    """Return each agent's part of each joint action, as [joint action, agent]."""
    return np.indices(tables.actions.tolist()).reshape(len(tables.actions), -1).T.copy()


def start_of(tables: Tables) -> Occupancy:
    """Return the occupancy of a policy's first layer."""
    states = np.flatnonzero(tables.start)
    nodes = np.zeros((len(states), len(tables.actions)), np.int64)
    return Occupancy(states, nodes, tables.start[states])


def trimmed_tables(model: TableModel, meter: Meter) -> Tables:
    """Return the trimmed tables, which are cached. If stopped, return the whole ones."""
    if model in trimmed_so_far:
        return trimmed_so_far[model]
    whole, states = whole_tables(model), len(model.start)
    queue = np.argsort(whole.start == 0)
    steps = np.full(states, NONE)
    signature = np.zeros(states)
    steps[whole.start > 0] = 0
    breadth_first(whole, queue, int(np.count_nonzero(whole.start)), steps, signature, meter)
    reachable = np.argsort(steps, kind="stable")[np.count_nonzero(steps == NONE) :]
    _, earliest, group = np.unique(signature[reachable], return_index=True, return_inverse=True)
    twins = reachable[earliest][group]
    confirm_twins(whole, reachable, twins, meter)

    kept = reachable[twins == reachable]
    number = np.zeros(states, np.int64)
    number[kept] = np.arange(len(kept))
    number[reachable] = number[twins]
    tables = whole if np.array_equal(kept, np.arange(states)) else _only(whole, kept, number, meter)
    if meter.stop[0]:
        return whole
    trimmed_so_far[model] = tables._replace(reach=np.bincount(steps[kept]).cumsum())
    return trimmed_so_far[model]


def _only(whole: Tables, kept: Ints, number: Ints, meter: Meter) -> Tables:
    """Keep only the rows of the kept states, and renumber every state."""
    rows = (np.arange(len(whole.reward))[:, None] * len(whole.start) + kept).ravel()
    first = offsets(whole.first[rows + 1] - whole.first[rows])
    names = Outcomes._fields[1:]
    columns = {name: np.empty(first[-1], getattr(whole, name).dtype) for name in names}
    for begin, end in row_blocks(first):
        if meter.stop[0]:
            break
        outcomes = spans(whole.first[rows[begin:end]], np.diff(first[begin : end + 1]))
        for name, column in columns.items():
            values = getattr(whole, name)[outcomes]
            column[first[begin] : first[end]] = number[values] if name == "next_state" else values
    (reward,) = frozen(whole.reward.take(kept, axis=1))
    start = totals(number, whole.start, len(kept))
    return with_outcomes(whole, Outcomes(first, **columns))._replace(reward=reward, start=start)


def entries_within(memory: float, model: TableModel) -> int:
    """Return how many entries one occupancy may have, if `memory` bytes are free.

    The next occupancy, their hash tables and copies take memory at the same time.
    """
    return int(min(memory / (4 * 8 * (len(model.agents) + 4)), 2 ** (HASH_BITS - 1)))
