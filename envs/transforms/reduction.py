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
from decpomdp.envs.transforms import Transform
from decpomdp.policies.graph import END, Graph, controller
from decpomdp.policies.smallest import smallest

LEAST_DISCOUNT = 1e-50  # rewards are divided by it, to make up for the step before the first


class Translation(NamedTuple):
    """Between one agent's actions and observations in the two models."""

    merged: Ints  # [action] its plain one
    meant: Ints  # [symbol, plain action] the action
    kept: Ints  # [plain observation] the observation. If episodes can end, one more tells of that
    first: int  # a symbol that an episode can begin with

    @property
    def plain(self) -> Ints:
        """[observation] its plain one, or 0 if no decision follows it."""
        plain = np.zeros(len(self.meant) - 1, np.int64)
        plain[self.kept] = np.arange(len(self.kept))
        return plain


@dataclass(frozen=True)
class Reduction(Transform[TableModel]):
    agents: Sequence[Translation] = ()
    one_step: bool = False  # it ends after the first step, as the discount is 0

    def translated(self, graphs: Sequence[Graph]) -> tuple[Graph, ...]:
        """The graphs must take no forbidden action."""
        return tuple(self._reduced(agent, graph) for agent, graph in enumerate(graphs))

    def restored_graph(self, agent: int, graph: Graph) -> Graph:
        return self._restored(self.agents[agent], graph)

    def restored_controllers(
        self, graphs: Sequence[Graph], taken: Sequence[Flags]
    ) -> tuple[Graph, ...]:
        return tuple(smallest(*pair) for pair in map(self._controller, self.agents, graphs, taken))

    def steady_actions(self) -> Flags | None:
        joint = np.ones(1, bool)
        for agent in self.agents:
            meant = agent.meant[np.append(agent.kept, agent.first)]
            joint = np.outer(joint, (meant == meant[0]).all(axis=0)).ravel()
        return joint if joint.any() else None

    def _controller(self, own: Translation, graph: Graph, taken: Flags) -> tuple[Graph, Flags]:
        """A node becomes one for each action that it can mean."""
        observations, symbols = len(own.meant) - 1, np.arange(len(own.meant) - 1)
        meanings = np.arange(graph.nodes)[:, None] * len(own.merged) + own.meant[:, graph.action].T
        codes, number = np.unique(meanings, return_inverse=True)
        (node, action), number = np.divmod(codes, len(own.merged)), number.reshape(meanings.shape)
        edges, taken = number[graph.next_node[:, own.plain], symbols], taken[:, own.plain]
        taken &= np.isin(symbols, own.kept)
        if self.lead:
            first, possible = edges[graph.start], taken[graph.start]
        else:
            first, possible = np.full(observations, number[graph.start, own.first]), symbols >= 0
        first = np.where(possible, first, first[possible.argmax()])
        start = tuple(first.tolist()) if own.first < observations else int(first[0])
        return controller(action, edges[node], start), taken[node] | self.one_step

    def _reduced(self, agent: int, graph: Graph) -> Graph:
        own, (first, action, probability, next_node, start, _) = self.agents[agent], graph
        shown = np.append(own.kept, 0)[: len(self.model.observations[agent])]
        action, next_node = own.merged[action], next_node[:, shown]
        if not self.lead:
            node = start if isinstance(start, int) else start[own.first]
            return Graph(first, action, probability, next_node, node)
        root_edges = np.take(start, shown)
        return Graph(
            np.append(first, first[-1] + 1),
            np.append(action, 0),
            np.append(probability, 1),
            np.vstack([next_node, root_edges]),
            start=len(first) - 1,
        )

    def _restored(self, own: Translation, graph: Graph) -> Graph:
        """A node becomes one for each action that it can mean. Such a pair has a code."""
        assert graph.layers is not None
        actions, observations = len(own.merged), len(own.meant) - 1
        sees_first, every = own.first < observations, np.arange(observations)

        def code(node: Ints, symbol: Ints) -> Ints:
            action = own.meant[symbol, graph.action[node]]
            return np.where(node == END, END, node * actions + action)

        edges = code(graph.next_node[:, own.plain], every)
        symbols = every if sees_first else np.array([own.first])
        starts = edges[0] if self.lead else code(np.zeros_like(symbols), symbols)
        codes = np.setdiff1d(np.append(starts, edges[graph.layers[self.lead] :]), [END])
        (node, action), start = np.divmod(codes, actions), codes.searchsorted(starts).tolist()
        return Graph(
            np.arange(len(codes) + 1),
            action,
            np.ones(len(codes)),
            np.where(edges[node] == END, END, codes.searchsorted(edges[node])),
            tuple(start) if sees_first else start[0],
            node.searchsorted(graph.layers[self.lead :]),
        )


_made: "weakref.WeakKeyDictionary[TableModel, Reduction]" = weakref.WeakKeyDictionary()


def reduction_of(original: Model) -> Transform[TableModel]:
    """The model as a plain table. A factored one is flattened."""
    model = original.flatten()
    if model.conditions.plain:
        return Transform(model)
    if model not in _made:
        _made[model] = _reduce(model)
    return _made[model]


class _Beginnings(NamedTuple):
    state: Ints  # [case]
    symbols: Ints  # [case, agent]
    chance: Floats  # [case]


class _Sights(NamedTuple):
    """Joint observations in the plain model's numbers."""

    by_outcome: Ints
    by_beginning: Ints
    ending: int


def _reduce(model: TableModel) -> Reduction:
    """The plain states are those that go on, then the end, and then the one before the start."""
    names, non_terminal = model.names, model.conditions.non_terminal(model.names)
    first = _Beginnings(*first_symbols(names, model.start, model.conditions.opening))
    acts = non_terminal[first.state]
    first.symbols[~acts] = first.symbols[acts.argmax()]  # they would tell of no decision
    lead = int((first.symbols != first.symbols[0]).any())
    if lead and 0 < model.discount < LEAST_DISCOUNT:
        raise DecPomdpError(
            f"with first observations, a discount is 0 or at least {LEAST_DISCOUNT:g}"
        )
    one_step = bool(lead and not model.discount)  # nothing later counts, so all may end there
    can_end, discount = int(one_step or not non_terminal.all()), 0.5 if one_step else model.discount
    onward = model.conditions.onward(names, model.table) & (not one_step)
    live = np.flatnonzero(non_terminal)
    renamed, states = (
        np.where(non_terminal, non_terminal.cumsum() - 1, len(live)),
        len(live) + can_end + lead,
    )
    agents, plain, sights = _observations(model, first, onward, lead, can_end, states)

    added = [len(model.table.first) - 1] * can_end + [len(model.table.first)] * lead
    rows = _rows(model, agents, live)
    rows = np.hstack([rows, np.tile(np.array(added, np.int64), (len(rows), 1))])
    source = _with_end_and_opening(model.table, first, onward, renamed, len(live), sights)
    source.reward[:] /= discount**lead
    start = np.eye(1, states, states - 1)[0] if lead else totals(renamed, model.start, states)
    return Reduction(
        TableModel(plain, start, _gathered(source, rows.ravel()), discount), lead, agents, one_step
    )


def _observations(
    model: TableModel, first: _Beginnings, onward: Flags, lead: int, can_end: int, states: int
) -> tuple[list[Translation], Names, _Sights]:
    """The plain model has only those that a decision can follow, and one for the end."""
    names, table, non_terminal = (
        model.names,
        model.table,
        model.conditions.non_terminal(model.names),
    )
    joint, place = np.unique(table.observation[onward], return_inverse=True)
    parts = np.vstack([names.observation_parts()[joint], *[first.symbols] * lead])
    agents = [
        _translation(model, own, seen, first.symbols[0, own]) for own, seen in enumerate(parts.T)
    ]

    counts = [len(own.kept) + can_end for own in agents]
    parts = np.column_stack([own.plain[seen] for own, seen in zip(agents, parts.T, strict=True)])
    occurring, number = numbered(np.vstack([parts, *[np.subtract(counts, 1)] * can_end]), counts)
    sights = _Sights(
        np.full(len(onward), number[-1]), np.full(len(first.state), number[-1]), number[-1]
    )
    sights.by_outcome[onward] = number[place]
    if lead:
        acts = np.flatnonzero(non_terminal[first.state])
        sights.by_beginning[acts] = number[len(joint) + acts]
    actions = [own.meant.shape[1] for own in agents]
    return agents, Names.checked(states, actions, counts, names.agents, occurring), sights


def _with_end_and_opening(
    table: Table, first: _Beginnings, onward: Flags, renamed: Ints, end: int, sights: _Sights
) -> Table:
    """The table in the plain model's numbers, and two more rows."""
    next_state = np.where(onward, renamed[table.next_state], end)
    return Table(
        np.append(table.first, table.first[-1] + np.array([1, 1 + len(first.state)])),
        np.concatenate([next_state, [end], renamed[first.state]]),
        np.concatenate([sights.by_outcome, [sights.ending], sights.by_beginning]),
        np.concatenate([table.probability, [1], first.chance]),
        np.concatenate([table.reward, np.zeros(1 + len(first.state))]),
    )


def _translation(model: TableModel, agent: int, seen: Ints, first: int) -> Translation:
    names, allowed = model.names, model.conditions.allowed
    actions, symbols = names.action_counts[agent], names.observation_counts[agent] + 1
    if allowed is None or model.masks is None:
        merged: Ints = np.arange(actions)
        masks = np.ones((symbols, actions), bool)
    else:
        merged = _merged(allowed[agent][model.conditions.non_terminal(names)])
        masks = model.masks[agent]
    return Translation(merged, _meant(masks, merged), np.unique(seen), int(first))


def _merged(allowed: Flags) -> Ints:
    """Each action takes the lowest number that none has with which it is ever allowed."""
    masks, merged = np.unique(allowed, axis=0), np.zeros(allowed.shape[1], np.int64)
    for action in range(len(merged)):
        rivals = merged[:action][masks[masks[:, action], :action].any(axis=0)]
        merged[action] = np.setdiff1d(np.arange(action + 1), rivals)[0]
    return merged


def _meant(allowed: Flags, merged: Ints) -> Ints:
    """[mask, plain action] the allowed action that it stands for, or else the first allowed."""
    meant = np.tile(allowed.argmax(axis=1)[:, None], merged.max() + 1)
    for action in reversed(range(len(merged))):
        meant[allowed[:, action], merged[action]] = action
    return meant


def _rows(model: TableModel, agents: list[Translation], states: Ints) -> Ints:
    """[plain joint action, one of these states] the row of the table that it means."""
    joint, allowed = np.zeros((1, len(states)), np.int64), model.conditions.allowed
    for agent, own in enumerate(agents):
        meant = own.merged[None] if allowed is None else _meant(allowed[agent][states], own.merged)
        joint = joint[:, None] * len(own.merged) + meant.T
        joint = joint.reshape(joint.shape[0] * joint.shape[1], len(states))
    return joint * len(model.states) + states


def _gathered(source: Table, rows: Ints) -> Table:
    length, assembler = np.diff(source.first)[rows], Assembler()
    first = offsets(length)
    limits.check_size("table entries, with forbidden actions filled in", first[-1], limits.ENTRIES)
    for begin, end in row_blocks(first):
        own = spans(source.first[rows[begin:end]], length[begin:end])
        block = Table._make([offsets(length[begin:end]), *(column[own] for column in source[1:])])
        assembler.add(block, np.zeros(end - begin, np.int64))
    return assembler.table()
