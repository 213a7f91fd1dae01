"""A model with first observations, terminal states or masks, as the plain one that planners get.

- First observations come from a step before the first, in which no action matters.
- All terminal states are one, which every agent recognises.
- A forbidden action does what the first allowed one does. An agent could make that swap itself, as
  it knows what is allowed. Actions that are never allowed together become one, so that waiting and
  the moves of different phases cost no more actions than the widest real choice.

Each policy for one model so has a policy of equal value for the other, and bounds carry over too.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Floats, Ints, offsets, row_blocks, spans, totals
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.observations import numbered
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.transforms import Kind, Transform
from decpomdp.policies.graph import END, Graph, controller
from decpomdp.policies.smallest import smallest

LEAST_DISCOUNT = 1e-50  # rewards are divided by it, to make up for the step before the first


class Translation(NamedTuple):
    """The map between one agent's actions and observations in the original and the plain model."""

    merged: Ints  # [action] its plain action
    meant: Ints  # [symbol, plain action] the original action
    kept: Ints  # [plain observation] the original one. If episodes can end, one more tells of that
    first: int  # a symbol that an episode can begin with

    @property
    def plain(self) -> Ints:
        """The plain observation for each original one, or 0 if no decision follows it."""
        plain = np.zeros(len(self.meant) - 1, np.int64)
        plain[self.kept] = np.arange(len(self.kept))
        return plain


@dataclass(frozen=True)
class Reduction(Transform[Kind]):
    agents: Sequence[Translation] = ()
    one_step: bool = False  # it ends after the first step, as the discount is 0

    def translated(self, graphs: Sequence[Graph]) -> tuple[Graph, ...]:
        """Translate graphs that take no forbidden action to the plain model."""
        return tuple(self._reduced(agent, graph) for agent, graph in enumerate(graphs))

    def restored_graph(self, agent: int, graph: Graph) -> Graph:
        return self._restored(self.agents[agent], graph)

    def restored_controllers(
        self, graphs: Sequence[Graph], taken: Sequence[Flags]
    ) -> tuple[Graph, ...]:
        return tuple(map(self.restored_controller, range(len(graphs)), graphs, taken))

    def restored_controller(self, agent: int, graph: Graph, taken: Flags) -> Graph:
        return smallest(*self._controller(self.agents[agent], graph, taken))

    def steady_actions(self) -> Flags | None:
        joint = np.ones(1, bool)
        for agent in self.agents:
            meant = agent.meant[np.append(agent.kept, agent.first)]
            joint = np.outer(joint, (meant == meant[0]).all(axis=0)).ravel()
        return joint if joint.any() else None

    def _controller(self, agent: Translation, graph: Graph, taken: Flags) -> tuple[Graph, Flags]:
        """Restore a controller. A node becomes one for each action that it can mean."""
        observations = len(agent.meant) - 1
        symbols = np.arange(len(agent.meant) - 1)
        meanings = (
            np.arange(graph.nodes)[:, None] * len(agent.merged) + agent.meant[:, graph.action].T
        )
        codes, number = np.unique(meanings, return_inverse=True)
        node, action = np.divmod(codes, len(agent.merged))
        number = number.reshape(meanings.shape)
        edges = number[graph.next_node[:, agent.plain], symbols]
        taken = taken[:, agent.plain]
        taken &= np.isin(symbols, agent.kept)
        if self.lead:
            first, possible = edges[graph.start], taken[graph.start]
            if agent.first == observations:  # the step before shows nothing
                first = number[graph.next_node[graph.start, 0], agent.first].repeat(observations)
        else:
            first = np.full(observations, number[graph.start, agent.first])
            possible = symbols >= 0
        first = np.where(possible, first, first[possible.argmax()])
        start = tuple(first.tolist()) if agent.first < observations else int(first[0])
        return controller(action, edges[node], start), taken[node] | self.one_step

    def _reduced(self, agent: int, graph: Graph) -> Graph:
        translation = self.agents[agent]
        first, action, probability, next_node, start, _ = graph
        shown = np.append(translation.kept, 0)[: len(self.model.observations[agent])]
        action, next_node = translation.merged[action], next_node[:, shown]
        if not self.lead:
            node = start if isinstance(start, int) else start[translation.first]
            return Graph(first, action, probability, next_node, node)
        root_edges = np.full(len(shown), start) if isinstance(start, int) else np.take(start, shown)
        return Graph(
            np.append(first, first[-1] + 1),
            np.append(action, 0),
            np.append(probability, 1),
            np.vstack([next_node, root_edges]),
            start=len(first) - 1,
        )

    def _restored(self, agent: Translation, graph: Graph) -> Graph:
        """Restore a layered graph. Each pair of a node and an action it can mean becomes a node."""
        assert graph.layers is not None
        actions, observations = len(agent.merged), len(agent.meant) - 1
        sees_first = agent.first < observations
        every = np.arange(observations)

        def code(node: Ints, symbol: Ints) -> Ints:
            action = agent.meant[symbol, graph.action[node]]
            return np.where(node == END, END, node * actions + action)

        edges = code(graph.next_node[:, agent.plain], every)
        symbols = every if sees_first else np.array([agent.first])
        starts = code(np.zeros_like(symbols), symbols)
        if self.lead:
            starts = edges[0] if sees_first else code(graph.next_node[0, :1], symbols)
        codes = np.setdiff1d(np.append(starts, edges[graph.layers[self.lead] :]), [END])
        node, action = np.divmod(codes, actions)
        start = codes.searchsorted(starts).tolist()
        return Graph(
            np.arange(len(codes) + 1),
            action,
            np.ones(len(codes)),
            np.where(edges[node] == END, END, codes.searchsorted(edges[node])),
            tuple(start) if sees_first else start[0],
            node.searchsorted(graph.layers[self.lead :]),
        )


_reductions: "weakref.WeakKeyDictionary[TableModel, Reduction[TableModel]]" = (
    weakref.WeakKeyDictionary()
)


def reduction_of(original: Model) -> Transform[TableModel]:
    """Return the transform to a plain table. A factored model is flattened."""
    model = original.flatten()
    if model.conditions.plain:
        return Transform(model)
    if model not in _reductions:
        _reductions[model] = _reduce(model)
    return _reductions[model]


class _Starts(NamedTuple):
    state: Ints  # [case]
    symbols: Ints  # [case, agent]
    probability: Floats  # [case]


class _JointObservations(NamedTuple):
    """Joint observations in the plain model's numbers."""

    by_outcome: Ints
    by_start: Ints
    ending: int


def _reduce(model: TableModel) -> Reduction[TableModel]:
    """Build the plain model. Its states are the non-terminal ones, the end, and the pre-start."""
    names, non_terminal = model.names, model.conditions.non_terminal(model.names)
    first = _Starts(*first_symbols(names, model.start, model.conditions.opening))
    acts = non_terminal[first.state]
    first.symbols[~acts] = first.symbols[acts.argmax()]  # they would tell of no decision
    lead = int((first.symbols != first.symbols[0]).any())
    if lead and 0 < model.discount < LEAST_DISCOUNT:
        raise DecPomdpError(
            f"with first observations, a discount is 0 or at least {LEAST_DISCOUNT:g}"
        )
    one_step = bool(lead and not model.discount)  # nothing later counts, so all may end there
    can_end = int(one_step or not non_terminal.all())
    discount = 0.5 if one_step else model.discount
    onward = model.conditions.onward(names, model.table) & (not one_step)
    live = np.flatnonzero(non_terminal)
    renamed = np.where(non_terminal, non_terminal.cumsum() - 1, len(live))
    states = len(live) + can_end + lead
    agents, plain, observed = _observations(model, first, onward, lead, can_end, states)

    added = [len(model.table.first) - 1] * can_end + [len(model.table.first)] * lead
    rows = _rows(model, agents, live)
    rows = np.hstack([rows, np.tile(np.array(added, np.int64), (len(rows), 1))])
    source = _with_end_and_opening(model.table, first, onward, renamed, len(live), observed)
    source.reward[:] /= discount**lead
    start = np.eye(1, states, states - 1)[0] if lead else totals(renamed, model.start, states)
    return Reduction(
        TableModel(plain, start, _gathered(source, rows.ravel()), discount), lead, agents, one_step
    )


def _observations(
    model: TableModel, first: _Starts, onward: Flags, lead: int, can_end: int, states: int
) -> tuple[list[Translation], Names, _JointObservations]:
    """Number the plain observations: those that a decision can follow, and one for the end."""
    names = model.names
    table = model.table
    non_terminal = model.conditions.non_terminal(model.names)
    joint, place = np.unique(table.observation[onward], return_inverse=True)
    parts = np.vstack([names.observation_parts()[joint], *[first.symbols] * lead])
    agents = [
        _translation(model, index, seen, first.symbols[0, index])
        for index, seen in enumerate(parts.T)
    ]

    counts = [len(agent.kept) + can_end for agent in agents]
    parts = np.column_stack(
        [agent.plain[seen] for agent, seen in zip(agents, parts.T, strict=True)]
    )
    occurring, number = numbered(np.vstack([parts, *[np.subtract(counts, 1)] * can_end]), counts)
    observed = _JointObservations(
        np.full(len(onward), number[-1]), np.full(len(first.state), number[-1]), number[-1]
    )
    observed.by_outcome[onward] = number[place]
    if lead:
        acts = np.flatnonzero(non_terminal[first.state])
        observed.by_start[acts] = number[len(joint) + acts]
    actions = [agent.meant.shape[1] for agent in agents]
    return agents, Names.checked(states, actions, counts, names.agents, occurring), observed


def _with_end_and_opening(
    table: Table,
    first: _Starts,
    onward: Flags,
    renamed: Ints,
    end: int,
    observed: _JointObservations,
) -> Table:
    """Renumber the table for the plain model, and add rows for the end and the opening step."""
    next_state = np.where(onward, renamed[table.next_state], end)
    return Table(
        np.append(table.first, table.first[-1] + np.array([1, 1 + len(first.state)])),
        np.concatenate([next_state, [end], renamed[first.state]]),
        np.concatenate([observed.by_outcome, [observed.ending], observed.by_start]),
        np.concatenate([table.probability, [1], first.probability]),
        np.concatenate([table.reward, np.zeros(1 + len(first.state))]),
    )


def _translation(model: TableModel, agent: int, observations: Ints, first: int) -> Translation:
    names, allowed = model.names, model.conditions.allowed
    actions, symbols = names.action_counts[agent], names.observation_counts[agent] + 1
    if allowed is None or model.masks is None:
        merged: Ints = np.arange(actions)
        masks = np.ones((symbols, actions), bool)
    else:
        merged = _merged(allowed[agent][model.conditions.non_terminal(names)])
        masks = model.masks[agent]
    return Translation(merged, _meant(masks, merged), np.unique(observations), int(first))


def _merged(allowed: Flags) -> Ints:
    """Give each action the lowest number that no action has with which it is ever allowed."""
    masks = np.unique(allowed, axis=0)
    merged = np.zeros(allowed.shape[1], np.int64)
    for action in range(len(merged)):
        rivals = merged[:action][masks[masks[:, action], :action].any(axis=0)]
        merged[action] = np.setdiff1d(np.arange(action + 1), rivals)[0]
    return merged


def _meant(allowed: Flags, merged: Ints) -> Ints:
    """Return [mask, plain action]: the allowed action that it means, or else the first allowed."""
    meant = np.tile(allowed.argmax(axis=1)[:, None], merged.max() + 1)
    for action in reversed(range(len(merged))):
        meant[allowed[:, action], merged[action]] = action
    return meant


def _rows(model: TableModel, agents: list[Translation], states: Ints) -> Ints:
    """Return the original row that each [plain joint action, one of these states] means."""
    joint = np.zeros((1, len(states)), np.int64)
    allowed = model.conditions.allowed
    for agent, merged in enumerate(translation.merged for translation in agents):
        meant = merged[None] if allowed is None else _meant(allowed[agent][states], merged)
        joint = joint[:, None] * len(merged) + meant.T
        joint = joint.reshape(joint.shape[0] * joint.shape[1], len(states))
    return joint * len(model.states) + states


def _gathered(source: Table, rows: Ints) -> Table:
    length = np.diff(source.first)[rows]
    assembler = Assembler()
    first = offsets(length)
    limits.check_size("table entries, with forbidden actions filled in", first[-1], limits.ENTRIES)
    for begin, end in row_blocks(first):
        span = spans(source.first[rows[begin:end]], length[begin:end])
        block = Table._make([offsets(length[begin:end]), *(column[span] for column in source[1:])])
        assembler.add(block, np.zeros(end - begin, np.int64))
    return assembler.table()
