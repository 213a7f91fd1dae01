"""One step of a factored MDP, and ways to rewrite it that make its backups tighter or cheaper.

Axes are slots, or negative numbers for those that are made here. An axis that is neither in the
state nor drawn is *chosen*, as an action is.
"""

from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.bounds.factored.tensors import Axes, NamedTable, cells, union

MOST_REWRITTEN = 300_000  # cells of a table that takes the place of another
MOST_COMPARED = 3_000_000  # cells of the tables whose rows are compared


class FactoredStep(NamedTuple):
    starts: dict[int, Floats]  # by variable of the state
    new: Axes  # [variable of the state] the slot of its new value
    drawn: dict[int, NamedTable]  # by slot, each after its parents
    rewards: list[NamedTable]
    effects: dict[int, NamedTable]  # see with_effects

    @property
    def tables(self) -> list[NamedTable]:
        return [*self.drawn.values(), *self.rewards]

    @property
    def sizes(self) -> dict[int, int]:
        sizes = {variable: len(start) for variable, start in self.starts.items()}
        for table in (*self.tables, *self.effects.values()):
            sizes |= table.sizes
        return sizes

    def with_tables(self, tables: list[NamedTable]) -> "FactoredStep":
        drawn = dict(zip(self.drawn, tables, strict=False))
        return self._replace(drawn=drawn, rewards=tables[len(drawn) :])


def step_of(
    network: Network, variables: Sequence[int], drawn: Sequence[int], rewards: Sequence[Factor]
) -> FactoredStep:
    factors = ((slot, network.drawn[slot]) for slot in drawn)
    return FactoredStep(
        {variable: network.start[variable].table for variable in variables},
        tuple(network.next_slots[variable] for variable in variables),
        {slot: NamedTable((*parents, slot), table) for slot, (parents, table) in factors},
        [NamedTable(*reward) for reward in rewards],
        {},
    )


def seen_late(step: FactoredStep, may_be_late: Sequence[bool]) -> FactoredStep:
    """Hold back the news that no agent can have.

    If a variable moves by itself, and nothing tells of its present value before the step, agents
    can know only what it was a step ago. So the state gets that, or at first one more value.
    """
    starts, late, renamed = dict(step.starts), {}, {}
    for (variable, start), slot, is_hidden in zip(
        step.starts.items(), step.new, may_be_late, strict=True
    ):
        if is_hidden and {*step.drawn[slot].axes} <= {variable, slot}:
            rows = np.broadcast_to(step.drawn[slot].table, (len(start), len(start)))
            late[slot] = NamedTable((variable, slot), np.vstack([rows, start]))
            starts[variable], renamed[variable] = np.eye(len(start) + 1)[-1], slot
    step = step.with_tables(
        [
            NamedTable(tuple(renamed.get(axis, axis) for axis in axes), table)
            for axes, table in step.tables
        ]
    )
    others = {slot: table for slot, table in step.drawn.items() if slot not in late}
    return step._replace(starts=starts, drawn=late | others)


def with_effects(step: FactoredStep, actions: range, free: Container[int] = ()) -> FactoredStep:
    """Let the tables read an action's *effect*, in place of the action and the old values.

    Many moves lead to the same cell, so there are often far fewer effects than such combinations.
    effects[axis] says which effect each action has where. Its first axis is the action. A
    `free` action can have any of its effects anywhere, which is looser but cheaper.
    """
    for action in sorted(step.sizes.keys() & {*actions}):
        read = union(table.axes for table in step.tables if action in table.axes)
        causes = (action, *(axis for axis in read if 0 <= axis < actions.start))
        if merged := _merged(step, causes):
            step, axis, effect = merged
            if action not in free and not step.starts.keys().isdisjoint(causes):
                useful = _distinct(effect.reshape(len(effect), -1))[0]
                step = step._replace(
                    effects=step.effects | {axis: NamedTable(causes, effect[useful])}
                )
    return step


def substituted(step: FactoredStep) -> FactoredStep:
    """Write each passing value that is certain into the tables that read it, if they stay small."""
    for slot in [slot for slot in step.drawn if slot not in step.new]:
        step = _with_fewer_choices(step)
        (axes, table), sizes = step.drawn[slot], step.sizes
        parents = tuple(axis for axis in axes if axis != slot)
        rest = step._replace(
            drawn={other: each for other, each in step.drawn.items() if other != slot}
        )
        wider = (union((parents, each.axes)) for each in rest.tables if slot in each.axes)
        largest = max((cells(each, sizes) // sizes[slot] for each in wider), default=0)
        if largest <= MOST_REWRITTEN and np.isin(table, (0, 1)).all():
            index = NamedTable(parents, table.argmax(axis=axes.index(slot)))
            step = rest.with_tables(
                [each.looked_up(slot, index) if slot in each.axes else each for each in rest.tables]
            )
    return _with_fewer_choices(step)


def _with_fewer_choices(step: FactoredStep) -> FactoredStep:
    """Make one choice of those that the same tables read, with a value for each distinct result."""
    fixed = {
        *step.starts,
        *step.drawn,
        *step.effects,
        *union(each.axes for each in step.effects.values()),
    }
    readers, groups = defaultdict[int, list[int]](list), defaultdict[Axes, list[int]](list)
    for place, table in enumerate(step.tables):
        for axis in table.axes:
            readers[axis].append(place)
    for axis in sorted(readers.keys() - fixed):
        groups[tuple(readers[axis])].append(axis)
    for group in groups.values():
        if (len(group) > 1 or group[0] >= 0) and (merged := _merged(step, tuple(group))):
            step = merged[0]
    return step


def _merged(step: FactoredStep, causes: Axes) -> tuple[FactoredStep, int, Ints] | None:
    """Replace some axes by one, in the tables that have the first of them.

    Returns the new step, the new axis, and its value for each combination of the old ones.
    """
    sizes, tables = step.sizes, step.tables
    others = {
        place: tuple(axis for axis in table.axes if axis not in causes)
        for place, table in enumerate(tables)
        if causes[0] in table.axes
    }
    count, widths = cells(causes, sizes), [cells(axes, sizes) for axes in others.values()]
    if count > MOST_REWRITTEN or count * sum(widths) > MOST_COMPARED:
        return None
    blocks = (
        np.broadcast_to(
            tables[place].spread(causes + axes), [sizes[axis] for axis in causes + axes]
        )
        for place, axes in others.items()
    )
    rows = np.hstack([block.reshape(count, -1) for block in blocks])
    (examples, kinds), new = _distinct(rows), min(0, *sizes) - 1
    columns = np.split(rows[examples], np.cumsum(widths)[:-1], axis=1)
    for (place, axes), table in zip(others.items(), columns, strict=True):
        tables[place] = NamedTable(
            (new, *axes), table.reshape(len(examples), *(sizes[axis] for axis in axes))
        )
    return step.with_tables(tables), new, kinds.reshape([sizes[axis] for axis in causes])


def _distinct(rows: np.ndarray) -> tuple[Ints, Ints]:
    """Return the first row of each kind, and each row's kind."""
    kinds = dict[bytes, int]()
    kind = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in rows])
    return np.unique(kind, return_index=True)[1], kind
