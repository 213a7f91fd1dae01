"""The Markov chain of a team's controllers, and one agent's POMDP when the others are fixed.

Both are over *extended states*: a state together with the nodes of the fixed agents.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import distinct_rows, offsets, spans, totals
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.budget import OutOfRoom, Stopped
from decpomdp.planners.kernels.evaluation.extended_states import Workspace, expand
from decpomdp.planners.kernels.evaluation.forward import Tally
from decpomdp.planners.kernels.types import NONE, Graphs, Meter, Occupancy, Process, Tables
from decpomdp.planners.values.exact import packed
from decpomdp.planners.values.tables import whole_tables
from decpomdp.policies.graph import Graph, controller

FIRST_ROOM = 2**14  # extended states for which there is room at first
ROOM_GROWTH = 4  # the factor by which the room grows, until all fit
ENTRIES_PER_STATE = 4  # so many fill the memory that tables.most_entries allows an extended state
CALL_WORK = 2e5  # Python's part


class Expansion(NamedTuple):
    process: Process
    graphs: Graphs
    tally: Tally

    @property
    def extended_states(self) -> Occupancy:
        """The extended states, as an occupancy whose mass means nothing."""
        return Occupancy._make(part[: len(self.process.reward)] for part in self.tally.entries)


def expansion_of(
    tables: Tables, graphs: Sequence[Graph], meter: Meter, free: int = NONE
) -> Expansion:
    """List the extended states that can be reached, with every agent but `free` fixed.

    Raises OutOfRoom if there are more than tables.most_entries, and Stopped.
    """
    graphs = [*graphs]
    actions = 1 if free == NONE else int(tables.actions[free])
    cells = len(tables.start) * math.prod(
        len(graph.first) - 1 for agent, graph in enumerate(graphs) if agent != free
    )
    if free != NONE:
        edges = np.zeros((actions, tables.observations[free]), np.int64)
        graphs[free] = controller(np.arange(actions), edges)
    joint, start = packed(tables, graphs)
    number, example = distinct_rows([start.state, *start.node.T])
    start = Occupancy(
        start.state[example], start.node[example], totals(number, start.mass, len(example))
    )
    room, most = min(cells, max(FIRST_ROOM, len(example))), tables.most_entries
    entries = int(room * actions * tables.mean_outcomes) + 1
    while True:
        room, entries = min(room, cells, most), min(entries, ENTRIES_PER_STATE * most)
        if room < len(example):
            break
        tally, process, space = _blank(start, room, actions, entries, tables.discount)
        meter.spent[0] += CALL_WORK + room
        if expand(tables, joint, free, tally, process, space, meter):
            if meter.stop[0]:
                raise Stopped
            return Expansion(_trimmed(process, int(tally.used[0])), joint, tally)
        crowded = tally.used[0] > room
        if room == most if crowded else entries == ENTRIES_PER_STATE * most:
            break
        room, entries = room * ROOM_GROWTH**crowded, entries * ROOM_GROWTH
    raise OutOfRoom("a controller reaches too many combinations of states and nodes")


def best_response_model(
    model: TableModel, graphs: Sequence[Graph], agent: int, meter: Meter
) -> TableModel:
    """Return one agent's POMDP in a plain model, as a model with one agent."""
    process = expansion_of(whole_tables(model), graphs, meter, agent).process
    states, actions = process.reward.shape
    assembler = Assembler()
    for action in range(actions):
        first, last = process.first[action:-1:actions], process.first[action + 1 :: actions]
        span = spans(first, last - first)
        reward = process.reward[:, action].repeat(last - first)
        columns = (
            process.arrival[span],
            process.observation[span],
            process.probability[span],
            reward,
        )
        assembler.add(Table(offsets(last - first), *columns), np.arange(states))
    names = Names.checked(states, [actions], [len(model.observations[agent])], None)
    start = np.pad(process.start, (0, states - len(process.start)))
    return TableModel(names, start, assembler.table(), model.discount)


def _blank(
    start: Occupancy, room: int, actions: int, entries: int, discount: float
) -> tuple[Tally, Process, Workspace]:
    """Allocate the arrays that `expand` fills. Memory that is never touched costs nothing."""
    (count, agents), spare = start.node.shape, room + 1
    occupancy = Occupancy(
        np.zeros(spare, np.int64), np.zeros((spare, agents), np.int64), np.zeros(spare)
    )
    occupancy.state[:count], occupancy.node[:count] = start.state, start.node
    process = Process(
        first=np.zeros(spare * actions + 1, np.int64),
        arrival=np.empty(entries, np.uint32),
        observation=np.empty(entries, np.uint32),
        probability=np.empty(entries),
        reward=np.zeros((spare, actions)),
        start=start.mass,
        discount=discount,
    )
    space = Workspace._make(np.zeros(size, np.int64) for size in (agents, agents, spare, entries))
    return Tally(occupancy, np.zeros(2 * spare, np.int64), np.array([count])), process, space


def _trimmed(process: Process, count: int) -> Process:
    first = process.first[: count * process.reward.shape[1] + 1]
    columns = ("arrival", "observation", "probability")
    entries = {name: getattr(process, name)[: first[-1]] for name in columns}
    return process._replace(first=first, reward=process.reward[:count], **entries)
